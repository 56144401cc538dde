"""Links from matrices and graphs that are already in memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sarscore.errors import SarscoreError, some
from sarscore.io.ids import locate, tidy_ids, unique_ids
from sarscore.io.links import Links, check_size, from_pairs


def undirected(links: Links) -> Links:
    entries = links.matrix.tocoo()
    entries.eliminate_zeros()
    both = from_pairs(entries.row, entries.col, entries.data, entries.shape[0], links.ids, directed=False)
    both.warnings, both.complete = links.warnings, links.complete
    return both


def check_square(shape: Sequence[int]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise SarscoreError(
            f"A weights matrix must be square, not of shape {tuple(shape)}. "
            "Give links as a DataFrame of edges or as an integer edge_index of shape (2, links)."
        )
    check_size(shape[0], 0, "The matrix")


def from_matrix(source: Any) -> Links:
    """Links from a NumPy or SciPy matrix. Repeated COO entries add up, as SciPy defines them to."""
    check_square(source.shape)
    if source.dtype.kind not in "biuf":
        raise SarscoreError(f"A weights matrix must hold real numbers, not {source.dtype}.")
    check_size(0, source.nnz if sp.issparse(source) else int(np.count_nonzero(source)), "The matrix")
    matrix = sp.csr_array(source, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return Links(matrix)


def from_edge_index(
    index: np.ndarray, n: int | None, directed: bool, values: np.ndarray | None = None
) -> Links:
    needed = int(index.max()) + 1 if index.size else 0
    n = needed if n is None else n
    if index.size and (index.min() < 0 or needed > n):
        raise SarscoreError(
            f"An edge_index holds positions from 0 to {n - 1:,}, but this runs from {index.min():,} to "
            f"{needed - 1:,}. For other ids, give a DataFrame of edges."
        )
    links = from_pairs(index[0], index[1], values, n, directed=directed)
    links.is_listed = directed
    return links


def is_square_frame(frame: pd.DataFrame) -> bool:
    """Whether a frame is a matrix: its columns name its rows, or it is too wide for a table of edges."""
    if frame.shape[0] != frame.shape[1] or frame.empty:
        return False
    try:
        rows, columns = unique_ids(frame.index, "rows"), unique_ids(frame.columns, "columns")
        return (
            len(frame) > 3 and not np.diag(frame.to_numpy()).any() or bool((locate(rows, columns) >= 0).all())
        )
    except SarscoreError:
        return len(frame) > 3


def from_square_frame(frame: pd.DataFrame) -> Links:
    """Links from a matrix whose columns are matched to its rows by their labels."""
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


def from_networkx(graph: Any, directed: bool) -> Links:
    position = {node: index for index, node in enumerate(graph)}
    edges = list(graph.edges(data="weight", default=1.0))
    ends = np.array([(position[unit], position[other]) for unit, other, _ in edges], np.int64).reshape(-1, 2)
    values = _numbers([weight for _, _, weight in edges])
    ids = unique_ids(list(position), "The graph's nodes")
    return from_pairs(ends[:, 0], ends[:, 1], values, len(ids), ids, directed and graph.is_directed())


def _numbers(weights: list[Any]) -> np.ndarray:
    try:
        return np.array(weights, np.float64)
    except (TypeError, ValueError) as error:
        raise SarscoreError(f"A link's weight is not a number ({error}).") from error


def from_libpysal(graph: Any) -> Links:
    ids = graph.unique_ids if hasattr(graph, "unique_ids") else graph.id_order
    links = from_matrix(graph.sparse)
    links.ids = None if ids is None else unique_ids(ids, "The graph's ids")
    return links


def from_neighbours(neighbours: Mapping[Any, Any]) -> Links:
    """Links from {unit: [neighbours]} or {unit: {neighbour: weight}}."""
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
    values = _numbers([row[other] if isinstance(row, Mapping) else 1.0 for row in lists for other in row])
    rows = np.repeat(np.arange(len(ids)), [len(row) for row in lists])
    return from_pairs(rows, positions[codes], values, len(ids), ids)
