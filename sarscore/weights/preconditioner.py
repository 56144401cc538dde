"""The fixed weight that score matching gives to each unit's term, which keeps hubs from ruling the loss."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.blocks import scaled_rows
from sarscore.weights.operator import Operator
from sarscore.weights.panel import remove_constant, restore_constant


class Preconditioner:
    """P = diag(p), for the roots √p of one cross-section's units, in each of the copies that `lag` has.

    With no roots P = I, which gives the paper's loss. `key` stands for P in a cache.
    """

    def __init__(
        self, roots: np.ndarray | None = None, lag: Operator | None = None, key: tuple[object, ...] = ()
    ) -> None:
        self.roots, self.is_identity, self.key = roots, roots is None, key
        self._copies, self.is_diagonal = (1, True) if lag is None else (lag.copies, not lag.centred)
        self._casts: dict[tuple[int, torch.dtype, torch.device], Tensor] = {}

    def times(self, block: Tensor) -> Tensor:
        """Return P @ block, for an (n, k) block."""
        return block if self.is_identity else self._from_rows(self._scaled(self.to_rows(block), 2))

    def root(self, block: Tensor) -> Tensor:
        """Return C @ block, where C'C = P. Unless P `is_diagonal`, that has one more row for each period."""
        return block if self.is_identity else self._scaled(self.to_rows(block), 1)

    def root_of_rows(self, block: Tensor, rows: Tensor) -> Tensor:
        """Return those rows of C @ v, given the same rows of v, where P `is_diagonal`."""
        if self.roots is None:
            return block
        return block * block.new_tensor(self.roots[rows.cpu().numpy() // self._copies])[:, None]

    def _scaled(self, block: Tensor, power: int) -> Tensor:
        assert self.roots is not None
        key = power, block.dtype, block.device
        if key not in self._casts:
            factors = self.roots if power == 1 else np.square(self.roots)
            factors = factors.repeat(self._copies) if self._copies > 1 else factors
            self._casts[key] = torch.from_numpy(factors).to(block.device, block.dtype)[:, None]
        return scaled_rows(block, self._casts[key])

    def to_rows(self, block: Tensor) -> Tensor:
        """Return the block with a row for every unit: removing period effects leaves coordinates instead."""
        if self.is_diagonal:
            return block
        return restore_constant(block.unflatten(0, (-1, self._copies)), 0).flatten(0, 1)

    def _from_rows(self, block: Tensor) -> Tensor:
        if self.is_diagonal:
            return block
        return remove_constant(block.unflatten(0, (-1, self._copies)), 0).flatten(0, 1)


NO_PRECONDITIONER = Preconditioner()
"""P = I."""


def preconditioner_of(lags: Sequence[Operator]) -> Preconditioner:
    """Return P with p_i = 1/(1 + c_i), where c_i is the sum of the squares of column i in all the lags.

    A matrix whose spectral radius is above 1 is first divided by it, so that P does not depend on the unit of
    the weights. No gradient passes through P.
    """
    if not lags:
        return NO_PRECONDITIONER
    key = ("preconditioner", *(lag.sparse.frozen().token for lag in lags))
    if key not in lags[0].grams:  # a mini-batch must not pay for a pass over the units
        sizes = sum(lag.sparse.squared_sums(True).numpy() / max(lag.spectral_radius, 1) ** 2 for lag in lags)
        lags[0].remember(key, 1 / np.sqrt(1 + sizes))
    return Preconditioner(lags[0].grams[key], lags[0], key)
