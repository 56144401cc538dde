"""Which units stay: the rules for unmatched ids, missing values and isolates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd

from sarscore.data import alignment, evidence
from sarscore.data.alignment import Units
from sarscore.data.dataset import Dataset
from sarscore.data.layout import Layout
from sarscore.data.options import Isolates, Missing, Unmatched
from sarscore.data.rows import RowNames, gaps
from sarscore.errors import SarscoreError, check_choice, counted, some, warn
from sarscore.io.ids import number_keys
from sarscore.weights.weights import Weights, origin_of


@dataclass(frozen=True)
class Rules:
    """The options that say which rows a fit uses."""

    id: str | None
    time: str | None
    missing: Missing
    unmatched: Unmatched = "raise"
    isolates: Isolates = "keep"

    def __post_init__(self) -> None:
        if not self.marginalizes:
            check_choice("missing", self.missing, ("drop", "raise", "marginalize"))
        check_choice("unmatched", self.unmatched, get_args(Unmatched))
        check_choice("isolates", self.isolates, get_args(Isolates))

    @property
    def marginalizes(self) -> bool:
        return isinstance(self.missing, str) and self.missing in ("marginalize", "marginalise")


def units_of(layout: Layout, weights: Sequence[Weights]) -> Units:
    if layout.ids is None or weights[0].ids is None:
        return alignment.match_by_position(layout.ids, len(layout.rows), weights, layout.periods is not None)
    return alignment.match(layout.ids, weights)


def matched(table: pd.DataFrame, units: Units, weights: Sequence[Weights], rules: Rules) -> Units:
    """The units that stay, of those that the table or the weights have."""
    in_table = units.in_table >= 0
    in_weights = np.maximum.reduce(units.in_weights) >= 0
    for matrix, positions in zip(weights, units.in_weights, strict=True):
        if origin_of(matrix).complete:
            in_weights &= positions >= 0
    shared = in_table & in_weights
    if units.ids is None or shared.all():
        return units
    noun = "id" if units.ids.nlevels == 1 else "unit-period"
    weights_only, table_only = units.ids[~in_table], units.ids[in_table & ~in_weights]
    of_weights, of_table = (
        [f"{counted(len(only), noun)} in the {here} but not in the {there} ({some(only)})"]
        if len(only)
        else []
        for only, here, there in ((weights_only, "weights", "table"), (table_only, "table", "weights"))
    )
    ids = weights[0].ids
    counting = (
        evidence.row_number_hint(table, ids, rules.id) if ids is not None and of_table and of_weights else ""
    )
    if rules.marginalizes and shared.any() and (table_only.empty or rules.unmatched == "drop"):
        if of_weights and (doubt := evidence.doubt_about_ids(table, units, ids)):
            warn(f"Marginalised {of_weights[0]}. Check that the table's ids are the right ones: {doubt}")
        if in_weights.all():
            return units
        partly = in_table & ~in_weights
        dropped = (
            of_table if partly.any() else [f"{counted((~in_weights).sum(), noun)} that some weights lack"]
        )
        warn(f"Dropped {dropped[0]}.{_lost_links(units, in_weights, weights, '')}{counting}")
        return units.keep(in_weights)
    sides = " and ".join(of_weights + of_table)
    if rules.unmatched == "drop" and shared.any():
        fix = 'To keep the units that only the weights have, add missing="marginalize".' if of_weights else ""
        warn(
            f"Kept only the units that both sides have, and dropped {sides}."
            f"{_lost_links(units, shared, weights, fix)}{counting}"
        )
        return units.keep(shared)
    # An edge list cannot name a unit with no link, but "Total" among numbered units is no such unit.
    named, unnamed = (number_keys(each.get_level_values(0)) for each in (units.ids[in_weights], table_only))
    plausible = named.dtype != np.int64 or unnamed.dtype == np.int64
    from_edges = not any(origin_of(matrix).complete for matrix in weights)
    if weights_only.empty and plausible and from_edges:
        _warn_of_unnamed(table_only, ' To drop such units, pass isolates="drop".')
        return units
    if not shared.any():
        fix = "They have no id in common."
    elif rules.marginalizes:
        fix = 'If the ids are right, pass unmatched="drop" to leave out the units that only the table has'
        fix += ", or build the weights with ids= to keep them with no neighbour." if from_edges else "."
    else:
        fix = 'To keep only the units that both have, pass unmatched="drop".'
        if of_weights and not of_table:
            fix = f'If the table is a sample of the network, pass missing="marginalize". {fix}'
    if counting and shared.any():
        fix = f"Only if the ids do name the same units on both sides: {fix[0].lower()}{fix[1:]}"
    hint = "" if ids is None else evidence.suggest_column(table, ids, besides=rules.id)
    raise SarscoreError(f"The table and the weights do not match: {sides}.{hint}{counting} {fix}")


def _lost_links(units: Units, kept: np.ndarray, weights: Sequence[Weights], fix: str) -> str:
    """What keeping only some of the units does to the network, as sentences that follow another."""
    share, is_cut = alignment.lost_links(units, kept, weights)
    if not is_cut:
        return " No remaining unit lost a neighbour."
    return f" That loses {_percent(share)} of the links, which pulls λ (or ρ) towards zero. {fix}".rstrip()


def _percent(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{share:.{0 if share >= 0.0995 else 1}%}"


def without_absent(cells: Units, weights: Sequence[Weights], rules: Rules) -> Units:
    """The cells of a panel whose table lacks some rows, under the reading that `missing` chooses."""
    present = cells.in_table >= 0
    if rules.marginalizes:
        return cells
    assert cells.ids is not None
    problem = (
        f"The panel is unbalanced: it has no row for {(~present).sum():,} of its {len(present):,} pairs of "
        f"unit and period ({some(cells.ids[np.flatnonzero(~present)[:4]], 3)})."
    )
    if rules.missing == "raise":
        raise SarscoreError(
            f'{problem} Pass missing="drop" if those units were out of the network then, or '
            'missing="marginalize" if they were in it but not recorded.'
        )
    share = _percent(alignment.lost_links(cells, present, weights)[0])
    warn(
        f"{problem} Those units were taken to be out of the network then, as when units enter and leave, and "
        "each period's weights were normalised again. If they were in it but not recorded, pass "
        f'missing="marginalize": leaving them out loses {share} of the links, which pulls λ (or ρ) towards '
        "zero."
    )
    return cells.keep(present)


def without_missing(
    lacking: pd.DataFrame, names: RowNames, units: Units, weights: Sequence[Weights], rules: Rules
) -> Units:
    """The units that stay although values are missing. `names.rows` has a row for each unit."""
    flagged, description = gaps(lacking, names)
    if not flagged.any():
        return units
    lost = np.asarray(flagged.any(axis=1))
    if (lost | (units.in_table < 0)).all():
        raise SarscoreError(f"No complete unit is left: the table has {description}.")
    if rules.marginalizes:
        return units
    if rules.missing == "raise":
        raise SarscoreError(
            f'The table has {description}. Fill them in, or pass missing="marginalize" to keep those units '
            'in the network, or missing="drop" to leave them out.'
        )
    if flagged.shape[1] > 1:
        description = f"every period of {counted(lost.sum(), 'unit')}, because of {description},"
    fix = 'To keep those units in the network, pass missing="marginalize".'
    warn(
        f"Dropped {description} from the table and from the weights, which were normalised again."
        f"{_lost_links(units, ~lost, weights, fix)}"
    )
    return units.keep(~lost)


def _warn_of_unnamed(ids: pd.Index, fix: str) -> None:
    warn(
        f"The edge list never names {counted(len(ids), 'unit')} of the table ({some(ids)}), kept here with "
        f"no neighbour.{fix}"
    )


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
