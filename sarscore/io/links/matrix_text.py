"""A weights matrix written as a grid of text."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sarscore.errors import SarscoreError, some
from sarscore.io.cells import is_number, plain_number
from sarscore.io.ids import END_NAMES, counting_prefix, locate, number_keys, plain_ids, unique_ids
from sarscore.io.links.graphs import from_matrix
from sarscore.io.links.links import Links
from sarscore.io.tables import sniff
from sarscore.io.tables.delimited import Delimited
from sarscore.io.tables.sniff import Row

MAX_DENSE_UNITS = 20_000
_GENERIC_NAME = re.compile(r"(var|col|column|field|[vwxfnmc]|)[_ .]?", re.IGNORECASE)


def check_dense(n: int, path: Path) -> None:
    """Raise if a file's dense matrix of n units is over the limit for dense files."""
    if n > MAX_DENSE_UNITS:
        raise SarscoreError(
            f"{path} is a dense matrix of {n:,} units, and the limit for a dense file is "
            f"{MAX_DENSE_UNITS:,}. Save the links as an edge list, or with scipy.sparse.save_npz."
        )


def _grid(text: Delimited) -> tuple[Iterator[Row], int]:
    """Return the rows below any titles, without the empty columns on either side, and their width."""
    width = sniff.usual_width(text.sample)
    body = [row for row in text.sample if len(row.cells) >= width - 1]
    while width > 1 and not any(len(row.cells) >= width and row.cells[width - 1] for row in body):
        width -= 1
    left = _empty_columns(body, width)
    first = next((row.line for row in body if sum(map(bool, row.cells)) >= max(width - left - 1, 2)), 0)
    rows = (row for row in sniff.rows_of(text.data, text.separator) if row.line >= first)
    return (
        Row(row.line, row.cells[left : None if any(row.cells[width:]) else width]) for row in rows
    ), width - left


def _empty_columns(body: list[Row], width: int) -> int:
    """Return the number of empty columns to the left of a matrix."""
    if any(row.cells[0] and any(row.cells[1:]) for row in body):
        return 0
    wide = [row.cells[:width] for row in body if sum(map(bool, row.cells[:width])) > 1]
    left = min((next(at for at, cell in enumerate(cells) if cell) for cells in wide), default=0)
    # With no full row, empty cells stand for zeros, and an empty column may be a unit's.
    return left if any(all(cells[left + 1 :]) and len(cells) > left + 2 for cells in wide) else 0


def is_square_text(text: Delimited) -> bool:
    """Return whether a delimited file is a matrix rather than an edge list."""
    rows, width = _grid(text)
    head = list(islice(rows, min(width + 2, 30)))
    if not head or any(
        {a, b} <= {cell.lower() for cell in head[0].cells} for a, b in END_NAMES if len(a) > 1
    ):
        return False
    side, labels = {row.cells[0] for row in head[1:width]}, set(head[0].cells[1:])
    if side == labels and len(labels) == width - 1 > 3 and not is_number(head[0].cells[0]):
        return True  # labelled alike on both sides, so a bad cell is reported as a matrix's
    if width > 10 or len(head) > width + 1:
        return width > 10 and all(not cell or is_number(cell) for cell in head[-1].cells[1:])
    # A small grid is a matrix only if it is square, with nothing on its diagonal, once labels are removed.
    for top, left in ((0, 0), (1, 1), (1, 0), (0, 1)):
        body = [row.cells[left:] for row in head[top:]]
        if len(body) > 1 and all(len(cells) == len(body) for cells in body):
            diagonal = [cells[at] for at, cells in enumerate(body)]
            numeric = all(not cell or is_number(cell) for cells in body for cell in cells)
            if numeric and (len(body) > 3 or all(re.fullmatch(r"[0.,]*(e\+0+)?", cell) for cell in diagonal)):
                return True
    return False


