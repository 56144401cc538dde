"""Case weights: the ordinary problem of Dy on DX with the matrix DWD⁻¹, for D = diag(√weight)."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.linalg.sparse import SparseMatrix
from sarscore.models.base import SpatialModel
from sarscore.weights.lag import Lag, operator_of
from sarscore.weights.panel import with_section


def unit_scale(dataset: Dataset, model_class: type[SpatialModel]) -> Tensor | None:
    """Return the root of each unit's case weight, (units,), or None if there are no case weights."""
    weights = dataset.weights[0]
    if "case_weights" in dataset.extras:
        table = dataset.extras["case_weights"].values.reshape(weights.n, -1)
        if (table != table[:, :1]).any():
            raise SarscoreError(
                "In a panel each unit needs one case weight for all its periods. Use its mean over time, or "
                "its value in the first period."
            )
        return table[:, 0].sqrt()
    if getattr(model_class, "needs_symmetry", False) and weights.normalize == "row":
        # Each row of 0/1 links was divided by its count, so that count as a case weight undoes it.
        counts = np.diff(operator_of(weights).sparse.to_scipy().indptr)
        return torch.from_numpy(np.maximum(counts, 1)).to(dataset.y).sqrt()
    return None


def each_row(scale: Tensor, rows: int) -> Tensor:
    """Return each unit's value once for each of its rows, which run unit by unit."""
    return scale if rows == len(scale) else scale.repeat_interleave(rows // len(scale))


def unweighted(errors: Tensor, dataset: Dataset, model_class: type[SpatialModel]) -> Tensor:
    """Return a (rows, k) block of a weighted model's errors in y's own unit."""
    scale = unit_scale(dataset, model_class)
    return errors if scale is None else errors / each_row(scale, len(errors))[:, None]


def scaled_weights(lags: Sequence[Lag], scale: Tensor | None) -> list[Lag]:
    """Return DWD⁻¹ for each W. It has W's eigenvalues, and so its bounds and its determinant."""
    if scale is None:
        return list(lags)
    if operator_of(lags[0]).centred:
        raise SarscoreError(
            "Period effects cannot be removed when the errors' variances depend on the number of neighbours. "
            'Use effects="unit" or "none", with dummies such as C(year).'
        )
    values, changed = scale.cpu().numpy(), {}
    for lag in {id(lag): lag for lag in lags}.values():
        matrix = operator_of(lag).sparse.to_scipy()
        entries = matrix.data * np.repeat(values, np.diff(matrix.indptr)) / values[matrix.indices]
        scaled = sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        changed[id(lag)] = with_section(lag, SparseMatrix.from_scipy(scaled))
    return [changed[id(lag)] for lag in lags]
