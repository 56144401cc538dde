"""What the text of a cell means: a number, a truth value, a missing value, or just text."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from sarscore.errors import warn
from sarscore.io.ids import clean_texts

MISSING = frozenset(
    ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", r"\N", ".")
    + ("#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NV")
)
# These can be real categories ("None", "-"), so they mean missing only among numbers.
_MISSING_AMONG_NUMBERS = frozenset(
    {text.lower() for text in MISSING}
    | {
        "none",
        "nil",
        "missing",
        "n.a.",
        "n.a",
        "n.d.",
        "(na)",
        "-nan",
        "-",
        "--",
        "–",
        "—",
        "..",
        "...",
        "?",
        ":",
    }
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's extended missing values
)
_GROUP_MARKS = " \u00a0\u202f\u2009'’"
_NUMBER = {
    mark: re.compile(
        rf"[+\-−]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUP_MARKS}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        rf"(?:e[+-]?\d+)?|\d*[{mark}]\d*(?<=\d)d[+-]\d+|inf|infinity)",  # 1.5D-1 is Fortran's
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(other + _GROUP_MARKS), mark: ".", "−": "-", "d": "e", "D": "e"})
    for mark, other in (".,", ",.")
}
_CODE = re.compile(r"0\d+|[+-]?\d{19,}")
_FLAGGED = re.compile(
    r"(?P<before>[^\d.,+\-−]{0,8})(?P<number>[+\-−]?\d(?:[\d.,' ]*\d)?)"
    r"(?P<after>[^\d]{0,12}|\s*[(\[]\d{1,2}[)\]]|\s*(?:±|\+/-)\s*[\d.,]+|\s+\(\d+[.,]\d+\))"
)
_TRUTH = {"true": True, "false": False}


def is_missing(text: str) -> bool:
    """Return whether the text would mean a missing value in a numeric column, as "NA" and "-" do."""
    return text.lower() in _MISSING_AMONG_NUMBERS


def is_number(text: str, decimal: str | None = None) -> bool:
    """Return whether the text is a number with this decimal mark, or with either if `decimal` is None."""
    return any(_NUMBER[mark].fullmatch(text) for mark in decimal or ".,")


def flagged_numbers(texts: Iterable[str]) -> list[bool]:
    """Return, for each of a column's distinct cells, whether it is a number with any flag or unit, as "48 p".

    Labels such as "2b", "5 years" and "District 12" have that shape too, so all are False unless the column
    looks like measurements: it has fractions, or many different numbers.
    """
    matches = [_FLAGGED.fullmatch(text) for text in texts]
    found = [match for match in matches if match and is_number(match["number"])]
    numbers = {match["number"] for match in found}
    measured = (
        (len(numbers) >= 5 and 2 * sum(not number.isdigit() for number in numbers) > len(numbers))
        or (len(numbers) >= 10 and any(match[0] == match["number"] for match in found))
        or (len(numbers) >= 25 and all(match["after"][:1] == " " and not match["before"] for match in found))
    )
    return [measured and match is not None and is_number(match["number"]) for match in matches]


def is_code(text: str) -> bool:
    """Return whether the text is digits that an int64 would not keep: a leading zero, or too many of them."""
    return bool(_CODE.fullmatch(text)) and (text[0] == "0" or len(text) > 20 or abs(int(text)) >= 2**63)


def plain_number(text: str, decimal: str) -> str:
    """Return a number's text as `float` reads it: "1.234,5" with a decimal comma gives "1234.5"."""
    return text.translate(_TO_PLAIN[decimal])


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that the cells leave no doubt of: "1,5" shows a comma, but "1,500" neither."""
    marks = set()
    for text in texts:
        point, comma = _NUMBER["."].fullmatch(text), _NUMBER[","].fullmatch(text)
        if bool(point) != bool(comma):
            marks.add("." if point else ",")
    return marks


def tidy_text(
    column: pd.Series,
    decimal: str | None = None,
    na_values: Collection[str] | None = None,
    convert: bool = True,
) -> pd.Series:
    """Return a text column as numbers or booleans if every cell present is one, or else as trimmed text.

    `decimal` settles cells such as "1,500" where the column itself does not. `na_values` replaces the usual
    spellings of a missing value. Without `convert`, the result is always text.
    """
    codes, distinct = pd.factorize(column)
    texts = clean_texts(distinct.tolist())
    gap = is_missing if na_values is None else {"", *na_values}.__contains__
    absent = [gap(text) for text in texts]
    present = [text for text, lacking in zip(texts, absent, strict=True) if not lacking]
    values = _typed(present, decimal) if convert else None
    if values is None:
        spellings = _missing_among_text(texts, column.name) if na_values is None else {"", *na_values}
        if not all(map(is_number, present)):
            absent = [text in spellings for text in texts]
        values = pd.Series([text for text, lacking in zip(texts, absent, strict=True) if not lacking]).array
    position = np.append(np.where(absent, -1, np.cumsum(np.logical_not(absent)) - 1), -1).astype(np.intp)[
        codes
    ]
    tidy = pd.Series(values.take(position, allow_fill=True), index=column.index, name=column.name)
    if tidy.dtype.name in ("Int64", "boolean") and not tidy.hasnans:
        return tidy.astype(np.int64 if tidy.dtype.name == "Int64" else bool)
    return tidy.astype(np.float64) if tidy.dtype.name == "Int64" and tidy.abs().max() < 2**53 else tidy


def _typed(texts: list[str], decimal: str | None) -> pd.api.extensions.ExtensionArray | None:
    """Return the texts as booleans, integers or floats, or None if they must stay text."""
    if texts and all(text.lower() in _TRUTH for text in texts):
        return pd.array([_TRUTH[text.lower()] for text in texts], dtype="boolean")
    if not all(map(is_number, texts)):
        return None
    marks = decimal_marks(texts)
    if len(marks) > 1 or (not marks and decimal is None and any("," in text for text in texts)):
        return None
    plain = [plain_number(text, next(iter(marks), decimal or ".")) for text in texts]
    if texts and all(text.lstrip("+-").isdigit() for text in plain):
        return None if any(map(is_code, plain)) else pd.array([int(text) for text in plain], dtype="Int64")
    return pd.Series([float(text) for text in plain], dtype=np.float64).array


def _missing_among_text(texts: list[str], name: object) -> Collection[str]:
    """Return the spellings of a missing value in a text column: MISSING, less "NA" among two-letter codes."""
    others = [text for text in texts if text not in MISSING]
    if "NA" in texts and len(others) > 1 and all(re.fullmatch("[A-Z]{2}", text) for text in others):
        warn(
            f"In the column {name!r}, 'NA' stands among two-letter codes, so it was read as a code (Namibia, "
            'North America). Pass na_values=["NA"] to read_table if it means missing, or na_values=[] if not.'
        )
        return MISSING - {"NA"}
    return MISSING
