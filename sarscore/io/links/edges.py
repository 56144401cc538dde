"""Edge lists: which columns hold the ends and the weight, and which units they name."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, counted, some
from sarscore.io.cells import MISSING, tidy_text
from sarscore.io.ids import END_NAMES, locate, number_keys, sort_order, tidy_ids
from sarscore.io.links.links import Links
from sarscore.io.links.listed import LinkList, LinkOptions
from sarscore.io.links.values import kind_by_name, note_not_weights

ColumnChoice: TypeAlias = Sequence[str | int] | None

_WEIGHT_NAMES = ("weight", "weights", "w", "value")
_GEPHI_NAMES = ("id", "label", "timeset", "interval", "key")  # of a link, and never its weight
_KINDS = {"directed": False, "undirected": True, "mutual": True}
_FLAGS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}
_DIRECTIONS = {  # for each name of a column, whether each word in it means that a link runs both ways
    **dict.fromkeys(("type", "edge type", "edge_type", "edgetype", "direction"), _KINDS),
    "directed": {word: not flag for word, flag in _FLAGS.items()} | _KINDS,
    "undirected": _FLAGS,
}


def from_edge_frame(
    frame: pd.DataFrame, options: LinkOptions, columns: ColumnChoice, zero_is_a_link: bool = False
) -> Links:
    """Return the links of a table with one row per link. The units are the ids that it names, sorted."""
    chosen = EdgeColumns(frame, columns)
    rows, targets, ids = _numbered(_filled_down(frame[chosen.names[0]]), frame[chosen.names[1]])
    numbers = link_numbers(frame[chosen.names[2]], options) if chosen.has_numbers else None
    listed = LinkList(rows, targets, numbers, chosen.two_way, zero_is_a_link or bool(chosen.kind))
    links = listed.links(len(ids), ids, options)
    links.complete, links.is_listed = False, True
    chosen.note_guesses(links, options)
    return links


class EdgeColumns:
    """The columns of an edge list that hold its links: those that the user names, or else a guess.

    Attributes:
        names: the columns of the unit, of the neighbour and, if `has_numbers`, of the link's number.
        two_way: a mask of the rows that a column such as Gephi's Type calls undirected; False without one.
        kind: "distances" or "times" if the name of the third column says so, and otherwise None.
    """

    def __init__(self, frame: pd.DataFrame, columns: ColumnChoice) -> None:
        self._notes: list[str] = []
        self._are_guessed = columns is None
        self.two_way, frame = _stated_directions(frame, columns or ())
        self.names = _guess_columns(frame, self._notes) if columns is None else _named_columns(frame, columns)
        self.has_numbers = len(self.names) == 3
        self.kind = kind_by_name(self.names[2]) if self.has_numbers else None

    def note_guesses(self, links: Links, options: LinkOptions) -> None:
        """Add warnings about which column was taken as the weights, unless the options settle that."""
        if options.values is None and self._are_guessed and self.kind:
            sign = f"The column {self.names[2]!r} was taken as the links' weights, but they"
            note_not_weights(links, self.kind, sign)
        elif options.values is None or (options.values == "weight" and not self.has_numbers):
            links.warnings += self._notes


def _stated_directions(
    frame: pd.DataFrame, wanted: Sequence[str | int]
) -> tuple[np.ndarray | bool, pd.DataFrame]:
    """Return a mask of the links that a column such as Gephi's Type calls undirected, and the table.

    Without such a column the mask is False. The table loses that column unless columns are `wanted`.
    """
    for at, name in enumerate(frame.columns):
        meanings = (
            _DIRECTIONS.get(str(name).strip().lower()) if frame.shape[1] > 2 and name not in wanted else None
        )
        if meanings is not None:
            codes, words = pd.factorize(frame.iloc[:, at])
            words = [str(word).strip().lower() for word in words[:10]]
            if "undirected" in words and not set(words) <= set(meanings):
                raise SarscoreError(
                    f"The column {name!r} calls some links undirected, and others "
                    f"{some(word for word in words if word not in meanings)}. Make each Directed or "
                    "Undirected."
                )
            if words and set(words) <= set(meanings):
                two_way = np.array([*(meanings[word] for word in words), False])[codes]
                return two_way, frame if wanted else frame.drop(columns=name)
    return False, frame


def _filled_down(units: pd.Series) -> pd.Series:
    """Return the units with each blank replaced by the id above, if they seem to be listed in blocks.

    The US Census's county adjacency file, for one, names a unit only on the first of its rows.
    """
    if not units.hasnans:
        return units
    named = units.dropna()
    is_in_blocks = named.is_unique and pd.notna(units.iloc[0]) and len(named) <= 0.75 * len(units)
    return units.ffill() if is_in_blocks else units


def _named_columns(frame: pd.DataFrame, columns: Sequence[str | int]) -> list:
    """Return the labels of the columns that the user gave by name or by position."""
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
    """Return the labels of the unit, neighbour and any weight columns, and add any doubt to `notes`."""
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
    has_names = False
    if ends is not None:
        others = [name for name in others if str(name).strip().lower() not in _GEPHI_NAMES]
    elif (ends := _named_and_coded(frame, names)) is not None:
        others, has_names = names[4:], True  # the Census adds each border's length
    weight = [lower[name] for name in _WEIGHT_NAMES if lower.get(name) in others][:1]
    if ends is None and len(others) > 1:
        raise SarscoreError(
            f"It is not clear which of the columns {some(names)} hold the links. Name them with "
            "columns=[unit, neighbour] or columns=[unit, neighbour, weight]. If this is a matrix, it is not "
            'square or not all numbers; read it with format="matrix" to see where.'
        )
    if not weight and len(others) == 1 and isinstance(others[0], int):
        weight = others
    elif not weight and len(others) == 1 and not has_names and frame[others[0]].dtype.kind in "iuf":
        weight = others
        notes.append(f"The column {others[0]!r} was taken as the links' weights. To choose, pass columns=.")
    elif not weight and any(frame[name].dtype.kind in "iuf" for name in others):
        notes.append(
            f"Every link has weight 1: the columns {some(others)} were not used. To choose, pass columns=."
        )
    return [*(ends or names[:2]), *weight]


def _named_and_coded(frame: pd.DataFrame, names: list) -> list | None:
    """Return the two columns of codes if the first four give each end's name and code; else None."""
    if len(names) < 4 or len(frame) < 4:
        return None
    ends = [frame[name].iloc[:5000].dropna() for name in names[:4]]
    coded = [pd.to_numeric(end, errors="coerce").notna().all() for end in ends]
    if coded not in ([False, True] * 2, [True, False] * 2):
        return None
    first = coded.index(True)
    if not ends[1 - first].isin(ends[3 - first]).any():
        return None
    return [names[first], names[first + 2]]


