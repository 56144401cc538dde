"""Best two-stage least squares (Lee 2003): instruments X and G̃Xβ̃, from a 2SLS pilot."""

from sarscore.estimators import two_sls
from sarscore.estimators.base import CORRELATED, INDEPENDENT, Estimate, Estimator, needs_one_lag_of_y
from sarscore.estimators.cautions import Refusal
from sarscore.estimators.optimum import describe, warn_if_unstable
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, instrumented
from sarscore.inference.point import Point
from sarscore.linalg.factor import span
from sarscore.problem.problem import Problem


def estimate(problem: Problem, settings: Settings) -> Estimate:
    first = two_sls.solve_instrumented(problem, two_sls.instrument_basis(problem))
    if not problem.is_interior(first.spatial):
        raise Refusal(
            "Best 2SLS builds its instrument from a 2SLS pilot, "
            f"and that gave {describe(problem, first.spatial.cpu().numpy())}, "
            "outside the stable interval. The instruments are weak here.",
            "improved",
            "qmle",
        )
    best = Point(problem, first.spatial, first.beta).expected_jacobian(1e-9)
    found = two_sls.solve_instrumented(problem, span(best))
    warn_if_unstable(problem, found.spatial)
    return found


def equations(point: Point, exact: bool) -> Equations:
    return instrumented(point, point.expected_jacobian(1e-10 if exact else 1e-4))


BEST_TWO_SLS = Estimator(
    "best two-stage least squares",
    estimate,
    equations,
    needs_one_lag_of_y,
    allows_unequal_variances=True,
    needs_instruments=True,
    covariances=INDEPENDENT + CORRELATED,
)
