"""The note that errors which are taken to be independent and alike do not look so."""

from dataclasses import replace

import numpy as np

from sarscore.estimators.advice import call_of
from sarscore.estimators.base import Estimate
from sarscore.estimators.notes.checked import CheckedFit
from sarscore.estimators.notes.immediate import NOTE_LEVEL, shown
from sarscore.estimators.registry import ESTIMATORS, covariance_obstacle
from sarscore.estimators.solution import with_covariance
from sarscore.inference.covariance.options import EQUAL_VARIANCES
from sarscore.inference.tests.diagnostics import has_residual_tests
from sarscore.inference.tests.residuals import serial_correlation, unequal_variances


def variance_notes(fit: CheckedFit) -> list[str]:
    """Return a note if the variances look unequal or a unit's errors correlated, and `cov` assumes not."""
    problem, point, name = fit.problem, fit.point, fit.name
    if fit.settings.cov not in EQUAL_VARIANCES or not has_residual_tests(problem):
        return []
    variances, serial = unequal_variances(point, fit.settings), serial_correlation(point)
    findings = {
        "The error variances look unequal": variances,
        "A unit's errors look correlated over time": serial,
    }
    sentences = [f"{text} ({shown(test)})." for text, test in findings.items() if test.pvalue < NOTE_LEVEL]
    if not sentences:
        return []
    if covariance_obstacle(name, problem, "robust"):
        sentences += _robust_estimate(fit, f'estimator="{name}" cannot allow for that here. One that can is')
        return [" ".join(sentences)]
    sentences += _robust_errors(fit)
    if point.d and variances.pvalue < NOTE_LEVEL and not ESTIMATORS[name].allows_unequal_variances:
        sentences += _robust_estimate(fit, "Unequal variances can also bias this fit. They do not bias")
    return [" ".join(sentences)]


def _robust_errors(fit: CheckedFit) -> list[str]:
    """Return a sentence with the largest ratio of a robust standard error to the printed one, or none."""
    problem, point, robust = fit.problem, fit.point, replace(fit.rough, cov="robust")
    estimate = Estimate(point.spatial, point.beta, point.sigma2)
    if ESTIMATORS[fit.name].depends_on_cov:
        found = with_covariance(problem, fit.name, robust, fit.refitted(fit.name, robust) or estimate)
    else:
        found = with_covariance(problem, fit.name, robust, estimate, point)
    if found.covariance.matrix is None or len(fit.covariance) == 1:
        return []
    ratios = np.sqrt(found.covariance.matrix.diagonal() / fit.covariance.diagonal())[:-1]
    worst = [*problem.model.spatial_names, *problem.names][ratios.argmax()]
    return [
        f'With cov="robust" the standard errors are up to {ratios.max():.1f} times those shown (for {worst}).'
    ]


def _robust_estimate(fit: CheckedFit, lead: str) -> list[str]:
    """Return a sentence that ends `lead` with the call for the robust moments and their estimate, or none."""
    problem, call = fit.problem, call_of("robust", fit.problem, fit.settings)
    settings = replace(fit.rough, cov="robust", solver="concentrated")
    if call is None or (estimate := fit.refitted("robust", settings)) is None:
        return []
    covariance = with_covariance(problem, "robust", settings, estimate).covariance.matrix
    if covariance is None:
        return []
    values = [
        f"{name} = {float(estimate.spatial[j]):.3f} (standard error {covariance[j, j] ** 0.5:.2g})"
        for j, name in enumerate(problem.model.spatial_names)
    ]
    return [f"{lead} {call}, which gives {' and '.join(values)}."]
