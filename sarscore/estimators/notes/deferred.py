"""Notes that take work of their own, and so wait until a summary is made."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.estimators.advice import call_of
from sarscore.estimators.base import Estimate
from sarscore.estimators.notes.immediate import NOTE_LEVEL, score_matching_notes, shown
from sarscore.estimators.registry import ESTIMATORS, covariance_obstacle, equations_at, shortcut_for
from sarscore.estimators.settings import Settings
from sarscore.estimators.solution import attempt, with_covariance
from sarscore.inference.cautions import held_cautions
from sarscore.inference.covariance.independent import moments_under
from sarscore.inference.covariance.options import EQUAL_VARIANCES
from sarscore.inference.point import Point
from sarscore.inference.tests.diagnostics import has_residual_tests
from sarscore.inference.tests.residuals import serial_correlation, unequal_variances
from sarscore.io.progress import stage
from sarscore.linalg.rows import extremes, in_every_row
from sarscore.linalg.solve import SolveError
from sarscore.problem.problem import Problem


@torch.no_grad()
def deferred_notes(
    dataset: Dataset,
    point_of_fit: Callable[[], Point],
    name: str,
    stored: Mapping[str, Any],
    covariance: np.ndarray,
) -> list[str]:
    """Return what to add to a record's own notes, given its estimator, settings and covariance."""
    settings, notes = Settings.from_stored(stored), list[str | None]()
    with stage("checks"), held_cautions():
        if settings.cov in EQUAL_VARIANCES:  # other errors need no test, nor the problem built again
            point = point_of_fit()
            notes += _after_a_shortcut(point, name, settings)
            notes.append(_unequal_variances(point, name, settings, covariance))
        notes.append(_binary_outcome(dataset, settings))
    return [note for note in notes if note]


def _after_a_shortcut(point: Point, name: str, settings: Settings) -> list[str]:
    """Return the notes on score matching, which need moments that a shortcut did without."""
    if shortcut_for(name, point.problem, settings) is None:
        return []
    try:
        moments = moments_under(point, equations_at(name, settings, point).form, settings)
    except SolveError:
        return []
    return score_matching_notes(point, moments, settings)


def _unequal_variances(point: Point, name: str, settings: Settings, covariance: np.ndarray) -> str | None:
    problem = point.problem
    if not has_residual_tests(problem):
        return None
    variances, serial = unequal_variances(point, settings), serial_correlation(point)
    findings = {
        "The error variances look unequal": variances,
        "A unit's errors look correlated over time": serial,
    }
    sentences = [f"{text} ({shown(test)})." for text, test in findings.items() if test.pvalue < NOTE_LEVEL]
    if not sentences:
        return None
    robust, estimator = replace(settings, cov="robust"), ESTIMATORS[name]
    if covariance_obstacle(name, problem, "robust"):
        lead = f'estimator="{name}" cannot allow for that here. One that can is'
        return " ".join(sentences + _robust_estimate(problem, settings, lead))
    estimate = Estimate(point.spatial, point.beta, point.sigma2)
    if estimator.depends_on_cov:
        estimate = _refit(problem, name, robust) or estimate
    if (found := with_covariance(problem, name, robust, estimate).covariance.matrix) is not None:
        ratios = np.sqrt(found.diagonal() / covariance.diagonal())[:-1]
        if len(ratios):
            worst = [*problem.model.spatial_names, *problem.names][ratios.argmax()]
            sentences.append(
                f'With cov="robust" the standard errors are up to {ratios.max():.2f} times those shown '
                f"(for {worst})."
            )
    if point.d and variances.pvalue < NOTE_LEVEL and not estimator.allows_unequal_variances:
        sentences += _robust_estimate(
            problem, settings, "Unequal variances can also bias this fit. They do not bias"
        )
    return " ".join(sentences)


def _robust_estimate(problem: Problem, settings: Settings, lead: str) -> list[str]:
    """Return a sentence that ends `lead` with the call for the robust moments and their estimate, or none."""
    call = call_of("robust", problem, settings)
    settings = replace(settings, cov="robust", solver="concentrated")
    if call is None or (estimate := _refit(problem, "robust", settings)) is None:
        return []
    covariance = with_covariance(problem, "robust", settings, estimate).covariance.matrix
    if covariance is None:
        return []
    values = [
        f"{name} = {float(estimate.spatial[j]):.3f} (standard error {covariance[j, j] ** 0.5:.2g})"
        for j, name in enumerate(problem.model.spatial_names)
    ]
    given = " and ".join(values)
    return [f"{lead} {call}, which gives {given}."]


def _refit(problem: Problem, name: str, settings: Settings) -> Estimate | None:
    try:
        estimate, _ = attempt(problem, name, settings)
    except SarscoreError:
        return None
    return estimate if estimate.converged else None


def _binary_outcome(dataset: Dataset, settings: Settings) -> str | None:
    y = dataset.y if dataset.unobserved is None else dataset.y[~dataset.unobserved]
    low, high = extremes(y)
    if not in_every_row((y == low) | (y == high)):
        return None
    note = (
        f"{dataset.response} takes only two values, so this is a linear probability model: its predictions "
        "can fall outside them, and its error variances are unequal by construction."
    )
    return f'{note} Use cov="robust".' if settings.cov in EQUAL_VARIANCES else note
