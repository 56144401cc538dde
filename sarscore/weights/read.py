"""Weights from files."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, check_choice, some
from sarscore.io import gis_files, matrix_files
from sarscore.io.capacity import within_memory
from sarscore.io.delimited import TextOptions, without_comments
from sarscore.io.edges import from_edge_frame
from sarscore.io.graphs import undirected
from sarscore.io.ids import number_keys, sort_order, unique_ids
from sarscore.io.links import Links, with_ids
from sarscore.io.progress import stage
from sarscore.io.tables import open_delimited, read_typed, table_format
from sarscore.io.text import existing_file, read_utf8, suffix_of
from sarscore.weights.objects import to_links
from sarscore.weights.weights import Flow, Ids, Normalization, SelfLinks, Weights, WeightsSource, frozen

_FORMATS = ("edges", "matrix", "gal", "gwt", "kwt", "mtx", "npz", "npy", *gis_files.LIBPYSAL_FORMATS)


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
) -> Weights:
    """Read an edge list, a GAL, GWT or KWT file, or a matrix. Options left at None are detected.

    Args:
        directed: False makes every link run both ways.
        normalize: "row", "spectral" or "none".
        ids: Labels for the rows of a file that has none; otherwise all the units, in the order wanted.
        first_id: Number the units from this, usually 0 or 1, where a file has no ids or just counts them.
        format: "edges", "matrix", "gal", "gwt", "kwt", "mtx", "npz" or "npy"; or, through libpysal, "swm",
            "mat", "wk1", "arcgis_dbf", "arcgis_text", "geobugs_text" or "stata_text".
        columns: An edge list's unit, neighbour and optional weight columns, by name or position from 0.
        self_links: "drop" or "keep".
        flow: By default a link from a to b makes b a neighbour of a, so that b's outcome acts on a's.
            "source_to_target" turns every link round.

    The other options are those of `read_table`.
    """
    check_choice("format", format, (None, *_FORMATS))
    file, options = existing_file(path), TextOptions(separator, decimal, header, skip_rows)
    suffix = suffix_of(file)
    format = format or {"mm": "mtx"}.get(suffix, suffix if suffix in _FORMATS[2:] else None)
    if format in (None, "edges", "matrix"):
        links = _from_table(file, format, options, encoding, sheet, directed, columns)
    elif columns is not None:
        raise SarscoreError(f"columns= applies to an edge list, not to a {format} file.")
    elif format in ("npz", "npy"):
        count = None if ids is None else len(unique_ids(ids, "ids"))
        links = to_links(matrix_files.read_numpy(file), directed, None, count)
    elif format in ("gwt", "kwt"):
        links = gis_files.read_gwt(read_utf8(file, encoding), file, decimal, directed)
    else:
        if format == "gal":
            links = gis_files.read_gal(without_comments(read_utf8(file, encoding)), file)
        elif format == "mtx":
            links = matrix_files.read_matrix_market(read_utf8(file, encoding), file)
        else:
            links = gis_files.read_with_libpysal(file, str(format))
        links = links if directed else undirected(links)
    if first_id is not None:
        links = _renumbered(links, first_id)
    return Weights(links, ids, normalize, directed=directed, self_links=self_links, flow=flow)


def _from_table(
    file: Path,
    format: str | None,
    options: TextOptions,
    encoding: str | None,
    sheet: str | int | None,
    directed: bool,
    columns: Sequence[str | int] | None,
) -> Links:
    container = table_format(file)
    if container == "gis" and columns is None:
        raise SarscoreError(
            f"{file} is a map, not a list of links. Build weights from it with Weights.contiguity, "
            "Weights.knn or Weights.distance_band."
        )
    if container not in ("text", "excel"):
        return to_links(read_typed(file, container, encoding), directed, columns, None)
    text = open_delimited(file, container, options, encoding, sheet, links=True)
    if format == "matrix" or (format is None and columns is None and matrix_files.is_square_text(text)):
        links = matrix_files.read_square_text(text)
        return links if directed else undirected(links)
    links = from_edge_frame(text.frame(), directed, columns)
    links.ids = text.as_written(links.ids)
    return links


def _renumbered(links: Links, first_id: int) -> Links:
    if isinstance(first_id, bool) or not isinstance(first_id, int):
        raise SarscoreError(f"first_id must be a whole number, usually 0 or 1, not {first_id!r}.")
    n = links.matrix.shape[0]
    if links.ids is not None:
        keys = number_keys(links.ids)
        if keys.dtype != np.int64 or keys.min() not in (0, 1) or keys.max() - keys.min() != n - 1:
            raise SarscoreError(
                "first_id= needs a file with no ids, or with ids that count its units, not "
                f"{some(links.ids)}."
            )
        links = with_ids(links, links.ids[sort_order(links.ids)])
    links.ids = pd.Index(np.arange(n) + first_id)
    return links


def as_list(weights: WeightsSource) -> list[WeightsSource]:
    """A list of matrices, as against one matrix written as a list of rows."""
    if not isinstance(weights, list | tuple):
        return [weights]
    if not weights:
        raise SarscoreError("weights is an empty list. Give at least one matrix.")
    return [weights] if isinstance(weights[0], list | tuple) else list(weights)


def as_weights(sources: Sequence[WeightsSource]) -> list[Weights]:
    """Weights for each path or object. One source given twice gives one object twice.

    A result holds these, so they must not go on changing with a model's training.
    """
    built: dict[int, Weights] = {}
    for source in sources:
        if id(source) not in built:
            if isinstance(source, str | os.PathLike):
                built[id(source)] = read_weights(source)
            else:
                built[id(source)] = frozen(source) if isinstance(source, Weights) else Weights(source)
    return [built[id(source)] for source in sources]
