"""Weights from files."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, check_choice, some
from sarscore.io.capacity import within_memory
from sarscore.io.ids import counting_prefix, first_row_number, sort_order, unique_ids
from sarscore.io.links.links import Links, with_ids
from sarscore.io.links.listed import link_options
from sarscore.io.links.matrix_files import read_matlab, read_numpy
from sarscore.io.links.read import FORMATS, LinkFile
from sarscore.io.links.values import Values
from sarscore.io.progress import stage
from sarscore.io.tables.delimited import TextOptions
from sarscore.io.text import existing_file
from sarscore.weights.objects import to_links
from sarscore.weights.weights import Flow, Ids, Normalization, SelfLinks, Weights, WeightsSource, frozen


@stage("reading the weights")
@within_memory("Reading the weights")
def read_weights(
    path: str | os.PathLike[str],
    *,
    directed: bool = True,
    normalize: Normalization = "row",
    ids: Ids | None = None,
    first_id: int | None = None,
    format: str | None = None,
    columns: Sequence[str | int] | None = None,
    self_links: SelfLinks = "drop",
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    sheet: str | int | None = None,
    flow: Flow | None = None,
    values: Values | None = None,
) -> Weights:
    """Return the `Weights` in an edge list, a graph file, a GAL or GWT file, or a matrix.

    Options left at None are detected.

    Args:
        directed: False makes every link run both ways.
        normalize: "row", "spectral" or "none".
        ids: Labels for the rows of a file that has none; otherwise all the units, in the order wanted.
        first_id: Number the units from this, usually 0 or 1, where a file has no ids or just counts them.
        format: "edges", "adjlist", "matrix", "gal", "gwt", "kwt", "mtx", "npz", "npy", "mat", "graphml",
            "gexf", "gml", "pajek" or "json"; or, through libpysal, "swm", "wk1", "arcgis_dbf",
            "arcgis_text", "geobugs_text" or "stata_text". By default, from the suffix or the content.
        columns: An edge list's unit, neighbour and optional weight columns, by name or position from 0.
        self_links: "drop" or "keep".
        flow: By default a link from a to b makes b a neighbour of a, so that b's outcome acts on a's.
            "source_to_target" turns every link round.
        values: What to make of the number on a link: "weight" uses it, "binary" counts all links alike, and
            "inverse" takes 1/value. The default is "weight", with a warning for distances or times.
        sheet: A workbook's sheet, or a MATLAB file's variable.

    The other options are those of `read_table`.
    """
    check_choice("format", format, (None, *FORMATS))
    text = TextOptions(separator, decimal, header, skip_rows)
    file = LinkFile(existing_file(path), link_options(directed, values), text, columns, encoding, sheet)
    format = format or file.format_by_suffix()
    if format in ("npz", "npy", "mat"):
        array = read_matlab(file.path, sheet) if format == "mat" else read_numpy(file.path)
        count = None if ids is None else len(unique_ids(ids, "ids"))
        links = to_links(array, file.options, columns, count)
    else:
        links = file.links(format, by_number=first_id is not None)
    if first_id is not None:
        links = _renumbered(links, first_id)
    return Weights(links, ids, normalize, directed=directed, self_links=self_links, flow=flow, values=values)


def _renumbered(links: Links, first_id: int) -> Links:
    """Return the links with the ids first_id, first_id + 1, ..., if their own ids only count the units."""
    if isinstance(first_id, bool) or not isinstance(first_id, int):
        raise SarscoreError(f"first_id must be a whole number, usually 0 or 1, not {first_id!r}.")
    n = links.matrix.shape[0]
    if links.ids is not None and counting_prefix(links.ids) is None:
        if first_row_number(links.ids) is None:
            raise SarscoreError(
                "first_id= needs a file with no ids, or with ids that count its units, not "
                f"{some(links.ids)}."
            )
        links = with_ids(links, links.ids[sort_order(links.ids)])
    links.ids = pd.Index(np.arange(n) + first_id)
    return links


def as_list(weights: WeightsSource) -> list[WeightsSource]:
    """Return one or several sources of weights as a list. A list of rows is one matrix, not several."""
    if not isinstance(weights, list | tuple):
        return [weights]
    if not weights:
        raise SarscoreError("weights is an empty list. Give at least one matrix.")
    return [weights] if isinstance(weights[0], list | tuple) else list(weights)


def as_weights(sources: Sequence[WeightsSource]) -> list[Weights]:
    """Return `Weights` for each path or object. One source given twice gives one object twice.

    Weights that are being learnt are frozen, since a result holds them and must not change with training.
    """
    built: dict[int, Weights] = {}
    for source in sources:
        if id(source) not in built:
            if isinstance(source, str | os.PathLike):
                built[id(source)] = read_weights(source)
            else:
                built[id(source)] = frozen(source) if isinstance(source, Weights) else Weights(source)
    return [built[id(source)] for source in sources]
