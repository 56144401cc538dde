"""Notes on score matching: where it disagrees with the QMLE, and where it is much less precise."""

from dataclasses import replace

import torch
from torch import Tensor

from sarscore.estimators.advice import advice, call_of
from sarscore.estimators.notes.checked import CheckedFit
from sarscore.estimators.notes.immediate import NOTE_LEVEL, shown
from sarscore.inference.covariance.hubs import share_of_hubs
from sarscore.inference.tests.disagreement import BothScores

_WEAK_RATIO = 2.0  # of score matching's standard error to the QMLE's
_COSTLY_RATIO = 1.25  # the same, where hubs are the cause
_SHARE_OF_HUBS = 0.5  # in the loss
_WEAK_SPREAD = 0.25  # of 1/r: a 95% interval then spans half of the stable one
_SHORT_STEP = 0.15  # of the distance to the nearest pole: one Newton step then gives two digits
_TWO_DIGITS = 0.005


def matching_notes(fit: CheckedFit) -> list[str]:
    """Return the notes for a fit by score matching, and none for any other."""
    if (scores := fit.both_scores()) is None:
        return []
    return [note for note in (_disagreement(fit, scores), _imprecision(fit, scores)) if note]


def _disagreement(fit: CheckedFit, scores: BothScores) -> str | None:
    if not (gap := scores.gap()).pvalue < NOTE_LEVEL:
        return None
    names = fit.problem.model.spatial_names
    text = (
        f"Score matching and the QMLE disagree on {names[0] if len(names) == 1 else 'the spatial parameters'}"
    )
    text += f" ({shown(gap)})"
    if (theta := _likelihood_estimate(fit, scores)) is not None:
        values = [f"{value:.2f}" if abs(value) >= 0.1 else f"{value:.2g}" for value in theta.tolist()]
        given = (
            values[0] if len(names) == 1 else " and ".join(map(" = ".join, zip(names, values, strict=True)))
        )
        text += f": the QMLE gives about {given}"
    return f"{text}.{advice(fit.problem, fit.settings, ['qmle'], 'Compare this fit with')}"


def _likelihood_estimate(fit: CheckedFit, scores: BothScores) -> Tensor | None:
    """Return the QMLE's θ to two digits: by one Newton step where that is enough, or else by a rough fit."""
    problem, theta = fit.problem, fit.point.spatial
    if fit.point.d == 1 and problem.system.lag_matrices is not None:
        (step, error), radius = scores.likelihood_step(), problem.first_lag.spectral_radius
        if abs(step) <= _SHORT_STEP * (1 / radius - abs(theta)) and error * radius <= _TWO_DIGITS:
            return theta + step
    if call_of("qmle", problem, fit.settings) is None:
        return None
    estimate = fit.refitted("qmle", replace(fit.rough, solver="concentrated"))
    return None if estimate is None else estimate.spatial


def _imprecision(fit: CheckedFit, scores: BothScores) -> str | None:
    problem, (matching, likelihood) = fit.problem, scores.spreads()
    names, (ratio, worst) = problem.model.spatial_names, torch.max(matching / likelihood, 0)
    compared = f"spread in {names[int(worst)]} is {ratio:.1f} times the QMLE's"
    instead = (
        advice(problem, fit.settings, ["preconditioned"], "Use") if problem.preconditioner.is_identity else ""
    )
    if ratio > _COSTLY_RATIO and instead and share_of_hubs(fit.point) > _SHARE_OF_HUBS:
        return (
            "A few units, each the neighbour of very many, make most of score matching's loss. That costs "
            f"precision, and can bias it: its {compared}.{instead}"
        )
    weaknesses = [f"its {compared}"] if ratio > _WEAK_RATIO else []
    lags = [] if problem.system.lag_matrices is None else [*problem.lags_of_y, *problem.lags_of_errors]
    for name, lag, spread in zip(names, lags, matching.tolist(), strict=False):
        if spread * lag.spectral_radius > _WEAK_SPREAD:
            weaknesses.append(f"the data place {name} only to within ±{1.96 * spread:.2g}")
    if not weaknesses:
        return None
    return (
        f"Score matching is weak here: {weaknesses[0]}. That happens in small samples, with dense weights "
        "and near the edge, and its intervals then cover too rarely."
        + advice(problem, fit.settings, ["qmle"], "Use")
    )
