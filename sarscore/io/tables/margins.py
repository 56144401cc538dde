"""What publishers put round a table's data: rows of labels under the header, and notes at the foot."""

import re
from itertools import pairwise
from pathlib import Path

from sarscore.errors import some, warn
from sarscore.io.cells import is_missing, is_number
from sarscore.io.tables import sniff
from sarscore.io.tables.sniff import Row

_FOOT_LINES = 60
_LABEL_ROWS = 3
_NOTE_WORD = re.compile(
    r"(data )?(sources?|(foot)?notes?|legend|last updated|copyright|quelle|fuente|fonte)\b|[*©†(]", re.I
)
_HEADING = re.compile(r"[^\W\d][\w .]*:( |$)")


def without_label_rows(body: list[Row], path: Path) -> list[Row]:
    """Return the rows without any labels or units under the header, as the US Census and Qualtrics add."""
    if any(map(is_number, body[0].cells)):
        return body
    numeric, count = sniff.numeric_columns(body), 0
    while count < min(_LABEL_ROWS, len(body) - 1) and _is_labels(body[count], body[count + 1 :], numeric):
        count += 1
    if not count or not any(map(is_number, body[count].cells)):
        return body
    warn(
        f"Skipped line{'s' * (count > 1)} {some(row.line for row in body[:count])} of {path.name}, under the "
        f"header: labels ({some(filter(None, body[0].cells), 3)}), not data. The header names the columns."
    )
    return body[count:]


def _is_labels(row: Row, later: list[Row], numeric: list[int]) -> bool:
    if any(map(is_number, row.cells)):
        return False
    words = {at: row.cells[at] for at in numeric if at < len(row.cells) and not is_missing(row.cells[at])}
    # A unit's own figures may all be withheld or flagged, and then other cells look the same.
    for at, word in words.items():
        if word.lstrip("<>$€£(-")[:1].isdigit() or any(other.cells[at : at + 1] == [word] for other in later):
            return False
    return len(set(words.values())) > 1 or any("!!" in word or not row.cells[0] for word in words.values())


def without_notes(data: bytes, separator: str, sample: list[Row], path: Path, links: bool) -> bytes:
    """Return the text without any notes under its table, warning of those that are skipped."""
    top = sample[: max(len(sample) * 2 // 3, 2)]  # in a short file, notes are much of the sample
    width = max(sniff.usual_width(top), sniff.usual_width(sample))
    if width < 2 or not all(_could_be_note(row, width) for row in _last_rows(data, separator, 1)[1]):
        return data
    start, rows = _last_rows(data, separator, _FOOT_LINES)
    first = len(rows)
    while first > (1 if start else 2) and _could_be_note(rows[first - 1], width):
        first -= 1
    table = [row for row in top if not _could_be_note(row, width)]
    spaced = sum(after.line > row.line + 1 for row, after in pairwise(table)) > len(table) / 2
    for at in range(first, len(rows)):
        after_gap = at > 0 and rows[at].line > rows[at - 1].line + 1 and not spaced
        if table and (after_gap or _is_plainly_a_note(rows[at], table, width, links)):
            texts = (" ".join(filter(None, row.cells)) for row in rows[at:])
            warn(f"Skipped the text under the table in {path.name}: {some(texts)}.")
            return data[: sniff.offset_of(data, rows[at].line, start)]
    return data


def _last_rows(data: bytes, separator: str, count: int) -> tuple[int, list[Row]]:
    """Return the byte offset of about the last `count` lines, outside any quotation, and their rows."""
    end = len(data)
    while end and data[end - 1] in b'\n \t"' + separator.encode():
        end -= 1
    start, quotes, lines = len(data), 0, 0
    while start and (lines < count or (quotes % 2 and lines < count + _FOOT_LINES)):
        end = data.rfind(b"\n", 0, end)
        start, quotes, lines = end + 1, quotes + data.count(b'"', end + 1, start), lines + 1
    return start, list(sniff.rows_of(data[start:], separator))


def _could_be_note(row: Row, width: int) -> bool:
    written = [cell for cell in row.cells if cell]
    if is_number(written[0]) or is_missing(written[0]):
        return False
    if len(written) == 1 or (_NOTE_WORD.match(written[0]) and _HEADING.match(written[0])):
        return True
    return len(row.cells) != width and 2 * sum(map(is_number, written)) < len(written)


def _is_plainly_a_note(row: Row, table: list[Row], width: int, links: bool) -> bool:
    """Return whether a row is clearly a note, rather than a unit that has a name and no figures."""
    text, names = " ".join(filter(None, row.cells)), [other.cells[0] for other in table[1:] or table]
    if not row.cells[0]:  # in a list of links, one word there is a neighbour of the unit above
        return not links or (width > 2 and row.filled == 1 and len(text.split()) > 1)
    if not any(map(str.isalnum, text)) or 2 * sum(map(is_number, names)) > len(names):
        return True
    if any(sign.match(text) and not any(map(sign.match, names)) for sign in (_NOTE_WORD, _HEADING)):
        return True
    if links and width > 4:  # in a matrix, a row is named as a column is
        return row.cells[0] not in table[0].cells and all(all(other.cells[1:]) for other in table)
    return len(row.cells[0].split()) > max(5, 2 * max(len(name.split()) for name in names))
