"""Links from the objects of other libraries, none of which is imported to find out what it is."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from sarscore.errors import SarscoreError
from sarscore.weights.edges import from_edge_frame
from sarscore.weights.ids import locate, some, tidy_ids, unique_ids
from sarscore.weights.links import Links, check_size, from_pairs
from sarscore.weights.table_files import as_frame

Columns = Sequence[str | int] | None


def to_links(source: Any, directed: bool, columns: Columns, n: int | None) -> Links:
    """Links from a matrix, a graph or a table of edges; `n` sizes an edge_index."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if isinstance(source, Links):
        return source
    if libraries & {"polars", "pyarrow"}:
        source = as_frame(source)
    if isinstance(source, pd.DataFrame):
        if columns is not None or not is_square_frame(source):
            return from_edge_frame(source, directed, columns)
        links = from_square_frame(source)
    elif columns is not None:
        raise SarscoreError(f"columns= applies to a table of edges, not to {type(source).__name__}.")
    elif "networkx" in libraries:
        return _from_networkx(source, directed)
    elif "libpysal" in libraries and hasattr(source, "sparse"):
        links = from_libpysal(source)
    elif isinstance(source, Mapping):
        links = from_neighbours(source)
    elif sp.issparse(source):
        links = from_matrix(source)
    elif isinstance(source, torch.Tensor) and source.layout != torch.strided:
        links = from_matrix(_sparse_to_scipy(source))
    else:
        array = _to_array(source)
        if array.shape[0] == 2 != array.shape[1] and array.dtype.kind in "iu":
            return _from_edge_index(array, n, directed)
        if array.shape[0] != array.shape[1] == 2:
            return from_edge_frame(pd.DataFrame(array), directed, None)
        links = from_matrix(array)
    return links if directed else undirected(links)


def undirected(links: Links) -> Links:
    entries = links.matrix.tocoo()
    entries.eliminate_zeros()
    both = from_pairs(entries.row, entries.col, entries.data, entries.shape[0], links.ids, directed=False)
    both.warnings, both.complete = links.warnings, links.complete
    return both


def _refuse_gradient(source: torch.Tensor) -> None:
    if source.requires_grad:
        raise SarscoreError(
            "This tensor requires a gradient, which Weights would lose. Build Weights from tensor.detach(), "
            "then call weights.with_values(values) to learn the links' weights."
        )


def _to_array(source: Any) -> np.ndarray:
    if isinstance(source, torch.Tensor):
        _refuse_gradient(source)
        source = (source.double() if source.is_floating_point() else source).cpu().numpy()
    try:
        array = np.asarray(source)
    except ValueError:
        array = np.empty(0)
    if array.ndim != 2:
        raise SarscoreError(
            f"Cannot make weights from this {type(source).__name__}. Give a square matrix, an edge_index, a "
            "table of edges, or a networkx or libpysal graph; for a file, use sarscore.read_weights(path)."
        )
    return array


def _check_square(shape: Sequence[int]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise SarscoreError(
            f"A weights matrix must be square, not of shape {tuple(shape)}. "
            "Give links as a DataFrame of edges or as an integer edge_index of shape (2, links)."
        )
    check_size(shape[0], 0, "The matrix")


def _sparse_to_scipy(source: torch.Tensor) -> sp.coo_array:
    _refuse_gradient(source)
    _check_square(source.shape)
    entries = source.cpu().to_sparse_coo().coalesce()
    return sp.coo_array(
        (entries.values().double().numpy(), tuple(entries.indices().numpy())), shape=source.shape
    )


def from_matrix(source: Any) -> Links:
    """Links from a NumPy or SciPy matrix. Repeated COO entries add up, as SciPy defines them to."""
    _check_square(source.shape)
    if source.dtype.kind not in "biuf":
        raise SarscoreError(f"A weights matrix must hold real numbers, not {source.dtype}.")
    check_size(0, source.nnz if sp.issparse(source) else int(np.count_nonzero(source)), "The matrix")
    matrix = sp.csr_array(source, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return Links(matrix)


def _from_edge_index(index: np.ndarray, n: int | None, directed: bool) -> Links:
    needed = int(index.max()) + 1 if index.size else 0
    n = needed if n is None else n
    if index.size and (index.min() < 0 or needed > n):
        raise SarscoreError(
            f"An edge_index holds positions from 0 to {n - 1:,}, but this runs from {index.min():,} to "
            f"{needed - 1:,}. For other ids, give a DataFrame of edges."
        )
    links = from_pairs(index[0], index[1], None, n, directed=directed)
    links.one_way_is_suspect = directed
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


def _from_networkx(graph: Any, directed: bool) -> Links:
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
