"""Links in delimited text: an edge list, an adjacency list or a matrix, and signs of a misreading."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, some
from sarscore.io.cells import is_missing, is_number, plain_number
from sarscore.io.ids import locate, number_keys, plain_ids, sort_order, tidy_ids
from sarscore.io.links.edges import from_edge_frame
from sarscore.io.links.graphs import apply_direction
from sarscore.io.links.links import Links
from sarscore.io.links.listed import LinkList, LinkOptions
from sarscore.io.links.matrix_text import is_square_text, read_square_text
from sarscore.io.links.samples import LinkSample
from sarscore.io.tables import sniff
from sarscore.io.tables.delimited import Delimited

_LISTED_ID = re.compile(r"""[^\s,;:|\[\]()"']+""")
_ADJLIST_ADVICE = 'If each line gives a unit and then its neighbours, pass format="adjlist".'


def read_link_text(
    text: Delimited, format: str | None, options: LinkOptions, columns: Sequence[str | int] | None
) -> Links:
    """Return the links of a delimited edge list or matrix, with warnings where it may be misread."""
    could_be_lists = format is None and columns is None and _could_be_lists(text.sample)
    if could_be_lists and len({len(row.cells) for row in text.sample if all(map(is_number, row.cells))}) > 3:
        raise SarscoreError(f"The lines of {text.path} differ in length. {_ADJLIST_ADVICE}")
    try:
        if format == "matrix" or (format is None and columns is None and is_square_text(text)):
            return apply_direction(read_square_text(text), options)
        frame = text.frame()
        links = from_edge_frame(frame, options, columns)
    except SarscoreError as error:
        if could_be_lists:
            raise SarscoreError(f"{error} {_ADJLIST_ADVICE}") from error
        raise
    if text.options.header is None and isinstance(frame.columns[0], int) and len(frame) > 1:
        _note_false_first_link(text, frame, links)
    if format is None and columns is None and options.values is None:
        _note_second_neighbours(frame, links)
    links.ids = text.as_written(links.ids)
    return links


def _could_be_lists(rows: list[sniff.Row]) -> bool:
    """Return whether each row could be a unit followed by its neighbours."""
    firsts = [row.cells[0] for row in rows]
    if len(set(firsts)) < len(firsts) or len(firsts) < 3 or not any(row.filled > 2 for row in rows):
        return False
    return not any("." in cell and is_number(cell) for row in rows for cell in row.cells)


def _note_false_first_link(text: Delimited, frame: pd.DataFrame, links: Links) -> None:
    """Add a warning if the first link may be a header: pandas' "0,1", or the counts of units and links."""
    assert links.ids is not None
    cells = [str(cell).removesuffix(".0") for cell in next(frame.itertuples(index=False))]
    if cells == ["0", "1", "2"][: len(cells)] and text.sample[0].line == 1:
        sample, ends = LinkSample.of(links.matrix), locate(pd.Index([0, 1]), links.ids)
        is_symmetric = np.mean(sample.reversed_values() != 0) > 0.9 if len(sample.rows) else False
        if is_symmetric and links.matrix[ends[1], ends[0]] != 0 and not links.direction_is_known:
            return
        # Lists with spaces between the cells seldom come from pandas, and often start with this link.
        is_alone = not (frame.iloc[1:, :2] == frame.iat[0, 0]).any(axis=None)
        if text.separator != sniff.WHITESPACE or is_alone or (is_symmetric and not links.direction_is_known):
            links.warnings.append(
                f"The first line of {text.path.name} was read as a link from 0 to 1, but it is also the "
                "header that pandas gives to columns with no name. Pass header=True to skip it, or "
                "header=False if it is a link."
            )
    elif (
        cells[-1] == str(len(frame) - 1) and cells[0].isdecimal() and int(cells[0]) >= len(links.ids) - 2 > 2
    ):
        links.warnings.append(
            f"The first line of {text.path.name} ({' '.join(cells)}) was read as a link, but it looks like "
            "the numbers of units and links. Pass header=True to skip it, or header=False if it is a link."
        )


