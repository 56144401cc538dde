"""How a delimited file is laid out, judged from its first rows: the separator and the header."""

import csv
import io
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from sarscore.errors import SarscoreError, some
from sarscore.io.cells import is_missing, is_number
from sarscore.io.ids import END_NAMES

WHITESPACE = " "
_SEPARATOR_NAMES = {
    "tab": "\t",
    r"\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "space": " ",
    "whitespace": " ",
    r"\s+": " ",
}
_PANDAS_HEADERS = (["", "0", "1"], ["", "0", "1", "2"])  # of an array saved with its row numbers
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 50_000
_LONGEST_CELL = 1 << 27
_LIMIT_LOCK = threading.Lock()


@dataclass
class Row:
    """One row of a delimited file, as trimmed text."""

    line: int  # where it starts, counted from 1
    cells: list[str]

    @property
    def filled(self) -> int:
        """Return the number of cells that are not missing."""
        return sum(not is_missing(cell) for cell in self.cells)


def rows_of(data: bytes, separator: str) -> Iterator[Row]:
    """Yield the rows that are not empty, with trimmed cells."""
    lines: Iterator[str] = (line.decode() for line in io.BytesIO(data))
    if separator == WHITESPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in _with_long_cells(reader):
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed):
                yield Row(line, trimmed)
            line = reader.line_num + 1
    except csv.Error as error:
        raise SarscoreError(
            f"Line {line} opens a quotation mark that is never closed, or is too long."
        ) from error


def _with_long_cells(reader: Iterator[list[str]]) -> Iterator[list[str]]:
    """Yield a CSV reader's rows, with the csv module's limit on a cell's size raised for cells of geometry.

    The limit is global, so it is put back after each row.
    """
    while True:
        with _LIMIT_LOCK:
            usual = csv.field_size_limit(max(_LONGEST_CELL, csv.field_size_limit()))
            try:
                cells = next(reader, None)
            finally:
                csv.field_size_limit(usual)
        if cells is None:
            return
        yield cells


def offset_of(data: bytes, line: int, start: int = 0) -> int:
    """Return the byte offset at which a line starts, where line 1 starts at `start`."""
    for _ in range(line - 1):
        start = data.find(b"\n", start) + 1 or len(data)
    return start


def sample_of(data: bytes, separator: str) -> list[Row]:
    """Return the first 200 rows that are not empty, or fewer if they are very wide."""
    sample, cells = [], 0
    for row in islice(rows_of(data, separator), _SAMPLE_ROWS):
        sample.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(sample) > 10:
            break
    return sample


