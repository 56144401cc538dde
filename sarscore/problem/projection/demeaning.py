"""Q₀, a rough form of the projection whose entries are known, so that its traces need no probes."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.sparse import Rectangular
from sarscore.problem.projection.unknowns import AbsorbedFactor, Unknowns
from sarscore.weights.operator import Operator


def leading_factors(unknowns: Unknowns) -> list[AbsorbedFactor]:
    """Return the set of effects with the most levels, followed by any trends on the same levels."""
    effects = unknowns.effects
    if not effects:
        return []
    name = max(effects, key=lambda name: len(effects[name].levels))
    return [effects[name], *(factor for factor in unknowns.factors.values() if name in factor.shares)]


class Demeaning:
    """Q₀ blanks the incomplete rows, and takes out the `leading_factors`, whose columns are orthogonal.

    `columns` holds them transposed, and `sizes` their squared lengths.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.complete, self.factors = unknowns.complete, leading_factors(unknowns)
        self.columns = sp.csr_array((1, len(self.complete)))
        if self.factors:
            columns = sp.vstack([factor.columns() for factor in self.factors], format="csr")
            self.columns = columns @ sp.diags_array(self.complete.astype(float))
        squares = self.columns.power(2).sum(axis=1)
        self.sizes = np.where(squares > 0, squares, 1)
        self._traces: dict[Operator, np.ndarray] = {}

    def __call__(self, block: Tensor) -> Tensor:
        """Return Q₀ @ block."""
        kept = block * torch.from_numpy(self.complete).to(block.device)[:, None]
        return self._basis.product(self._basis.product(block), True, -1.0, add=kept)

    @cached_property
    def _basis(self) -> Rectangular:
        return Rectangular(sp.csr_array(sp.diags_array(self.sizes**-0.5) @ self.columns))

    def basis(self) -> list[np.ndarray]:
        """Return, for each of `factors`, the (n,) entries of its columns once they have length 1."""
        lengths = np.sqrt(self.sizes).reshape(len(self.factors), -1)
        return [
            factor.values * self.complete / length[factor.codes]
            for factor, length in zip(self.factors, lengths, strict=True)
        ]

    def trace(self, diagonal: np.ndarray, left: sp.csr_array, right: sp.csr_array) -> float:
        """Return tr(Q₀AB), given diag(AB), `columns` @ A and `columns` @ B'."""
        return diagonal[self.complete].sum() - (1 / self.sizes) @ left.multiply(right).sum(axis=1)

    def traces(self, lag: Operator) -> np.ndarray:
        """Return tr(Q₀M'M) and tr(Q₀M) for a lag M."""
        if lag not in self._traces:
            lagged = self.columns @ lag.sparse.to_scipy(transposed=True)
            squares, own = (part.cpu().numpy() for part in (lag.column_squares(), lag.diagonal()))
            traces = [self.trace(squares, lagged, lagged), self.trace(own, self.columns, lagged)]
            self._traces[lag] = np.array(traces)
        return self._traces[lag]

    def diagonal_giving(self, diagonal: np.ndarray) -> np.ndarray:
        """Return the (n,) vector δ for which Q₀ diag(δ) Q₀ has the given diagonal."""
        if not self.factors:
            return diagonal * self.complete
        factor = self.factors[0]
        if len(self.factors) > 1 or (factor.values != 1).any():
            return self._iterated(diagonal * self.complete)
        sizes, totals = self.sizes[factor.codes], (self.columns @ diagonal)[factor.codes]
        large = np.maximum(sizes, 3)
        solved = np.where(sizes > 2, (diagonal - totals / (large * (large - 1))) / (1 - 2 / large), totals)
        return solved * self.complete * (sizes > 1)

    def _iterated(self, diagonal: np.ndarray) -> np.ndarray:
        """Return the least-squares solution of (Q₀∘Q₀)δ = `diagonal`, where the plain formula fails."""
        basis, factor = self.basis(), self.factors[0]
        own = self.complete - 2 * sum(entries**2 for entries in basis)
        pairs = [first * second for first in basis for second in basis]

        def product(vector: np.ndarray) -> np.ndarray:
            return own * vector + sum(pair * factor.sums(pair * vector)[factor.codes] for pair in pairs)

        squared = sp.linalg.LinearOperator((len(own),) * 2, product, product, dtype=float)
        return sp.linalg.lsmr(squared, diagonal, atol=1e-10, btol=1e-10, conlim=1e4, maxiter=200)[0]
