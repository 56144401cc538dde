"""Stata's data files, whose numbers can carry value labels."""

import json
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from sarscore.io.ids import locate, tidy_ids

_CODES = "stata_codes"  # in a frame's attrs; as JSON text, since pandas copies attrs at every step


def read_stata(source: Path | BinaryIO) -> pd.DataFrame:
    """Return a Stata file's table. A variable whose values are all labelled becomes a category.

    The numbers behind the labels are kept in the frame's `attrs`, for `codes_of_labels`.
    """
    with pd.read_stata(source, iterator=True, convert_categoricals=False) as reader:
        table, labelled = reader.read(), bool(reader.value_labels())
    codes = {}
    for name in table.select_dtypes("number").columns if labelled else ():
        if not isinstance(source, Path):
            source.seek(0)
        try:
            column = pd.read_stata(source, columns=[name])[name]
        except ValueError:  # two values share a label
            continue
        # A variable with only some values labelled ("99 = top-coded") is a number.
        if column.dtype == "category" and column.cat.categories.inferred_type == "string":
            first = column.dropna().drop_duplicates()
            codes[name] = dict(zip(first, table[name][first.index].tolist(), strict=True))
            table[name] = column
    if codes:
        table.attrs[_CODES] = json.dumps(codes)
    return table


def codes_of_labels(table: pd.DataFrame, column: pd.Series) -> pd.Series | None:
    """Return the numbers behind a column of Stata's value labels, or None for any other column."""
    codes = json.loads(table.attrs.get(_CODES, "{}")).get(column.name)
    if codes is None or not column.isin(codes).all():
        return None
    return column.astype(object).map(codes)


def ids_matching_weights(table: pd.DataFrame, column: pd.Series, known: pd.Index | None) -> pd.Series:
    """Return a column of ids as its value labels or their numbers, whichever has more of the `known` ids.

    `known` holds the weights' ids. Without them, or without value labels, the column is returned unchanged.
    """
    numbers = None if known is None else codes_of_labels(table, column)
    if known is None or numbers is None:
        return column

    def matches(ids: pd.Series) -> int:
        return int((locate(tidy_ids(ids, "The ids").unique(), known) >= 0).sum())

    return numbers if matches(numbers) > matches(column) else column
