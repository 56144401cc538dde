"""The open interval of each spatial parameter, and the map that keeps an optimiser inside it."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError

Bounds: TypeAlias = tuple[float, float] | Sequence[tuple[float, float]]

EDGE_MARGIN = 5e-4
"""The share of an interval's width that counts as its edge: beyond ±0.999 when rows are normalised."""


def checked_bounds(bounds: Bounds, names: list[str]) -> Tensor:
    """A (lower, upper) row for each name."""
    try:
        limits = np.empty((len(names), 2))
        limits[:] = np.array(bounds, np.float64).reshape(-1, 2)
        valid = all(low < high and math.isfinite(low) == math.isfinite(high) for low, high in limits.tolist())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise SarscoreError(
            f"bounds={bounds!r} must be one (lower, upper) pair, or a pair for each of {names}."
        )
    return torch.from_numpy(limits)


def constrain(raw: Tensor, bounds: Tensor) -> Tensor:
    bounded = bounds[:, 0].isfinite()
    lower, upper = torch.where(bounded[:, None], bounds, 0).unbind(1)
    # tanh rounds to ±1 for a large argument, where A would be singular.
    squashed = torch.tanh(raw) * (1 - 4 * torch.finfo(raw.dtype).eps)
    return torch.where(bounded, (lower + upper) / 2 + (upper - lower) / 2 * squashed, raw)


def unconstrain(name: str, value: float, lower: float, upper: float) -> float:
    if not lower < value < upper:
        raise SarscoreError(f"{name}={value} is outside ({lower:g}, {upper:g}). Change it, or pass bounds=.")
    return math.atanh((2 * value - lower - upper) / (upper - lower)) if math.isfinite(lower) else value


def unconstrain_all(theta: Tensor, bounds: Tensor) -> Tensor:
    """The inverse of `constrain`, for θ inside its bounds."""
    centres, reaches = bounds.mean(1), (bounds[:, 1] - bounds[:, 0]) / 2
    return torch.where(reaches.isfinite(), torch.atanh((theta - centres) / reaches), theta)


def at_edge(theta: Tensor, bounds: Tensor) -> Tensor:
    """Which parameters are too near a bound to be estimates."""
    widths = bounds[:, 1] - bounds[:, 0]
    return widths.isfinite() & ((theta[:, None] - bounds).abs().amin(1) <= EDGE_MARGIN * widths)
