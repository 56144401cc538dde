"""Finding where a table keeps its ids, in its index or a column, and hints for when they do not match."""

from contextlib import suppress

import numpy as np
import pandas as pd

from sarscore.data.alignment import Units
from sarscore.errors import SarscoreError, some, warn
from sarscore.io.ids import (
    first_row_number,
    is_meaningful_index,
    is_row_count,
    locate,
    number_keys,
    unique_ids,
)

_MIN_SHARE_OF_IDS = 0.8
_PREVIEW_ROWS = 100


def index_as_ids(table: pd.DataFrame, ids: pd.Index) -> pd.Index:
    """Return the table's index as its ids, or raise if it does not settle which row is which of `ids`."""
    index = rows = None
    with suppress(SarscoreError):
        index = unique_ids(table.index, "The index")
        rows = locate(ids, index)
    if index is not None and rows is not None:
        if is_meaningful_index(table.index):
            if (rows >= 0).any():
                return index
        # Row numbers can equal the ids by chance, so no column may match the rows differently.
        elif (
            (rows >= 0).all()
            and (len(ids) == len(index) or 0 in number_keys(ids))
            and all((other == rows).all() for other in _fitting_columns(table, ids).values())
        ):
            _warn_if_positions_differ(index, ids)
            return index
    raise SarscoreError(
        f"The weights have ids ({some(ids)}), and the table's index does not settle which row is which. "
        f"Pass id= with the column that holds them.{suggest_column(table, ids)}{row_number_hint(table, ids)}"
    )


def _warn_if_positions_differ(index: pd.Index, ids: pd.Index) -> None:
    if (
        len(ids) == len(index)
        and (first := first_row_number(ids)) is not None
        and not index.is_monotonic_increasing
    ):
        warn(
            f"The table's rows were reordered, and the weights' ids, from {first}, could be its index or its "
            "present row numbers, which libpysal gives by default. Rows were matched by the index. That is "
            "right if the weights were built before the reordering: confirm it with table.sort_index(). If "
            "they were built after it, pass table.reset_index(drop=True)"
            f"{', and read the weights with first_id=0' * first}."
        )


def row_number_hint(table: pd.DataFrame, ids: pd.Index, id: str | None = None) -> str:
    """Return a sentence on how to match weights whose ids may be only row numbers; "" if they cannot be."""
    first, index = first_row_number(ids), table.index
    if first is not None and len(ids) == len(table):
        steps = [
            *["read the weights with first_id=0"] * first,
            *[f"pass table.reset_index({'' if is_meaningful_index(index) else 'drop=True'})"]
            * (not is_row_count(index)),
            *["leave out id="] * (id is not None),
        ]
        fix = " and ".join(steps) or 'name the index: table.rename_axis("row")'
        return f" If the weights' ids just count the table's present rows from {first}, {fix}."
    is_leftover = not (is_meaningful_index(index) or is_row_count(index)) and index.is_unique
    if first == 0 and is_leftover and 0 <= index.min() <= index.max() < len(ids):
        return (
            " If the weights' ids count the rows that the table had before some were removed, pass "
            'table.reset_index(names="row") and id="row".'
        )
    return ""


def _fitting_columns(table: pd.DataFrame, ids: pd.Index, share: float = 1.0) -> dict[str, np.ndarray]:
    """Return the row of each id, or −1, by each column of distinct values that matches enough of them.

    Enough is `share` of the ids or of the rows, whichever are fewer.
    """
    fitting, keys = {}, number_keys(ids).unique()
    for name, column in table.items():
        if column.dtype.name != "geometry":
            with suppress(SarscoreError, TypeError):
                if len(column) > _PREVIEW_ROWS and not _looks_like(column, keys):
                    continue
                rows = locate(ids, unique_ids(column, "column"))
                if (rows >= 0).sum() >= share * min(len(ids), len(column)):
                    fitting[name] = rows
    return fitting


def _looks_like(column: pd.Series, keys: pd.Index) -> bool:
    """Return whether a column's first values could be ids, to spare turning measurements into text."""
    first = number_keys(unique_ids(column.iloc[:_PREVIEW_ROWS], "column"))
    if keys.dtype == np.int64 and first.dtype != np.int64:
        return False
    spelt = first if first.dtype == keys.dtype else first.astype(str).astype(object)
    return len(column) > len(keys) or bool((keys.get_indexer(spelt) >= 0).any())


def suggest_column(table: pd.DataFrame, ids: pd.Index, besides: str | None = None) -> str:
    """Return a sentence that names the columns that could hold the weights' ids, or "".

    Those hold exactly the ids, or most of some ids that no column could share by chance. It is "" too if
    `besides`, the column in use, is one of them.
    """
    candidates = _fitting_columns(table, ids, _MIN_SHARE_OF_IDS)
    fitting = {
        name: rows for name, rows in candidates.items() if len(ids) == len(table) and (rows >= 0).all()
    }
    keys = number_keys(ids)
    # Any two runs of numbers overlap, as 0 to 47 and 1 to 49 do.
    if not fitting and not (keys.dtype == np.int64 and int(keys.max()) - int(keys.min()) < 2 * len(keys)):
        fitting = candidates
    if besides in fitting or not fitting:
        return ""
    first, *others = fitting.values()
    doubt = ", which match the rows differently: use the one that they were made from" * any(
        (rows != first).any() for rows in others
    )
    return f" The weights' ids fit {_as_options(list(fitting))}{doubt}."


def chance_match_hint(table: pd.DataFrame, units: Units, ids: pd.Index | None) -> str:
    """Return a reason why the table's ids may be among the weights' only by chance, or ""."""
    if ids is None or units.ids is None:
        return ""
    found = np.flatnonzero(units.in_table >= 0)
    if len(found) == len(table):
        rows = units.in_table[: len(ids)]
        if rivals := [name for name, other in _fitting_columns(table, ids).items() if (other != rows).any()]:
            return f"the weights' ids also fit {_as_options(rivals)}."
    if (first := first_row_number(units.ids[found])) is not None:
        return f"they run from {first} to {first + len(found) - 1:,}, as row numbers would."
    return ""


def _as_options(columns: list[str]) -> str:
    return " or ".join(f"id={name!r}" for name in columns)