def usual_width(rows: list[Row]) -> int:
    """Return the commonest number of cells in the last two thirds of the rows, or 0 if there are no rows."""
    counts = Counter(len(row.cells) for row in rows[len(rows) // 3 :])  # titles come first
    return max(counts, key=lambda width: (counts[width], width), default=0)


def named_separator(separator: str) -> str:
    """Return the character that `separator=` stands for: itself, or one named as in "tab" or "comma"."""
    character = _SEPARATOR_NAMES.get(separator, separator) if isinstance(separator, str) else ""
    if len(character) != 1 or not character.isascii() or character in '"\n\r':
        raise SarscoreError(f'separator must be one character, "tab" or "whitespace", not {separator!r}.')
    return character


def find_separator(data: bytes) -> str:
    """Return the character that splits most rows into the same number of cells."""
    samples = {}
    for candidate in ("\t", ";", "|", ",", WHITESPACE):
        if candidate == WHITESPACE or candidate.encode() in data[: 1 << 20]:
            try:
                samples[candidate] = sample_of(data, candidate)
            except SarscoreError:
                continue
    shares = {candidate: _regular_share(rows) for candidate, rows in samples.items()}
    spaced = shares.pop(WHITESPACE, 0)
    best = max(shares, key=shares.__getitem__, default=",")
    if best == ",":  # commas also stand in numbers and titles, so a close second is the better guess
        best = next((other for other in shares if shares[other] >= 0.8 * shares[best] > 0), best)
    if shares.get(best, 0) < 0.4:
        return WHITESPACE if spaced > shares.get(best, 0) else best
    # "1 2 0,5" and "1 2<tab>0.5" are three numbers each.
    rows = samples.get(WHITESPACE, [])
    if best == "," and spaced >= 0.9 and _commas_are_decimal(rows, samples[best]):
        return WHITESPACE
    if spaced == 1 and usual_width(rows) > usual_width(samples[best]):
        regular = len(rows[0].cells) == usual_width(rows)
        if regular and all(is_number(cell) for row in rows[1:] for cell in row.cells):
            return WHITESPACE
    return best


def _commas_are_decimal(spaced: list[Row], split: list[Row]) -> bool:
    """Return whether, with spaces between the cells, every comma is in a number or in quoted text."""
    width = usual_width(split)
    could_be_rows = {row.line for row in split if len(row.cells) == width}  # the others may be titles
    cells = [
        cell
        for at, row in enumerate(spaced)
        if row.line in could_be_rows or at >= len(spaced) // 3 > 0
        for cell in row.cells
        if "," in cell and " " not in cell
    ]
    return all(is_number(cell, ",") and cell[0] != "," != cell[-1] for cell in cells)


def _regular_share(rows: list[Row]) -> float:
    width, body = usual_width(rows), rows[len(rows) // 3 :]
    return sum(len(row.cells) == width for row in body) / len(body) if width > 1 else 0


def numeric_columns(rows: list[Row]) -> list[int]:
    """Return the positions of the columns whose values, below any titles, are at least half numbers."""
    votes: Counter[int] = Counter()
    for row in rows[max(len(rows) // 3, min(len(rows) - 1, 1)) :]:
        for column, cell in enumerate(row.cells):
            if not is_missing(cell):
                votes[column] += 1 if is_number(cell) else -1
    return [column for column, vote in votes.items() if vote >= 0]


def _is_data(row: Row, numeric: list[int]) -> bool:
    cells = [row.cells[column] for column in numeric if column < len(row.cells)]
    numbers = sum(map(is_number, cells))
    return 2 * numbers > sum(not is_missing(cell) for cell in cells)


def find_start(rows: list[Row], links: bool) -> tuple[int, bool]:
    """Return the position in `rows` of the first row below any titles, and whether it is a header."""
    numeric, width = numeric_columns(rows), usual_width(rows)
    used = sum(any(column < len(row.cells) and row.cells[column] for row in rows) for column in range(width))
    # A title has few cells; a header may lack only the name of a column of row labels.
    wide = [at for at, row in enumerate(rows) if _could_start(row, width, used)] or [0]
    if links:
        named = [at for at in wide[:10] if _names_ends(rows[at]) or rows[at].cells in _PANDAS_HEADERS]
        if named:
            return named[0], True
    first_data = next((at for at in wide if _is_data(rows[at], numeric)), None)
    above = wide[:1] if first_data is None else [at for at in wide if at < first_data]
    if not above:
        return wide[0], not links and not all(
            is_number(cell) or is_missing(cell) for cell in rows[wide[0]].cells
        )

    def merit(at: int) -> tuple[bool, int, bool, bool, int]:
        row = rows[at]
        after_gap = at > 0 and row.line > rows[at - 1].line + 1
        words = not any(map(is_number, row.cells))
        return len(row.cells) <= width or row.filled <= width, min(row.filled, used), words, after_gap, -at

    start = max(above, key=merit)
    return start, not links or _is_link_header(rows, start, numeric)


def _could_start(row: Row, width: int, used: int) -> bool:
    written = sum(map(bool, row.cells))
    if row.cells[0].startswith("#") and not is_missing(row.cells[0]) and len(row.cells) != width:
        return False
    enough = written >= min(2, used) or (used == 2 and not row.cells[0])
    return enough and 2 * written >= used and len(row.cells) >= min(width, used) - 1


def _names_ends(row: Row) -> bool:
    """Return whether a row names the two ends of a link, as "source" and "target" do."""
    names = {cell.lower() for cell in row.cells}
    # Single letters could as well be the ids of a small example.
    return any({a, b} <= names and (len(a) > 1 or row.line == 1) for a, b in END_NAMES)


def _is_link_header(rows: list[Row], start: int, numeric: list[int]) -> bool:
    cells = rows[start].cells
    if len(cells) < 2 or (numeric and not any(map(is_number, cells))):
        return True
    later = {cell for row in rows[start + 1 :] for cell in row.cells[:2]}
    shapes = {_shape(cell) for cell in later}
    if later & set(cells[:2]) or all(_shape(cell) in shapes and "9" in _shape(cell) for cell in cells[:2]):
        return False
    raise SarscoreError(
        f"Line {rows[start].line} ({some(cells)}) could be a header or a link. Pass header=True or "
        "header=False."
    )


def _shape(cell: str) -> str:
    """Return a code with each run of digits masked, so that E0101 and E0347 look alike."""
    return "9".join(filter(None, "".join(" " if char.isdigit() else char for char in f"<{cell}>").split(" ")))
