"""Which of a criterion's minima to report, and what the user must be told about the others."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.inference.cautions import caution
from sarscore.linalg.search import Minimum
from sarscore.problem.problem import Problem
from sarscore.weights.operator import Operator

_Minimum = TypeVar("_Minimum", bound=Minimum)

_NEAR_BOUND = 0.01  # of the interval's width
_FURTHEST = 20  # times −1/r, where W sets no nearer limit
_NEARLY_OPPOSITE = 0.8  # minus the product of λ and ρ
_CAUSES = "Unequal error variances or a wrong model can cause this."


def choose_minimum(minima: Sequence[_Minimum], problem: Problem, criterion: str) -> _Minimum:
    """Return the lowest interior minimum, since the theory holds only there, or else the lowest.

    `minima` run from the lowest up. Any others that the user should know of get a warning.
    """
    if not minima:
        raise SarscoreError(f"The {criterion} is not finite anywhere in the search interval. Check bounds=.")
    minima = distinct(minima, problem)
    interior = [minimum for minimum in minima if minimum.interior]
    if not interior:
        warn_of_bound(problem, _theta(problem, minima[0]), criterion)
        return minima[0]
    chosen = describe(problem, _theta(problem, interior[0]))
    if not minima[0].interior:
        caution(
            f"The {criterion} is lowest at the edge of the search interval "
            f"({describe(problem, _theta(problem, minima[0]))}). "
            f"The estimate is its best interior minimum ({chosen}), and may be unreliable. {_CAUSES}",
            "robust",
            "qmle",
        )
    if len(interior) > 1:
        others = "; ".join(describe(problem, _theta(problem, minimum)) for minimum in interior[1:])
        caution(
            f"The {criterion} has several local minima. The estimate is the lowest ({chosen}); the others: "
            f"{others}."
        )
    return interior[0]


def distinct(minima: Sequence[_Minimum], problem: Problem) -> list[_Minimum]:
    """Return the first minimum for each θ, which two points of a search can share."""
    kept = list(minima[:1])
    for minimum in minima[1:]:
        theta = _theta(problem, minimum)
        alike = [each for each in kept if each.interior == minimum.interior]
        if not any(np.allclose(theta, _theta(problem, other), rtol=1e-2, atol=1e-3) for other in alike):
            kept.append(minimum)
    return kept


def theta_at(problem: Problem, minimum: Minimum) -> np.ndarray:
    """Return the θ to report for a minimum. A variance within rounding of zero is zero, with a warning."""
    theta = _theta(problem, minimum).copy()
    for j in range(len(problem.error_law.spatial_bounds), len(theta)):
        if minimum.interior and theta[j] < 1e-8:
            theta[j] = 0.0
            caution(
                f"{problem.model.spatial_names[j]} is estimated at 0, the least that it can be, where its "
                'interval and p-value do not hold. The other estimates are those of effects="none".'
            )
    return theta


def _theta(problem: Problem, minimum: Minimum) -> np.ndarray:
    return problem.error_law.from_search(minimum.point[None])[0]


def warn_of_bound(problem: Problem, point: np.ndarray, criterion: str) -> None:
    """Warn that a search ended at the bound on θ, and say if wider bounds are possible."""
    text = (
        f"The fit did not converge: the {criterion} keeps falling towards the edge of the "
        f"search interval ({describe(problem, point)}). This is not an estimate and has no standard errors."
    )
    if wider := _wider_bounds(problem, point):
        caution(f"{text} These weights allow values beyond that edge: pass bounds={wider}.")
    elif _cancel(problem, point):
        caution(
            f"{text} With one matrix and opposite signs, lambda and rho together say that y follows its "
            "neighbours' neighbours more than its neighbours, as where a hub's followers share something. "
            'This model cannot hold that. Fit model="sar" or "sdm", whose notes name any such hubs.'
        )
    else:
        caution(f"{text} {_CAUSES}", "robust", "qmle")


def _cancel(problem: Problem, point: np.ndarray) -> bool:
    """Return whether one matrix has a λ and a ρ that are large and opposite, so that A is near I − W²."""
    of_y = [lag.sparse for lag in problem.lags_of_y]
    if len(of_y) != 1 or [lag.sparse for lag in problem.lags_of_errors] != of_y:
        return False
    return bool(point[:2].prod() * problem.first_lag.spectral_radius**2 < -_NEARLY_OPPOSITE)


def _wider_bounds(problem: Problem, point: np.ndarray) -> str | None:
    """Return bounds in which A stays regular, as text, if they reach past all that the search ran into."""
    law, lags = problem.error_law, [*problem.lags_of_y, *problem.lags_of_errors]
    if max(len(problem.lags_of_y), len(problem.lags_of_errors)) != 1 or len(lags) != len(point):
        return None
    bounds, sign = problem.model.bounds.cpu().numpy(), law.determinant[1]
    wider = bounds.copy()
    for j, (lag, value, (lower, upper)) in enumerate(zip(lags, point, bounds, strict=True)):
        near = _NEAR_BOUND * (upper - lower)
        if value < lower + near:
            wider[j, 0] = min(lower, sign * _pole(lag, positive=sign < 0))
        if value > upper - near:
            wider[j, 1] = max(upper, sign * _pole(lag, positive=sign > 0))
    widths = np.ptp(bounds, axis=1, keepdims=True)
    is_reached = (point[:, None] - bounds) * [1, -1] < _NEAR_BOUND * widths
    if not is_reached.any() or not (np.abs(wider - bounds) > _NEAR_BOUND / 2 * widths)[is_reached].all():
        return None
    pairs = [f"({_towards_zero(lower):g}, {_towards_zero(upper):g})" for lower, upper in wider]
    return pairs[0] if len(pairs) == 1 else f"[{', '.join(pairs)}]"


def _pole(lag: Operator, positive: bool) -> float:
    """Return the θ nearest to 0, on one side of it, at which I − θW is singular."""
    radius = lag.spectral_radius
    return 1 / (radius if positive else min(lag.lowest_eigenvalue, -radius / _FURTHEST))


def _towards_zero(value: float) -> float:
    """Return four significant digits, rounded so that the bound stays on the regular side."""
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - 3) if value else 1.0
    return math.trunc(round(value / unit, 6)) * unit


def warn_if_unstable(problem: Problem, spatial: Tensor) -> None:
    """Warn of an estimate outside the bounds, for estimators that are not confined to them."""
    if not problem.is_interior(spatial):
        caution(
            f"The estimate {describe(problem, spatial.cpu().numpy())} lies outside the interval in which the "
            "model is stable, so impacts and predictions mean little. The instruments may be weak.",
            "improved",
        )


def describe(problem: Problem, point: np.ndarray) -> str:
    """Return θ as text, such as "lambda = 0.4, rho = 0.2"."""
    return ", ".join(
        f"{name} = {value:.3g}" for name, value in zip(problem.model.spatial_names, point, strict=True)
    )


def as_spatial(problem: Problem, point: np.ndarray) -> Tensor:
    """Return θ as a tensor on the problem's device."""
    return torch.from_numpy(point).to(problem.y.device)
