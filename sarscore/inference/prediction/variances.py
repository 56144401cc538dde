"""The variance of each unit's prediction error, with nothing n × n formed.

Each source of error is a linear map M of independent shocks, and its variances are diag(MM'): the sums of
squares of M's rows. They are exact from the identity's columns, or estimated from random ±1 probes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from sarscore.inference.covariance.options import uses_exact_traces
from sarscore.io.progress import advance
from sarscore.linalg.blocks import identity_blocks, random_signs, row_dots
from sarscore.linalg.solve import solve_shifted
from sarscore.models.core.filters import Filter
from sarscore.models.core.held_out import outcome_projector
from sarscore.models.core.system import System
from sarscore.weights.operator import Operator

_PROBE_ELEMENTS = 8_000_000
_PROBES = (32, 512)
_BLOCK_ELEMENTS = 1 << 21
_STEP = 1e-3  # of a standard error

LinearMap = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Shocks:
    """n independent shocks of variance one, and how they are sampled."""

    like: Tensor  # a vector with one entry for each
    traces: str
    seed: int

    @property
    def exact(self) -> bool:
        """Whether variances are exact, and not estimated from probes."""
        return uses_exact_traces(len(self.like), self.traces)

    @property
    def accuracy(self) -> float:
        """The relative accuracy that a solve needs."""
        return 1e-10 if self.exact else 1e-3

    def through(self, A: Filter, solve: LinearMap) -> LinearMap:
        """Return `solve`, a linear map that involves A, in single precision where that is ample."""
        return solve if self.exact else lambda block: solve(block.to(A.probe_dtype)).to(block.dtype)

    @property
    def probes(self) -> int:
        """The number of probes to use, unless `exact`."""
        return int(np.clip(_PROBE_ELEMENTS // len(self.like), *_PROBES))

    def variances(self, image_of: LinearMap, lag: Operator | None = None, transposed: bool = False) -> Tensor:
        """Return diag(MM'), for the matrix M that `image_of` multiplies a block by.

        Where M's rows resemble those of I and of `lag`, naming it removes most of the probes' noise.
        """
        if self.exact:
            images = map(image_of, identity_blocks(len(self.like), self.like))
            return torch.stack([row_dots(image, image) for image in images]).sum(0)
        if lag is None:
            return self._mean(lambda block: row_dots(*[image_of(block)] * 2))
        diagonal = lag.diagonal().to(self.like)

        def products(z: Tensor) -> Tensor:
            x, w = image_of(z), lag.product(z, transposed) - diagonal[:, None] * z
            return torch.stack([row_dots(*pair) for pair in ((x, x), (x, z), (x, w), (z, w), (w, w))])

        # Each row's image x is regressed on its z and w, whose true second moments replace the sampled ones.
        xx, xz, xw, zw, ww = self._mean(products)
        true_ww = lag.squared_product(torch.ones_like(diagonal)[:, None], transposed)[:, 0] - diagonal**2
        on_w = torch.where(ww - zw**2 > 1e-8 * ww, (xw - xz * zw) / (ww - zw**2), 0)
        return (xx + on_w**2 * (true_ww - ww) - 2 * (xz - on_w * zw) * on_w * zw).clamp_min(0)

    def _mean(self, summed_over: LinearMap) -> Tensor:
        total = self.like.new_zeros(())
        for block in self._blocks():
            total = total + summed_over(block)
            advance("probes", block.shape[1])
        return total / self.probes

    def _blocks(self) -> Iterator[Tensor]:
        n, generator = len(self.like), np.random.default_rng([self.seed, 5])
        width = max(1, min(64, _BLOCK_ELEMENTS // n))
        for start in range(0, self.probes, width):
            yield random_signs(
                n, min(width, self.probes - start), generator, self.like.dtype, self.like.device
            )


def of_outcomes(system: System, theta: Tensor, shocks: Shocks) -> Tensor:
    """Return Var y / σ² for each unit: the diagonal of (A'A)⁻¹."""
    A = system.filter(theta)
    return shocks.variances(shocks.through(A, partial(A.solve, accuracy=shocks.accuracy)), system.lags[0])


def of_disturbances(system: System, theta: Tensor, shocks: Shocks) -> Tensor:
    """Return Var u / σ² for each unit, where u = b⁻¹ε is added to the trend before λ spreads it."""
    # Case weights scale b's rows, over a range that would stall the solve.
    scale = system.b(system.mean_theta(theta), torch.ones_like(shocks.like)[:, None])
    scale = torch.where(scale > 0, scale, 1)

    def disturbances(block: Tensor) -> Tensor:
        return solve_shifted(lambda v: v - system.b(theta, v / scale), block, shocks.accuracy / 100) / scale

    return shocks.variances(disturbances, system.lags[-1])


def of_unseen(system: System, theta: Tensor, unseen: Tensor, shocks: Shocks) -> Tensor:
    """Return Var(y_u | the other rows) / σ² for each unit: diag(P_uu⁻¹) with P = A'A, and 0 if seen."""
    A, rows = system.filter(theta), unseen.nonzero()[:, 0]

    def solved(block: Tensor, accuracy: float) -> Tensor:
        return outcome_projector(A, unseen[:, None].to(block)).solve_normal(block, accuracy)

    if not shocks.exact and len(rows) > shocks.probes:
        tolerance = shocks.accuracy * min(2 * A.margin, 1)  # near λ's bound, residuals understate errors
        errors = shocks.through(A, lambda block: solved(A.apply(block, True), tolerance))
        return shocks.variances(errors, system.lags[0], True)
    variances = torch.zeros_like(shocks.like)
    for part in rows.split(max(1, _BLOCK_ELEMENTS // len(unseen))):
        block, columns = variances.new_zeros(len(unseen), len(part)), torch.arange(len(part))
        block[part, columns] = 1
        variances[part] = solved(block, 1e-6)[part, columns]  # its error is the tolerance squared
    return variances


def of_estimates(predict: LinearMap, values: Tensor, covariance: np.ndarray) -> Tensor:
    """Return the variance that the estimates' error gives each prediction, by the delta method.

    It takes one small step along each independent direction of that error.
    """
    errors = np.sqrt(covariance.diagonal())
    errors = np.where(errors > 0, errors, 1.0)
    sizes, directions = np.linalg.eigh(covariance / np.outer(errors, errors))
    centre = predict(values)
    variances = torch.zeros_like(centre)
    for step in (errors[:, None] * directions * np.sqrt(sizes.clip(min=0)) * _STEP).T:
        moved = values.clone()
        moved[: len(step)] += values.new_tensor(step)
        variances += ((predict(moved) - centre) / _STEP).square()
    return variances
