"""Spatial two-stage least squares (Kelejian and Prucha 1998), with instruments X, WX and W²X."""

from sarscore.estimators import needs
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.moments.instruments import filtered_basis, instrument_basis, solve_instrumented
from sarscore.estimators.search.optimum import warn_if_unstable
from sarscore.estimators.settings import Settings
from sarscore.inference.cautions import caution
from sarscore.inference.covariance.equations import Equations, instrumented
from sarscore.inference.covariance.options import CORRELATED, INDEPENDENT
from sarscore.inference.point import Point
from sarscore.linalg.blocks import mix_columns
from sarscore.linalg.rows import cross
from sarscore.problem.problem import Problem


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Return 2SLS, with a warning if it does not settle or is not a stable model."""
    found = solve_instrumented(problem, instrument_basis(problem, settings.instrument_lags))
    if not found.converged:
        caution(
            "The fit did not converge: 2SLS and the values that it fills in for y do not settle. The "
            "instruments may be weak.",
            "qmle",
        )
    warn_if_unstable(problem, found.spatial)
    return found


def equations(point: Point, settings: Settings) -> Equations:
    """Return H'η = 0, where H is the first stage's fit of the errors' derivatives."""
    basis = filtered_basis(point, instrument_basis(point.problem, settings.instrument_lags))
    return instrumented(point, settings, mix_columns(basis, cross(basis, point.jacobian)))


TWO_SLS = Estimator(
    "two-stage least squares",
    estimate,
    equations,
    needs=(needs.static, needs.independent_errors, needs.lags_of_y),
    options={"instrument_lags": (needs.lagged_outcome,)},
    covariances=INDEPENDENT + CORRELATED,
    allows_unequal_variances=True,
    takes_instruments=True,
    needs_instruments=True,
)
