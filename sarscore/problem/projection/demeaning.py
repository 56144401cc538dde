"""Q₀, a rough form of the projection whose entries are known, so that its traces need no probes."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.problem.projection.unknowns import Unknowns


class Demeaning:
    """Q₀ blanks the incomplete rows, and takes off the means of the factor with the most levels."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.complete = unknowns.complete
        self.factor = max(unknowns.factors.values(), key=lambda factor: len(factor.levels), default=None)
        self.dummies = sp.csr_array((1, len(self.complete)))  # one row for each level
        if self.factor is not None:
            self.dummies = self.factor.dummies() @ sp.diags_array(self.complete.astype(float))
        self.sizes = np.maximum(self.dummies.sum(axis=1), 1)

    def __call__(self, block: Tensor) -> Tensor:
        """Return Q₀ @ block."""
        values = block.cpu().numpy()
        means = self.dummies.T @ (self.dummies @ values / self.sizes[:, None])
        return torch.from_numpy(values * self.complete[:, None] - means).to(block)

    def diagonal_giving(self, diagonal: np.ndarray) -> np.ndarray:
        """Return the (n,) vector δ for which Q₀ diag(δ) Q₀ has the given diagonal."""
        if self.factor is None:
            return diagonal * self.complete
        codes = self.factor.codes
        sizes, totals = self.sizes[codes], (self.dummies @ diagonal)[codes]
        large = np.maximum(sizes, 3)
        solved = np.where(sizes > 2, (diagonal - totals / (large * (large - 1))) / (1 - 2 / large), totals)
        return solved * self.complete * (sizes > 1)
