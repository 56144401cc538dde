"""The table's columns as a formula needs them: floats, booleans or categories."""

import re

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, counted, some, warn
from sarscore.formula.expressions import Usage
from sarscore.formula.levels import merged_widths
from sarscore.io.cells import decimal_marks, flagged_numbers, is_code, is_missing, is_number, tidy_text
from sarscore.io.tables.read import column_of

MAX_IMPLICIT_LEVELS = 100
_DECORATED_NUMBER = re.compile(r"[($€£¥<>≤≥~'+\-− ]*\d[\d.,' \u00a0\u202f]*[%$€£¥*)\- ]*")


def variables(table: pd.DataFrame, usage: Usage) -> pd.DataFrame:
    """Return the columns in `usage` as numbers, booleans or categories, with NaN or NA where missing.

    The frame has all the table's rows, numbered from 0.
    """
    columns = {name: _variable(column_of(table, name, "the formula"), name, usage) for name in usage.columns}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)


def _variable(column: pd.Series, name: str, usage: Usage) -> np.ndarray | pd.api.extensions.ExtensionArray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        plain = levels.dtype.kind in "biuf" or levels.inferred_type == "string"
        if levels.inferred_type == "string" and not usage.keeps_widths:
            column = merged_widths(column, name)
        return column.array if plain else column.array.rename_categories([str(level) for level in levels])
    if column.dtype.kind in "cmM" or column.dtype.name.startswith(("geometry", "period")):
        if name in usage.as_values or column.dtype.name == "geometry":
            raise SarscoreError(
                f"The column {name!r} holds {column.dtype} values. Make a numeric column from it, or write "
                f"C({name}) for one dummy a value."
            )
        return pd.Categorical(column.map(str, na_action="ignore"))
    if column.dtype.kind not in "biuf":
        column = _from_text(column, name, usage)
        if column.dtype.kind not in "biuf":
            return pd.Categorical(column)
    if column.dtype.kind == "b":
        return column.astype("boolean").array
    if column.dtype.kind in "iu" and name not in usage.as_values and not column.hasnans:
        return column.to_numpy()  # codes beyond 2^53 stay distinct
    return column.to_numpy(np.float64, na_value=np.nan)  # integers would overflow in x**4


def _tidied(column: pd.Series, name: str) -> pd.Series:
    # A frame has been read already, so "NA" may be a level that its reader was told to keep.
    try:
        return tidy_text(column, na_values=() if _has_words(column) else None)
    except TypeError as error:
        raise SarscoreError(
            f"The column {name!r} holds lists or other objects, not numbers or text."
        ) from error


def _from_text(column: pd.Series, name: str, usage: Usage) -> pd.Series:
    tidy = _tidied(column, name)
    if tidy.dtype.kind in "biuf" and name in usage.as_text:
        return tidy_text(column, na_values=(), convert=False)
    if tidy.dtype.kind not in "biuf" and name in usage.as_values:
        _refuse_mistyped_numbers(tidy, name)
    if tidy.dtype.kind not in "biuf":
        tidy = tidy if usage.keeps_widths else merged_widths(tidy, name)
        _warn_of_similar_levels(tidy, name)
    return tidy


def as_labels(column: pd.Series, name: str) -> pd.Series:
    """Return a column as trimmed text, with NaN for a missing value."""
    tidy = tidy_text(column, na_values=() if _has_words(column) else None, convert=False)
    tidy = merged_widths(tidy, name)
    _warn_of_similar_levels(tidy, name)
    return tidy


def as_numbers(column: pd.Series, name: str, role: str) -> np.ndarray:
    """Return a column as a float64 vector, with NaN where missing. `role` names its use in errors."""
    if column.dtype.kind == "O" and column.dtype.name != "geometry":
        column = _tidied(column, name)
    if column.dtype.kind not in "biuf":
        words = [text for text in column.dropna().astype(str).unique() if not is_number(text)]
        raise SarscoreError(f"{role} needs numbers, but the column {name!r} holds {some(words or column)}.")
    return column.to_numpy(np.float64, na_value=np.nan)


def _warn_of_similar_levels(column: pd.Series, name: str) -> None:
    spellings: dict[str, str] = {}
    for level in column.dropna().unique():
        twin = spellings.setdefault(" ".join(level.casefold().rstrip(".").split()), level)
        if twin != level:
            warn(
                f"The column {name!r} has both {twin!r} and {level!r}, which count as different categories. "
                "If they are the same, spell them alike."
            )
            return


def _has_words(column: pd.Series) -> bool:
    texts = (str(value).strip() for value in column.dropna().unique())
    return any(
        not (is_number(text) or is_missing(text) or text.lower() in ("true", "false")) for text in texts
    )


def _refuse_mistyped_numbers(column: pd.Series, name: str) -> None:
    """Refuse a text column, used without C(), that looks like mistyped numbers or has too many levels."""
    counts = column.value_counts(sort=False)
    counts = counts[[not is_missing(text) for text in counts.index]]
    numeric = np.array([is_number(text) for text in counts.index], bool)
    decorated = numeric | np.array([bool(_DECORATED_NUMBER.fullmatch(text)) for text in counts.index], bool)
    decorated |= np.array(flagged_numbers(counts.index), bool)
    categories = f"If it holds categories, write C({name})."
    if numeric.all():
        if any(map(is_code, counts.index)):
            problem = f"holds codes such as {some(filter(is_code, counts.index), 2)}, not quantities."
        elif len(decimal_marks(counts.index)) > 1:
            examples = [
                next(text for text in counts.index if decimal_marks([text]) == {mark}) for mark in ".,"
            ]
            problem = f"mixes decimal points and decimal commas ({some(examples)}). Use one of them."
        else:
            problem = (
                f"holds {some((text for text in counts.index if ',' in text), 2)}, where the comma could "
                'mark decimals or thousands. Read the table with decimal="," or decimal=".".'
            )
        raise SarscoreError(f"The column {name!r} {problem} {categories}")
    if 2 * decorated.sum() >= len(counts) or 2 * counts[decorated].sum() >= counts.sum():
        words = counts.index[~numeric]
        rows = column.index[column.isin(words)]
        raise SarscoreError(
            f"The column {name!r} looks numeric but holds {some(words)} in {counted(len(rows), 'row')} "
            f"(index {some(rows)}). Correct them, or list them in read_table's na_values= if they mean "
            f"missing. {categories}"
        )
    if len(counts) > MAX_IMPLICIT_LEVELS:
        raise SarscoreError(
            f"The column {name!r} is text with {len(counts):,} different values ({some(counts.index)}), and "
            f"would become as many dummies. For those, write C({name}); to absorb them, write | {name}."
        )


def complete_rows(frame: pd.DataFrame, rows: np.ndarray, usage: Usage) -> pd.DataFrame:
    """Return these rows of a frame from `variables`, ready for `Terms.evaluate`.

    They must have nothing missing. Levels that only other rows have are dropped, and booleans become floats
    unless they are used as labels.
    """
    columns = {}
    for name, whole in frame.items():
        column = whole.array.take(rows)
        if isinstance(column, pd.Categorical):
            columns[name] = column.remove_unused_categories()
        elif column.dtype.kind == "b":
            columns[name] = column.to_numpy(bool if name in usage.as_labels else np.float64)
        else:
            columns[name] = column.to_numpy()
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False)
