"""Which tests of its residuals apply to a fit."""

from collections.abc import Callable
from dataclasses import replace

from sarscore.inference.covariance.equations import Equations
from sarscore.inference.covariance.matching import ConcentratedScore
from sarscore.inference.covariance.moments import moments_under
from sarscore.inference.covariance.options import CovarianceOptions
from sarscore.inference.point import Point
from sarscore.inference.tests.disagreement import BothScores
from sarscore.inference.tests.least_squares import dependence_tests
from sarscore.inference.tests.residuals import (
    moments_with_moran,
    residual_moran,
    serial_correlation,
    unequal_variances,
)
from sarscore.inference.tests.statistic import Test
from sarscore.problem.problem import Problem


def has_residual_tests(problem: Problem) -> bool:
    """Return whether the tests apply: they need strictly exogenous regressors, and independent errors."""
    return problem.dynamics is None and problem.error_law.has_independent_residuals


def is_least_squares(point: Point) -> bool:
    """Return whether the fit is one whose Moran's I has known moments, as `dependence_tests` needs."""
    return _has_likelihood(point.problem) and point.d == 0


def _has_likelihood(problem: Problem) -> bool:
    return problem.projection.is_invariant and problem.instruments is None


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
    if is_least_squares(point):
        tests = dependence_tests(point, options)
    else:
        equations, assumed = equations_at(point), options
        if options.cov == "robust" and problem.projection.has_unknowns and not problem.rows.is_panel:
            assumed = replace(options, cov="sandwich")  # the form's mean tr(QW) holds for equal variances
        tests = {"moran": residual_moran(point, equations, moments_with_moran(point, equations, assumed))}
    if (
        _has_likelihood(problem)
        and not problem.projection.has_unknowns
        and point.d
        and problem.is_interior(point.spatial)
        and problem.model.has_exact_loss
    ):
        score = ConcentratedScore(point, options.is_exact(point.n))
        both = score.equations(compared=True)
        assumed = (
            replace(options, cov="sandwich")
            if options.cov == "robust" and allows_unequal_variances
            else options
        )
        tests["specification"] = BothScores(score, moments_under(point, both.form, assumed, both)).gap()
    tests["heteroskedasticity"] = unequal_variances(point, options)
    if (serial := serial_correlation(point)).df != 0:
        tests["serial_correlation"] = serial
    return tests
