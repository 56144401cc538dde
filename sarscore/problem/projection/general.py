"""The general projection, for missing values, absorbed effects and panels with gaps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from sarscore.linalg.blocks import join_columns
from sarscore.models.core.filters import Filter
from sarscore.models.core.linear_system import apply_filter
from sarscore.models.core.system import System
from sarscore.problem.errors.independent import ErrorLaw
from sarscore.problem.projection.base import Projection
from sarscore.problem.projection.demeaning import Demeaning
from sarscore.problem.projection.directions import Directions, SparseProjector
from sarscore.problem.projection.unknowns import Unknowns

_MANY_ROWS = 100_000  # from which fewer digits are worth the time that they save


@dataclass(frozen=True)
class Completion:
    """The data with every unknown at its least-squares value, as (n, 1) blocks."""

    errors: Tensor  # Qε
    y: Tensor
    disturbances: Tensor  # Sy less the mean, effects included


class GeneralProjection(Projection):
    """Solves for the unknowns by least squares at each θ. Unknown entries of y and X may hold anything.

    A fit never takes it to be invariant, even where it is, so that its estimators do not change with the
    pattern of the data. With `is_invariant` set, a balanced panel gets the numbers of the quick path.
    """

    has_unknowns = True
    is_invariant = False

    def __init__(self, unknowns: Unknowns, law: ErrorLaw, system: System, y: Tensor) -> None:
        assert law.linear.lag_matrices is not None
        self.unknowns, self.lag_matrices = unknowns, law.linear.lag_matrices
        self._law, self._system, self._y = law, system, y
        self._directions = Directions(unknowns, law, y)
        self.is_fixed = self._directions.is_fixed
        self._last: tuple[Tensor, Tensor, Completion] | None = None

    def at(self, theta: Tensor) -> SparseProjector:
        """Return Q at θ, as an object that also gives the unknowns' least-squares values."""
        return self._directions.at(theta)

    @cached_property
    def demeaning(self) -> Demeaning:
        """Q₀, the rough form of Q whose entries are known."""
        return Demeaning(self.unknowns)

    @cached_property
    def rank(self) -> int:
        if (counted := self.unknowns.counted_rank(bool(self.lag_matrices.of_y))) is not None:
            return counted
        # The rank is the same at all but a few θ, so any ordinary one will do.
        lags = [*self.lag_matrices.of_y, *self.lag_matrices.of_errors]
        theta = self._law.origin
        theta[: len(lags)] = [0.37 / lag.spectral_radius / len(lags) for lag in lags]
        return self.at(self._y.new_tensor(theta)).rank()

    def __call__(self, theta: Tensor, block: Tensor) -> Tensor:
        if not block.shape[1]:
            return block
        projector = self.at(theta)
        if block.dtype == torch.float32:
            return projector(block, 1e-4)
        return join_columns([projector(block, 1e-10 if len(block) < _MANY_ROWS else 1e-7)])

    def restricted(self, theta: Tensor, A: Filter) -> Filter:
        return _Restricted(A, partial(self, theta)) if self.is_invariant else A

    def completed(self, theta: Tensor, trend: Tensor) -> Completion:
        """Return the completed data at θ, for the (n, 1) mean `trend` = Xβ."""
        if self._last is None or not (self._last[0].equal(theta) and self._last[1].equal(trend)):
            disturbances = self._disturbances(theta, self._y, trend)
            fit = self.at(theta).fit(self._system.b(theta, disturbances))
            self._last = theta.clone(), trend, self.completion(theta, disturbances, *fit)
        return self._last[2]

    def completion(
        self, theta: Tensor, disturbances: Tensor, coefficients: Tensor, errors: Tensor
    ) -> Completion:
        """Return the completed data, given Sy − Xβ and what `Projector.fit` gave for its errors."""
        if self.unknowns.in_errors is not None:  # Q takes out whatever stands in for an unknown, at every θ
            return Completion(errors, self._y, disturbances)
        projector = self.at(theta)
        y = projector.refilled(self._y, coefficients)
        return Completion(errors, y, disturbances - projector.spread(coefficients))

    def slopes(self, theta: Tensor, completion: Completion) -> list[Tensor]:
        """Return each ∂ε/∂θ_j at the completed data, as (n, 1) blocks that are not yet projected."""
        R, of_y = self._law.whitening(theta), self.lag_matrices.of_y
        by_lambda = [R.apply(lag.product(completion.y, scale=-1.0)) for lag in of_y]
        return by_lambda + [R.derivative(j, completion.disturbances) for j in range(len(theta) - len(of_y))]

    def effects(self, theta: Tensor, y: Tensor, trend: Tensor) -> dict[str, Tensor]:
        """Return each factor's (levels, k) effects or slopes; NaN where no row is complete.

        The (n, k) outcomes and their mean are on the problem's scale. The first set of effects carries the
        overall level, and the first effect of each other set is zero.
        """
        coefficients = self.at(theta).fit(self._system.b(theta, self._disturbances(theta, y, trend)))[0]
        factors = self.unknowns.factors
        sizes = [len(factor.levels) for factor in factors.values()]
        effects = dict(zip(factors, coefficients[: sum(sizes)].split(sizes), strict=False))
        for name in reversed(factors):  # give back what was taken off each trend's variable
            for other, shares in factors[name].shares.items():
                effects[other] = effects[other] - y.new_tensor(shares)[:, None] * effects[name]
        first = next(iter(self.unknowns.effects), None)
        for name, factor in factors.items():
            used = torch.from_numpy(factor.sizes > 0).to(y.device)
            effects[name] = torch.where(used[:, None], effects[name], torch.nan)
            if first is not None and name != first and not factor.is_trend:
                level = effects[name][used][0]
                effects[first], effects[name] = effects[first] + level, effects[name] - level
        return effects

    def _disturbances(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        """Return Sy − trend."""
        return apply_filter(theta[: len(self.lag_matrices.of_y)], self.lag_matrices.of_y, y) - trend


class _Restricted(Filter):
    """QAQ, for blocks that are already projected."""

    def __init__(self, A: Filter, project: Callable[[Tensor], Tensor]) -> None:
        self._A, self._project, self.margin = A, project, A.margin

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        return self._project(self._A.apply(block, transposed))

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        return self._project(self._A.derivative(j, block, transposed))

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        return self._project(self._A.solve(block, transposed, accuracy))
