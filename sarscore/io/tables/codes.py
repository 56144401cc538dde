"""Telling codes such as 01001 from numbers in a large file, without reading every cell as text."""

import re

import numpy as np
import pandas as pd

from sarscore.io.cells import is_code, is_missing
from sarscore.io.tables import sniff
from sarscore.io.tables.sniff import Row


def label_columns(body: list[Row]) -> list[int]:
    """Return the positions of the columns in which the sample shows words or codes, rather than numbers."""
    numeric = sniff.numeric_columns(body)
    return sorted(
        {
            column
            for row in body
            for column, cell in enumerate(row.cells)
            if (is_code(cell) if column in numeric else not is_missing(cell))
        }
    )


def has_leading_zero(data: bytes, start: int) -> bool:
    """Return whether a cell after byte `start` may begin with a zero and another digit, as 01001 does."""
    text, step = np.frombuffer(data, np.uint8), 1 << 18
    if re.match(rb"0\d", data[start : start + 2]):
        return True
    for at in range(start, len(text) - 2, step):
        block = text[at : at + step + 2]
        digit = block - ord("0") < 10
        found = (block[1:-1] == ord("0")) & digit[2:] & ~digit[:-2]
        if found.any() and not np.isin(block[:-2][found], list(b".-+/:")).all():
            return True
    return False


def may_have_lost_text(column: pd.Series, padded: bool) -> bool:
    """Return whether pandas may have changed a column in parsing it, so that it must be read again as text.

    That is so for mixed types, for whole numbers beyond 2^53 held as floats, and for any whole numbers if the
    file has leading zeros (`padded`).
    """
    if column.dtype.kind == "O":
        return pd.api.types.infer_dtype(column) != "string"
    if column.dtype.kind == "f":
        values = column.dropna().to_numpy()
        whole = len(values) > 0 and (values[:100] == np.rint(values[:100])).all()
        return bool(whole and (padded or np.abs(values).max() >= 2**53))
    return padded and column.dtype.kind in "iu"


def padded_width(body: list[Row]) -> int:
    """Return the common width of the zero-padded ids in a sample's first two columns, or else 0."""
    cells = [cell for row in body for cell in row.cells[:2]]
    width = len(cells[0])
    alike = all(len(cell) == width < 19 and cell.isdigit() for cell in cells)
    return width if alike and any(map(is_code, cells)) else 0


def keeps_width(data: bytes, start: int, separator: str, width: int, rows: int) -> bool:
    """Return whether all `rows` lines begin with two cells of this width, so that padding can be restored."""
    text, mark = (
        np.frombuffer(data if data.endswith(b"\n") else data + b"\n", np.uint8)[start:],
        ord(separator),
    )
    if len(text) == rows * (2 * width + 2):  # no third column, so the lines make a grid
        lines = text.reshape(rows, -1)
        return bool((lines[:, width] == mark).all() and (lines[:, -1] == ord("\n")).all())
    ends = np.flatnonzero(text == ord("\n"))
    starts = np.append(0, ends[:-1] + 1)
    starts, ends = starts[ends > starts], ends[ends > starts]
    after = starts + 2 * width + 1
    if len(starts) != rows or (after > ends).any():
        return False
    return bool((text[starts + width] == mark).all() and ((after == ends) | (text[after] == mark)).all())
