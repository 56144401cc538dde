"""The projection off a sparse Z, with its orthogonal columns taken out directly.

The incomplete rows' unit vectors and the leading factors' columns are orthogonal, so Q₀ needs no solve. Only
the other columns C are left to conjugate gradients, on C'Q₀C. That matrix is applied from small products that
are formed once, so a step takes no pass over the rows.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.projector import Projector
from sarscore.linalg.sparse import Rectangular, sums_of_squares

_MOST_FILL = 8  # C'C is formed if it takes at most this many products for each entry of C


class ReducedProjector(Projector):
    """Q for the (m, n) `transpose` of Z, whose columns in the mask `orthogonal` are so to one another."""

    keeps_single_precision = True

    def __init__(self, transpose: sp.csr_array, orthogonal: np.ndarray, like: Tensor) -> None:
        first, rest = transpose[orthogonal], transpose[~orthogonal]
        first_scales = inverse_lengths(first)
        basis = sp.csr_array(sp.diags_array(first_scales) @ first)
        self._basis, self._rest = Rectangular(basis), Rectangular(rest)
        self._overlaps = Rectangular(basis @ self._rest.to_scipy(transposed=True))
        is_thin = has_thin_gram([rest])
        self._gram = Rectangular(rest @ self._rest.to_scipy(transposed=True)) if is_thin else None
        self._first_scales = like.new_tensor(first_scales)[:, None]
        self._order = torch.from_numpy(np.argsort(np.argsort(~orthogonal, kind="stable"))).to(like.device)
        super().__init__(self._spread, self._rest.product, like.new_tensor(inverse_lengths(rest))[:, None])

    def __call__(self, block: Tensor, accuracy: float = 1e-10) -> Tensor:
        return super().fit(block.contiguous(), accuracy)[1]

    def fit(self, block: Tensor, accuracy: float = 1e-10) -> tuple[Tensor, Tensor]:
        rest, residuals = super().fit(block.contiguous(), accuracy)
        first = (self._basis.product(block) - self._overlaps.product(rest)) * self._first_scales
        return torch.cat([first, rest])[self._order], residuals

    def _first_residual(self, block: Tensor) -> Tensor:
        """Return Q₀ @ block."""
        return self._basis.product(self._basis.product(block), True, -1.0, add=block)

    def _spread(self, coefficients: Tensor) -> Tensor:
        """Return Q₀C @ coefficients."""
        whole = self._rest.product(coefficients, True)
        return self._basis.product(self._overlaps.product(coefficients), True, -1.0, add=whole)

    def _normal(self, direction: Tensor) -> Tensor:
        if self._gram is None:
            whole = self._rest.product(self._rest.product(direction, True))
        else:
            whole = self._gram.product(direction)
        return self._overlaps.product(self._overlaps.product(direction), True, -1.0, add=whole)


def has_thin_gram(terms: Sequence[sp.csr_array]) -> bool:
    """Return whether CC' is cheap to form, where C is a combination of these matrices. A hub's is not."""
    counts = np.bincount(np.concatenate([term.indices for term in terms]), minlength=1)
    return bool(np.square(counts).sum() <= _MOST_FILL * counts.sum())


def inverse_lengths(transpose: sp.csr_array) -> np.ndarray:
    """Return one over the length of each row of a sparse matrix, or zero for a row of zeros."""
    squares = sums_of_squares(transpose)
    return np.divide(1, np.sqrt(squares), where=squares > 0, out=np.zeros(len(squares)))
