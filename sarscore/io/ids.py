"""Unit ids: their tidy form, and matching one list of them to another."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, counted, some

_WHOLE_NUMBER = re.compile(r"([+-]?)0*([0-9]+)(?:\.0*)?")
_WITH_EXPONENT = re.compile(r"-?[0-9](?:\.[0-9]+)?[eE]\+[01][0-9]")  # R writes 100000 as 1e+05


_INVISIBLE = {0xA0: " ", 0x202F: " ", 0x200B: None, 0xFEFF: None}
_WIDE_NUMBER = re.compile(r"[-+－＋]?[0-9０-９][0-9０-９.,．，]*")  # as East Asian keyboards type digits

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
"""The usual headers of the two columns of ids in an edge list."""


class IdTally(NamedTuple):
    """What a message needs of some units: how many there are, and the first few ids as text."""

    size: int
    examples: str


def tally(ids: pd.Index) -> IdTally:
    """Return the number of the ids, and the first few of them as text."""
    return IdTally(len(ids), some(ids))


def clean_text(value: Any) -> str:
    """Return a value as text with no padding or special spaces, and with accents in composed form."""
    text = str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
        if _WIDE_NUMBER.fullmatch(text.strip()):
            text = unicodedata.normalize("NFKC", text)
    return text.strip()


def clean_texts(values: list[Any]) -> list[str]:
    """Return `clean_text` of each value, by a quicker way where all are ASCII."""
    texts = list(map(str, values))
    return list(map(str.strip if "".join(texts).isascii() else clean_text, texts))


def tidy_ids(values: Any, owner: str) -> pd.Index:
    """Return ids as int64 if they are stored as whole numbers, and otherwise as cleaned text.

    Missing ids are refused, in a message that starts with `owner`.
    """
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    elif type(values).__module__.startswith("polars"):
        values = values.to_list()
    if isinstance(values, str | set) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) != 1:
        raise SarscoreError(f"{owner} must be a sequence with one id a unit, not {type(values).__name__}.")
    if hasattr(values, "dtype") and not isinstance(values, pd.MultiIndex):
        ids = pd.Index(values).rename(None)
    else:
        ids = pd.Index(list(values), dtype=object, tupleize_cols=False)
    if ids.hasnans:
        rows = np.flatnonzero(ids.isna())
        raise SarscoreError(
            f"{owner}: {counted(len(rows), 'id')} missing (positions {some(rows)}, counted from 0). "
            "Fill them in or remove those rows."
        )
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(ids.dtype.categories.dtype)
    if ids.dtype == object and ids.inferred_type in ("integer", "floating"):
        ids = ids.infer_objects()
    if ids.dtype.kind == "f":
        numbers = ids.to_numpy()
        if (np.abs(numbers) > 2.0 ** (np.finfo(numbers.dtype).nmant + 1)).any():
            raise SarscoreError(
                f"{owner}: ids as large as {np.abs(numbers).max():.17g} are stored as {numbers.dtype}, which "
                "has lost their last digits. Read them as integers or as text."
            )
        if (numbers == np.rint(numbers)).all():
            return pd.Index(numbers.astype(np.int64))
    if ids.dtype.kind == "i" or (ids.dtype.kind == "u" and (ids < 2**63).all()):
        return ids if ids.dtype == np.int64 else ids.astype(np.int64)
    return pd.Index(clean_texts(ids.tolist()), dtype=object)


def unique_ids(values: Any, owner: str) -> pd.Index:
    """Return `tidy_ids` of the values, and raise if any id is repeated."""
    ids = tidy_ids(values, owner)
    if not ids.is_unique:
        repeated = ids[ids.duplicated()].unique()
        raise SarscoreError(
            f"{owner}: {counted(len(repeated), 'id')} repeated ({some(repeated)}). Each unit needs an id of "
            "its own."
        )
    return ids


def number_keys(ids: pd.Index) -> pd.Index:
    """Return tidy ids with one spelling for each whole number ("07" as 7), as int64 if all of them fit."""
    if ids.dtype == np.int64:
        return ids
    texts = ids.tolist()
    if not _are_short_digits(texts):
        starts = {text[:1] for text in texts}
        if texts and starts.isdisjoint("+-0123456789"):
            return ids
        texts = list(map(without_exponent, texts))
        matches = map(_WHOLE_NUMBER.fullmatch, texts)
        texts = [
            text if match is None else match[1].strip("+") + match[2]
            for text, match in zip(texts, matches, strict=True)
        ]
        if not _are_short_digits([text.removeprefix("-") for text in texts]):
            return pd.Index(texts, dtype=object)
    return pd.Index(np.fromiter(map(int, texts), np.int64, len(texts)))


def without_exponent(text: str) -> str:
    """Return a whole number such as 1e+05 in plain digits, and any other text as it is."""
    if "+" in text and _WITH_EXPONENT.fullmatch(text) and (number := Decimal(text)) == int(number):
        return str(int(number))
    return text


def _are_short_digits(texts: list[str]) -> bool:
    return (
        all(map(str.isdigit, texts)) and all(map(str.isascii, texts)) and max(map(len, texts), default=0) < 19
    )


def plain_ids(ids: pd.Index) -> pd.Index:
    """Return ids that were read as text as integers if that loses nothing, and otherwise unchanged."""
    keys = number_keys(ids)
    if keys is ids or keys.dtype != np.int64 or not keys.is_unique:
        return ids
    digits, texts = list(map(str, keys.tolist())), ids.tolist()
    return keys if digits == texts or digits == list(map(without_exponent, texts)) else ids


def first_row_number(ids: pd.Index) -> int | None:
    """Return 0 or 1 if the distinct ids are all the whole numbers from there, in any order; else None."""
    keys = number_keys(ids)
    counts = keys.dtype == np.int64 and keys.min() in (0, 1) and keys.max() - keys.min() == len(keys) - 1
    return int(keys.min()) if counts else None


def counting_prefix(ids: pd.Index) -> str | None:
    """Return the "V" of V1, V2, ... or the "n" of n0, n1, ...; None if the ids do not count that way."""
    first = re.fullmatch(r"(\D+)0*([01])", str(ids[0])) if len(ids) else None
    if first is None:
        return None
    numbers = (str(id).removeprefix(first[1]) for id in ids)
    counts = all(text.isdecimal() and int(text) == at for at, text in enumerate(numbers, int(first[2])))
    return first[1] if counts else None


def sort_order(ids: pd.Index) -> np.ndarray:
    """Return the positions that sort the ids: by value if they are whole numbers, and otherwise as text."""
    keys = number_keys(ids)
    if keys.dtype == np.int64:
        return np.argsort(keys.to_numpy(), kind="stable")
    return np.array(sorted(range(len(ids)), key=ids.tolist().__getitem__), np.intp)


def locate(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """Return the position in `among` of each wanted id, or −1. Both must be tidy and without repeats.

    The same spelling matches first; then 1001, "1001", "01001" and "1001.0" match one another.
    """
    found = np.full(len(wanted), -1)
    if wanted.dtype == among.dtype:
        found = (
            np.arange(len(wanted)) if wanted is among or wanted.equals(among) else among.get_indexer(wanted)
        )
        if wanted.dtype == np.int64 or (found >= 0).all():
            return found
    wanted_keys, keys = number_keys(wanted), number_keys(among)
    if wanted_keys.dtype != keys.dtype:
        wanted_keys, keys = wanted_keys.astype(str), keys.astype(str)
    pending = (found < 0) & wanted_keys.isin(keys)
    clashes = wanted_keys[
        pending & (wanted_keys.duplicated(keep=False) | wanted_keys.isin(keys[keys.duplicated()]))
    ]
    if len(clashes):
        raise SarscoreError(
            f"The ids {some(wanted[wanted_keys == clashes[0]])} on one side and "
            f"{some(among[keys == clashes[0]])} on the other are the same number, so matching them is "
            "ambiguous. Spell ids alike on both sides."
        )
    single = np.flatnonzero(~keys.duplicated())
    found[pending] = single[keys[single].get_indexer(wanted_keys[pending])]
    return found


def is_row_count(index: pd.Index) -> bool:
    """Return whether an index is pandas' default, 0 to n − 1, which says nothing about the units."""
    return index.name is None and index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def is_meaningful_index(index: pd.Index) -> bool:
    """Return whether an index has a name or is not of integers, and so is not left-over row numbers."""
    return index.name is not None or index.dtype.kind not in "iu"
