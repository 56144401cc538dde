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
    """Accumulates inner products over random ±1 probes, whose means estimate traces.

    A subclass computes them for each block of probes in `_gather`, and passes them to `_keep`. `like` has a
    row for each of the errors, and is on their device.
    """

    widest_block = 64

    def __init__(self, like: Tensor, dtype: torch.dtype, seed: int) -> None:
        self._rows, self._device, self._dtype = len(like), like.device, dtype
        self._generator = np.random.default_rng([seed, 1])
        self._restart(exact=False)

    def _restart(self, exact: bool) -> None:
        self.probes, self.exact = 0, exact
        self._products: list[Tensor] = []  # one entry for each probe
        self._by_row_group: Tensor | None = None  # the mean of a first pair of probes, for each group of rows

    @abstractmethod
    def _gather(self, block: Tensor, groups: int) -> None:
        """Pass a block of probes' inner products to `_keep`, summed within `groups` groups of rows."""

    def _keep(self, products: Tensor) -> None:
        """Store inner products, whose dimensions are the probe, the group of rows, and any others."""
        self._products.append(products.sum(1))
        self._by_row_group = products.mean(0) if products.shape[1] > 1 else None

    def use_all_units(self) -> None:
        """Discard any probes, and use every column of the identity instead, which makes the traces exact."""
        self._restart(exact=True)
        for block in identity_blocks(self._rows, torch.empty(0, dtype=torch.float64, device=self._device)):
            advance("probes", block.shape[1])
            self._gather(block, 1)

    def add_probes(self, count: int) -> None:
        """Draw `count` more probes, and add them to the sums."""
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

    def _jackknife_means(self, products: Tensor) -> Tensor:
        """Return jackknife replicates of the mean of `products` over its first dimension, the probes.

        The first uses all probes, and each other omits a group of probes or of rows. Exact sums give one.
        """
        if self.exact:
            return products.sum(0, keepdim=True)
        means = torch.tensordot(products.new_tensor(_jackknife_weights(self.probes)), products, 1)
        if self._by_row_group is None:
            return means
        return torch.cat([means, (means[0] - self._by_row_group) * (_GROUPS / (_GROUPS - 1))])

    def relative_error(self, values: np.ndarray) -> float:
        """Return the largest relative Monte Carlo error in `values[0]`; the other rows are its replicates.

        Two probes say little about their own spread, so the spread between groups of rows is used too. That
        detects the error from a hub, and the spread between probes detects error that all rows share.
        """
        cut = len(values) - (0 if self._by_row_group is None else _GROUPS)
        batches = [batch for batch in (values[1:cut], values[cut:]) if len(batch) > 1]
        with np.errstate(all="ignore"):
            errors = [(batch / values[0]).std(0).max() * math.sqrt(len(batch) - 1) for batch in batches]
        return float(np.max(errors, initial=0))


@cache
def _jackknife_weights(probes: int) -> np.ndarray:
    """Return each probe's weight in the mean of all, then without each group, as (1 + groups, probes)."""
    groups = max(size for size in range(1, _GROUPS + 1) if probes % size == 0)
    groups = groups if groups > 1 else probes
    kept = np.vstack([np.ones(groups), 1 - np.eye(groups)]).repeat(probes // groups, 1)
    return kept / kept.sum(1, keepdims=True)