def read_square_text(text: Delimited, made_up: bool = False) -> Links:
    """Return the links of a matrix with labels above, beside, both or neither.

    It is read a row at a time, so it is never held dense. `made_up` says that the file's format needs a name
    for each column, so that names such as col1, col2, ... are not ids.
    """
    rows, width = _grid(text)
    check_dense(width - 1, text.path)
    height, first = sum(1 for _ in _grid(text)[0]), next(rows)
    distinct = len(set(first.cells[1:])) == len(first.cells) - 1
    corner_is_label = len(first.cells) < width or (distinct and not is_number(first.cells[0]))
    if height == width:
        above = beside = corner_is_label if text.options.header is None else text.options.header
    elif abs(height - width) == 1:
        above, beside = height > width, height < width
    else:
        raise SarscoreError(
            f"A weights matrix must be square, but {text.path} has {height:,} rows and {width:,} columns. "
            'If it is an edge list, pass format="edges" and columns=.'
        )
    n, labels, parts = width - beside, [], []
    for row in rows if above else chain([first], rows):
        labels.append(row.cells[0])
        parts.append(sp.csr_array(_values(row, beside, width, text)[None]))
    matrix = sp.csr_array(sp.vstack(parts, format="csr"))
    ids = unique_ids(labels, f"The rows of {text.path}") if beside else None
    if "" in [*(labels if beside else ()), *(first.cells[-n:] if above else ())]:
        raise SarscoreError(f"A row or column of {text.path} has an empty label. Label every unit, or none.")
    if above:
        top = unique_ids(first.cells[-n:], f"The columns of {text.path}")
        if ids is not None:
            matrix = matrix[:, _columns_of(ids, top, matrix, text.path)]
        elif (prefix := counting_prefix(top)) != "V" and not (
            made_up and prefix and _GENERIC_NAME.fullmatch(prefix)
        ):
            ids = top  # but not R's V1, V2, ...
    elif not beside:
        _refuse_hidden_labels(matrix, text)
    return Links(from_matrix(matrix).matrix, None if ids is None else plain_ids(ids))


def _values(row: Row, beside: bool, width: int, text: Delimited) -> np.ndarray:
    if len(row.cells) != width:
        raise SarscoreError(f"Line {row.line} of {text.path} has {len(row.cells):,} cells, not {width:,}.")
    values = np.zeros(width - beside)
    for at, cell in enumerate(row.cells[beside:]):
        if cell not in ("", "0"):
            if not is_number(cell, text.decimal or ".") or (text.decimal is None and "," in cell):
                raise SarscoreError(
                    f"Line {row.line} of {text.path} has {cell!r} where a weight should be. "
                    "Use 0 or an empty cell for no link, and pass decimal= if numbers hold commas."
                )
            values[at] = float(plain_number(cell, text.decimal or "."))
    return values


def _columns_of(ids: pd.Index, top: pd.Index, matrix: sp.csr_array, path: Path) -> np.ndarray:
    """Return the position in `top` of each row's label, even if R, Stata or dBase has respelt it."""
    positions, in_order, prefix = locate(ids, top), np.arange(len(ids)), counting_prefix(top)
    if (positions >= 0).all():
        return positions
    readings = [in_order] if prefix is not None else []
    if prefix != "V":
        readings += [reading for reading in _renamed(ids, top) if (np.sort(reading) == in_order).all()]
    if len({reading.tobytes() for reading in readings}) > 1:  # W1 may be the first column, or unit 1's
        readings = [reading for reading in readings if not matrix[in_order, reading].any()]
    if len({reading.tobytes() for reading in readings}) != 1:
        raise SarscoreError(
            f"{path} has rows with no column of the same label ({some(ids[positions < 0])}); its columns are "
            f"{some(top)}. Label both alike."
        )
    return readings[0]


def _renamed(ids: pd.Index, top: pd.Index) -> Iterator[np.ndarray]:
    """Yield matchings of `ids` to `top` that allow X1001 or _1001 for 1001, and New.York for New York."""
    names = [re.sub(r"(?<=\de)\.(?=\d\d$)", "+", label) for label in top]  # R's X1e.05
    numbers = pd.Index([re.sub(r"^\D+", "", name) for name in names], dtype=object)
    if numbers.is_unique and number_keys(numbers).is_unique:
        yield locate(ids, numbers)
    longest = max(map(len, top))
    rows, columns = (
        pd.Index([re.sub(r"\W", "_", label[:longest]).casefold() for label in labels])
        for labels in (ids, top)
    )
    if columns.is_unique:
        yield columns.get_indexer(rows)


def _refuse_hidden_labels(matrix: sp.csr_array, text: Delimited) -> None:
    """Raise if a matrix's first row and column look like ids, and header= does not settle it."""
    top, side = matrix[[0]].toarray()[0, 1:], matrix[:, [0]].toarray()[1:, 0]
    if (
        text.options.header is None
        and len(set(top)) == len(top) > 3
        and (top == side).all()
        and not (top % 1).any()
    ):
        raise SarscoreError(
            f"The first row and column of {text.path} ({some(top)}) could be ids or weights. "
            "Pass header=True if they are ids, or header=False."
        )
