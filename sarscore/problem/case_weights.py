"""Case weights: the ordinary problem of Dy on DX with the matrix DWD⁻¹, for D = diag(√weight)."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.linalg.sparse import SparseMatrix
from sarscore.models.base import SpatialModel
from sarscore.weights.lag import Lag, operator_of
from sarscore.weights.panel import with_section


def row_scale(dataset: Dataset, model_class: type[SpatialModel]) -> Tensor | None:
    """Return the root of each row's case weight, (rows,), or None if there are no case weights."""
    weights = dataset.weights[0]
    if "case_weights" in dataset.extras:
        return dataset.extras["case_weights"].values[:, 0].sqrt()
    if getattr(model_class, "needs_symmetry", False) and weights.normalize == "row":
        # Each row of 0/1 links was divided by its count, so that count as a case weight undoes it.
        counts = np.diff(operator_of(weights).sparse.to_scipy().indptr)
        return each_row(torch.from_numpy(np.maximum(counts, 1)).to(dataset.y).sqrt(), len(dataset.y))
    return None


def each_row(values: Tensor, rows: int) -> Tensor:
    """Return each unit's value once for each of its rows, which run unit by unit."""
    return values if rows == len(values) else values.repeat_interleave(rows // len(values))


def for_matrix(values: Tensor, lag: Lag) -> Tensor:
    """Return one of the rows' values for each row of a lag's matrix: the first period's, if it serves all."""
    return values[:: len(values) // operator_of(lag).sparse.n]


def changes_over_time(values: Tensor, dataset: Dataset) -> bool:
    """Return whether the rows' values differ between the periods of some unit that one matrix serves."""
    table = values.reshape(dataset.weights[0].n, -1)
    return bool((table != table[:, :1]).any())


def unweighted(errors: Tensor, dataset: Dataset, model_class: type[SpatialModel]) -> Tensor:
    """Return a (rows, k) block of a weighted model's errors in y's own unit."""
    scale = row_scale(dataset, model_class)
    return errors if scale is None else errors / scale[:, None]


def scaled_weights(lags: Sequence[Lag], scale: Tensor | None) -> list[Lag]:
    """Return DWD⁻¹ for each W, given each row's scale. It has W's eigenvalues, bounds and determinant."""
    if scale is None:
        return list(lags)
    values, changed = for_matrix(scale, lags[0]).cpu().numpy(), {}
    for lag in {id(lag): lag for lag in lags}.values():
        matrix = operator_of(lag).sparse.to_scipy()
        entries = matrix.data * np.repeat(values, np.diff(matrix.indptr)) / values[matrix.indices]
        scaled = sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        changed[id(lag)] = with_section(lag, SparseMatrix.from_scipy(scaled))
    return [changed[id(lag)] for lag in lags]
