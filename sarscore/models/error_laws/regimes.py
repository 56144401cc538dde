"""Spatial parameters and variances that differ between regimes, which are groups of units."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.sparse import SparseMatrix
from sarscore.models.base import SpatialModel
from sarscore.models.core.bounds import Bounds, checked_bounds
from sarscore.models.core.linear_system import LinearSystem
from sarscore.models.core.system import LagMatrices, System
from sarscore.models.error_laws.strata import StrataSystem, Stratified
from sarscore.models.linear import LinearModel
from sarscore.weights.lag import Lags, operators_of
from sarscore.weights.operator import Operator
from sarscore.weights.preconditioner import Preconditioner
from sarscore.weights.traces import product_gram

_LOG_RATIO_REACH = 16.0


class RegimeLags(LinearModel):
    """A linear model in which each regime's rows of W are a matrix with a λ, or a ρ, of its own.

    The weights are the whole W, which tests use, and then one matrix for each parameter.
    """

    def __init__(
        self, title: str, n_features: int, of_y: dict[str, str], of_errors: dict[str, str], bounds: Bounds
    ) -> None:
        super().__init__(n_features, [0.0] * len(of_y), [0.0] * len(of_errors), None, 1.0, (-1.0, 1.0), None)
        self._meanings, self.title = of_y | of_errors, title  # type: ignore[misc]
        self.spatial_names = list(self._meanings)
        self.bounds = checked_bounds(bounds, self.spatial_names)

    def describe(self) -> dict[str, str]:
        return self._meanings

    def _lag_matrices(self, weights: Lags) -> LagMatrices:
        whole, *lags = operators_of(weights)
        return LagMatrices(lags[: self.n_lambdas], lags[self.n_lambdas :], whole)

    def _system(self, weights: Lags) -> System:
        return _DisjointRows(self, weights, self._lag_matrices(weights))


class _DisjointRows(LinearSystem):
    def admissible(self, thetas: np.ndarray) -> np.ndarray | None:
        """Return None: the matrices share no row, so their coefficients do not add up."""
        return None


class RegimeVariances(Stratified):
    """Var ε_i = σ² r_g in regime g, with r = 1 in the first. `codes` has each unit's regime."""

    codes: Tensor

    def __init__(self, linear: SpatialModel, codes: Tensor, labels: Sequence[str]) -> None:
        meanings = {
            f"variance_ratio|{label}": f"the errors' variance there over sigma2, which is that of {labels[0]}"
            for label in labels[1:]
        }
        super().__init__(linear, meanings, 1.0)
        self.register_buffer("codes", codes, persistent=False)
        self.n_regimes = len(labels)

    def _system(self, weights: Lags) -> StrataSystem:
        return _RowStrata(self, weights)


class _RowStrata(StrataSystem):
    uses_observed_information = False  # as in every other fit with regimes

    def __init__(self, model: RegimeVariances, weights: Lags) -> None:
        self._codes, copies = model.codes, operators_of(weights)[0].copies
        super().__init__(model, weights, (copies * model.codes.bincount(minlength=model.n_regimes)).tolist())
        self._rows = self._codes.repeat_interleave(copies)[:, None]
        self._grams: dict[tuple[object, ...], Tensor] = {}

    def project(self, stratum: int, block: Tensor) -> Tensor:
        return block * (self._rows == stratum)

    def stratum_grams(self, preconditioner: Preconditioner) -> Tensor:
        if preconditioner.key not in self._grams:
            self._grams[preconditioner.key] = self._grams_under(preconditioner)
        return self._grams[preconditioner.key]

    def _grams_under(self, preconditioner: Preconditioner) -> Tensor:
        grams, count = [], len(self.of_errors)
        kept = [w * (count + 2) + m for w in range(self.split + 1) for m in range(1, count + 2)]
        identity = sp.eye_array(len(self._codes), format="csr")
        for stratum in range(len(self.sizes)):
            matrices = [identity, *(lag.sparse.to_scipy() for lag in self.of_errors)]
            rows = [Operator(rows_of(matrix, self._codes == stratum)) for matrix in matrices]
            # The products begin with I and go on with `rows`; only the latter are wanted.
            grams.append(product_gram(self.of_y, rows, self.lags[0], preconditioner)[kept][:, kept])
        return torch.stack(grams)

    def search_bounds(self, linear: np.ndarray) -> np.ndarray:
        return np.vstack([linear, *[[-_LOG_RATIO_REACH, _LOG_RATIO_REACH]] * (len(self.sizes) - 1)])

    def from_search(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([points[:, : self.first], np.exp(points[:, self.first :])])


def rows_of(matrix: sp.csr_array, chosen: Tensor) -> SparseMatrix:
    """Return the matrix with zero in every row that the (n,) mask `chosen` leaves out."""
    counts = np.diff(matrix.indptr) * chosen.cpu().numpy()
    kept = np.repeat(chosen.cpu().numpy(), np.diff(matrix.indptr))
    starts = np.concatenate([[0], counts.cumsum()])
    return SparseMatrix.from_scipy(
        sp.csr_array((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)
    )
