"""Which tests of its residuals apply to a fit."""

from collections.abc import Callable
from dataclasses import replace

from sarscore.inference.covariance.equations import Equations
from sarscore.inference.covariance.independent import moments_under
from sarscore.inference.covariance.options import CovarianceOptions
from sarscore.inference.point import Point
from sarscore.inference.scores import BOTH_SCORES, scores_at
from sarscore.inference.tests.disagreement import estimator_gap
from sarscore.inference.tests.least_squares import dependence_tests
from sarscore.inference.tests.residuals import residual_moran, serial_correlation, unequal_variances
from sarscore.inference.tests.statistic import Test
from sarscore.problem.problem import Problem


def has_residual_tests(problem: Problem) -> bool:
    """Return whether the tests apply: they need strictly exogenous regressors, and independent errors."""
    return problem.dynamics is None and problem.error_law.has_independent_residuals


def diagnostics(
    point: Point,
    options: CovarianceOptions,
    equations_at: Callable[[Point], Equations],
    allows_unequal_variances: bool,
) -> dict[str, Test]:
    """Return the tests by name, for an estimator with these equations and a `cov` of independent units."""
    problem = point.problem
    if not has_residual_tests(problem):
        return {}
    has_likelihood = problem.projection.is_invariant and problem.instruments is None
    if has_likelihood and point.d == 0:
        tests = dependence_tests(point, options)
    else:
        tests = {"moran": residual_moran(point, equations_at(point), options)}
    if has_likelihood and point.d and problem.is_interior(point.spatial) and problem.model.has_exact_loss:
        form = scores_at(point, BOTH_SCORES, options.is_exact(point.n))
        assumed = (
            replace(options, cov="sandwich")
            if options.cov == "robust" and allows_unequal_variances
            else options
        )
        tests["specification"] = estimator_gap(point, moments_under(point, form, assumed))
    tests["heteroskedasticity"] = unequal_variances(point, options)
    if (serial := serial_correlation(point)).df != 0:
        tests["serial_correlation"] = serial
    return tests
