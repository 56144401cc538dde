"""Case weights: the ordinary problem of Dy on DX with the matrix DWD⁻¹, for D = diag(√weight)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.linalg.rows import column_sums
from sarscore.linalg.sparse import SparseMatrix
from sarscore.models.base import SpatialModel
from sarscore.problem.problem import Problem
from sarscore.weights.lag import Lag, operator_of
from sarscore.weights.panel import with_section


@dataclass
class WeightedProblem(Problem):
    """y and X are already multiplied by `scale`, which has one value for each unit, if there is one."""

    scale: Tensor | None = field(default=None, kw_only=True)

    @property
    def log_jacobian(self) -> float:
        return 0.0 if self.scale is None else self.first_lag.copies * float(column_sums(self.scale.log()))

    def residuals(self, theta: Tensor, beta: Tensor) -> Tensor:
        return self.on_own_scale(self.errors(theta, beta))

    def outcome(self) -> Tensor:
        return self.on_own_scale(self.y)

    def on_own_scale(self, column: Tensor) -> Tensor:
        """An (n, 1) block, on the dataset's rows and in y's unit."""
        values = column[:, 0] if self.effects is None else self.effects.restore(column[:, 0])
        return values if self.scale is None else values / each_row(self.scale, len(values))


def unit_scale(dataset: Dataset, model_class: type[SpatialModel]) -> Tensor | None:
    """The root of each unit's case weight; None if there are none."""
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
    """A unit's value in each of its rows, which run unit by unit."""
    return scale if rows == len(scale) else scale.repeat_interleave(rows // len(scale))


def unweighted(errors: Tensor, dataset: Dataset, model_class: type[SpatialModel]) -> Tensor:
    """A block of a model's errors on a dataset's rows, back in y's unit."""
    scale = unit_scale(dataset, model_class)
    return errors if scale is None else errors / each_row(scale, len(errors))[:, None]


def similar(lags: Sequence[Lag], scale: Tensor | None) -> list[Lag]:
    """DWD⁻¹ for each W. It has W's eigenvalues, and so its bounds and its determinant."""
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
