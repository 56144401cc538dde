"""Which path a panel takes: one matrix for all its periods, or a matrix over all its rows."""

import torch

from sarscore.data.dataset import Dataset
from sarscore.models.base import SpatialModel
from sarscore.problem.case_weights import changes_over_time, row_scale
from sarscore.problem.rows import Rows
from sarscore.problem.specification import Specification
from sarscore.weights.lag import Lag
from sarscore.weights.panel import lag_over_rows, panel_lag


def reason_for_general_path(
    dataset: Dataset, model_class: type[SpatialModel], specification: Specification
) -> str | None:
    """Return, as a noun phrase, what keeps the data from the quick path, or None if nothing does.

    The quick path needs complete rows whose only effects are a balanced panel's. Each period must then
    follow the same model, and period effects need W to map a constant to itself.
    """
    rows = Rows(dataset, specification.effects)
    if dataset.stack is not None:
        return "a panel whose network changes"
    if dataset.has_unknown_values:
        return "a panel with gaps" if rows.is_panel else "marginalised units"
    if rows.has_further_effects:
        return 'effects after "|"'
    if not rows.is_panel:
        return None
    scale, by_regime = row_scale(dataset, model_class), specification.varies_model
    regimes = [groups.codes for groups in dataset.groups.get("regimes", {}).values() if by_regime]
    if scale is not None and specification.has_random_effects:
        return "random effects with case weights"
    if any(changes_over_time(values, dataset) for values in (*regimes, scale) if values is not None):
        return "case weights or regimes that change over time"
    if not rows.has_period_effects:
        return None
    if scale is not None or by_regime:
        return "period effects with case weights or with regimes of their own λ, ρ or σ²"
    ones = torch.ones(dataset.weights[0].n, dtype=torch.float64)
    if not all(torch.allclose(weights @ ones, ones, rtol=0, atol=1e-10) for weights in dataset.weights):
        return "period effects where a row of W does not sum to 1"
    return None


def lags_on_rows(dataset: Dataset, explicit: bool) -> list[Lag]:
    """Return each matrix as it acts on the dataset's rows. If `explicit`, a panel's W ⊗ I is formed."""
    if dataset.periods is None:
        return list(dataset.weights)
    build = lag_over_rows if explicit else panel_lag
    by_matrix = {id(lag): lag for lag in dataset.weights}
    built = {key: build(lag, len(dataset.periods)) for key, lag in by_matrix.items()}
    return [built[id(lag)] for lag in dataset.weights]
