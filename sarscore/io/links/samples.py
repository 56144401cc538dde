"""A fixed sample of a matrix's links, for judging what it holds at a cost that does not grow with it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

_SIZE = 4000


@dataclass(frozen=True)
class LinkSample:
    """Some of the links of `matrix` between different units: the row, column and value of each."""

    matrix: sp.csr_array
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sp.csr_array, first: int = 0) -> "LinkSample":
        """Return up to 4,000 of the links, the same on every call, less self-links and zeros.

        `first` is the unit of the matrix's first row. The methods below need the whole of W, where it is 0.
        """
        few = matrix.nnz <= _SIZE
        at = np.arange(matrix.nnz) if few else np.random.default_rng(0).integers(matrix.nnz, size=_SIZE)
        rows = np.searchsorted(matrix.indptr, at.astype(matrix.indptr.dtype), side="right") - 1 + first
        real = (rows != matrix.indices[at]) & (matrix.data[at] != 0)
        return cls(matrix, rows[real], matrix.indices[at[real]], matrix.data[at[real]])

    def reversed_values(self) -> np.ndarray:
        """Return w_ji for each sampled link w_ij; it is 0 where there is no reverse link."""
        return self._entries(self.columns, self.rows)

    def triples(self) -> np.ndarray:
        """Return a (3, m) array of w_ij, w_ik and w_jk, for random pairs of neighbours j and k of a unit i.

        The third is w_kj where w_jk is 0, and so is 0 only if j and k are not linked.
        """
        repeats = max(_SIZE // max(len(self.rows), 1), 1)
        rows, first, values = (np.tile(part, repeats) for part in (self.rows, self.columns, self.values))
        other = np.random.default_rng(0).integers(self.matrix.indptr[rows], self.matrix.indptr[rows + 1])
        second = self.matrix.indices[other]
        units = np.sort([rows, first, second], axis=0)
        distinct = np.unique(units, axis=1, return_index=True)[1]
        kept = distinct[(np.diff(units[:, distinct], axis=0) != 0).all(axis=0)]
        first, second = first[kept], second[kept]
        across = self._entries(first, second)
        across = np.where(across != 0, across, self._entries(second, first))
        return np.array([values[kept], self.matrix.data[other[kept]], across])

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return matrix[rows, columns] by bisection. SciPy would scan all of a hub's row for each entry."""
        indices, last = self.matrix.indices, self.matrix.nnz - 1
        low, end = self.matrix.indptr[rows].astype(np.int64), self.matrix.indptr[rows + 1]
        high = end.astype(np.int64)
        for _ in range(int((high - low).max(initial=0)).bit_length()):
            middle = (low + high) // 2
            before = (low < high) & (indices[np.minimum(middle, last)] < columns)
            low, high = np.where(before, middle + 1, low), np.where(before, high, middle)
        at = np.minimum(low, last)
        return np.where((low < end) & (indices[at] == columns), self.matrix.data[at], 0)
