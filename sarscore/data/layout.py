"""Which rows of a table belong to which unit and period."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sarscore.data.alignment import index_as_ids, suggest_column
from sarscore.errors import SarscoreError, counted, some, warn
from sarscore.io.ids import is_deliberate, sort_order, tidy_ids
from sarscore.io.tables import column_of
from sarscore.weights.weights import Weights


@dataclass
class Layout:
    ids: pd.Index | None  # of the table's units, in order of first appearance
    rows: np.ndarray  # (units, periods); a cross-section has one period
    periods: pd.Index | None = None


def lay_out(table: pd.DataFrame, weights: Sequence[Weights], id: str | None, time: str | None) -> Layout:
    if table.empty:
        raise SarscoreError("The table has no rows.")
    if time is not None:
        return _panel(table, id, time)
    rows, labelled = np.arange(len(table))[:, None], weights[0].ids
    if id is None:
        if labelled is None:
            _warn_if_reordered(table.index)
        return Layout(None if labelled is None else index_as_ids(table, labelled), rows)
    ids = tidy_ids(column_of(table, id, "id"), f"The id column {id!r}")
    if not ids.is_unique:
        repeated = ids[ids.duplicated()].unique()
        raise SarscoreError(
            f"The id column {id!r} has {counted(len(repeated), 'duplicate id')} ({some(repeated)}). Each "
            "unit needs one row; for a panel, pass "
            f"time=.{'' if labelled is None else suggest_column(table, labelled)}"
        )
    return Layout(ids, rows)


def _warn_if_reordered(index: pd.Index) -> None:
    if not is_deliberate(index) and not index.is_monotonic_increasing and index.is_unique:
        warn(
            "The table's index shows that its rows were reordered, and the weights have no ids, so rows "
            "were matched by their present position. If that is right, call reset_index(); if not, give the "
            "weights ids."
        )


def _panel(table: pd.DataFrame, id: str | None, time: str) -> Layout:
    if id is None or id == time:
        raise SarscoreError(
            "A panel needs id=, the column of units, as well as time=, the column of periods."
        )
    units, ids = tidy_ids(column_of(table, id, "id"), f"The id column {id!r}").factorize()
    moments, periods = _periods(column_of(table, time, "time"), time)
    cells = pd.Index(units * len(periods) + moments)
    if not cells.is_unique:
        repeated = cells[cells.duplicated()].unique()
        raise SarscoreError(
            f"The panel has {counted(len(repeated), 'duplicate pair')} of {id!r} and {time!r}: "
            f"{_pairs(repeated, ids, periods)}. Each unit needs one row a period."
        )
    if len(cells) < len(ids) * len(periods):
        short = np.flatnonzero(np.bincount(units) < len(periods))
        lacking = np.setdiff1d(np.arange(len(periods)), moments[units == short[0]])
        raise SarscoreError(
            f"The panel is unbalanced: {counted(len(short), 'unit')} ({some(ids[short])}) without a row for "
            f"each of the {len(periods):,} periods, such as "
            f"{_pairs(short[0] * len(periods) + lacking, ids, periods)}. Add those rows, or remove those "
            'units and pass unmatched="drop".'
        )
    return Layout(ids, cells.argsort().reshape(len(ids), len(periods)), periods)


def _periods(column: pd.Series, time: str) -> tuple[np.ndarray, pd.Index]:
    if column.hasnans:
        raise SarscoreError(
            f"The time column {time!r} is missing in rows {some(column.index[column.isna()])}."
        )
    if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype) or column.dtype.kind in "fM":
        moments, periods = pd.factorize(column, sort=True)
        return moments, pd.Index(list(periods), name=time)
    moments, periods = tidy_ids(column, f"The time column {time!r}").factorize()
    order = sort_order(periods)
    return np.argsort(order)[moments], periods[order].rename(time)


def _pairs(cells: pd.Index | np.ndarray, ids: pd.Index, periods: pd.Index) -> str:
    return ", ".join(f"({ids[cell // len(periods)]}, {periods[cell % len(periods)]})" for cell in cells[:3])
