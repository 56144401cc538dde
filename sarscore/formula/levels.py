"""When two labels are the same level of a category."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sarscore.errors import warn
from sarscore.io.ids import clean_text, locate, tidy_ids

_TRUTHS = {"true": "1", "false": "0"}


def normal_width(text: str) -> str:
    """Return the text with full-width letters and half-width kana in their usual forms.

    Unlike NFKC, it leaves other characters, such as the ² of m², alone.
    """
    if text.isascii():
        return text
    usual = (
        unicodedata.normalize("NFKC", each) if unicodedata.east_asian_width(each) in "FH" else each
        for each in text
    )
    return unicodedata.normalize("NFC", "".join(usual))


def merged_widths(column: pd.Series, name: str) -> pd.Series:
    """Return a text column with levels that differ only in character width merged, with a warning."""
    levels = [level for level in column.dropna().unique() if isinstance(level, str)]
    if "".join(levels).isascii():
        return column
    spellings = {level: level for level in levels if level == normal_width(level)}
    kept = {level: spellings.setdefault(normal_width(level), level) for level in sorted(levels)}
    twins = {level: usual for level, usual in kept.items() if level != usual}
    if not twins:
        return column
    twin, usual = next(iter(twins.items()))
    warn(f"The column {name!r} has levels that differ only in width, so {twin!r} was read as {usual!r}.")
    merged = column.astype(object).replace(twins)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return merged.astype(column.cat.remove_categories(list(twins)).dtype)
    return merged


def locate_labels(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """Return the position in `among` of each of the distinct labels in `wanted`, or −1 where it is absent.

    The same spelling matches first. Then 7, 7.0 and "07" match, as do True and 1, a date and its text, and
    full-width and half-width text.
    """
    found = np.full(len(wanted), -1)
    for loosely in (False, True):
        pending = np.flatnonzero(found < 0)
        if len(pending) and len(among):
            codes, keys = _keys(wanted[pending], loosely).factorize()
            theirs = _keys(among, loosely)
            single = np.flatnonzero(~theirs.duplicated(keep=False))
            if len(single):
                found[pending] = np.append(single, -1)[locate(keys, theirs[single])[codes]]
    return found


def _keys(labels: pd.Index, loosely: bool) -> pd.Index:
    if labels.dtype.kind == "O":
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if labels.dtype.kind == "b":
        return labels.astype(np.int64)
    if labels.dtype.kind in "iu" or (labels.dtype.kind == "f" and (np.abs(labels) < 2**53).all()):
        return tidy_ids(labels, "The levels")
    texts = [str(label) for label in labels]
    if loosely:
        texts = [normal_width(clean_text(text)).removesuffix(" 00:00:00") for text in texts]
        texts = [_TRUTHS.get(text.lower(), text) for text in texts]
    return pd.Index(texts, dtype=object)


def as_levels(values: pd.Series, levels: Sequence[object]) -> pd.Categorical:
    """Return the values as a Categorical with these levels, matched by `locate_labels`; NaN for any other."""
    codes, distinct = pd.factorize(values)
    known = pd.Index(levels, tupleize_cols=False)
    return pd.Categorical.from_codes(np.append(locate_labels(distinct, known), -1)[codes], known)
