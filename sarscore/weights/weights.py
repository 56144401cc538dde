"""The public weights object."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.errors import SarscoreError, check_choice
from sarscore.linalg.sparse import SparseMatrix
from sarscore.linalg.spectrum import spectral_radius
from sarscore.weights.lag import Lag


class Weights(Lag):
    """A sparse spatial weights matrix W, with its transpose, its units' ids and its normalisation."""

    def __init__(self, source: Any, ids: Any = None, normalize: str = "row") -> None:
        check_choice("normalize", normalize, ("row", "spectral", "none"))
        matrix = sp.csr_array(source, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        if normalize == "row":
            matrix.data /= np.repeat(abs(matrix).sum(axis=1), np.diff(matrix.indptr))
        elif normalize == "spectral":
            matrix.data /= spectral_radius(matrix)
        super().__init__(SparseMatrix.from_scipy(matrix), None if normalize == "none" else 1.0)
        self.ids = None if ids is None else pd.Index(ids)
        self.normalize = normalize
        self.n_isolates = int((np.diff(matrix.indptr) == 0).sum())
        self._warnings: tuple[str, ...] = ()
        _ = self._section_moments  # part of building W, so that a fit passes over the data alone

    @property
    def nnz(self) -> int:
        """The number of links."""
        return len(self._sparse.values)

    @property
    def matrix(self) -> Tensor:
        """W as a torch CSR tensor."""
        return self._sparse.matrix

    @property
    def transpose(self) -> Tensor:
        """W' as a torch CSR tensor."""
        return self._sparse.transpose

    @property
    def edge_index(self) -> Tensor:
        """A (2, nnz) tensor: the position of each link's unit, and of its neighbour."""
        return self._sparse.coordinates.clone()

    def to_scipy(self) -> sp.csr_array:
        """A copy of the normalised matrix."""
        return self._sparse.to_scipy().copy()

    def with_values(self, values: Tensor) -> "Weights":
        """The same links with new weights, in the order of `edge_index`, normalised as before.

        Gradients of a model's loss reach `values`, so edge weights can be learnt.
        """
        if values.shape != (self.nnz,):
            raise SarscoreError(f"values needs one entry a link, {self.nnz:,}, not {tuple(values.shape)}.")
        if self.normalize == "spectral":
            raise SarscoreError('Spectral normalisation has no gradient here; use normalize="row" or "none".')
        if self.normalize == "row":
            rows = self._sparse.coordinates[0].to(values.device)
            sums = values.new_zeros(self.n).index_add(0, rows, values.abs())
            values = values / torch.where(sums > 0, sums, 1.0)[rows]
        changed = object.__new__(Weights)
        changed.ids, changed.normalize = self.ids, self.normalize
        changed.n_isolates, changed._warnings = self.n_isolates, self._warnings
        Lag.__init__(changed, self._sparse.with_values(values), 1.0 if self.normalize == "row" else None)
        return changed
