"""Files that hold W as a matrix: Matrix Market, NumPy and SciPy archives, and a square grid of text."""

import io
import math
import re
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp

from sarscore.errors import SarscoreError, some
from sarscore.io import sniff
from sarscore.io.cells import is_number, plain_number
from sarscore.io.delimited import Delimited
from sarscore.io.edges import END_NAMES
from sarscore.io.graphs import from_matrix
from sarscore.io.ids import locate, plain_ids, unique_ids
from sarscore.io.links import Links, check_size, from_pairs
from sarscore.io.sniff import Row
from sarscore.io.text import reading

MAX_DENSE_UNITS = 20_000


def _check_dense(n: int, path: Path) -> None:
    if n > MAX_DENSE_UNITS:
        raise SarscoreError(
            f"{path} is a dense matrix of {n:,} units, and the limit for a dense file is "
            f"{MAX_DENSE_UNITS:,}. Save the links as an edge list, or with scipy.sparse.save_npz."
        )


def read_matrix_market(data: bytes, path: Path) -> Links:
    data = data.strip() + b"\n"
    with reading(path, "a Matrix Market file"):
        rows, columns, entries, layout, _, _ = scipy.io.mminfo(io.BytesIO(data))
        check_size(max(rows, columns), 0, f"The header of {path}")
        if layout == "array":
            _check_dense(max(rows, columns), path)
        if entries > 2 * len(data) + rows:
            raise SarscoreError(
                f"The header of {path} says {entries:,} entries, more than the file can hold."
            )
        body = re.sub(rb"(?m)^%.*", b"", data) if b"," in data else b""
        if b"," in body:  # SciPy would read 0,5 as 0
            raise SarscoreError(
                f"{path} has commas among its numbers. Matrix Market takes only decimal points."
            )
        matrix = scipy.io.mmread(io.BytesIO(data))
    if layout == "array" or rows != columns or matrix.dtype.kind == "c":
        return from_matrix(matrix)
    return from_pairs(matrix.row, matrix.col, matrix.data, rows)


def _array_shape(stream: Any, size: int, path: Path) -> tuple[int, ...]:
    """The shape in an .npy header, once it is known that the file is large enough to hold it."""
    old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        stream
    )
    if math.prod(shape) * dtype.itemsize > size and not dtype.hasobject:
        raise SarscoreError(f"The header of {path} says shape {shape}, more than the file holds.")
    if len(shape) == 2 and min(shape) > 3:
        _check_dense(min(shape), path)
    return shape


def read_numpy(path: Path) -> Any:
    """The one array of an .npy or .npz file, or the matrix of scipy.sparse.save_npz. Nothing is unpickled."""
    with reading(path, "a NumPy or SciPy file"):
        if not zipfile.is_zipfile(path):
            with path.open("rb") as stream:
                _array_shape(stream, path.stat().st_size, path)
            return np.load(path, allow_pickle=False)
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                with archive.open(member) as stream:
                    check_size(0, math.prod(_array_shape(stream, member.file_size, path)) // 2, str(path))
        with np.load(path, allow_pickle=False) as arrays:
            if len(arrays.files) == 1:
                return arrays[arrays.files[0]]
            if "format" not in arrays.files:
                raise SarscoreError(
                    f"{path} holds the arrays {some(arrays.files)}. Save one matrix, with "
                    "scipy.sparse.save_npz."
                )
            check_size(arrays["shape"].max(), 0, f"The header of {path}")
        matrix = sp.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return matrix


def _grid(text: Delimited) -> tuple[Iterator[Row], int]:
    """The rows below any titles, without a trailing separator's empty cells, and their width."""
    width = sniff.usual_width(text.sample)
    body = [row for row in text.sample if len(row.cells) >= width - 1]
    while width > 1 and not any(len(row.cells) >= width and row.cells[width - 1] for row in body):
        width -= 1
    first = next((row.line for row in body if sum(map(bool, row.cells)) >= max(width - 1, 2)), 0)
    rows = (row for row in sniff.rows_of(text.data, text.separator) if row.line >= first)
    return (row if any(row.cells[width:]) else Row(row.line, row.cells[:width]) for row in rows), width


def is_square_text(text: Delimited) -> bool:
    """Whether a delimited file is a matrix rather than an edge list."""
    rows, width = _grid(text)
    head = list(islice(rows, min(width + 2, 30)))
    if not head or any(
        {a, b} <= {cell.lower() for cell in head[0].cells} for a, b in END_NAMES if len(a) > 1
    ):
        return False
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


def read_square_text(text: Delimited) -> Links:
    """A matrix with labels above, beside, both or neither, read a row at a time so that it is never dense."""
    rows, width = _grid(text)
    _check_dense(width - 1, text.path)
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
        if list(top) != [f"V{at + 1}" for at in range(n)] or (
            ids is not None and ids.equals(top)
        ):  # R's defaults
            ids = top if ids is None else ids
            matrix = matrix[:, _columns_of(ids, top, text.path)]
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


def _columns_of(ids: pd.Index, top: pd.Index, path: Path) -> np.ndarray:
    positions = locate(ids, top)
    if (positions < 0).all():  # R turns the column name 1001 into X1001
        positions = locate(ids, unique_ids([label.removeprefix("X") for label in top], str(path)))
    if (positions < 0).any():
        raise SarscoreError(
            f"{path} has rows with no column of the same label ({some(ids[positions < 0])}); its columns are "
            f"{some(top)}. Label both alike."
        )
    return positions


def _refuse_hidden_labels(matrix: sp.csr_array, text: Delimited) -> None:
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
