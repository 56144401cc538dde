"""Sums over seeded ±1 probes, and a jackknife for their Monte Carlo error."""

import math
from abc import ABC, abstractmethod
from functools import cache

import numpy as np
import torch
from torch import Tensor

from sarscore.io.progress import advance
from sarscore.linalg.blocks import identity_blocks, random_signs
from sarscore.linalg.rows import row_count

_BLOCK_ELEMENTS = 1 << 21
_GROUPS = 16


class ProbeSums(ABC):
    """A subclass meets each block of probes in `_gather`, and hands its inner products to `_keep`.

    `like` has a row for each of the errors, and is on their device.
    """

    widest_block = 64

    def __init__(self, like: Tensor, dtype: torch.dtype, seed: int) -> None:
        self._rows, self._device, self._dtype = len(like), like.device, dtype
        self._generator = np.random.default_rng([seed, 1])
        self._restart(exact=False)

    def _restart(self, exact: bool) -> None:
        self.probes, self.exact = 0, exact
        self._products: list[Tensor] = []  # one entry for each probe
        self._by_rows: Tensor | None = None  # the mean of a first pair of probes, for each group of rows

    @abstractmethod
    def _gather(self, block: Tensor, groups: int) -> None:
        """Add a block of probes, whose inner products are wanted within so many groups of rows."""

    def _keep(self, products: Tensor) -> None:
        """`products` is indexed by probe, then by group of rows, then as the subclass likes."""
        self._products.append(products.sum(1))
        self._by_rows = products.mean(0) if products.shape[1] > 1 else None

    def use_all_units(self) -> None:
        """Probe with every column of the identity instead, which leaves no error."""
        self._restart(exact=True)
        for block in identity_blocks(self._rows, torch.empty(0, dtype=torch.float64, device=self._device)):
            advance("probes", block.shape[1])
            self._gather(block, 1)

    def add_probes(self, count: int) -> None:
        width = self._block_width()
        for start in range(0, count, width):
            advance("probes", min(width, count - start))
            self._add_random(min(width, count - start))
        self.probes += count

    def _block_width(self) -> int:
        affordable = _BLOCK_ELEMENTS // row_count(self._rows)
        return max(4, min(self.widest_block, affordable))  # four cost about as much as one

    def _add_random(self, count: int) -> None:
        block = random_signs(self._rows, count, self._generator, self._dtype, self._device)
        self._gather(block, _GROUPS if count == 2 and not self._products else 1)

    def _leave_out(self, products: Tensor) -> Tensor:
        """A batch of means: over all the probes, and then without each group of probes or of rows."""
        if self.exact:
            return products.sum(0, keepdim=True)
        means = torch.tensordot(products.new_tensor(_shares(self.probes)), products, 1)
        if self._by_rows is None:
            return means
        return torch.cat([means, (means[0] - self._by_rows) * (_GROUPS / (_GROUPS - 1))])

    def relative_error(self, values: np.ndarray) -> float:
        """The largest Monte Carlo error in the first row of values that follow from such a batch.

        Two probes say little of their own spread, so that between groups of rows is taken too. The
        second sees a hub, and the first sees what moves all rows together.
        """
        cut = len(values) - (0 if self._by_rows is None else _GROUPS)
        batches = [batch for batch in (values[1:cut], values[cut:]) if len(batch) > 1]
        with np.errstate(all="ignore"):
            errors = [(batch / values[0]).std(0).max() * math.sqrt(len(batch) - 1) for batch in batches]
        return float(np.max(errors, initial=0))


@cache
def _shares(probes: int) -> np.ndarray:
    """Each probe's share in the mean of all, and then in the mean without each group of them."""
    groups = max(size for size in range(1, _GROUPS + 1) if probes % size == 0)
    groups = groups if groups > 1 else probes
    kept = np.vstack([np.ones(groups), 1 - np.eye(groups)]).repeat(probes // groups, 1)
    return kept / kept.sum(1, keepdims=True)
