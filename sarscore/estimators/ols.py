"""Ordinary least squares, with no spatial parameter: the baseline, and the start of the LM tests."""

import math

from sarscore.estimators.base import CORRELATED, INDEPENDENT, Estimate, Estimator
from sarscore.estimators.qmle import information_criteria
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, instrumented
from sarscore.inference.point import Point
from sarscore.problem.problem import Problem


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """σ² divides by n − p, so that the table is the one every regression package prints."""
    regression, (n, p) = problem.regression, problem.X.shape
    beta = regression.inverse[:-1, :-1] @ regression.upper[:-1, -1]
    squares = float(regression.upper[-1, -1]) ** 2
    loglik = -n / 2 * (math.log(2 * math.pi * squares / n) + 1)
    return Estimate(beta[:0], beta, squares / (n - p), statistics=information_criteria(problem, loglik))


def equations(point: Point, exact: bool) -> Equations:
    return instrumented(point, point.jacobian)


OLS = Estimator(
    "ordinary least squares",
    estimate,
    equations,
    allows_unequal_variances=True,
    is_spatial=False,
    covariances=INDEPENDENT + CORRELATED,
)
