"""Edge lists: which columns hold the ends and the weight, and which units they name."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, counted, some
from sarscore.io.cells import MISSING
from sarscore.io.ids import locate, number_keys, sort_order, tidy_ids
from sarscore.io.links import Links, from_pairs

END_NAMES = (
    ("source", "target"),
    ("from", "to"),
    ("focal", "neighbor"),
    ("focal", "neighbour"),
    ("id", "neighbor"),
    ("id", "neighbour"),
    ("origin", "destination"),
    ("src", "dst"),
    ("ego", "alter"),
    ("row", "col"),
    ("i", "j"),
)
_WEIGHT_NAMES = ("weight", "weights", "w", "value")


def from_edge_frame(frame: pd.DataFrame, directed: bool, columns: Sequence[str | int] | None) -> Links:
    """Links from a table with one row a link."""
    notes: list[str] = []
    chosen = _guess_columns(frame, notes) if columns is None else _named_columns(frame, columns)
    units, neighbours = frame[chosen[0]], frame[chosen[1]]
    values = _weights_in(frame[chosen[2]], neighbours) if len(chosen) == 3 else None
    links = from_ends(units, neighbours, values, directed)
    links.warnings += notes
    return links


def _named_columns(frame: pd.DataFrame, columns: Sequence[str | int]) -> list:
    if isinstance(columns, str) or len(columns) not in (2, 3):
        raise SarscoreError(
            "columns names the unit, the neighbour and optionally the weight: two or three names."
        )
    chosen = []
    for column in columns:
        by_position = column not in frame and isinstance(column, int) and 0 <= column < frame.shape[1]
        if not by_position and column not in frame:
            raise SarscoreError(f"The edge list has no column {column!r}; it has {some(frame.columns)}.")
        chosen.append(frame.columns[column] if by_position else column)
    return chosen


def _guess_columns(frame: pd.DataFrame, notes: list[str]) -> list:
    # A nameless first column is the row number that pandas and R write.
    names = [name for name in frame.columns if not str(name).startswith("Unnamed: ")]
    if len(names) < 2 or not frame.columns.is_unique:
        raise SarscoreError(
            "An edge list needs two columns with different names, the unit and its neighbour, but this has "
            f"{some(frame.columns) or 'none'}. If it is a file, check separator=."
        )
    lower = {str(name).strip().lower(): name for name in names}
    ends = next(([lower[a], lower[b]] for a, b in END_NAMES if a in lower and b in lower), None)
    others = [name for name in names if name not in (ends or names[:2])]
    weight = [lower[name] for name in _WEIGHT_NAMES if lower.get(name) in others][:1]
    if ends is None and len(others) > 1:
        raise SarscoreError(
            f"It is not clear which of the columns {some(names)} hold the links. Name them with "
            "columns=[unit, neighbour] or columns=[unit, neighbour, weight]. If this is a matrix, it is not "
            'square or not all numbers; read it with format="matrix" to see where.'
        )
    if not weight and len(others) == 1 and isinstance(others[0], int):
        weight = others
    elif not weight and len(others) == 1 and frame[others[0]].dtype.kind in "iuf":
        weight = others
        notes.append(f"The column {others[0]!r} was taken as the links' weights. To choose, pass columns=.")
    elif not weight and any(frame[name].dtype.kind in "iuf" for name in others):
        notes.append(
            f"Every link has weight 1: the columns {some(others)} were not used. To choose, pass columns=."
        )
    return [*(ends or names[:2]), *weight]


def _weights_in(column: pd.Series, neighbours: pd.Series) -> np.ndarray:
    values = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    bad = np.flatnonzero(np.isnan(values) & neighbours.notna().to_numpy())
    if len(bad):
        raise SarscoreError(
            f"The weight column {column.name!r} is missing or not a number in {counted(len(bad), 'link')} "
            f"({some(column.iloc[bad])}; links {some(bad + 1)}). Correct it, set decimal= if it holds "
            "commas, or leave it out with columns=[unit, neighbour]."
        )
    return values


def from_ends(units: pd.Series, neighbours: pd.Series, values: np.ndarray | None, directed: bool) -> Links:
    """Links from the ids of their ends. The units are those named, in sorted order."""
    for ends in (units, neighbours):
        if ends.hasnans:
            rows = np.flatnonzero(ends.isna())
            raise SarscoreError(
                f"The edge list lacks an id in {counted(len(rows), 'link')} (links {some(rows + 1)}). "
                "Remove those rows: a unit with no neighbour needs none."
            )
    rows, columns, ids = _number_ends(units, neighbours)
    gaps = [] if ids.dtype == np.int64 else [text for text in sorted(MISSING) if text in ids]
    if gaps and not (gaps == ["NA"] and all(len(text) == 2 for text in ids)):  # Namibia, among countries
        raise SarscoreError(f"The edge list has {some(gaps)} in place of an id. Remove those rows.")
    links = from_pairs(rows, columns, values, len(ids), ids, directed)
    links.complete, links.is_listed = False, directed
    return links


def _number_ends(units: pd.Series, neighbours: pd.Series) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    if len(units) and units.dtype == neighbours.dtype == np.int64:
        left, right = units.to_numpy(), neighbours.to_numpy()
        low, high = int(min(left.min(), right.min())), int(max(left.max(), right.max()))
        if low >= 0 and high < 4 * len(left) + 1000:  # a look-up table is far quicker than hashing
            named = np.zeros(high + 1, bool)
            named[left] = named[right] = True
            if named.all():
                return left, right, pd.Index(np.arange(high + 1))
            position = np.cumsum(named, dtype=np.int32) - 1
            return position[left], position[right], pd.Index(np.flatnonzero(named))
    if units.dtype == neighbours.dtype:
        codes, ids = _distinct(pd.concat([units, neighbours], ignore_index=True))
        if number_keys(ids).is_unique:
            return _in_sorted_order(codes[: len(units)], codes[len(units) :], ids)
    # The two columns may spell one number in two ways.
    (rows, first), (columns, second) = _distinct(units), _distinct(neighbours)
    if first.dtype != second.dtype:
        first, second = first.astype(str).astype(object), second.astype(str).astype(object)
    positions = locate(second, first)
    new = positions < 0
    positions[new] = len(first) + np.arange(new.sum())
    return _in_sorted_order(rows, positions[columns], first.append(second[new]).astype(first.dtype))


def _in_sorted_order(
    rows: np.ndarray, columns: np.ndarray, ids: pd.Index
) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    order, rank = sort_order(ids), np.empty(len(ids), np.int32)
    rank[order] = np.arange(len(ids))
    return rank[rows], rank[columns], ids[order]


def _distinct(ends: pd.Series) -> tuple[np.ndarray, pd.Index]:
    codes, distinct = pd.factorize(ends)
    ids = tidy_ids(distinct, "The edge list")
    if ids.is_unique:
        return codes, ids
    merged, ids = ids.factorize()
    return merged[codes], ids
