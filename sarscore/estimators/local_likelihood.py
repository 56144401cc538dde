"""A structured problem's likelihood, climbed with few evaluations of its dear parts.

Those are the determinant, and the pass over the data for each value of a parameter in which the precision
is no polynomial. Near any point each is replaced by a cheap function with the same first two derivatives.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sarscore.estimators.profile import Profile
from sarscore.estimators.settings import Settings
from sarscore.linalg.search import Minimum, Objective, descend
from sarscore.models.error_laws.structured import Grams
from sarscore.problem.determinant import Determinant
from sarscore.problem.structured import StructuredProblem

_ROUNDS = 40
_STRIDE = 0.6  # of one round, on the scale of atanh
_MANY_ROWS = 100_000


@dataclass(frozen=True)
class Peak:
    """A minimum of minus the log-likelihood, with the cheap functions that hold near it."""

    minimum: Minimum
    objective: Objective
    grams: Grams


class Likelihood:
    def __init__(self, problem: StructuredProblem, settings: Settings) -> None:
        self.profile, self._system, self._seed = Profile(problem), problem.structure, settings.seed
        self.bounds, self._count = problem.search_bounds, len(problem.plain.search_bounds)
        self.widths = self.bounds[:, 1] - self.bounds[:, 0]
        self.determinant = Determinant(problem.plain, settings.logdet, settings.seed)
        self._power, self._sign = self._system.determinant
        self._grams = self._system.grams(self.profile.basis)
        # Nodes this close leave an error of about a thousandth of a standard error.
        self._reach = 1 if problem.n > _MANY_ROWS else 2
        self._spacing = 0.05 * self._reach * problem.n**-0.25
        self._nodes: dict[int, Grams] = {}

    def sketch(self, points: np.ndarray) -> np.ndarray:
        """A rough value everywhere, from which to pick starting points."""
        return self.profile.half_deviance(self._grams, points) - self._power * self._rough(points)

    def climb(self, start: np.ndarray) -> Peak:
        point, centre, (lower, upper) = start, None, self.bounds.T
        best: tuple[np.ndarray, float] | None = None
        for _ in range(_ROUNDS):
            # Near an edge the determinant bends sharply, so close in by stages.
            box = np.column_stack([lower + (point - lower) / 4, upper - (upper - point) / 4])
            grams = self._grams
            if (held := self._system.held) is not None:
                position = float(self._stretched(point[held]))
                if centre is None or abs(position / self._spacing - centre) > 1.5:
                    centre = round(position / self._spacing)
                grams = self._interpolated(centre, point)
                box[held] = np.clip(self._squeezed(position + np.array([-_STRIDE, _STRIDE])), *box[held])
            objective = partial(self._value, grams, self._log_determinant(point))
            value = float(objective(point[None])[0])
            if best is not None and not value <= best[1] + 1e-2:
                point = (point + best[0]) / 2
                continue
            best, found = (point, value), descend(objective, point, box)
            if (np.abs(found.point - point) < 2e-5 * self.widths).all():
                inside = (np.abs(found.point[:, None] - self.bounds) > 1e-4 * self.widths[:, None]).all()
                return Peak(
                    Minimum(found.point, found.value, found.interior and bool(inside)), objective, grams
                )
            point = found.point
        return Peak(Minimum(point, value, False), objective, grams)

    def errors(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The determinant's Monte Carlo errors in the value and the gradient."""
        value, gradient = self.determinant.errors(self._sign * point[: self._count])
        return abs(self._power) * value, np.pad(abs(self._power) * gradient, (0, len(point) - self._count))

    def refine(self, point: np.ndarray, allowed: np.ndarray) -> bool:
        count = self._count
        return self.determinant.refine(self._sign * point[:count], allowed[:count] / abs(self._power))

    def _value(self, grams: Grams, log_determinant: Objective, points: np.ndarray) -> np.ndarray:
        return self.profile.half_deviance(grams, points) - self._power * log_determinant(points)

    def _rough(self, points: np.ndarray) -> np.ndarray:
        return self.determinant.sketch(self._sign * points[:, : self._count])

    def _log_determinant(self, point: np.ndarray) -> Objective:
        """Its expansion to second order."""
        count, sign = self._count, self._sign
        if not count:
            return self._rough
        anchor, widths = point[:count], self.widths[:count]
        value, gradient = self.determinant.evaluate(sign * anchor)
        # Steps go towards the middle. Single-precision probes need them long, and the edge needs them short.
        lower, upper = self.bounds[:count].T
        steps = np.where(anchor < (lower + upper) / 2, 1, -1) * (
            2e-3 * np.minimum(anchor - lower, upper - anchor) + 1e-6 * widths
        )
        slopes = [self.determinant.evaluate(sign * (anchor + step))[1] for step in np.diag(steps)]
        hessian = sign * (np.array(slopes) - gradient) / steps[:, None]

        def quadratic(points: np.ndarray) -> np.ndarray:
            away = points[:, :count] - anchor
            return value + away @ (sign * gradient) + (away @ hessian * away).sum(1) / 2

        return quadratic

    def _interpolated(self, centre: int, point: np.ndarray) -> Grams:
        """A polynomial through the nodes around `centre`, which lie evenly in atanh of the held parameter."""
        held, offsets = self._system.held, np.arange(-self._reach, self._reach + 1)
        for node in (centre + offsets).tolist():
            if node not in self._nodes:
                theta = self._system.from_search(point[None])[0].copy()
                theta[held] = self._squeezed(node * self._spacing)
                self._nodes[node] = self._system.grams_at(self.profile.basis, theta, self._seed)
        nodes, lagrange = (
            [self._nodes[node] for node in (centre + offsets).tolist()],
            np.linalg.inv(np.vander(offsets)),
        )

        def grams(thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shares = (
                np.vander(self._stretched(thetas[:, held]) / self._spacing - centre, len(nodes)) @ lagrange
            )
            matrices, scales = (
                np.array(part) for part in zip(*(node(thetas) for node in nodes), strict=True)
            )
            # Differences from the middle node keep rounding error out of the derivatives.
            middle = self._reach
            return (
                matrices[middle] + np.einsum("bk,kbij->bij", shares, matrices - matrices[middle]),
                scales[middle] + np.einsum("bk,kb->b", shares, scales - scales[middle]),
            )

        return grams

    def _held_interval(self) -> tuple[float, float]:
        """Its middle, and a little more than half its width."""
        lower, upper = self.bounds[self._system.held]
        return (lower + upper) / 2, (upper - lower) / 2 * 1.0005

    def _stretched(self, value: np.ndarray) -> np.ndarray:
        middle, half = self._held_interval()
        return np.arctanh((value - middle) / half)

    def _squeezed(self, position: np.ndarray | float) -> np.ndarray:
        middle, half = self._held_interval()
        return middle + half * np.tanh(position)
