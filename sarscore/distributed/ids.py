"""Ids as keys that can be sorted and sent, and the directory that gives each key a unit's number.

A vector of keys is int64, or else UTF-8 text of one width. Each process holds one range of the sorted keys.
So units are numbered as on one machine, and neighbours with close ids need no exchange.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from sarscore.distributed.parts import ArrowArray, arrow
from sarscore.distributed.processes import Processes, Route, UnitRanges
from sarscore.errors import SarscoreError, counted, some
from sarscore.io.ids import IdTally, number_keys, tidy_ids
from sarscore.io.links.edges import refuse_placeholder_ids

NO_KEYS = np.empty(0, np.int64)

_SAMPLED_KEYS = 512  # for each process
_LONGEST_ID = 256  # bytes; every key takes the room of the longest
_IDS_SHOWN = 6


def keys_of(cells: ArrowArray, owner: str, as_written: bool) -> np.ndarray:
    """Return the key of each cell of a column of ids. `owner` names the column in an error.

    Unless `as_written`, the ids 7, "07" and "7.0" have one key.
    """
    pa, compute = arrow(), arrow("compute")
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if cells.null_count:
        raise SarscoreError(f"{owner} lacks {counted(cells.null_count, 'id')}. Fill in or remove those rows.")
    is_text = pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)
    is_digits = is_text and compute.all(compute.ascii_is_decimal(cells)).as_py()
    if is_digits and as_written:
        is_digits = not compute.any(compute.match_substring_regex(cells, "^0.")).as_py()
    if is_digits or pa.types.is_integer(cells.type):
        with suppress(pa.ArrowInvalid):  # too large
            return cells.cast(pa.int64()).to_numpy()
    codes, values = pd.factorize(cells.to_pandas(), use_na_sentinel=False)
    ids = tidy_ids(values, owner)
    refuse_placeholder_ids(ids, owner, is_partial=True)
    keys = _encoded(ids if as_written else number_keys(ids))
    if keys.itemsize > _LONGEST_ID:
        raise SarscoreError(f"{owner} has an id of {keys.itemsize:,} bytes, and the limit is {_LONGEST_ID}.")
    return keys[codes]


def by_number(keys: np.ndarray) -> np.ndarray:
    """Return the keys with one spelling for each whole number, so that "07" becomes 7."""
    return keys if keys.dtype == np.int64 else _encoded(number_keys(pd.Index(decoded(keys), dtype=object)))


def _encoded(ids: pd.Index) -> np.ndarray:
    return ids.to_numpy() if ids.dtype == np.int64 else np.array([text.encode() for text in ids], "S")


def decoded(keys: np.ndarray) -> list[int] | list[str]:
    """Return the ids that the keys stand for, as Python integers or strings."""
    return keys.tolist() if keys.dtype == np.int64 else [key.decode() for key in keys.tolist()]


def are_numbers(keys: np.ndarray) -> np.ndarray:
    """Return a mask of the keys that are whole numbers of at most 18 digits, or are int64 already."""
    if keys.dtype == np.int64 or not len(keys):
        return np.ones(len(keys), bool)
    digits = np.strings.lstrip(keys, b"-")
    signs = np.strings.str_len(keys) - np.strings.str_len(digits)
    return np.strings.isdigit(digits) & (np.strings.str_len(digits) < 19) & (signs < 2)


def joined_keys(vectors: list[np.ndarray]) -> np.ndarray:
    """Return several vectors of keys end to end, as text if any of them is text."""
    width = max(map(_width, vectors), default=0) if any(map(_is_text, vectors)) else 0
    return np.concatenate([_as_width(keys, width) for keys in vectors or [NO_KEYS]])


def _is_text(keys: np.ndarray) -> bool:
    return keys.dtype != np.int64


def _width(keys: np.ndarray) -> int:
    """Return the bytes that the longest key takes as text."""
    if _is_text(keys):
        return keys.itemsize
    return max(len(str(keys.min(initial=0))), len(str(keys.max(initial=0))))


def _as_width(keys: np.ndarray, width: int) -> np.ndarray:
    """Return the keys as text of `width` bytes, or unchanged if that is 0."""
    return keys.astype(f"S{width}", copy=False) if width else keys


class Directory:
    """The distinct keys of all processes, numbered from 0 in sorted order.

    `keys` holds those of this process's units, and `runs` says which numbers each process owns. Building it,
    `locate` and `tally` are collectives: all processes must call them together.
    """

    def __init__(self, processes: Processes, keys: np.ndarray) -> None:
        self._processes, self._is_text = processes, bool(processes.total(_is_text(keys)))
        keys = distinct(self._in_common_dtype(keys))
        step = max(processes.total(len(keys)) // (_SAMPLED_KEYS * processes.count), 1)
        sample = np.sort(processes.joined(keys[step // 2 :: step]))
        self._splitters = sample[np.arange(1, processes.count) * len(sample) // processes.count]
        self.keys = distinct(self._route(keys).send(keys))
        self.runs = UnitRanges(processes, len(self.keys))
        self._unknown: list[np.ndarray] = []
        self._index: pd.Index | None = None

    def locate(self, keys: np.ndarray, named: np.ndarray | None = None) -> np.ndarray:
        """Return the number of each key's unit, or −1 for a key that no process holds.

        `named`, a mask of this process's units, is set at those that any process asks for.
        """
        if _is_text(keys) and not self._is_text:
            units, fits = np.full(len(keys), -1, self.runs.dtype), are_numbers(keys)
            self._unknown.append(distinct(keys[~fits]))
            units[fits] = self.locate(keys[fits].astype(np.int64), named)
            return units
        keys = self._in_common_dtype(keys)
        route = self._route(keys)
        asked = route.send(keys)
        found = self._own_positions(asked)
        if (absent := found < 0).any():
            self._unknown.append(distinct(asked[absent]))
        if named is not None:
            named[found[~absent]] = True
        return route.reply(np.where(absent, -1, found + self.runs.first).astype(self.runs.dtype))

    def unknown_keys(self) -> np.ndarray:
        """Return the distinct keys that `locate` failed to find in this process."""
        return distinct(joined_keys([keys for keys in self._unknown if len(keys)]))

    def tally(self, units: np.ndarray) -> IdTally:
        """Return the count and the first ids of some units, from each process's mask or positions of them."""
        keys = self.keys[units]
        firsts = self._processes.shared(decoded(keys[:_IDS_SHOWN]))
        return IdTally(self._processes.total(len(keys)), some(id for ids in firsts for id in ids))

    def _in_common_dtype(self, keys: np.ndarray) -> np.ndarray:
        """Return the keys in the dtype that all processes will send."""
        return _as_width(keys, int(self._processes.each(_width(keys)).max()) if self._is_text else 0)

    def _route(self, keys: np.ndarray) -> Route:
        return Route(self._processes, np.searchsorted(self._splitters, keys, side="right"))

    def _own_positions(self, asked: np.ndarray) -> np.ndarray:
        """Return the position of each key in this process's `keys`, or −1."""
        keys = self.keys
        if not len(keys):
            return np.full(len(asked), -1)
        if self._is_text:
            found = np.searchsorted(keys, asked).clip(max=len(keys) - 1)
            return np.where(keys[found] == asked, found, -1)
        if int(keys[-1]) - int(keys[0]) == len(keys) - 1:  # consecutive numbers need no look-up
            return np.where((keys[0] <= asked) & (asked <= keys[-1]), asked - keys[0], -1)
        if self._index is None:
            self._index = pd.Index(keys)
        return self._index.get_indexer(asked)


def distinct(keys: np.ndarray) -> np.ndarray:
    """Return the distinct keys, sorted. Sorting is several times quicker than `np.unique`, which hashes."""
    keys = np.sort(keys)
    return keys[np.append(True, keys[1:] != keys[:-1])] if len(keys) else keys
