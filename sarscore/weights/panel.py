"""The lag of a panel whose periods share one matrix. Rows run unit by unit."""

import math

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.io.links.links import check_size
from sarscore.linalg.sparse import SparseMatrix
from sarscore.weights.lag import Lag, operator_of
from sarscore.weights.operator import Operator


def _reflect(values: Tensor, dim: int) -> Tensor:
    """The Householder reflection, along one axis, that swaps the constant direction with the first."""
    size = values.shape[dim]
    normal = values.new_full((size,), 1 / math.sqrt(size))
    normal[0] += 1
    normal = normal.view([size if axis == dim else 1 for axis in range(values.dim())])
    return values - normal * ((normal * values).sum(dim, keepdim=True) / (1 + 1 / math.sqrt(size)))


def remove_constant(values: Tensor, dim: int) -> Tensor:
    """Return orthonormal coordinates, one fewer along `dim`, of what is orthogonal to the constant."""
    return _reflect(values, dim).narrow(dim, 1, values.shape[dim] - 1)


def restore_constant(values: Tensor, dim: int) -> Tensor:
    """Return the values, of mean zero along `dim`, that have these `remove_constant` coordinates."""
    return _reflect(torch.cat([torch.zeros_like(values.narrow(dim, 0, 1)), values], dim), dim)


class PanelOperator(Operator):
    """One cross-section's lag, applied to each of `copies`, after `remove_constant` if `centred`."""

    def __init__(self, section: Operator, copies: int, centred: bool) -> None:
        super().__init__(section.sparse, section.spectral_radius)
        self.copies, self.centred = copies, centred

    @property
    def n(self) -> int:
        return (self.sparse.n - self.centred) * self.copies

    def diagonal(self) -> Tensor:
        return super().diagonal()[int(self.centred) :].repeat_interleave(self.copies)

    def column_squares(self) -> Tensor:
        return super().column_squares()[int(self.centred) :].repeat_interleave(self.copies)

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        wide = block.reshape(len(block) // self.copies, self.copies * block.shape[1])
        if self.centred:
            image = remove_constant(self.sparse.product(restore_constant(wide, 0), transposed, scale), 0)
        else:
            image = self.sparse.product(wide, transposed, scale)
        image = image.reshape(block.shape)
        image = image if add is None else add + image
        return image if out is None else out.copy_(image)


class _OverRows(Operator):
    """W ⊗ I as a matrix of its own, whose products and diagonals still come from the one cross-section."""

    def __init__(self, section: Operator, periods: int) -> None:
        sides = (over_periods(section.sparse.to_scipy(transposed), periods) for transposed in (False, True))
        super().__init__(SparseMatrix(*sides), section.spectral_radius)
        self.section, self._each = section, PanelOperator(section, periods, centred=False)

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        return self._each.product(block, transposed, scale, add, out)

    @property
    def lowest_eigenvalue(self) -> float:
        return self.section.lowest_eigenvalue

    def diagonal(self) -> Tensor:
        return self._each.diagonal()

    def diagonal_of_product(self, other: Operator | None = None) -> Tensor:
        other = other or self
        if not isinstance(other, _OverRows):
            return super().diagonal_of_product(other)
        return self.section.diagonal_of_product(other.section).repeat_interleave(self._each.copies)


def panel_lag(section: Lag, copies: int, centred: bool = False) -> Lag:
    """Return the lag that applies one cross-section's to each of `copies` cross-sections."""
    return Lag(PanelOperator(operator_of(section), copies, centred))


def lag_over_rows(section: Lag, periods: int) -> Lag:
    """Return the same lag as one matrix over all rows, W ⊗ I, for rows that are not treated alike."""
    return Lag(_OverRows(operator_of(section), periods))


def over_periods(matrix: sp.csr_array, periods: int) -> sp.csr_array:
    """Return W ⊗ I, for an identity of size `periods`."""
    n = matrix.shape[0] * periods
    check_size(n, matrix.nnz * periods, "The panel, over all its periods,")
    repeated = matrix[np.arange(matrix.shape[0], dtype=np.int32).repeat(periods)]
    indices = repeated.indices.astype(np.int32, copy=False)  # `check_size` has seen that they fit
    indices *= periods
    indices += np.tile(np.arange(periods, dtype=np.int32), matrix.shape[0]).repeat(np.diff(repeated.indptr))
    return sp.csr_array((repeated.data, indices, repeated.indptr), (n, n))


def with_section(lag: Lag, matrix: SparseMatrix) -> Lag:
    """Return the lag with another matrix in each cross-section. Its spectral radius must be no larger."""
    given = operator_of(lag)
    section = Lag(Operator(matrix, given.spectral_radius))
    return panel_lag(section, given.copies, given.centred) if isinstance(given, PanelOperator) else section
