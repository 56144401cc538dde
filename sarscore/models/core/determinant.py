"""log|I − Σθ_k W_k| at large n, as a function of θ that autograd can differentiate once."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.linalg.series import SeriesLogDeterminant
from sarscore.weights.operator import Operator

# One matrix's powers serve every θ, so they are kept for as long as its weights live.
_series: WeakKeyDictionary[Operator, SeriesLogDeterminant] = WeakKeyDictionary()


def log_det_of_filter(coefficients: Tensor, lags: Sequence[Operator]) -> Tensor:
    """Return the scalar log|I − Σθ_k W_k|, or 0 with no lags.

    It comes from the power series with fixed probes, so the value and the gradient agree.
    """
    if not lags:
        return coefficients.sum()
    if any(lag.sparse.is_learnt for lag in lags):
        raise SarscoreError(
            f"The log-likelihood reaches learnable weights only up to n = {DENSE_LIMIT}. "
            "Train them on D_n, the forward pass."
        )
    total = _LogDet.apply(coefficients, list(lags))[0]
    if lags[0].centred:  # period effects take away the eigenvalue 1
        total = total - (1 - coefficients.sum()).abs().log()
    return lags[0].copies * total


class _LogDet(torch.autograd.Function):
    """The series' value and gradient in θ. Only the value can be differentiated."""

    @staticmethod
    def forward(coefficients: Tensor, lags: list[Operator]) -> tuple[Tensor, Tensor]:
        series = _series.get(lags[0]) if len(lags) == 1 else None
        if series is None:
            series = SeriesLogDeterminant([lag.sparse for lag in lags], [w.spectral_radius for w in lags], 0)
            if len(lags) == 1:
                _series[lags[0]] = series
        with torch.inference_mode(False), torch.device("cpu"):  # later calls extend its tensors in place
            value, gradient = series.evaluate(coefficients.detach().double().cpu().numpy())
        return coefficients.new_tensor(value), coefficients.new_tensor(gradient)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output[1])

    @staticmethod
    def backward(ctx: Any, of_value: Tensor | None, of_gradient: Tensor | None) -> tuple[Tensor | None, None]:
        if of_gradient is not None:
            raise SarscoreError(
                f"The log-likelihood has second derivatives only up to n = {DENSE_LIMIT}. "
                "Use an optimiser that needs gradients alone."
            )
        return None if of_value is None else of_value * ctx.saved_tensors[0], None

    @staticmethod
    def vmap(
        info: Any, dims: tuple[int, None], coefficients: Tensor, lags: list[Operator]
    ) -> tuple[tuple[Tensor, Tensor], tuple[int, int]]:
        values, gradients = zip(
            *(_LogDet.apply(row, lags) for row in coefficients.unbind(dims[0])), strict=True
        )
        return (torch.stack(values), torch.stack(gradients)), (0, 0)
