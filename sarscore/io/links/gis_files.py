"""GeoDa's GAL, GWT and KWT files, and the other GIS formats that libpysal reads."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, counted, import_extra, some
from sarscore.io.ids import locate, plain_ids, unique_ids, without_exponent
from sarscore.io.links.edges import from_edge_frame
from sarscore.io.links.graphs import from_libpysal
from sarscore.io.links.links import Links, check_size, from_pairs, with_ids
from sarscore.io.links.listed import LinkOptions
from sarscore.io.links.values import note_suspect_values
from sarscore.io.tables.comments import without_comments, without_plain_comments
from sarscore.io.tables.delimited import Delimited, TextOptions
from sarscore.io.text import reading

LIBPYSAL_FORMATS = ("swm", "wk1", "arcgis_dbf", "arcgis_text", "geobugs_text", "stata_text")
_NUMBER = re.compile(r"[0-9]{1,30}")


def _claimed_units(header: str, path: Path, kind: str) -> int:
    """Return the n of a header that is either "n" or "0 n layer key"."""
    fields = header.split()
    count = without_exponent(fields[0] if len(fields) == 1 else fields[1] if fields else "")
    if not _NUMBER.fullmatch(count):
        raise SarscoreError(
            f"{path} starts with {header[:60]!r}, but a {kind} file starts with its number of units, "
            'alone or as in "0 49 layer key".'
        )
    check_size(int(count), 0, f"The header of {path}")
    return int(count)


def read_gal(data: bytes, path: Path) -> Links:
    """Return the links of a GAL file.

    A line that starts with # may be a comment or hold an id. It is read as an id if the counts then agree.
    """
    bare, marked = without_comments(data), without_plain_comments(data)
    if len(marked) > len(bare):
        with suppress(SarscoreError):
            return _gal(marked, path)
    return _gal(bare, path)


def _gal(data: bytes, path: Path) -> Links:
    """Return the links of GAL text: for each unit a line "id count", then one of neighbours if it has any."""
    lines = (
        (number, line.split()) for number, line in enumerate(data.decode().split("\n"), 1) if line.strip()
    )
    n = _claimed_units(" ".join(next(lines, (0, []))[1]), path, "GAL")
    units, counts, neighbours = [], [], []
    for number, fields in lines:
        if len(fields) != 2 or not _NUMBER.fullmatch(fields[1]):
            raise SarscoreError(
                f"Line {number} of {path} should hold an id and its number of neighbours, not "
                f"{some(fields)}. Check the count of the unit before it."
            )
        units.append(fields[0])
        counts.append(int(fields[1]))
        neighbours += _neighbours(lines, counts[-1], f"Line {number} of {path} gives unit {fields[0]}")
    if len(units) != n:
        raise SarscoreError(f"The header of {path} says {n:,} units, but the file lists {len(units):,}.")
    ids = unique_ids(units, str(path))
    codes, named = pd.Index(neighbours, dtype=object).factorize()
    positions = locate(named, ids)
    if (positions < 0).any():
        raise SarscoreError(
            f"{path} names neighbours that have no entry of their own: {some(named[positions < 0])}."
        )
    return from_pairs(np.repeat(np.arange(n), counts), positions[codes], None, n, plain_ids(ids))


def _neighbours(lines: Iterator[tuple[int, list[str]]], count: int, context: str) -> list[str]:
    listed = next(lines, (0, []))[1] if count else []
    if len(listed) != count:
        raise SarscoreError(
            f"{context} {counted(count, 'neighbour')}, but the next line lists {len(listed):,}."
        )
    return listed


def read_gwt(data: bytes, path: Path, decimal: str | None, options: LinkOptions, kernel: bool) -> Links:
    """Return the links of a GWT or KWT file: a header, then a line "unit neighbour value" for each link.

    `kernel` marks a KWT file, whose values are not suspected of being distances.
    """
    header, _, body = data.lstrip().partition(b"\n")
    fields = header.decode().split()
    if len(fields) == 3 and re.fullmatch(r"[\d.,e+-]+", fields[2]):
        raise SarscoreError(f'{path} starts with a link, not with a GWT header. Read it with format="edges".')
    n = _claimed_units(header.decode(), path, "GWT")
    text = Delimited(b"\n" + body, path, TextOptions("whitespace", decimal, header=False), links=True)
    frame = text.frame()
    if frame.shape[1] not in (2, 3):
        raise SarscoreError(
            f"A line of a GWT file holds two ids and a weight, but {path} has {frame.shape[1]} cells."
        )
    links = from_edge_frame(frame, options, None, zero_is_a_link=True)
    if options.values is None and not kernel:
        note_suspect_values(links, usually_distances=True)
    links.ids = text.as_written(links.ids)
    assert links.ids is not None
    if len(links.ids) > n:
        raise SarscoreError(f"The header of {path} says {n:,} units, but the links name {len(links.ids):,}.")
    links.complete = len(links.ids) == n
    if not links.complete and links.ids.dtype == np.int64:
        starts = [first for first in (0, 1) if first <= links.ids.min() and links.ids.max() < first + n]
        if len(starts) == 1:
            return with_ids(links, pd.Index(np.arange(n) + starts[0]))
    if not links.complete:
        links.warnings.append(
            f"The header of {path.name} says {n:,} units, and the links name {len(links.ids):,}. "
            "A fit takes the others from the table, as units with no neighbour."
        )
    return links


def read_with_libpysal(path: Path, format: str) -> Links:
    """Return the links of a file in one of `LIBPYSAL_FORMATS`."""
    libpysal = import_extra("libpysal", "geo", f"Reading {format} weights")
    with reading(path, f"{format} weights"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about islands and components; Weights counts isolates itself
        _check_claim(path, format)
        file = libpysal.io.open(str(path), "r", format)
        try:
            links = from_libpysal(file.read())
        finally:
            file.close()
    if format == "wk1":  # a bare matrix, whose ids libpysal makes up
        assert links.ids is not None
        links = with_ids(links, links.ids.sort_values())
        links.ids = None
    return links


def _check_claim(path: Path, format: str) -> None:
    """Raise if an SWM file claims too many units, in the four bytes after its first line."""
    if format == "swm":
        with path.open("rb") as file:
            file.readline(4096)
            check_size(int.from_bytes(file.read(4), "little"), 0, f"The header of {path}")
