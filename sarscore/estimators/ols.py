"""Ordinary least squares, with no spatial parameter: the baseline, and the start of the LM tests."""

from dataclasses import replace

from sarscore.estimators import needs, qmle
from sarscore.estimators.base import Estimate, Estimator, information_criteria, normal_log_likelihood
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, instrumented
from sarscore.inference.covariance.options import CORRELATED, INDEPENDENT
from sarscore.inference.point import Point
from sarscore.problem.problem import Problem


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Return β = (X'QX)⁻¹X'Qy. σ² divides by dof − p, as in every regression package."""
    if problem.error_law.structure is not None:  # random effects, or variances by regime
        return replace(
            qmle.estimate(problem, settings), title="generalised least squares, by maximum likelihood"
        )
    regression = problem.projected_regression(problem.origin)
    beta = regression.inverse[:-1, :-1] @ regression.upper[:-1, -1]
    squares = float(regression.upper[-1, -1]) ** 2
    found = Estimate(beta[:0], beta, squares / (problem.dof - len(beta)))
    if problem.projection.is_invariant:
        found.statistics = information_criteria(
            problem, normal_log_likelihood(problem, squares / problem.dof)
        )
    return found


def equations(point: Point, settings: Settings) -> Equations:
    """Return X'η = 0, or the likelihood's score if the errors' law has parameters."""
    return qmle.equations(point, settings) if point.d else instrumented(point, settings, point.jacobian)


OLS = Estimator(
    "ordinary least squares",
    estimate,
    equations,
    needs=(needs.one_machine, needs.static),
    covariances=INDEPENDENT + CORRELATED,
    allows_unequal_variances=True,
    is_spatial=False,
)
