"""The lag as the numerics use it. With `linalg.rows`, it is all that reads across units."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.sparse import SparseMatrix, row_sums

_KEPT_GRAMS = 16


class Operator:
    """The lag v ↦ Wv on (n, k) blocks, without checks, and the few numbers that summarise W.

    A panel's operator acts on `copies` cross-sections. It is `centred` if period effects have been removed,
    which takes the constant vector out of each. Traces and log-determinants are then `copies` times those of
    `sparse`, less the constant vector's part if it is `centred`.
    """

    copies = 1
    centred = False

    def __init__(self, sparse: SparseMatrix, radius: float | None = None) -> None:
        self.sparse, self._radius = sparse, radius
        self.grams: dict[tuple[object, ...], np.ndarray] = {}  # cached traces and diagonals of products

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
        """Return add + scale · W @ block, with W' if `transposed`, in any `out`, which may be `add`."""
        return self.sparse.product(block, transposed, scale, add, out)

    def squared_product(self, block: Tensor, transposed: bool = False) -> Tensor:
        """Return (W∘W) @ block, or (W∘W)' @ block, where W∘W holds the square of each entry."""
        wide = block.reshape(len(block) // self.copies, self.copies * block.shape[1])
        if not self.centred:
            return self.sparse.squared_entries.product(wide, transposed).reshape(block.shape)

        def inner(matrix: SparseMatrix, part: Tensor, flipped: bool = transposed) -> Tensor:
            return matrix.product(torch.cat([torch.zeros_like(part[:1]), part]), flipped)[1:]

        def added(flipped: bool) -> Tensor:
            whole = self.product(ones.repeat_interleave(self.copies, 0), flipped)[:: self.copies]
            return (whole - inner(self.sparse, ones, flipped)) / len(ones)

        # Centring drops the first unit, and adds p_i + q_j to each entry that is left.
        ones = torch.ones(len(wide), 1, dtype=wide.dtype, device=wide.device)
        p, q = added(transposed), added(not transposed)
        q = q - q.mean()
        image = (
            inner(self.sparse.squared_entries, wide)
            + 2 * (p * inner(self.sparse, wide) + inner(self.sparse, q * wide))
            + p.square() * wide.sum(0)
            + 2 * p * (q * wide).sum(0)
            + (q.square() * wide).sum(0)
        )
        return image.reshape(block.shape)

    @property
    def spectral_radius(self) -> float:
        """The r for which λ ranges over (−1/r, 1/r): 1 if W is normalised, and else its spectral radius."""
        if self._radius is not None:
            return self._radius
        matrix = self.sparse.frozen()
        # A graph with no cycle has radius 0 and admits any λ, but a search needs finite bounds.
        return matrix.radius or float(abs(matrix.to_scipy()).sum(axis=1).max()) or 1.0

    @property
    def lowest_eigenvalue(self) -> float:
        """W's most negative real eigenvalue ω, or 0 if it has none. I − λW is regular for 1/ω < λ ≤ 0.

        It is found on first use, and errs towards −r, which it is where the search fails.
        """
        found = self.sparse.frozen().lowest_eigenvalue
        return -self.spectral_radius if found is None else max(found, -self.spectral_radius)

    @property
    def trace_and_squares(self) -> tuple[float, float]:
        """tr W and ‖W‖²_F = tr(W'W) of one cross-section: the only traces that score matching needs."""
        return self.sparse.frozen().moments

    def diagonal_of_product(self, other: "Operator | None" = None) -> Tensor:
        """Return diag(W²) of one cross-section, or diag(WM) for another lag M, with one entry per unit."""
        own, others = self.sparse.frozen(), (other or self).sparse.frozen()
        key = ("mutual", own.token, others.token)
        if key not in self.grams:
            self.remember(key, _diagonal_of_product(own.to_scipy(), others.to_scipy(transposed=True)))
        return torch.from_numpy(self.grams[key]).clone()

    def remember(self, key: tuple[object, ...], value: np.ndarray) -> None:
        """Store a value in the cache `grams`, which is emptied first if it is full."""
        if len(self.grams) >= _KEPT_GRAMS:
            self.grams.clear()
        self.grams[key] = value

    def diagonal(self) -> Tensor:
        """Return diag(W), with shape (n,)."""
        (rows, columns), values = self.sparse.coordinates, self.sparse.values
        return self._column_sums(values * (rows == columns).to(values.device))

    def column_squares(self) -> Tensor:
        """Return diag(W'W), with shape (n,)."""
        if self.sparse.is_learnt:
            return self._column_sums(self.sparse.values.square())
        return self.sparse.squared_sums(transposed=True)

    def _column_sums(self, values: Tensor) -> Tensor:
        columns = self.sparse.coordinates[1].to(values.device)
        return values.new_zeros(self.sparse.n).index_add(0, columns, values)


def _diagonal_of_product(left: sp.csr_array, transposed_right: sp.csr_array) -> np.ndarray:
    """Return diag(LR), the row sums of L∘R', from L and R'."""
    if np.array_equal(left.indptr, transposed_right.indptr) and np.array_equal(
        left.indices, transposed_right.indices
    ):
        return row_sums(left, left.data * transposed_right.data)
    return left.multiply(transposed_right) @ np.ones(left.shape[1])
