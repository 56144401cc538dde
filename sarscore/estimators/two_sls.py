"""Spatial two-stage least squares (Kelejian and Prucha 1998), with instruments X, WX and W²X."""

import torch
from torch import Tensor

from sarscore.estimators.base import CORRELATED, INDEPENDENT, Estimate, Estimator, needs_lags_of_y
from sarscore.estimators.cautions import Refusal
from sarscore.estimators.optimum import warn_if_unstable
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, instrumented
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns, mix_columns
from sarscore.linalg.factor import span
from sarscore.linalg.rows import cross, varying_columns
from sarscore.problem.problem import Problem


class NoInstrument(Refusal):
    """The instruments do not identify the model."""


def instrument_basis(problem: Problem) -> Tensor:
    """An orthonormal basis of the instruments. Constants are not lagged, and dependent ones drop out."""
    exogenous = problem.X[:, problem.exogenous] if problem.endogenous else problem.X
    if problem.instruments is not None:
        exogenous = join_columns([exogenous, problem.instruments])
    varying = join_columns([exogenous[:, varying_columns(exogenous)]])
    once = [lag.product(varying) for lag in problem.lags_of_y]
    twice = [lag.product(block) for lag in problem.lags_of_y for block in once]
    return span(join_columns([exogenous, *once, *twice]))


def solve_instrumented(problem: Problem, basis: Tensor) -> Estimate:
    """Least squares of y on X and its lags, after projecting them all on an orthonormal basis."""
    return solve_projected(problem, problem.regression.coordinates(basis).T)


def solve_projected(problem: Problem, projected: Tensor) -> Estimate:
    """`projected` holds the orthonormal basis of `problem.columns`, in the instruments' coordinates.

    Any lag of the errors is left at zero.
    """
    regression, p = problem.regression, problem.X.shape[1]
    regressors, count = projected[:, :-1], projected.shape[1] - 1
    if count and (len(projected) < count or torch.linalg.svdvals(regressors)[-1] < 1e-8):
        if problem.endogenous:
            raise NoInstrument(
                "There are too few instruments for the endogenous regressors. Add to instruments=."
            )
        raise NoInstrument(
            "Two-stage least squares has no instrument for the lag of y: "
            "its instruments are the spatial lags of "
            "the regressors, and here those add nothing to X (as with an intercept alone). "
            "It needs a regressor that varies.",
            "improved",
            "qmle",
        )
    target = projected @ regression.upper[:, -1:]
    solution = torch.linalg.lstsq(regressors, target, driver="gels").solution[:, 0]
    coefficients = regression.inverse[:-1, :-1] @ solution
    squares = float((regression.upper[:-1, -1] - solution).square().sum() + regression.upper[-1, -1] ** 2)
    spatial = torch.nn.functional.pad(coefficients[p:], (0, len(problem.model.spatial_names) + p - count))
    return Estimate(spatial, coefficients[:p], squares / problem.n)


def pilot(problem: Problem) -> Estimate | None:
    """The 2SLS estimate as a first step, or None if there is none or it is not a stable model."""
    try:
        found = solve_instrumented(problem, instrument_basis(problem))
    except NoInstrument:
        return None
    return found if problem.is_interior(found.spatial) else None


def estimate(problem: Problem, settings: Settings) -> Estimate:
    found = solve_instrumented(problem, instrument_basis(problem))
    warn_if_unstable(problem, found.spatial)
    return found


def equations(point: Point, exact: bool) -> Equations:
    basis = instrument_basis(point.problem)
    return instrumented(point, mix_columns(basis, cross(basis, point.jacobian)))


TWO_SLS = Estimator(
    "two-stage least squares",
    estimate,
    equations,
    needs_lags_of_y,
    allows_unequal_variances=True,
    takes_instruments=True,
    needs_instruments=True,
    covariances=INDEPENDENT + CORRELATED,
)
