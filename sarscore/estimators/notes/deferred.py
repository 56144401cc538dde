"""Notes that take work of their own, and so wait until a summary is made."""

from contextlib import suppress
from functools import partial

import torch

from sarscore.estimators.notes.checked import CheckedFit
from sarscore.estimators.notes.matching import matching_notes
from sarscore.estimators.notes.model import RowNamer, model_notes
from sarscore.estimators.notes.variances import variance_notes
from sarscore.inference.cautions import held_cautions
from sarscore.inference.covariance.options import EQUAL_VARIANCES
from sarscore.io.progress import stage
from sarscore.linalg.rows import extremes, in_every_row
from sarscore.linalg.solve import SolveError


@torch.no_grad()
def deferred_notes(fit: CheckedFit, names_of: RowNamer) -> list[str]:
    """Return what to add to a record's own notes. Faults of the model itself have the last word."""
    notes = []
    with stage("checks"), held_cautions():
        for check in (
            matching_notes,
            variance_notes,
            _binary_outcome,
            partial(model_notes, names_of=names_of),
        ):
            with suppress(SolveError):
                notes += check(fit)
    return notes


def _binary_outcome(fit: CheckedFit) -> list[str]:
    dataset = fit.problem.dataset
    y = dataset.y if dataset.unobserved is None else dataset.y[~dataset.unobserved]
    low, high = extremes(y)
    if not in_every_row((y == low) | (y == high)):
        return []
    note = (
        f"{dataset.response} takes only two values, so this is a linear probability model: its predictions "
        "can fall outside them, and its error variances are unequal by construction."
    )
    return [f'{note} Use cov="robust".' if fit.settings.cov in EQUAL_VARIANCES else note]
