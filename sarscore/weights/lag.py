"""A weights matrix as the models see it: something that lags a vector."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linalg.sparse import SparseMatrix
from sarscore.linalg.spectrum import spectral_radius


class Lag:
    """The spatial lag v ↦ Wv of a sparse matrix.

    A panel's lag acts on several stacked cross-sections. Traces and determinants are then `copies`
    times those of one cross-section, less the constant direction when the lag is `centred`.
    """

    _copies = 1
    _centred = False

    def __init__(self, sparse: SparseMatrix, radius: float | None = None) -> None:
        self._sparse, self._radius = sparse, radius
        self._grams: dict[tuple[tuple[SparseMatrix, ...], int], Tensor] = {}

    @property
    def n(self) -> int:
        """The number of units."""
        return self._sparse.n

    @property
    def spectral_radius(self) -> float:
        """The r for which λ ranges over (−1/r, 1/r); taken as 1 when rows are normalised."""
        if self._radius is None:
            matrix = self._sparse.to_scipy()
            # A graph with no cycle has radius 0 and admits any λ, but a search needs finite bounds.
            self._radius = spectral_radius(matrix) or float(abs(matrix).sum(axis=1).max()) or 1.0
        return self._radius

    @property
    def T(self) -> "TransposedLag":
        """The transpose, for `weights.T @ v`."""
        return TransposedLag(self)

    def diagonal(self) -> Tensor:
        """Each unit's weight on itself."""
        rows, columns = self._sparse.coordinates
        return self._column_sums(self._sparse.values * (rows == columns).to(self._sparse.values.device))

    def column_squares(self) -> Tensor:
        """The sum of squares of each column, diag(W'W)."""
        return self._column_sums(self._sparse.values.square())

    def _column_sums(self, values: Tensor) -> Tensor:
        columns = self._sparse.matrix.col_indices().to(values.device)
        return values.new_zeros(self._sparse.n).index_add(0, columns, values)

    def __matmul__(self, other: Tensor) -> Tensor:
        return self._lag(other, transposed=False)

    def _lag(self, other: Tensor | np.ndarray, transposed: bool) -> Tensor:
        if not isinstance(other, Tensor):
            other = torch.from_numpy(np.array(other, dtype=np.float64))
        if other.dim() not in (1, 2) or len(other) != self.n:
            raise SarscoreError(
                f"The weights have {self.n:,} units, so they multiply a vector or matrix with that many "
                f"rows, not one of shape {tuple(other.shape)}."
            )
        other = other if other.is_floating_point() else other.double()
        if other.dim() == 1:
            return self._product(other[:, None], transposed)[:, 0]
        return self._product(other, transposed)

    def _product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        """add + scale · W @ block, unchecked."""
        return self._sparse.product(block, transposed, scale, add, out)

    @cached_property
    def _section_moments(self) -> tuple[float, float]:
        """tr W and ‖W‖²_F of one cross-section: all that score matching needs of one matrix."""
        matrix: sp.csr_array = self._sparse.to_scipy()
        values = self._sparse.matrix.values()
        return float(matrix.diagonal().sum()), float(values @ values)


class TransposedLag:
    """W', for products only."""

    def __init__(self, lag: Lag) -> None:
        self.T = lag

    def __matmul__(self, other: Tensor) -> Tensor:
        return self.T._lag(other, transposed=True)
