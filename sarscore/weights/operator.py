"""The lag as the numerics use it. With `linalg.rows`, it is all that reads across units."""

from functools import cached_property

import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.sparse import SparseMatrix
from sarscore.linalg.spectrum import spectral_radius


class Operator:
    """v ↦ Wv on (n, k) blocks, unchecked, and the few numbers that summarise W.

    A panel's operator acts on several stacked cross-sections. Traces and determinants are then
    `copies` times those of `sparse`, less the constant direction when it is `centred`.
    """

    copies = 1
    centred = False

    def __init__(self, sparse: SparseMatrix, radius: float | None = None) -> None:
        self.sparse, self._radius = sparse, radius
        self.grams: dict[tuple[tuple[SparseMatrix, ...], int], Tensor] = {}  # kept by `product_gram`

    @property
    def n(self) -> int:
        """The number of rows of a block."""
        return self.sparse.n

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        """add + scale · W @ block."""
        return self.sparse.product(block, transposed, scale, add, out)

    @property
    def spectral_radius(self) -> float:
        if self._radius is None:
            matrix = self.sparse.to_scipy()
            # A graph with no cycle has radius 0 and admits any λ, but a search needs finite bounds.
            self._radius = spectral_radius(matrix) or float(abs(matrix).sum(axis=1).max()) or 1.0
        return self._radius

    @cached_property
    def section_moments(self) -> tuple[float, float]:
        """tr W and ‖W‖²_F of one cross-section: all that score matching needs of one matrix."""
        matrix: sp.csr_array = self.sparse.to_scipy()
        values = self.sparse.matrix.values()
        return float(matrix.diagonal().sum()), float(values @ values)

    def mutual_weights(self) -> Tensor:
        """diag(W²) of one cross-section."""
        matrix, transpose = self.sparse.to_scipy(), self.sparse.to_scipy(transposed=True)
        return torch.from_numpy(matrix.multiply(transpose).sum(axis=1))

    def diagonal(self) -> Tensor:
        rows, columns = self.sparse.coordinates
        return self._column_sums(self.sparse.values * (rows == columns).to(self.sparse.values.device))

    def column_squares(self) -> Tensor:
        """diag(W'W)."""
        return self._column_sums(self.sparse.values.square())

    def _column_sums(self, values: Tensor) -> Tensor:
        columns = self.sparse.matrix.col_indices().to(values.device)
        return values.new_zeros(self.sparse.n).index_add(0, columns, values)
