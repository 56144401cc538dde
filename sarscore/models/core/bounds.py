"""The open interval of each spatial parameter, and the map that keeps an optimiser inside it."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError

Bounds: TypeAlias = tuple[float, float] | Sequence[tuple[float, float]]

BOUND_MARGIN = 5e-4
"""A parameter within this share of its interval's width from a bound is at it: beyond ±0.999 for (−1, 1)."""


def checked_bounds(bounds: Bounds, names: list[str]) -> Tensor:
    """Return a (d, 2) tensor with a (lower, upper) row for each name, from one pair or a pair each."""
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
    """Return the (d,) θ for unconstrained values: centre + half-width · tanh(raw), or raw if unbounded."""
    bounded = bounds[:, 0].isfinite()
    lower, upper = torch.where(bounded[:, None], bounds, 0).unbind(1)
    # tanh rounds to ±1 for a large argument, where A would be singular.
    squashed = torch.tanh(raw) * (1 - 4 * torch.finfo(raw.dtype).eps)
    return torch.where(bounded, (lower + upper) / 2 + (upper - lower) / 2 * squashed, raw)


def unconstrain(name: str, value: float, lower: float, upper: float) -> float:
    """Return the raw value that `constrain` maps to `value`. Refuse one outside (lower, upper)."""
    if not lower < value < upper:
        raise SarscoreError(f"{name}={value} is outside ({lower:g}, {upper:g}). Change it, or pass bounds=.")
    return math.atanh((2 * value - lower - upper) / (upper - lower)) if math.isfinite(lower) else value


def unconstrain_all(theta: Tensor, bounds: Tensor) -> Tensor:
    """Return the (d,) raw values that `constrain` maps to θ, which must be inside its bounds."""
    centres, reaches = bounds.mean(1), (bounds[:, 1] - bounds[:, 0]) / 2
    return torch.where(reaches.isfinite(), torch.atanh((theta - centres) / reaches), theta)


def at_bound(theta: Tensor, bounds: Tensor) -> Tensor:
    """Return a (d,) mask of the parameters that are too near a bound to be estimates."""
    widths = bounds[:, 1] - bounds[:, 0]
    return widths.isfinite() & ((theta[:, None] - bounds).abs().amin(1) <= BOUND_MARGIN * widths)
