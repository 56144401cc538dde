"""Which units stay: the rules for unmatched ids, missing values and isolates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sarscore.data import alignment
from sarscore.data.alignment import Units
from sarscore.data.dataset import Dataset
from sarscore.data.layout import Layout
from sarscore.data.rows import RowNames, gaps
from sarscore.errors import SarscoreError, counted, some, warn
from sarscore.io.ids import number_keys
from sarscore.weights.weights import Weights, origin_of


def units_of(layout: Layout, weights: Sequence[Weights]) -> Units:
    if layout.ids is None or weights[0].ids is None:
        return alignment.match_by_position(layout.ids, len(layout.rows), weights, layout.periods is not None)
    return alignment.match(layout.ids, weights)


def matched(
    table: pd.DataFrame, layout: Layout, weights: Sequence[Weights], id: str | None, unmatched: str
) -> Units:
    units = units_of(layout, weights)
    in_table = units.in_table >= 0
    in_weights = np.maximum.reduce(units.in_weights) >= 0
    for matrix, positions in zip(weights, units.in_weights, strict=True):
        if origin_of(matrix).complete:
            in_weights &= positions >= 0
    if units.ids is None or (in_table & in_weights).all():
        return units
    weights_only, table_only = units.ids[~in_table], units.ids[in_table & ~in_weights]
    sides = [
        f"{counted(len(ids), 'id')} in the {here} but not in the {there} ({some(ids)})"
        for ids, here, there in ((weights_only, "weights", "table"), (table_only, "table", "weights"))
        if len(ids)
    ]
    if unmatched == "drop" and (in_table & in_weights).any():
        warn(f"Kept only the units that both sides have, and dropped {' and '.join(sides)}.")
        return units.keep(in_table & in_weights)
    # An edge list cannot name a unit with no link, but "Total" among numbered units is no such unit.
    plausible = (
        number_keys(units.ids[in_weights]).dtype != np.int64 or number_keys(table_only).dtype == np.int64
    )
    if weights_only.empty and plausible and not any(origin_of(matrix).complete for matrix in weights):
        _warn_of_unnamed(table_only, ' To drop such units, pass isolates="drop".')
        return units
    hint = alignment.suggest_column(table, weights[0].ids, besides=id)
    fix = 'To keep only the units that both have, pass unmatched="drop".'
    raise SarscoreError(
        f"The table and the weights do not match: {' and '.join(sides)}.{hint} "
        + (fix if (in_table & in_weights).any() else "They have no id in common.")
    )


def _warn_of_unnamed(ids: pd.Index, fix: str) -> None:
    warn(
        f"The edge list never names {counted(len(ids), 'unit')} of the table ({some(ids)}), kept here with "
        f"no neighbour.{fix}"
    )


def without_missing(
    frame: pd.DataFrame, table: pd.DataFrame, layout: Layout, units: Units, missing: str
) -> Units:
    rows = layout.rows[units.in_table]
    flagged, description = gaps(frame, RowNames(table, layout, rows.ravel()))
    if not flagged.any():
        return units
    lost = np.asarray(flagged.reshape(rows.shape).any(axis=1))
    if lost.all():
        raise SarscoreError(f"No complete unit is left: the table has {description}.")
    if missing == "raise":
        raise SarscoreError(f'The table has {description}. Fill them in, or pass missing="drop".')
    if layout.periods is not None:
        description = f"every period of {counted(lost.sum(), 'unit')}, because of {description},"
    warn(f"Dropped {description} from the table and from the weights, which were normalised again.")
    return units.keep(~lost)


def without_isolates(units: Units, weights: Sequence[Weights]) -> Units:
    kept = alignment.connected(units, weights)
    if not kept.any():
        raise SarscoreError(
            'No unit is left once those with no neighbour are dropped. Pass isolates="keep", or build the '
            "weights with directed=False if links run both ways."
        )
    return units.keep(kept)


def without_dropped_rows(table: pd.DataFrame, fitted: Dataset) -> pd.DataFrame:
    """The rows that a fit with no ids kept, if this is a table like the one it was given."""
    lost = sum(fitted.dropped.values())
    if lost and fitted.labels is not None and len(table) == len(fitted.y) + lost:
        kept = table.index.isin(fitted.labels)
        if table.index[kept].equals(fitted.labels):
            warn(
                f"No prediction for the {counted(lost, 'row')} dropped from the fit (index "
                f"{some(table.index[~kept])})."
            )
            return table[kept]
    return table


def predictable(units: Units, weights: Sequence[Weights], as_fitted: bool) -> Units:
    """The units that the weights cover. A new edge list covers, with no neighbour, those it does not name."""
    unnamed = np.maximum.reduce(units.in_weights) < 0
    outside = unnamed & as_fitted
    for matrix, positions in zip(weights, units.in_weights, strict=True):
        outside |= origin_of(matrix).complete & (positions < 0)
    if units.ids is not None and (unnamed & ~outside).any():
        _warn_of_unnamed(units.ids[unnamed & ~outside], "")
    if units.ids is None or not outside.any():
        return units
    description = f"{counted(outside.sum(), 'unit')} that the weights lack ({some(units.ids[outside])})"
    if not (units.in_table[~outside] >= 0).any():
        raise SarscoreError(f"The table has only {description}. Pass weights that include them.")
    warn(f"No prediction for {description}, new or dropped from the fit. Pass weights that include them.")
    return units.keep(~outside)
