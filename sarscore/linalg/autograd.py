"""Detects automatic differentiation, which rules out writing results into reused memory."""

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active  # torch has no public way to ask
from torch.autograd.forward_ad import unpack_dual


def is_differentiated(tensor: Tensor) -> bool:
    """Return whether autograd, forward or backward, or a `torch.func` transform may be tracking a tensor."""
    return (
        (tensor.requires_grad and torch.is_grad_enabled())
        or _are_functorch_transforms_active()
        or unpack_dual(tensor).tangent is not None
    )
