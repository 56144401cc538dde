"""The rows of a fit and their weights: a cross-section, a balanced panel, or a stack."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sarscore.data.alignment import Units, match
from sarscore.data.dataset import Stack
from sarscore.data.layout import Layout, lay_out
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
    table: pd.DataFrame, sources: Sequence[WeightsSource], lacking: pd.DataFrame, rules: Rules, absorbs: bool
) -> SelectedRows:
    """Return the rows of the fit and their weights, after matching ids and applying the rules.

    `lacking` marks each column's missing values. `absorbs` says that the formula has effects after "|", which
    makes a panel a `Stack`.
    """
    if rules.time is None:
        refuse_weights_by_period(sources)
    if any(map(is_by_period, sources)):
        periods = lay_out(table, None, rules.id, rules.time).periods
        assert periods is not None
        by_period = weights_by_period(sources, periods)
        layout = lay_out(table, by_period[0][0].ids, rules.id, rules.time)  # Stata's ids have two spellings
        cells = _changing_cells(layout, by_period)
        return _stack(table, layout, cells, matched(table, cells.units, cells.weights, rules), lacking, rules)
    weights = as_weights(sources)
    layout = lay_out(table, weights[0].ids, rules.id, rules.time)
    units = matched(table, units_of(layout, weights), weights, rules)
    rows = layout.rows_of(units.in_table)
    if layout.periods is not None:
        if not (used := (rows >= 0).any(axis=0)).all():
            layout, rows = Layout(layout.ids, layout.rows[:, used], layout.periods[used]), rows[:, used]
        if (rows < 0).any() or (rules.marginalizes and lacking.to_numpy(bool)[rows].any()):
            cells = _cells(layout, units, weights)
            return _stack(
                table, layout, cells, without_absent(cells.units, cells.weights, rules), lacking, rules
            )
    units, dropped = _after_rules(RowNames(table, layout, rows), units, weights, lacking, rules)
    if absorbs and layout.periods is not None:
        cells = _cells(layout, units, weights)
        stack, joined = cells.stacked(cells.units, rules.id)
        return SelectedRows(RowNames(table, layout, cells.units.in_table), joined, dropped, stack=stack)
    names = RowNames(table, layout, layout.rows_of(units.in_table).ravel())
    return SelectedRows(names, units.select(weights), dropped, layout.periods)


def _after_rules(
    names: RowNames, units: Units, weights: Sequence[Weights], lacking: pd.DataFrame, rules: Rules
) -> tuple[Units, dict[str, int]]:
    """Return the units that the rules keep, and the count of the table's rows dropped for each reason."""
    complete = without_missing(lacking, names, units, weights, rules)
    kept = without_isolates(complete, weights) if rules.isolates == "drop" else complete
    sizes = [(each.in_table >= 0).sum() * names.rows.shape[1] for each in (units, complete, kept)]
    return kept, dropped_by_reason([len(names.table), *sizes])


def _stack(
    table: pd.DataFrame, layout: Layout, cells: Cells, units: Units, lacking: pd.DataFrame, rules: Rules
) -> SelectedRows:
    """Return the rows of a panel that is held as one cross-section, after applying the rules to its cells."""
    names = RowNames(table, layout, units.in_table[:, None])
    units, dropped = _after_rules(names, units, cells.weights, lacking, rules)
    stack, weights = cells.stacked(units, rules.id)
    return SelectedRows(RowNames(table, layout, units.in_table), weights, dropped, stack=stack)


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
