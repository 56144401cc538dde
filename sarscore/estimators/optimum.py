"""Which of a criterion's minima to report, and what the user must be told about the others."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.estimators.cautions import caution
from sarscore.linalg.search import Minimum
from sarscore.problem.problem import Problem

_NEAR_EDGE = 0.01  # of the interval's width
_FURTHEST = 20  # times −1/r, where W sets no nearer limit
_CAUSES = "Unequal error variances or a wrong model can cause this."


def choose_minimum(minima: Sequence[Minimum], problem: Problem, criterion: str) -> Minimum:
    """The lowest interior minimum, since the theory holds only there; failing that, the lowest."""
    if not minima:
        raise SarscoreError(f"The {criterion} is not finite anywhere in the search interval. Check bounds=.")
    interior = [minimum for minimum in minima if minimum.interior]
    if not interior:
        warn_of_edge(problem, minima[0].point, criterion)
        return minima[0]
    chosen = describe(problem, interior[0].point)
    if not minima[0].interior:
        caution(
            f"The {criterion} is lowest at the edge of the search interval "
            f"({describe(problem, minima[0].point)}). "
            f"The estimate is its best interior minimum ({chosen}), and may be unreliable. {_CAUSES}",
            "robust",
            "qmle",
        )
    if len(interior) > 1:
        others = "; ".join(describe(problem, minimum.point) for minimum in interior[1:])
        caution(
            f"The {criterion} has several local minima. The estimate is the lowest ({chosen}); the others: "
            f"{others}."
        )
    return interior[0]


def warn_of_edge(problem: Problem, point: np.ndarray, criterion: str) -> None:
    text = (
        f"The fit did not converge: the {criterion} keeps falling towards the edge of the "
        f"search interval ({describe(problem, point)}). This is not an estimate and has no standard errors."
    )
    if wider := _wider_bounds(problem, point):
        caution(f"{text} These weights allow values beyond that edge: pass bounds={wider}.")
    else:
        caution(f"{text} {_CAUSES}", "robust", "qmle")


def _wider_bounds(problem: Problem, point: np.ndarray) -> str | None:
    """Bounds in which A stays regular, if they reach past an edge that the search ran into."""
    shifts, bounds = problem.system.shifts, problem.model.bounds.cpu().numpy()
    if shifts is None or max(len(shifts.of_y), len(shifts.of_errors)) > 1:
        return None
    lags, wider = [*shifts.of_y, *shifts.of_errors], bounds.copy()
    if len(lags) != len(point):
        return None
    for j, (lag, value, (lower, upper)) in enumerate(zip(lags, point, bounds, strict=True)):
        near, radius = _NEAR_EDGE * (upper - lower), lag.spectral_radius
        if value < lower + near:
            wider[j, 0] = min(lower, 1 / min(lag.lowest_eigenvalue, -radius / _FURTHEST))
        if value > upper - near:
            wider[j, 1] = max(upper, 1 / radius)
    if not (np.abs(wider - bounds) > _NEAR_EDGE / 2 * np.ptp(bounds, axis=1, keepdims=True)).any():
        return None
    pairs = [f"({_towards_zero(lower):g}, {_towards_zero(upper):g})" for lower, upper in wider]
    return pairs[0] if len(pairs) == 1 else f"[{', '.join(pairs)}]"


def _towards_zero(value: float) -> float:
    """Four significant digits, rounded so that the bound stays on the regular side."""
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - 3) if value else 1.0
    return math.trunc(round(value / unit, 6)) * unit


def warn_if_unstable(problem: Problem, spatial: Tensor) -> None:
    """For estimators that no interval confines."""
    if not problem.is_interior(spatial):
        caution(
            f"The estimate {describe(problem, spatial.cpu().numpy())} lies outside the interval in which the "
            "model is stable, so impacts and predictions mean little. The instruments may be weak.",
            "improved",
        )


def describe(problem: Problem, point: np.ndarray) -> str:
    return ", ".join(
        f"{name} = {value:.3g}" for name, value in zip(problem.model.spatial_names, point, strict=True)
    )


def as_spatial(problem: Problem, point: np.ndarray) -> Tensor:
    return torch.from_numpy(point).to(problem.y.device)
