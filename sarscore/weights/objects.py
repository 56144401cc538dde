"""Links from the objects of other libraries, none of which is imported to find out what it is."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from sarscore.errors import SarscoreError
from sarscore.io.links.edges import ColumnChoice, from_edge_frame
from sarscore.io.links.graphs import (
    apply_direction,
    check_square,
    from_edge_index,
    from_libpysal,
    from_matrix,
    from_neighbours,
    from_networkx,
    from_square_frame,
    is_square_frame,
    with_id_column_as_index,
)
from sarscore.io.links.links import Links
from sarscore.io.links.listed import LinkOptions
from sarscore.io.tables.read import as_frame


def to_links(source: Any, options: LinkOptions, columns: ColumnChoice, n: int | None) -> Links:
    """Return the links of a matrix, a graph or a table of edges. `n` counts an edge_index's units."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if isinstance(source, Links):
        return source
    if libraries & {"polars", "pyarrow"}:
        source = as_frame(source)
    if isinstance(source, pd.DataFrame):
        source = source if columns is not None else with_id_column_as_index(source)
        if columns is not None or not is_square_frame(source):
            return from_edge_frame(source, options, columns)
        links = from_square_frame(source)
    elif columns is not None:
        raise SarscoreError(f"columns= applies to a table of edges, not to {type(source).__name__}.")
    elif is_pyg_data(source):
        return _from_pyg(source, options, n)
    elif "networkx" in libraries:
        return from_networkx(source, options)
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
            return from_edge_index(array, n, options)
        if array.shape[0] != array.shape[1] == 2:
            return from_edge_frame(pd.DataFrame(array), options, None)
        links = from_matrix(array)
    return apply_direction(links, options)


def is_pyg_data(source: object) -> bool:
    """Return whether an object is one of PyTorch Geometric's data classes, without importing it."""
    return any(kind.__module__.startswith("torch_geometric.data.") for kind in type(source).__mro__)


def _from_pyg(data: Any, options: LinkOptions, n: int | None) -> Links:
    """Return links from each edge's source to its target, before `flow` is applied."""
    if not hasattr(type(data), "edge_index"):
        raise SarscoreError(
            f"Weights takes one graph with one kind of node, not this {type(data).__name__}. Give "
            "dataset[0] for a data set, and data.to_homogeneous() for a HeteroData."
        )
    if data.edge_index is None:
        if not isinstance(getattr(data, "adj_t", None), torch.Tensor):
            raise SarscoreError("This Data has no edge_index, and no adj_t that is a torch tensor.")
        return to_links(data.adj_t.t(), options, None, n)
    values = None if data.edge_weight is None else _to_array(data.edge_weight.reshape(1, -1))[0]
    index = _to_array(data.edge_index)
    if values is not None and len(values) != index.shape[1]:
        raise SarscoreError(f"edge_weight has {len(values):,} entries for {index.shape[1]:,} edges.")
    links = from_edge_index(index, data.num_nodes if n is None else n, options, values)
    if values is None and data.edge_attr is not None and data.edge_attr.numel() == index.shape[1]:
        links.warnings.append(
            "Every link has weight 1: edge_attr was not used. If it holds the weights, set "
            "data.edge_weight = data.edge_attr."
        )
    return links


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


def _sparse_to_scipy(source: torch.Tensor) -> sp.coo_array:
    _refuse_gradient(source)
    check_square(source.shape)
    entries = source.cpu().to_sparse_coo().coalesce()
    return sp.coo_array(
        (entries.values().double().numpy(), tuple(entries.indices().numpy())), shape=source.shape
    )
