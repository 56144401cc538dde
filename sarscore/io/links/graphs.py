"""Links from matrices and graphs that are already in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sarscore.errors import SarscoreError, some
from sarscore.io.ids import locate, tidy_ids, unique_ids
from sarscore.io.links.links import Links, check_size, from_pairs
from sarscore.io.links.listed import LinkList, LinkOptions


def apply_direction(links: Links, options: LinkOptions) -> Links:
    """Return a matrix's links unchanged or, with directed=False, each running both ways."""
    if options.directed:
        return links
    entries = links.matrix.tocoo()
    entries.eliminate_zeros()
    values = None if options.values == "binary" and np.isfinite(entries.data).all() else entries.data
    both = from_pairs(entries.row, entries.col, values, entries.shape[0], links.ids, directed=False)
    return replace(links, matrix=both.matrix, direction_is_known=True)


def check_square(shape: Sequence[int]) -> None:
    """Raise unless `shape` is that of a square matrix within the limit on units."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise SarscoreError(
            f"A weights matrix must be square, not of shape {tuple(shape)}. "
            "Give links as a DataFrame of edges or as an integer edge_index of shape (2, links)."
        )
    check_size(shape[0], 0, "The matrix")


def from_matrix(source: Any) -> Links:
    """Return the links of a NumPy or SciPy matrix, copied. Repeated COO entries add up, as in SciPy."""
    check_square(source.shape)
    if source.dtype.kind not in "biuf":
        raise SarscoreError(f"A weights matrix must hold real numbers, not {source.dtype}.")
    check_size(0, source.nnz if sp.issparse(source) else int(np.count_nonzero(source)), "The matrix")
    matrix = sp.csr_array(source, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return Links(matrix)


def from_edge_index(
    index: np.ndarray, n: int | None, options: LinkOptions, values: np.ndarray | None = None
) -> Links:
    """Return the links of a (2, links) array of positions among n units; by default, the fewest that fit."""
    needed = int(index.max()) + 1 if index.size else 0
    n = needed if n is None else n
    if index.size and (index.min() < 0 or needed > n):
        raise SarscoreError(
            f"An edge_index holds positions from 0 to {n - 1:,}, but this runs from {index.min():,} to "
            f"{needed - 1:,}. For other ids, give a DataFrame of edges."
        )
    return replace(LinkList(index[0], index[1], values).links(n, None, options), is_listed=True)


def is_square_frame(frame: pd.DataFrame) -> bool:
    """Return whether a frame is a matrix rather than a table of edges.

    It must be square. Then its columns name its rows, or it has over three and nothing on its diagonal, or
    over three and labels that cannot be ids.
    """
    if frame.shape[0] != frame.shape[1] or frame.empty:
        return False
    try:
        rows, columns = unique_ids(frame.index, "rows"), unique_ids(frame.columns, "columns")
        return (
            len(frame) > 3 and not np.diag(frame.to_numpy()).any() or bool((locate(rows, columns) >= 0).all())
        )
    except SarscoreError:
        return len(frame) > 3


def with_id_column_as_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a matrix whose first column labels its rows with that as its index; others unchanged."""
    if frame.shape[1] != len(frame) + 1 or len(frame) < 4 or not frame.iloc[:, 0].is_unique:
        return frame
    labelled = frame.iloc[:, 1:].set_axis(frame.iloc[:, 0], axis=0)
    return labelled if is_square_frame(labelled) else frame


def from_square_frame(frame: pd.DataFrame) -> Links:
    """Return the links of a matrix whose columns are matched to its rows by their labels."""
    rows, columns = (
        unique_ids(frame.index, "The matrix's rows"),
        unique_ids(frame.columns, "The matrix's columns"),
    )
    try:
        values = frame.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise SarscoreError(f"The matrix holds something that is not a number ({error}).") from error
    if (
        isinstance(frame.index, pd.RangeIndex)
        and isinstance(frame.columns, pd.RangeIndex)
        and rows.equals(columns)
    ):
        return from_matrix(values) if rows[0] == 0 else Links(from_matrix(values).matrix, rows)
    if isinstance(frame.index, pd.RangeIndex) and (locate(rows, columns) < 0).any():
        rows = columns
    positions = locate(rows, columns)
    if (positions < 0).any():
        raise SarscoreError(
            f"The matrix has rows with no column of the same label ({some(rows[positions < 0])}); its "
            f"columns are {some(columns)}. Label both alike."
        )
    return Links(from_matrix(values[:, positions]).matrix, rows)


def from_networkx(graph: Any, options: LinkOptions) -> Links:
    """Return the links of a networkx graph, with its nodes as ids and any "weight" attribute as values."""
    position = {node: index for index, node in enumerate(graph)}
    edges = list(graph.edges(data="weight", default=None))
    ends = np.array([(position[unit], position[other]) for unit, other, _ in edges], np.int64).reshape(-1, 2)
    weighted = any(weight is not None for _, _, weight in edges)
    values = as_numbers([1 if weight is None else weight for _, _, weight in edges]) if weighted else None
    ids = unique_ids(list(position), "The graph's nodes")
    return LinkList(ends[:, 0], ends[:, 1], values, not graph.is_directed()).links(len(ids), ids, options)


def as_numbers(weights: list[Any]) -> np.ndarray:
    """Return the links' weights as a float64 array, or raise if one is not a number."""
    try:
        return np.array(weights, np.float64)
    except (TypeError, ValueError) as error:
        raise SarscoreError(f"A link's weight is not a number ({error}).") from error


def from_libpysal(graph: Any) -> Links:
    """Return the links and the ids of a libpysal `W` or `Graph`."""
    ids = graph.unique_ids if hasattr(graph, "unique_ids") else graph.id_order
    links = from_matrix(graph.sparse)
    links.ids = None if ids is None else unique_ids(ids, "The graph's ids")
    return links


def from_neighbours(neighbours: Mapping[Any, Any]) -> Links:
    """Return the links of {unit: [neighbours]} or {unit: {neighbour: weight}}."""
    ids = unique_ids(list(neighbours), "The units")
    if not all(hasattr(row, "__len__") and not isinstance(row, str) for row in neighbours.values()):
        raise SarscoreError("A mapping must give each unit a list of its neighbours, or {neighbour: weight}.")
    lists = list(neighbours.values())
    codes, named = tidy_ids([other for row in lists for other in row], "The neighbours").factorize()
    positions = locate(named, ids)
    if (positions < 0).any():
        raise SarscoreError(
            f"Some neighbours are not among the units ({some(named[positions < 0])}). Give each an entry of "
            "its own."
        )
    values = as_numbers([row[other] if isinstance(row, Mapping) else 1.0 for row in lists for other in row])
    rows = np.repeat(np.arange(len(ids)), [len(row) for row in lists])
    return from_pairs(rows, positions[codes], values, len(ids), ids)
