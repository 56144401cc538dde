"""The note that errors which are taken to be independent and alike do not look so."""

from dataclasses import replace

import numpy as np

from sarscore.estimators.advice import call_of
from sarscore.estimators.notes.checked import CheckedFit
from sarscore.estimators.notes.immediate import shown
from sarscore.estimators.registry import ESTIMATORS, covariance_obstacle

_FINDINGS = {
    "variances": "The error variances look unequal",
    "serial": "A unit's errors look correlated over time",
}


def variance_notes(fit: CheckedFit) -> list[str]:
    """Return a note if the variances look unequal or a unit's errors correlated, and `cov` assumes not."""
    if not (sentences := [f"{_FINDINGS[name]} ({shown(test)})." for name, test in fit.unequal.items()]):
        return []
    if covariance_obstacle(fit.name, fit.problem, "robust"):
        sentences += _robust_estimate(
            fit, f'estimator="{fit.name}" cannot allow for that here. One that can is'
        )
        return [" ".join(sentences)]
    sentences += _robust_errors(fit)
    if fit.point.d and "variances" in fit.unequal and not ESTIMATORS[fit.name].allows_unequal_variances:
        sentences += _robust_estimate(fit, "Unequal variances can also bias this fit. They do not bias")
    return [" ".join(sentences)]


def _robust_errors(fit: CheckedFit) -> list[str]:
    """Return a sentence with the largest ratio of a robust standard error to the printed one, or none."""
    if (robust := fit.robust_covariance()) is None or len(robust) == 1 or not (robust.diagonal() > 0).all():
        return []
    ratios = np.sqrt(robust.diagonal() / fit.covariance.diagonal())[:-1]
    worst = [*fit.problem.model.spatial_names, *fit.problem.names][ratios.argmax()]
    return [
        f'With cov="robust" the standard errors are up to {ratios.max():.1f} times those shown (for {worst}).'
    ]


def _robust_estimate(fit: CheckedFit, lead: str) -> list[str]:
    """Return a sentence that ends `lead` with the call for the robust moments and their estimate, or none."""
    call, settings = (
        call_of("robust", fit.problem, fit.settings),
        replace(fit.rough, cov="robust", solver="concentrated"),
    )
    if call is None or (estimate := fit.refitted("robust", settings)) is None:
        return []
    values = zip(fit.problem.model.spatial_names, estimate.spatial.tolist(), strict=True)
    return [f"{lead} {call}, which gives {' and '.join(f'{name} = {value:.3f}' for name, value in values)}."]
