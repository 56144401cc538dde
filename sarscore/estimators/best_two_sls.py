"""Best two-stage least squares (Lee 2003): instruments X and G̃Xβ̃, from a 2SLS pilot."""

from sarscore.estimators import needs
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.moments.instruments import instrument_basis, solve_instrumented
from sarscore.estimators.search.optimum import describe, warn_if_unstable
from sarscore.estimators.settings import Settings
from sarscore.inference.cautions import Refusal
from sarscore.inference.covariance.equations import Equations, instrumented
from sarscore.inference.covariance.options import CORRELATED, INDEPENDENT
from sarscore.inference.point import Point
from sarscore.linalg.factor import span
from sarscore.problem.problem import Problem


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Return 2SLS with the instruments X and E Wy, the latter as a pilot fit gives it."""
    first = solve_instrumented(problem, instrument_basis(problem, settings.instrument_lags))
    if not problem.is_interior(first.spatial):
        raise Refusal(
            "Best 2SLS builds its instrument from a 2SLS pilot, "
            f"and that gave {describe(problem, first.spatial.cpu().numpy())}, "
            "outside the stable interval. The instruments are weak here.",
            "improved",
            "qmle",
        )
    best = Point(problem, first.spatial, first.beta).expected_jacobian(1e-9)
    found = solve_instrumented(problem, span(best))
    warn_if_unstable(problem, found.spatial)
    return found


def equations(point: Point, settings: Settings) -> Equations:
    """Return H'η = 0, where H holds the errors' expected derivatives."""
    return instrumented(
        point, settings, point.expected_jacobian(1e-10 if settings.is_exact(point.n) else 1e-4)
    )


BEST_TWO_SLS = Estimator(
    "best two-stage least squares",
    estimate,
    equations,
    needs=(*needs.SIMPLE_PROBLEM, needs.one_lag_of_y),
    options={"instrument_lags": ()},
    covariances=INDEPENDENT + CORRELATED,
    allows_unequal_variances=True,
    needs_instruments=True,
)
