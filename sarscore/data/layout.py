"""Which rows of a table belong to which unit and period."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sarscore.data.evidence import index_as_ids, suggest_column
from sarscore.data.periods import periods_of
from sarscore.errors import SarscoreError, counted, some, warn
from sarscore.io.ids import IdTally, is_meaningful_index, tally, tidy_ids
from sarscore.io.tables.read import column_of
from sarscore.io.tables.stata import ids_matching_weights

_MAX_CELLS_PER_ROW = 100  # pairs of unit and period for each row


@dataclass
class Layout:
    """The table's row for each unit and period."""

    ids: pd.Index | None  # of the table's units, in order of first appearance
    rows: np.ndarray  # (units, periods); −1 where there is none. A cross-section has one period
    periods: pd.Index | None = None
    left_out: int = 0  # the table's rows in periods that are not among these

    def rows_of(self, units: np.ndarray) -> np.ndarray:
        """Return the table's rows for some units, as (len(units), periods). The unit −1 has only rows −1."""
        return np.where(units[:, None] < 0, -1, self.rows[units])


def lay_out(table: pd.DataFrame, labelled: pd.Index | None, id: str | None, time: str | None) -> Layout:
    """Return the table's row for each unit and period, and raise if any has two.

    `labelled` holds the ids of the weights, if they have any.
    """
    if len(table) == 0:
        raise SarscoreError("The table has no rows.")
    if time is not None:
        return _panel(table, labelled, id, time)
    rows = np.arange(len(table))[:, None]
    if id is None:
        if labelled is None:
            _warn_if_reordered(table.index)
        return Layout(None if labelled is None else index_as_ids(table, labelled), rows)
    ids = _ids(table, id, labelled)
    if not ids.is_unique:
        advice = f"; for a panel, pass time=.{'' if labelled is None else suggest_column(table, labelled)}"
        raise duplicates_error(id, tally(ids[ids.duplicated()].unique()), advice)
    return Layout(ids, rows)


def require_periods(count: int) -> None:
    """Refuse a panel with fewer than two periods."""
    if count < 2:
        raise SarscoreError(
            "A panel needs at least two periods that have a complete row. For one cross-section, keep its "
            "rows alone and leave out time=."
        )


def duplicates_error(id: str, repeated: IdTally, advice: str) -> SarscoreError:
    """Return the error for ids with several rows in a cross-section. `advice` continues its last sentence."""
    return SarscoreError(
        f"The id column {id!r} has {counted(repeated.size, 'duplicate id')} ({repeated.examples}). Each "
        f"unit needs one row{advice}"
    )


def _ids(table: pd.DataFrame, id: str, labelled: pd.Index | None) -> pd.Index:
    return tidy_ids(
        ids_matching_weights(table, column_of(table, id, "id"), labelled), f"The id column {id!r}"
    )


def _warn_if_reordered(index: pd.Index) -> None:
    if not is_meaningful_index(index) and not index.is_monotonic_increasing and index.is_unique:
        warn(
            "The table's index shows that its rows were reordered, and the weights have no ids, so rows "
            "were matched by their present position. If that is right, call reset_index(); if not, give the "
            "weights ids."
        )


def _panel(table: pd.DataFrame, labelled: pd.Index | None, id: str | None, time: str) -> Layout:
    if id is None or id == time:
        raise SarscoreError(
            "A panel needs id=, the column of units, as well as time=, the column of periods."
        )
    units, ids = _ids(table, id, labelled).factorize()
    period_codes, periods = periods_of(column_of(table, time, "time"), time)
    cells = pd.Index(units * len(periods) + period_codes)
    if not cells.is_unique:
        repeated = cells[cells.duplicated()].unique()
        raise SarscoreError(
            f"The panel has {counted(len(repeated), 'duplicate pair')} of {id!r} and {time!r}: "
            f"{_pairs(repeated, ids, periods)}. Each unit needs one row per period."
        )
    if len(ids) * len(periods) > max(_MAX_CELLS_PER_ROW * len(cells), 1_000_000):
        raise SarscoreError(
            f"The time column {time!r} has {len(periods):,} different values ({some(periods)}), and the "
            f"average unit has a row for {len(cells) / len(ids):.1f} of them. Units are neighbours only "
            "within a period, so give time= a coarser column, such as the year."
        )
    rows = np.full(len(ids) * len(periods), -1)
    rows[cells] = np.arange(len(cells))
    return Layout(ids, rows.reshape(len(ids), len(periods)), periods)


def _pairs(cells: pd.Index | np.ndarray, ids: pd.Index, periods: pd.Index) -> str:
    return ", ".join(f"({ids[cell // len(periods)]}, {periods[cell % len(periods)]})" for cell in cells[:3])
