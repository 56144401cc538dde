"""Files that hold W as a matrix: Matrix Market, MATLAB, NumPy and SciPy."""

import io
import math
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy
import scipy.sparse as sp

from sarscore.errors import SarscoreError, some
from sarscore.io.archives import check_archive
from sarscore.io.capacity import check_memory
from sarscore.io.links.graphs import apply_direction, from_matrix
from sarscore.io.links.links import Links, check_size
from sarscore.io.links.listed import LinkList, LinkOptions
from sarscore.io.links.matrix_text import check_dense
from sarscore.io.text import reading, seekable


def read_matrix_market(data: bytes, path: Path, options: LinkOptions) -> Links:
    """Return the links of a Matrix Market file, which has no ids."""
    if data[:1].isspace() or not data.endswith(b"\n") or data[-2:].isspace():
        data = data.strip() + b"\n"
    with reading(path, "a Matrix Market file"):
        rows, columns, entries, layout, _, _ = scipy.io.mminfo(io.BytesIO(data))
        check_size(max(rows, columns), 0, f"The header of {path}")
        if layout == "array":
            check_dense(max(rows, columns), path)
        if entries > 2 * len(data) + rows:
            raise SarscoreError(
                f"The header of {path} says {entries:,} entries, more than the file can hold."
            )
        matrix = scipy.io.mmread(io.BytesIO(_plain_market(data, path)))
    if layout == "array" or rows != columns or matrix.dtype.kind == "c":
        return apply_direction(from_matrix(matrix), options)
    return LinkList(matrix.row, matrix.col, matrix.data).links(rows, None, options)


def _plain_market(data: bytes, path: Path) -> bytes:
    """Return a Matrix Market file with its numbers in a form that SciPy reads correctly, or raise.

    SciPy reads a number up to the first character that it does not expect: 1.5D-1 as 1.5, and 0,5 as 0.
    """
    top = re.match(rb"(?:[ \t]*+(?:%.*+)?\n)*.*\n", data)
    assert top is not None
    head, banner = top[0], top[0].partition(b"\n")[0].lower().split()
    cells = len(data[top.end() : top.end() + 1000].lstrip().partition(b"\n")[0].partition(b"%")[0].split())
    expected = 2 * (banner[2] == b"coordinate") + {b"pattern": 0, b"complex": 2}.get(banner[3], 1)
    if cells > expected:
        raise SarscoreError(
            f"The first line of {path} says {b' '.join(banner[2:4]).decode()!r}, so an entry has "
            f"{expected} numbers, not {cells}. Correct that line: weighted links are 'coordinate real'."
        )
    if _is_plain(np.frombuffer(data, np.uint8, offset=top.end() - 1), whole=banner[3] == b"integer"):
        return data
    body = data[top.end() :]
    body = re.sub(rb"%.*", b"", body) if b"%" in body else body
    others = body.translate(None, b"0123456789 \t\n")
    if b"," in others:
        raise SarscoreError(f"{path} has commas among its numbers. Matrix Market takes only decimal points.")
    if others.translate(None, b".eE+-"):
        body = body.translate(bytes.maketrans(b"dDqQ", b"eeee"))
        for odd in re.finditer(rb"[^\d\s.eE+-][^\s]*", body):
            if odd[0].lower() not in (b"inf", b"infinity", b"nan"):
                line = head.count(b"\n") + body.count(b"\n", 0, odd.start()) + 1
                raise SarscoreError(
                    f"Line {line} of {path} has {odd[0][:20].decode()!r} in a number. Correct it."
                )
    # Fortran leaves out the letter before an exponent of three digits.
    body = re.sub(rb"([-+])(?<=[\d.][-+])", rb"e\1", body) if b"-" in others or b"+" in others else body
    if others.strip(b"-") and banner[3] == b"integer":
        head = re.sub(rb"(?i)integer", b"real", head, count=1)
    return head + body


def _is_plain(text: np.ndarray, whole: bool) -> bool:
    """Return whether text holds only numbers as C writes them. Blocks that fit the cache make it quick."""
    step = 1 << 17
    for start in range(0, len(text) - 1, step):
        before, block = text[start : start + step + 1][:-1], text[start + 1 : start + step + 1]
        plain = (block - ord("0") < 10) | (block <= ord(" "))
        if not whole:
            plain |= (block == ord(".")) | (block | 32 == ord("e"))
        signs = (block == ord("-")) | (block == ord("+"))
        if not (plain | (signs & ((before <= ord(" ")) | (before | 32 == ord("e"))))).all():
            return False
    return True


def read_matlab(path: Path, variable: str | int | None) -> Any:
    """Return the matrix named `variable` in a .mat file, dense or sparse.

    By default it is the file's one square matrix, or else its one table of links, as a DataFrame.
    """
    with reading(path, "a MATLAB file"):
        opened = seekable(path)
        source = str(opened) if isinstance(opened, Path) else opened
        if scipy.io.matlab.matfile_version(source)[0] == 2:
            raise SarscoreError(f"{path} is in MATLAB's HDF5 format. Save it with save(..., '-v7').")
        shapes = [shape for _, shape, kind in scipy.io.whosmat(source) if kind not in ("sparse", "logical")]
        check_memory(8 * sum(map(math.prod, shapes)), f"Reading {path}", "Save W alone, as sparse(W).")
        arrays = dict(_matrices_in(scipy.io.loadmat(source, simplify_cells=True), ""))
        square = [name for name, array in arrays.items() if array.shape[0] == array.shape[1]]
        likely = ["WEIGHT"] if "WEIGHT" in square else square or list(arrays)  # libpysal's name
        if (variable is None and len(likely) != 1) or (variable is not None and variable not in arrays):
            raise SarscoreError(
                f"{path} holds the matrices {some(arrays) or '(none)'}. Choose one with sheet=."
            )
        chosen = arrays[str(variable or likely[0])]
        if sp.issparse(chosen):
            sp.csc_array(chosen).check_format(full_check=True)
        return (
            pd.DataFrame(chosen)
            if chosen.shape[0] > 3 >= chosen.shape[1] and not sp.issparse(chosen)
            else chosen
        )


def _matrices_in(variables: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, dict):  # a struct, such as SuiteSparse's Problem
            yield from _matrices_in(value, f"{prefix}{name}.")
        elif getattr(value, "ndim", 0) == 2 and value.dtype.kind in "biufc" and not name.startswith("__"):
            yield prefix + name, value


def _array_shape(stream: Any, size: int, path: Path) -> tuple[int, ...]:
    """Return the shape in an .npy header, after checking that the file is large enough to hold it."""
    old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        stream
    )
    if math.prod(shape) * dtype.itemsize > size and not dtype.hasobject:
        raise SarscoreError(f"The header of {path} says shape {shape}, more than the file holds.")
    if len(shape) == 2 and min(shape) > 3:
        check_dense(min(shape), path)
    return shape


def read_numpy(path: Path) -> Any:
    """Return the one array of an .npy or .npz file, or the matrix of `save_npz`. Nothing is unpickled."""
    with reading(path, "a NumPy or SciPy file"):
        if not zipfile.is_zipfile(path):
            with path.open("rb") as stream:
                _array_shape(stream, path.stat().st_size, path)
            return np.load(path, allow_pickle=False)
        with zipfile.ZipFile(path) as archive:
            check_archive(archive, path)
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
