"""A problem with missing values or absorbed effects, whose errors are known only after a projection."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from sarscore.linalg.blocks import join_columns
from sarscore.models.core.system import Shifts
from sarscore.problem.problem import Problem
from sarscore.problem.projection import Directions
from sarscore.problem.unknowns import Unknowns


@dataclass(frozen=True)
class Completion:
    """The data with every unknown at its least-squares value, as (n, 1) blocks."""

    errors: Tensor  # Qε
    y: Tensor
    disturbances: Tensor  # Sy less the mean, effects included


@dataclass
class ProjectedProblem(Problem):
    """Unknown entries of y and X hold arbitrary values, which the projection takes out."""

    unknowns: Unknowns = field(kw_only=True)

    family: ClassVar[str] = "projected"
    description: ClassVar[str] = "marginalised units or absorbed effects"

    def __post_init__(self) -> None:
        self._completed: tuple[list[float], Completion] | None = None

    @property
    def default_estimator(self) -> str:
        return self.model.default_estimator if self.unknowns.only_outcomes else "qmle"

    @cached_property
    def shifts(self) -> Shifts:
        assert self.system.shifts is not None
        return self.system.shifts

    @cached_property
    def directions(self) -> Directions:
        return Directions(self.unknowns, self.shifts, self.y)

    @property
    def dof(self) -> int:
        return self.n - self.directions.rank

    @property
    def nobs(self) -> int:
        return self.n - int(self.unknowns.outcomes.sum())

    def project(self, theta: Tensor, block: Tensor) -> Tensor:
        if not block.shape[1]:
            return block
        projector = self.directions.at(theta)
        return projector(block, 1e-4) if block.dtype == torch.float32 else join_columns([projector(block)])

    def leverage(self, theta: Tensor) -> Tensor:
        return self.directions.at(theta).leverage()

    def errors(self, theta: Tensor, beta: Tensor) -> Tensor:
        return self.completed(theta, beta).errors

    def error_derivatives(self, theta: Tensor, beta: Tensor) -> list[Tensor]:
        return [self.project(theta, block) for block in self.slopes(theta, self.completed(theta, beta))]

    def residuals(self, theta: Tensor, beta: Tensor) -> Tensor:
        complete = torch.from_numpy(self.unknowns.complete).to(self.y.device)
        return torch.where(complete, self.errors(theta, beta)[:, 0], torch.nan)

    def completed(self, theta: Tensor, beta: Tensor) -> Completion:
        key = [*theta.tolist(), *beta.tolist()]
        if self._completed is None or self._completed[0] != key:
            disturbances = self.disturbances(theta, self.y, (self.X @ beta)[:, None])
            fit = self.directions.at(theta).fit(self.system.b(theta, disturbances))
            self._completed = key, self.completion(theta, disturbances, *fit)
        return self._completed[1]

    def completion(
        self, theta: Tensor, disturbances: Tensor, coefficients: Tensor, errors: Tensor
    ) -> Completion:
        """From Sy − Xβ, and the fit of its errors on the projected directions."""
        projector = self.directions.at(theta)
        y = projector.refilled(self.y, coefficients)
        return Completion(errors, y, disturbances - projector.spread(coefficients))

    def slopes(self, theta: Tensor, completion: Completion) -> list[Tensor]:
        """∂ε/∂θ_j at the completed data, not yet projected."""
        by_lambda = [self.system.b(theta, lag.product(completion.y, scale=-1.0)) for lag in self.shifts.of_y]
        return by_lambda + [lag.product(completion.disturbances, scale=-1.0) for lag in self.shifts.of_errors]

    def effects_in(self, theta: Tensor, disturbances: Tensor) -> dict[str, Tensor]:
        """Each factor's effects in a block of Sy − Xβ, with NaN for a level that has no complete row.

        The first factor carries the overall level; the first effect of each other is zero.
        """
        coefficients = self.directions.at(theta).fit(self.system.b(theta, disturbances))[0]
        effects: list[Tensor] = []
        for factor in self.unknowns.factors.values():
            start, used = sum(map(len, effects)), torch.from_numpy(factor.sizes > 0).to(self.y.device)
            own = torch.where(used[:, None], coefficients[start : start + len(used)], torch.nan)
            if effects:
                effects[0], own = effects[0] + own[used][0], own - own[used][0]
            effects.append(own)
        return dict(zip(self.unknowns.factors, effects, strict=True))

    def disturbances(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        """Sy − trend."""
        return self.system.errors(self.system.mean_theta(theta), y, trend)


def as_projected(problem: Problem) -> ProjectedProblem:
    """For the estimators of the projected family, which are given no other."""
    assert isinstance(problem, ProjectedProblem)
    return problem
