"""Minus the log-likelihood near a point, with a cheap stand-in for each of its expensive parts.

Those are the determinant, and the pass over the data for each value of a parameter in which the errors'
precision is no polynomial.
"""

import numpy as np
from torch import Tensor

from sarscore.estimators.search.concentration import ConcentratedCriteria
from sarscore.io.progress import advance
from sarscore.linalg.search import Objective, derivatives
from sarscore.models.error_laws.structured import Grams, StructuredSystem
from sarscore.problem.determinant import Determinant
from sarscore.problem.problem import Problem

_STRIDE = 0.6  # how far one round may move an interpolated parameter, on the scale of atanh
_MANY_ROWS = 100_000


class LocalLikelihood:
    """An objective on batches of points, which is rough everywhere until `move_to` makes it exact near one.

    For independent errors, the determinant's curvature is learnt from the gradients seen on the way, at one
    evaluation a step. Under other laws it is measured, since it enters the observed information.
    """

    def __init__(
        self,
        problem: Problem,
        criteria: ConcentratedCriteria,
        determinant: Determinant,
        nodes: "InterpolatedGrams | None",
    ) -> None:
        law = problem.error_law
        self._criteria, self._determinant, self._nodes = criteria, determinant, nodes
        self._bounds, self._measures = law.spatial_bounds, law.structure is not None
        self._power, self._sign = law.determinant
        self.grams = criteria.grams
        self._log_determinant: Objective = self._rough
        self._learnt: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # a point, slope and curvature
        # A step this short, as a share of the interval, ends a climb. Measured curvature makes it surer.
        self.tolerance = 2e-5 if self._measures else 1e-6

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._criteria.half_deviance(points, self.grams) - self._power * self._log_determinant(points)

    def move_to(self, point: np.ndarray, is_start: bool = False) -> float:
        """Make the value and the gradient exact at a point, and return that value."""
        advance("determinants")
        if self._nodes is not None:
            self.grams = self._nodes.around(point, is_start)
        if count := len(self._bounds):
            anchor = point[:count]
            self._log_determinant = (
                self._measured(anchor) if self._measures else self._secant(anchor, is_start)
            )
        return float(self(point[None])[0])

    def trust_region(self, point: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Return the (d, 2) box in which to look for the next point."""
        # Near a bound the determinant bends sharply, and a series for it is slow: close in by stages.
        box = bounds + (point[:, None] - bounds) / 4
        return box if self._nodes is None else self._nodes.narrowed(box, point)

    def _rough(self, points: np.ndarray) -> np.ndarray:
        return self._determinant.rough_values(self._sign * points[:, : len(self._bounds)])

    def _secant(self, anchor: np.ndarray, is_start: bool) -> Objective:
        """Return the rough determinant plus a quadratic that mends its value and gradient at `anchor`."""
        value, gradient = self._determinant.evaluate(anchor)
        rough, rough_gradient, _ = derivatives(self._rough, anchor, np.ptp(self._bounds, axis=1))
        slope = gradient - rough_gradient
        last, last_slope, curvature = self._learnt or (anchor, slope, np.zeros((len(anchor),) * 2))
        if not is_start:
            miss = slope - last_slope - curvature @ (anchor - last)
            curvature = curvature + self._determinant.secant_update(anchor - last, miss)
        self._learnt = anchor, slope, curvature
        correction = _quadratic(anchor, value - rough, slope, curvature)
        return lambda points: self._rough(points) + correction(points)

    def _measured(self, anchor: np.ndarray) -> Objective:
        """Return the determinant's expansion to second order, by differences of its gradient."""
        sign, (lower, upper) = self._sign, self._bounds.T
        value, gradient = self._determinant.evaluate(sign * anchor)
        # Steps go towards the middle. Single-precision probes need them long, and a bound needs them short.
        steps = np.where(anchor < (lower + upper) / 2, 1, -1) * (
            2e-3 * np.minimum(anchor - lower, upper - anchor) + 1e-6 * (upper - lower)
        )
        slopes = [self._determinant.evaluate(sign * (anchor + step))[1] for step in np.diag(steps)]
        return _quadratic(
            anchor, value, sign * gradient, sign * (np.array(slopes) - gradient) / steps[:, None]
        )


def _quadratic(anchor: np.ndarray, value: float, gradient: np.ndarray, hessian: np.ndarray) -> Objective:
    def at(points: np.ndarray) -> np.ndarray:
        away = points[:, : len(anchor)] - anchor
        return value + away @ gradient + (away @ hessian * away).sum(1) / 2

    return at


class InterpolatedGrams:
    """V'PV as a polynomial in the parameter in which P is none, through nodes that lie evenly in its atanh.

    Each node takes one pass over the data, and is kept.
    """

    def __init__(self, problem: Problem, structure: StructuredSystem, basis: Tensor, seed: int) -> None:
        self._structure, self._basis, self._seed = structure, basis, seed
        self._position = structure.non_polynomial
        lower, upper = problem.error_law.search_bounds[self._position]
        self._middle, self._half_width = (lower + upper) / 2, (upper - lower) / 2 * 1.0005
        # Nodes this close leave an error of about a thousandth of a standard error.
        self._reach = 1 if problem.n > _MANY_ROWS else 2
        self._spacing = 0.05 * self._reach * problem.n**-0.25
        self._nodes: dict[int, Grams] = {}
        self._centre = 0

    def narrowed(self, box: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Return the (d, 2) box, cut down to where the polynomial around the point can be trusted."""
        ends = self._squeezed(self._stretched(point[self._position]) + np.array([-_STRIDE, _STRIDE]))
        box[self._position] = np.clip(ends, *box[self._position])
        return box

    def around(self, point: np.ndarray, is_start: bool) -> Grams:
        """Return the interpolating function near a point. A climb keeps its nodes while it can."""
        place = float(self._stretched(point[self._position])) / self._spacing
        if is_start or abs(place - self._centre) > 1.5:
            self._centre = round(place)
        centre, offsets = self._centre, np.arange(-self._reach, self._reach + 1)
        nodes = [self._node(index, point) for index in (centre + offsets).tolist()]
        lagrange = np.linalg.inv(np.vander(offsets))

        def grams(thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            places = self._stretched(thetas[:, self._position]) / self._spacing - centre
            shares = np.vander(places, len(nodes)) @ lagrange
            matrices, scales = map(np.array, zip(*(node(thetas) for node in nodes), strict=True))
            # Differences from the middle node keep rounding error out of the derivatives.
            middle = self._reach
            return (
                matrices[middle] + np.einsum("bk,kbij->bij", shares, matrices - matrices[middle]),
                scales[middle] + np.einsum("bk,kb->b", shares, scales - scales[middle]),
            )

        return grams

    def _node(self, index: int, point: np.ndarray) -> Grams:
        if index not in self._nodes:
            theta = self._structure.from_search(point[None])[0].copy()
            theta[self._position] = self._squeezed(index * self._spacing)
            self._nodes[index] = self._structure.grams_at(self._basis, theta, self._seed)
        return self._nodes[index]

    def _stretched(self, value: np.ndarray) -> np.ndarray:
        return np.arctanh((value - self._middle) / self._half_width)

    def _squeezed(self, position: np.ndarray | float) -> np.ndarray:
        return self._middle + self._half_width * np.tanh(position)