def _note_second_neighbours(frame: pd.DataFrame, links: Links) -> None:
    """Add a warning if the column read as weights may hold each unit's second neighbour."""
    assert links.ids is not None
    if frame.shape[1] != 3 or not 4 < len(frame) <= len(links.ids) or frame.dtypes.iloc[2].kind != "i":
        return
    third, ids = frame.iloc[:, 2], number_keys(links.ids)
    if frame.iloc[:, 0].is_unique and third.isin(ids).all() and 3 * third.nunique() > len(frame):
        links.warnings.append(
            "The third column was read as weights, but it holds ids, and no unit has two lines. "
            f'{_ADJLIST_ADVICE} If not, pass format="edges".'
        )


def read_adjacency_lists(text: Delimited, options: LinkOptions) -> Links:
    """Return the links of lines that give a unit and then its neighbours, or networkx's multiline form."""
    lines = [row.cells for row in sniff.rows_of(text.data, text.separator)]
    lines = [[cells[0].removesuffix(":"), *cells[1:]] for cells in lines]
    # Numbers may be set off in any way, as in "1: [2, 3]".
    if re.fullmatch(rb"""\s*+.*+[\d\s,;:|\[\]()"']*+""", text.data) and all(cells[0] for cells in lines):
        lines = [_LISTED_ID.findall(" ".join(cells)) for cells in lines]
    lines = [cells for cells in lines if cells]
    has_header = text.options.header
    if has_header is None:  # its names are never named again
        later = {cell for cells in lines[1:] for cell in cells}
        has_header = len(lines) > 2 and len(lines[0]) > 1 and not any(map(is_number, lines[0]))
        has_header = has_header and later.isdisjoint(filter(None, lines[0]))
    lines = lines[has_header:]
    units, lists, numbers = _multiline(lines, text) if text.had_attributes else _one_line_each(lines)
    if not all(units):
        raise SarscoreError(f"A line of {text.path} lists neighbours but does not start with a unit.")
    codes, ids = tidy_ids([*units, *(other for row in lists for other in row)], str(text.path)).factorize()
    if not number_keys(ids).is_unique:
        codes, ids = number_keys(ids)[codes].factorize()
    order = sort_order(ids)
    positions = np.argsort(order)[codes]
    rows = np.repeat(positions[: len(units)], [len(row) for row in lists])
    links = LinkList(rows, positions[len(units) :], numbers).links(len(ids), plain_ids(ids[order]), options)
    if text.options.header is None and has_header and not all(map(is_number, units)):
        links.warnings.append(
            f"The first line of {text.path.name} was skipped. Pass header=False if it is data."
        )
    return replace(links, complete=False, is_listed=True)


_Lists = tuple[list[str], list[list[str]], np.ndarray | None]


def _one_line_each(lines: list[list[str]]) -> _Lists:
    """Return the units, each one's list of neighbours, and None for the weights.

    Shorter lists may be padded with empty cells or NA. NA is an id (Namibia) if it has a line of its own.
    """
    units = [cells[0] for cells in lines]
    known = set(units)
    if len(lines) > 4 and all(cells[1:2] == [str(sum(map(bool, cells)) - 2)] for cells in lines):
        lines = [cells[1:] for cells in lines]  # the second cell counts the neighbours

    def named(cell: str) -> list[str]:
        if cell in known:
            return [cell]
        for parts in (_LISTED_ID.findall(cell), [part.strip(" []'") for part in re.split("[,;|]", cell)]):
            if known.issuperset(parts):  # the whole list is in one cell
                return parts
        return [] if is_missing(cell) else [cell]

    return units, [[other for cell in cells[1:] for other in named(cell)] for cells in lines], None


def _multiline(lines: list[list[str]], text: Delimited) -> _Lists:
    """Return the units, their neighbours and the weights, from "unit count" and "neighbour weight" lines."""
    units, lists, numbers, at = [], [], [], 0
    while at < len(lines):
        count = int(lines[at][-1]) if lines[at][-1].isdecimal() else -1
        block = lines[at + 1 : at + 1 + count]
        if len(block) != count or any(
            len(cells) != 2 or not is_number(cells[1]) for cells in [lines[at], *block]
        ):
            raise SarscoreError(
                f"In {text.path}, {some(lines[at])} should be a unit and its number of neighbours, and a "
                'line for each should follow. If this is an edge list, pass format="edges".'
            )
        units.append(lines[at][0])
        lists.append([cells[0] for cells in block])
        numbers += [float(plain_number(cells[1], ".")) for cells in block]
        at += 1 + count
    return units, lists, np.array(numbers)