def link_numbers(column: pd.Series, options: LinkOptions, place: str = "") -> np.ndarray:
    """Return a column as float64. A cell that is no number is refused, or is NaN with values="binary".

    The error gives such links' row numbers, or `place` if the column is only a piece of the edge list.
    """
    column = tidy_text(column) if column.dtype.kind == "O" and options.values != "binary" else column
    values = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    bad = np.flatnonzero(np.isnan(values))
    if len(bad) and options.values != "binary":
        raise SarscoreError(
            f"The weight column {column.name!r} is missing or not a number in {counted(len(bad), 'link')} "
            f"({some(column.iloc[bad])}; {place or f'links {some(bad + 1)}'}). Correct it, set decimal= if "
            'it holds commas, or leave it out with values="binary".'
        )
    return values


def _numbered(units: pd.Series, neighbours: pd.Series) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Return the positions of each link's unit and neighbour among the sorted ids, and those ids."""
    for ends in (units, neighbours):
        if ends.hasnans:
            rows = np.flatnonzero(ends.isna())
            advice = "Fill it in; if a blank means the unit above, with the frame's ffill()."
            if ends is neighbours or neighbours.iloc[rows].isna().all():
                advice = "Remove those rows: a unit with no neighbour needs none."
                if 4 * len(rows) >= len(ends) and ends.dropna().is_unique:
                    advice += " But if a blank means the unit above, name that column first in columns=."
            raise SarscoreError(
                f"The edge list lacks an id in {counted(len(rows), 'link')} (links {some(rows + 1)}). "
                + advice
            )
    rows, columns, ids = _number_ends(units, neighbours)
    refuse_placeholder_ids(ids, "The edge list")
    return rows, columns, ids


def refuse_placeholder_ids(ids: pd.Index, owner: str, is_partial: bool = False) -> None:
    """Raise if an id is a word for a missing value, such as NULL. `owner` starts the message.

    NA passes among two-letter codes, as Namibia, and where the ids are only some of all (`is_partial`).
    """
    gaps = [] if ids.dtype == np.int64 else [text for text in sorted(MISSING) if text in ids]
    if gaps and not (gaps == ["NA"] and (is_partial or all(len(text) == 2 for text in ids))):
        raise SarscoreError(f"{owner} has {some(gaps)} in place of an id. Remove those rows.")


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
    """Return the position of each end among the distinct tidy ids, and those ids."""
    codes, distinct = pd.factorize(ends)
    ids = tidy_ids(distinct, "The edge list")
    if ids.is_unique:
        return codes, ids
    merged, ids = ids.factorize()
    return merged[codes], ids
