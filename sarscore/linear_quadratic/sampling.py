"""Sums over seeded ±1 probes, and a jackknife for their Monte Carlo error."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from sarscore.io.progress import advance
from sarscore.linalg.blocks import (
    add_row_sums,
    converted,
    empty_block,
    empty_like,
    identity_blocks,
    laid_out,
    random_signs,
)
from sarscore.linalg.factor import main_span
from sarscore.linalg.rows import cross, row_count

_BLOCK_ELEMENTS = 1 << 21
_GROUPS = 16
_BASIS_COLUMNS = 8  # a pass over the links costs little more for these than for four


@dataclass(frozen=True)
class FirstRound:
    """How to start: with so many probes, after taking the span of any (n, k) `directions` exactly."""

    probes: int
    directions: Tensor | None = None
    measures_error: bool = True  # by a jackknife, which is of no use if no more probes will be drawn


class ProbeSums(ABC):
    """Accumulates inner products over random ±1 probes, whose means estimate traces and diagonals.

    A subclass computes them for each block of probes in `_gather`, and passes them to `_keep` and
    `_add_diagonal`. `like` has a row for each of the errors, and is on their device.

    A few directions, with the orthonormal basis Q, can be taken exactly. The probes z then serve the rest:
    tr M'M = ‖MQ‖² + E‖M(I − QQ')z‖², and diag M = diag MQQ' + E z∘M(I − QQ')z.
    """

    widest_block = 64
    has_restarted = False
    _measures_error = True

    def __init__(self, like: Tensor, dtype: torch.dtype, seed: int) -> None:
        self.rows, self._device, self._dtype = len(like), like.device, dtype
        self._generator = np.random.default_rng([seed, 1])
        self._clear(exact=False)

    def _clear(self, exact: bool) -> None:
        self.probes, self.exact = 0, exact
        self._products: list[Tensor] = []  # one entry for each probe
        self._by_row_group: Tensor | None = None  # the mean of a first pair of probes, for each group of rows
        self._diagonal_sums: Tensor | None = None  # (n, matrices)
        self._basis: Tensor | None = None  # Q
        self._basis_products: Tensor | float = 0.0  # its parts of the two sums
        self._basis_diagonals: Tensor | None = None

    @abstractmethod
    def _gather(self, block: Tensor, signs: Tensor, groups: int) -> None:
        """Pass a block's inner products to `_keep`, summed within `groups` groups of rows.

        `block` is (I − QQ') @ signs, or `signs` itself. It is `signs` that multiplies it for a diagonal.
        """

    def _add_diagonal(self, j: int, count: int, products: Tensor) -> None:
        """Add an (n, k) block of z∘M_j z to the sums, for the j-th of `count` matrices."""
        if self._diagonal_sums is None:
            self._diagonal_sums = empty_block(self.rows, count, products.dtype, self._device).zero_()
        add_row_sums(self._diagonal_sums[:, j], products)

    def _keep(self, products: Tensor) -> None:
        """Store inner products, whose dimensions are the probe, the group of rows, and any others."""
        self._products.append(products.sum(1))
        self._by_row_group = products.mean(0) if products.shape[1] > 1 else None

    def use_all_units(self) -> None:
        """Discard any probes, and use every column of the identity instead, which makes the traces exact."""
        self._clear(exact=True)
        for block in identity_blocks(self.rows, torch.empty(0, dtype=torch.float64, device=self._device)):
            advance("probes", block.shape[1])
            self._gather(block, block, 1)

    def _take_exactly(self, directions: Tensor) -> None:
        """Take the span of an (n, k) block out of the probes, and sum over it exactly."""
        basis = main_span(converted(directions, self._dtype))
        if not basis.shape[1]:
            return
        for block in self._blocks_of(basis):
            self._gather(block, block, 1)
        self._basis, self._basis_products = basis, torch.cat(self._products).sum(0)
        self._basis_diagonals, self._diagonal_sums = self._diagonal_sums, None
        self._products = []

    def _blocks_of(self, basis: Tensor) -> Iterator[Tensor]:
        """Yield a basis in blocks that are laid out as probes are."""
        for block in basis.split(max(self._block_width(), _BASIS_COLUMNS), 1) if basis.shape[1] else ():
            advance("probes", block.shape[1])
            yield laid_out(block)

    def start(self, first: FirstRound) -> None:
        """Take any directions exactly, and draw the first probes."""
        self._measures_error = first.measures_error
        if first.directions is not None:
            self._take_exactly(first.directions)
        self.add_probes(first.probes)

    def restart(self, directions: Tensor) -> None:
        """Discard the probes, and start again with as many, around other `directions`."""
        count, self.has_restarted = self.probes, True
        self._clear(exact=False)
        self.start(FirstRound(count, directions))

    def add_probes(self, count: int) -> None:
        """Draw `count` more probes, and add them to the sums."""
        width = self._block_width()
        for start in range(0, count, width):
            advance("probes", min(width, count - start))
            self._add_random(min(width, count - start))
        self.probes += count

    def _block_width(self) -> int:
        affordable = _BLOCK_ELEMENTS // row_count(self.rows)
        return max(4, min(self.widest_block, affordable))  # four cost about as much as one

    def _add_random(self, count: int) -> None:
        signs = random_signs(self.rows, count, self._generator, self._dtype, self._device)
        self._gather(
            less_span(signs, self._basis),
            signs,
            _GROUPS if count == 2 and self._measures_error and not self._products else 1,
        )

    def _traces(self) -> Tensor:
        """Return the jackknife replicates of what was passed to `_keep`."""
        return self._jackknife_means(torch.cat(self._products)) + self._basis_products

    def _diagonals(self) -> Tensor:
        """Return the estimate of each matrix's diagonal, as the columns of a float64 block."""
        assert self._diagonal_sums is not None
        sums = self._diagonal_sums
        means = torch.mul(sums, 1 / max(self.probes, 1), out=empty_like(sums))
        return converted(
            means if self._basis_diagonals is None else means.add_(self._basis_diagonals), torch.float64
        )

    def _diagonal_products(self, weight: float | Tensor, same_probe: Tensor) -> Tensor:
        """Return an unbiased estimate of Σ_i weight_i M_j,ii M_l,ii, as a matrix.

        A probe that is paired with itself would bias it. `same_probe` is the sum of those terms.
        """
        sums, exact = self._diagonal_sums, self._basis_diagonals
        assert sums is not None
        products = weighted_cross(sums, weight, sums)
        if self.exact:
            return products
        products = (products - same_probe) / (self.probes * (self.probes - 1))
        if exact is None:
            return products
        mixed = weighted_cross(exact, weight, sums) / self.probes
        return products + mixed + mixed.T + weighted_cross(exact, weight, exact)

    def _jackknife_means(self, products: Tensor) -> Tensor:
        """Return jackknife replicates of the mean of `products` over its first dimension, the probes.

        The first uses all probes, and each other omits a group of probes or of rows. Exact sums give one.
        """
        if self.exact:
            return products.sum(0, keepdim=True)
        if not self._measures_error:
            return products.mean(0, keepdim=True)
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


def less_span(block: Tensor, basis: Tensor | None) -> Tensor:
    """Return (I − QQ') @ block in the same layout, for an orthonormal basis Q; for None, the block."""
    if basis is None or not basis.shape[1]:
        return block
    return torch.addmm(block, basis, cross(basis, block), alpha=-1, out=empty_like(block))


def weighted_cross(left: Tensor, weight: float | Tensor, right: Tensor) -> Tensor:
    """Return left' diag(weight) right, in float64."""
    if isinstance(weight, Tensor):
        return cross(left * weight[:, None], right.double())
    return weight * cross(left, right).double()


@cache
def _jackknife_weights(probes: int) -> np.ndarray:
    """Return each probe's weight in the mean of all, then without each group, as (1 + groups, probes)."""
    groups = max(size for size in range(1, _GROUPS + 1) if probes % size == 0)
    groups = groups if 2 * groups >= _GROUPS else min(probes, _GROUPS)  # then of nearly equal sizes
    kept = np.arange(-1, groups)[:, None] != np.arange(probes) * groups // probes
    return kept / kept.sum(1, keepdims=True)
