"""The rows of a fit and their weights: a cross-section, a balanced panel, or a stack."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sarscore.data.alignment import Units, match
from sarscore.data.dataset import Stack
from sarscore.data.layout import Layout, lay_out, require_periods
from sarscore.data.rows import RowNames
from sarscore.data.selection import (
    Rules,
    dropped_by_reason,
    matched,
    units_of,
    without_absent,
    without_isolates,
    without_missing,
)
from sarscore.data.stack import Cells, is_by_period, refuse_weights_by_period, weights_by_period
from sarscore.errors import SarscoreError
from sarscore.weights.read import as_weights
from sarscore.weights.weights import Weights, WeightsSource


@dataclass
class SelectedRows:
    """The rows of a fit, their weights, and the count of the table's rows dropped for each reason."""

    names: RowNames  # its `rows` hold the table's row for each row of the fit, or −1 if there is none
    weights: tuple[Weights, ...]
    dropped: dict[str, int]
    periods: pd.Index | None = None
    stack: Stack | None = None


def choose_sample(
    table: pd.DataFrame,
    sources: Sequence[WeightsSource],
    lacking: pd.DataFrame,
    rules: Rules,
    outcomes: Collection[str],
) -> SelectedRows:
    """Return the rows of the fit and their weights, after matching ids and applying the rules.

    `lacking` marks each column's missing values, and `outcomes` names those that only y is made from.
    """
    if rules.time is None:
        refuse_weights_by_period(sources)
    usable = _usable_rows(lacking, rules, outcomes)
    if any(map(is_by_period, sources)):
        periods = _without_empty_periods(lay_out(table, None, rules.id, rules.time), usable).periods
        assert periods is not None
        by_period = weights_by_period(sources, periods)
        whole = lay_out(table, by_period[0][0].ids, rules.id, rules.time)  # Stata's ids have two spellings
        layout = _without_empty_periods(whole, usable)
        cells = _changing_cells(layout, by_period)
        units = matched(table, cells.units, cells.weights, rules)
        return _stack(RowNames(table, layout, units.in_table[:, None]), cells, units, lacking, rules)
    weights = as_weights(sources)
    layout = lay_out(table, weights[0].ids, rules.id, rules.time)
    units = matched(table, units_of(layout, weights), weights, rules)
    if layout.periods is not None:
        layout, rules = _without_empty_periods(layout, usable, units.in_table), rules.with_one_network()
    rows = layout.rows_of(units.in_table)
    if layout.periods is not None and (rows < 0).any() and not rules.marginalizes:
        cells = _cells(layout, units, weights)
        units = without_absent(cells.units, cells.weights, rules)
        return _stack(RowNames(table, layout, units.in_table[:, None]), cells, units, lacking, rules)
    units, dropped = _after_rules(RowNames(table, layout, rows), units, weights, lacking, rules)
    names = RowNames(table, layout, layout.rows_of(units.in_table).ravel())
    return SelectedRows(names, units.select(weights), dropped, layout.periods)


def _usable_rows(lacking: pd.DataFrame, rules: Rules, outcomes: Collection[str]) -> np.ndarray:
    """Return a mask of the table's rows that give a panel a reason to keep their period."""
    if rules.missing == "raise":
        return np.ones(len(lacking), bool)
    # Those who ask to marginalise may want the outcomes of a whole period filled in.
    needed = lacking.drop(columns=list(outcomes), errors="ignore") if rules.marginalizes else lacking
    return np.asarray(~needed.to_numpy(bool).any(axis=1))


def _without_empty_periods(layout: Layout, usable: np.ndarray, units: np.ndarray | None = None) -> Layout:
    """Return a panel's layout less the periods in which none of `units`, by default all, has a usable row.

    A time lag leaves such a period. If all are so, they stay, for the error that names the missing values.
    """
    assert layout.periods is not None
    rows = layout.rows if units is None else layout.rows_of(units)
    used = np.append(usable, False)[rows].any(axis=0)
    if used.all() or not used.any():
        return layout
    return Layout(layout.ids, layout.rows[:, used], layout.periods[used], int((rows[:, ~used] >= 0).sum()))


def _after_rules(
    names: RowNames, units: Units, weights: Sequence[Weights], lacking: pd.DataFrame, rules: Rules
) -> tuple[Units, dict[str, int]]:
    """Return the units that the rules keep, and the count of the table's rows dropped for each reason."""
    complete = without_missing(lacking, names, units, weights, rules)
    kept = without_isolates(complete, weights) if rules.isolates == "drop" else complete
    # A stack's units are cells, each of which has one row at most.
    is_stack, layout = names.rows.shape[1] < names.layout.rows.shape[1], names.layout
    rows = (each.in_table if is_stack else layout.rows_of(each.in_table) for each in (units, complete, kept))
    sizes = [len(names.table) - layout.left_out, *((each >= 0).sum() for each in rows)]
    return kept, dropped_by_reason(sizes) | ({"empty periods": layout.left_out} if layout.left_out else {})


def _stack(names: RowNames, cells: Cells, units: Units, lacking: pd.DataFrame, rules: Rules) -> SelectedRows:
    """Return the rows of a panel that is held as one cross-section, after applying the rules to its cells."""
    require_periods(len(cells.periods))
    units, dropped = _after_rules(names, units, cells.weights, lacking, rules)
    stack, weights = cells.stacked(units, rules.id)
    return SelectedRows(replace(names, rows=units.in_table), weights, dropped, stack=stack)


def _cells(layout: Layout, units: Units, weights: Sequence[Weights]) -> Cells:
    """Return a cell for each of the units in every period, under weights that do not change."""
    assert layout.periods is not None
    count = len(layout.periods)
    everyone = replace(units, in_weights=[np.arange(len(units.in_table))] * (count * len(weights)))
    repeated = [[matrix] * count for matrix in units.select(weights)]
    return Cells.of(everyone, layout.rows_of(units.in_table), layout.periods, repeated)


def _changing_cells(layout: Layout, weights: list[list[Weights]]) -> Cells:
    """Return the cells of a panel whose weights are given by period."""
    assert layout.ids is not None and layout.periods is not None
    matrices = [matrix for source in weights for matrix in source]
    if all(matrix.ids is None for matrix in matrices):
        if any(matrix.n != len(layout.ids) for matrix in matrices):
            raise SarscoreError(
                f"Some periods' weights do not have all the table's {len(layout.ids):,} units, and have no "
                "ids to say which they have. Build them with ids=."
            )
        units = units_of(layout, matrices)
    else:
        units = match(layout.ids, matrices)
    return Cells.of(units, layout.rows_of(units.in_table), layout.periods, weights)
