"""Two-stage and ordinary least squares in what the projection leaves.

The instruments are X, WX and W²X; absorbed dummies are not lagged. Where y is missing, both the
projection and the filled-in Wy depend on λ, so 2SLS is repeated until it settles.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from sarscore.estimators import two_sls
from sarscore.estimators.base import Estimate
from sarscore.estimators.cautions import caution
from sarscore.estimators.optimum import warn_if_unstable
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, instrumented
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns, mix_columns
from sarscore.linalg.rows import cross, inner
from sarscore.problem.problem import Problem
from sarscore.problem.projected import ProjectedProblem, as_projected

_MOST_ROUNDS = 100


@dataclass
class _Frozen(Problem):
    """A projected problem's columns at one θ, as if they were complete data."""

    projected: Tensor = field(kw_only=True)

    @cached_property
    def columns(self) -> Tensor:
        return self.projected


def frozen(problem: Problem, theta: Tensor, y: Tensor) -> Problem:
    block = join_columns([problem.X, *(lag.product(y) for lag in problem.lags_of_y), y])
    parts = {each.name: getattr(problem, each.name) for each in fields(Problem)}
    return _Frozen(**parts, projected=problem.project(theta, block))


def instrument_basis(problem: Problem, theta: Tensor, instruments: Tensor) -> Tensor:
    """An orthonormal basis of what the projection leaves of orthonormal instruments."""
    projected = problem.project(theta, instruments)
    for floor in (1e-14, 0.5):  # the second pass restores the digits that a nearly absorbed one costs
        squares, axes = torch.linalg.eigh(cross(projected, projected))
        projected = mix_columns(projected, axes[:, squares > floor] / squares[squares > floor].sqrt())
    return projected


def solve(problem: ProjectedProblem) -> Estimate:
    instruments, y = two_sls.instrument_basis(problem), problem.y
    theta, converged = y.new_zeros(len(problem.lags_of_y)), False
    for _ in range(_MOST_ROUNDS):
        basis = instrument_basis(problem, theta, instruments)
        found = two_sls.solve_instrumented(frozen(problem, theta, y), basis)
        change, theta = float((found.spatial - theta).abs().sum()), found.spatial
        y, previous = problem.completed(theta, found.beta).y, y
        if problem.directions.is_fixed or (change < 1e-9 and previous is not problem.y):
            converged = True
            break
    errors = problem.errors(theta, found.beta)
    return Estimate(theta, found.beta, inner(errors, errors) / problem.dof, converged)


def two_stage(problem: Problem, settings: Settings) -> Estimate:
    found = solve(as_projected(problem))
    if not found.converged:
        caution(
            "The fit did not converge: 2SLS and the values that it fills in for y do not settle. The "
            "instruments may be weak.",
            "qmle",
        )
    warn_if_unstable(problem, found.spatial)
    return found


def two_stage_equations(point: Point, exact: bool) -> Equations:
    basis = instrument_basis(point.problem, point.spatial, two_sls.instrument_basis(point.problem))
    return _with_leverage(instrumented(point, mix_columns(basis, cross(basis, point.jacobian))))


def ordinary_equations(point: Point, exact: bool) -> Equations:
    return _with_leverage(instrumented(point, point.jacobian))


def _with_leverage(equations: Equations) -> Equations:
    """White's plain squared residuals would be too small, by 1/size in a group of that size."""
    return replace(equations, white=False)


def ordinary(problem: Problem, settings: Settings) -> Estimate:
    """σ² divides by the rows less the rank of the regressors and the effects."""
    regression = frozen(problem, problem.y.new_zeros(0), problem.y).regression
    beta = regression.inverse[:-1, :-1] @ regression.upper[:-1, -1]
    return Estimate(beta[:0], beta, float(regression.upper[-1, -1]) ** 2 / (problem.dof - len(beta)))
