"""The chosen rows of a table: their order, their missing values, and their names in messages."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.layout import Layout
from sarscore.errors import counted, some


@dataclass
class RowNames:
    """Names rows in a message by id where there is one, and otherwise by the table's index."""

    table: pd.DataFrame
    layout: Layout
    rows: np.ndarray  # positions in the table; −1 for a row that it lacks

    def __call__(self, flagged: np.ndarray) -> str:
        """Return text such as "2 rows (ids 7, 9)" for those of `rows` that the mask `flagged` marks."""
        rows = np.sort(self.rows[flagged])
        if self.layout.ids is None:
            return f"{counted(len(rows), 'row')} (index {some(self.table.index[rows])})"
        units = np.isin(self.layout.rows, rows).any(axis=1)
        return f"{counted(len(rows), 'row')} (ids {some(self.layout.ids[units])})"

    def only(self, kept: np.ndarray) -> "RowNames":
        """Return the names of just the rows that the mask `kept` marks."""
        return self if kept.all() else replace(self, rows=self.rows[kept])


def missing_table(count: int, columns: Iterable[tuple[str, np.ndarray]]) -> pd.DataFrame:
    """Return a boolean frame of `count` rows that marks missing values, for the columns that have any."""
    marks: dict[str, np.ndarray] = {}
    for name, absent in columns:
        if absent.any():
            marks[name] = absent | marks.get(name, False)
    return pd.DataFrame(marks, index=pd.RangeIndex(count))


def missing_in(frame: pd.DataFrame) -> list[tuple[str, np.ndarray]]:
    """Return each column's name, with a mask of the rows where it is missing."""
    return [(str(name), column.isna().to_numpy()) for name, column in frame.items()]


def gaps(lacking: pd.DataFrame, names: RowNames) -> tuple[np.ndarray, str]:
    """Return a mask, shaped as `names.rows`, of the rows with a missing value, and a description of them."""
    if lacking.empty:
        return np.zeros(names.rows.shape, bool), ""
    absent = lacking.to_numpy(bool)[names.rows] & (names.rows >= 0)[..., None]
    flagged, counts = absent.any(axis=-1), absent.reshape(-1, absent.shape[-1]).sum(axis=0)
    return flagged, describe_missing(names(flagged), zip(lacking.columns, counts, strict=True))


def describe_missing(rows: str, counts: Iterable[tuple[str, int]]) -> str:
    """Return "<rows> with missing values (x: 2, y: 1)", from each column's count of missing values."""
    columns = ", ".join(f"{name}: {count:,}" for name, count in counts if count)
    return f"{rows} with missing values ({columns})"


def unknown_rows(columns: Iterable[tuple[str, np.ndarray]], rows: np.ndarray) -> np.ndarray:
    """Return a mask of the `rows` that are not in the table (−1), or are missing in one of the columns."""
    unknown = rows < 0
    for _, absent in columns:
        if absent.any():
            unknown |= absent[rows]
    return unknown


def as_mask(flagged: np.ndarray) -> Tensor | None:
    """Return a mask as a tensor, or None if it marks nothing."""
    return torch.from_numpy(flagged) if flagged.any() else None


def table_order(table: pd.DataFrame, rows: np.ndarray) -> tuple[pd.Index, Tensor | None]:
    """Return the index labels of the table's rows that are in `rows`, and each one's position there.

    Both are in the table's order. The positions are None if they are just 0, 1, ..., len(rows) − 1.
    """
    position = np.full(len(table) + 1, -1)
    position[rows] = np.arange(len(rows))
    used = position[:-1] >= 0
    order = position[:-1][used]
    unchanged = len(order) == len(rows) and (order == np.arange(len(rows))).all()
    return table.index if used.all() else table.index[used], None if unchanged else torch.from_numpy(order)
