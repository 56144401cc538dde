"""Checks on the chosen rows of a table, with messages that name the rows at fault."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.arrays import owned_block
from sarscore.data.dataset import Columns
from sarscore.data.layout import Layout
from sarscore.errors import SarscoreError, counted, some
from sarscore.formula.expressions import Usage
from sarscore.formula.terms import Evaluated, Terms


class RowNames:
    """Names rows in a message by id where there is one, and otherwise by the table's index."""

    def __init__(self, table: pd.DataFrame, layout: Layout, rows: np.ndarray) -> None:
        self.table, self.layout, self.rows = table, layout, rows

    def __call__(self, flagged: np.ndarray) -> str:
        rows = np.sort(self.rows[flagged])
        if self.layout.ids is None:
            return f"{counted(len(rows), 'row')} (index {some(self.table.index[rows])})"
        units = np.isin(self.layout.rows, rows).any(axis=1)
        return f"{counted(len(rows), 'row')} (ids {some(self.layout.ids[units])})"


def gaps(frame: pd.DataFrame, names: RowNames) -> tuple[np.ndarray, str]:
    """Which of the named rows lack a value, and a description of them."""
    absent = frame.isna().to_numpy(bool)
    if not absent.any():
        return np.zeros(len(names.rows), bool), ""
    absent = absent[names.rows]
    flagged = absent.any(axis=1)
    columns = [
        f"{name}: {count:,}" for name, count in zip(frame.columns, absent.sum(axis=0), strict=True) if count
    ]
    return flagged, f"{names(flagged)} with missing values ({', '.join(columns)})"


def finite_columns(terms: Terms, frame: pd.DataFrame, names: RowNames) -> Evaluated:
    evaluated = terms.evaluate(frame)
    bad = ~np.isfinite(evaluated.values)
    if bad.any():
        # One bad value spoils every row of scale(log(x)), so look for it in log(x) first.
        for inner in terms.inspect(Usage()).transformed:
            finite_columns(Terms([[[inner, "python"]]]), frame, names)
        column = int(bad.any(axis=0).argmax())
        kind = "infinite" if np.isinf(evaluated.values[:, column]).any() else "undefined"
        raise SarscoreError(
            f"{evaluated.names[column]} is {kind} in {names(bad[:, column])}. Correct those values, mark "
            "them as missing, or change the term: log1p(x), unlike log(x), is finite at 0."
        )
    return evaluated


def extra_columns(terms: Terms, frame: pd.DataFrame, names: RowNames) -> Columns:
    evaluated = finite_columns(terms, frame, names)
    return Columns(owned_block(evaluated.values[:, 1:]), evaluated.names[1:])


def table_order(table: pd.DataFrame, rows: np.ndarray) -> tuple[pd.Index, Tensor | None]:
    """The labels of the table's rows among `rows` (−1 for any other), and where each stands."""
    position = np.full(len(table) + 1, -1)
    position[rows] = np.arange(len(rows))
    used = position[:-1] >= 0
    order = position[:-1][used]
    unchanged = len(order) == len(rows) and (order == np.arange(len(rows))).all()
    return table.index if used.all() else table.index[used], None if unchanged else torch.from_numpy(order)
