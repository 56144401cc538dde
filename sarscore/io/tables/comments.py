"""Comment lines, and telling them from lines whose first id starts with # or %."""

import re
from collections.abc import Callable
from pathlib import Path

from sarscore.errors import warn
from sarscore.io.cells import is_missing, is_number
from sarscore.io.tables import sniff

_MARKED_LINE = re.compile(rb"^[ \t]*(?:#(?!N/A)|%).*", re.MULTILINE)
_PLAIN_COMMENT = re.compile(rb"^[ \t]*[#%]+(?:[ \t].*)?$|[ \t]+#(?:[ \t].*)?$", re.MULTILINE)
_TRAILING_COMMENT = re.compile(
    rb"^([ \t]*[-+\d.]+[,;| \t][-+\d.,;| \t]*\d)[ \t]*#.*|[ \t]+#(?:[ \t].*)?$", re.MULTILINE
)
_NETWORKX_DATA = re.compile(rb"""\{(?:['"].*)?\}(?=[ \t]*$)""", re.MULTILINE)
# NumPy 2 prints a weight w as np.float64(w).
_NETWORKX_WEIGHT = re.compile(rb"""['"]weight['"]: (?:[\w.]+\()?['"]?([^,})'"]+)""")
_BETWEEN_CELLS = b',;| \t\n"'
_LINES_TRIED = 20


def _where_marked(data: bytes, change: Callable[[bytes], bytes]) -> bytes:
    """Return the text with `change` applied up to the last line with # or %, usually near the top."""
    last = max(data.rfind(b"#"), data.rfind(b"%"))
    end = data.find(b"\n", last) + 1 or len(data)
    return data if last < 0 else change(data[:end]) + data[end:]


def without_comments(data: bytes) -> bytes:
    """Return the text with each line that starts with # or % blanked, and end-of-line comments removed."""
    return _where_marked(data, lambda head: _TRAILING_COMMENT.sub(rb"\1", _MARKED_LINE.sub(b"", head)))


def without_plain_comments(data: bytes) -> bytes:
    """Return the text without the comments that cannot be ids, since a space follows their # or %."""
    return _where_marked(data, lambda head: _PLAIN_COMMENT.sub(b"", head))


def with_plain_weights(data: bytes) -> bytes:
    """Return the text with networkx's {'weight': w, ...} replaced by w, or by 1 if there is no weight."""

    def weight(attributes: re.Match[bytes]) -> bytes:
        found = _NETWORKX_WEIGHT.search(attributes[0])
        return found[1] if found else b"1"

    return _NETWORKX_DATA.sub(weight, data) if b"{" in data[:4096] else data


def links_only(data: bytes, path: Path, separator: str | None, ragged: bool = False) -> bytes:
    """Return a file of links without its comments. Lines that start with an id such as #paris stay."""
    bare = without_comments(data)
    marked = b"" if bare is data else without_plain_comments(data)
    if len(marked) <= len(bare):
        return bare
    separator = separator or sniff.find_separator(bare if bare.strip() else marked)
    width = sniff.usual_width(sniff.sample_of(bare if bare.strip() else marked, separator))
    end = marked.find(b"\n", max(marked.rfind(b"#"), marked.rfind(b"%"))) + 1 or len(marked)

    def cells_of(line: re.Match[bytes]) -> list[str]:
        cells = next(sniff.rows_of(line[0], separator)).cells
        return cells if len(cells) == width > 1 or (ragged and len(cells) > 1) else []

    lines: list[list[str]] = []
    for line in _MARKED_LINE.finditer(marked, 0, end):
        lines += filter(None, [cells_of(line)])
        if len(lines) == _LINES_TRIED:
            break
    if not _are_links(lines, bare, path):
        return bare
    return _MARKED_LINE.sub(lambda line: line[0] if ragged or cells_of(line) else b"", marked)


def _are_links(lines: list[list[str]], bare: bytes, path: Path) -> bool:
    """Return whether lines that start with # or % are links, rather than headings or links commented out."""
    if any(_is_marked(cells[1]) or _occurs(cells[0], bare) for cells in lines):
        return True
    doubtful = [cells for cells in lines if _occurs(cells[1], bare) and not _occurs(cells[0][1:], bare)]
    if not doubtful:
        return bool(lines) and not bare.strip()
    numbers = all(is_number(cells[0][1:]) and is_number(cells[1]) for cells in doubtful)
    warn(
        f"{path.name} has lines that start like {doubtful[0][0]!r}, which could be an id or a comment. They "
        f"were read as {'comments' if numbers else 'links'}. Put quotation marks round such an id, and a "
        "space after the mark of a comment."
    )
    return not numbers


def _is_marked(cell: str) -> bool:
    return len(cell) > 1 and cell[0] in "#%" and not is_missing(cell)


def _occurs(cell: str, data: bytes) -> bool:
    """Return whether the text has this as a whole cell."""
    for found in re.finditer(re.escape(cell.encode()) + rb"(?![^%s])" % _BETWEEN_CELLS, data) if cell else ():
        if not found.start() or data[found.start() - 1] in _BETWEEN_CELLS:
            return True
    return False


def without_short_comments(data: bytes, separator: str) -> bytes:
    """Return a table's text with lines that start with # blanked, unless they have a full row of cells."""
    if b"#" not in data:
        return data
    comment = re.compile(rb"^#(?!N/A).*", re.MULTILINE)
    width = sniff.usual_width(sniff.sample_of(comment.sub(b"", data), separator))

    def kept(line: re.Match[bytes]) -> bytes:
        cells = next(sniff.rows_of(line[0], separator)).cells
        is_row = len(cells) == width > 1 and (separator != sniff.WHITESPACE or cells[0] != "#")
        return line[0] if is_row else b""

    return comment.sub(kept, data)
