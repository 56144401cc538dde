"""Pajek's .net files. networkx's reader loses links where sections are mixed, or are lists."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError
from sarscore.io.cells import is_number, plain_number
from sarscore.io.links.graph_files import label_units
from sarscore.io.links.links import Links, check_size
from sarscore.io.links.listed import LinkList, LinkOptions

_TOKEN = re.compile(r'"([^"]*)"|(\S+)')
_LINK_SECTIONS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")


def read_pajek(data: bytes, path: Path, options: LinkOptions, by_number: bool) -> Links:
    """Return the links of a Pajek file, whose arcs run one way and whose edges run both ways.

    The vertices' labels become the ids, unless `by_number`.
    """
    n, section, matrix_rows = 0, "", 0
    labels: dict[int, str] = {}
    found: list[tuple[int, int, float | None, bool]] = []
    for number, line in enumerate(data.decode().split("\n"), 1):
        fields = [quoted or bare for quoted, bare in _TOKEN.findall(line)] if '"' in line else line.split()
        if not fields or fields[0].startswith("%"):
            continue
        try:
            if fields[0].startswith("*"):
                section, matrix_rows = fields[0].lower(), 0
                if section in ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy"):
                    break  # a project file goes on to other things than the network
                if section == "*vertices":
                    n = _count(fields, n, path)
                elif section != "*network" and (section not in _LINK_SECTIONS or not n):
                    raise ValueError("*Vertices, and then *Arcs, *Edges, their lists or *Matrix")
            elif section == "*vertices":
                labels[_vertex(fields[0], n)] = fields[1] if len(fields) > 1 else ""
            elif section == "*matrix":
                if len(fields) != n or matrix_rows == n:
                    raise ValueError(f"a matrix of {n:,} rows and columns")
                cells = enumerate(map(_number, fields))
                found += [(matrix_rows, at, value, False) for at, value in cells if value]
                matrix_rows += 1
            elif n:
                found += _links_on(fields, section, n)
        except ValueError as error:
            raise SarscoreError(f"Line {number} of {path} is {line[:60]!r}, but Pajek has {error}.") from None
    if not n:
        raise SarscoreError(f"{path} has no *Vertices line, which a Pajek file starts with.")
    rows, columns, values, two_way = zip(*found, strict=True) if found else ((),) * 4
    weighted = any(value is not None for value in values)
    numbers = np.array([1.0 if value is None else value for value in values]) if weighted else None
    listed = LinkList(np.array(rows, int), np.array(columns, int), numbers, np.array(two_way, bool))
    links = listed.links(n, pd.Index(np.arange(1, n + 1)), options)
    if labels and not by_number and any(label != f"v{at + 1}" for at, label in labels.items()):
        label_units(links, [labels.get(at) for at in range(n)], path)
    return links


def _count(fields: list[str], earlier: int, path: Path) -> int:
    if earlier:
        raise SarscoreError(f"{path} holds several networks. Save the one that you want by itself.")
    if len(fields) < 2 or not fields[1].isdecimal():
        raise ValueError("the number of vertices there")
    check_size(int(fields[1]), 0, f"The header of {path}")
    return int(fields[1])


def _links_on(fields: list[str], section: str, n: int) -> list[tuple[int, int, float | None, bool]]:
    """Return (unit, neighbour, value, whether it runs both ways) for each link on one line."""
    if fields[0].endswith(":"):  # the number of a relation
        fields = fields[1:]
    if len(fields) < (1 if section.endswith("list") else 2):
        raise ValueError("two vertices on the line of a link")
    unit, two_way = _vertex(fields[0], n), section.startswith("*edges")
    if section.endswith("list"):
        return [(unit, _vertex(other, n), None, two_way) for other in fields[1:]]
    has_value = len(fields) > 2 and fields[2][:1] in "+-.0123456789"  # else colours and the like follow
    return [(unit, _vertex(fields[1], n), _number(fields[2]) if has_value else None, two_way)]


def _vertex(field: str, n: int) -> int:
    if not field.isdecimal() or not 1 <= int(field) <= n:
        raise ValueError(f"vertices numbered from 1 to {n:,}")
    return int(field) - 1


def _number(field: str) -> float:
    if "," in field or not is_number(field, "."):
        raise ValueError("numbers with decimal points there")
    return float(plain_number(field, "."))
