"""Random unit effects where the periods are not alike: with gaps, changing weights or case weights.

After R = I − ρW the errors have the covariance σ²K, with K = I + φBB'. B holds the units' dummies, each row
times the root of its case weight, and times R too if the effects are independent. Any power of K is then
I + B f(B'B) B', which is a problem in the units alone.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.chebyshev import Symmetric
from sarscore.linalg.sparse import SparseMatrix
from sarscore.models.core.filters import Filter, SpatialFilter
from sarscore.models.error_laws.random_effects import EffectsSystem, LaggedWhitening, RandomEffects
from sarscore.models.error_laws.structured import accuracy_for
from sarscore.models.linear import LinearModel
from sarscore.weights.lag import Lags


class UnevenEffects(RandomEffects):
    """Random effects for weights over all a panel's rows. `units` and `scale` have one value for each."""

    units: Tensor
    scale: Tensor

    def __init__(self, linear: LinearModel, lagged: bool, units: Tensor, scale: Tensor | None) -> None:
        super().__init__(linear, lagged)
        self.has_exact_loss = False  # type: ignore[misc]
        self.register_buffer("units", units, persistent=False)
        roots = torch.ones_like(units, dtype=torch.float64) if scale is None else scale
        self.register_buffer("scale", roots[:, None], persistent=False)
        self._latest: tuple[Lags, EffectsSystem] | None = None

    def _system(self, weights: Lags) -> EffectsSystem:
        if self._latest is None or self._latest[0] is not weights:
            self._latest = weights, _UnevenSystem(self, weights)
        return self._latest[1]


class _UnevenSystem(EffectsSystem):
    def __init__(self, model: UnevenEffects, weights: Lags) -> None:
        self._codes, self._scale, self._counts = model.units, model.scale, model.units.bincount()[:, None]
        super().__init__(model, weights, len(self._counts))
        self.filtered_by = self.of_errors if model.are_independent else []
        self._sizes = self.sums(self._scale.square())
        self._reach = float(self._sizes.mean())
        self._latest: tuple[float, Symmetric] | None = None

    def from_search(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([points[:, :-1], np.sinh(points[:, -1]) ** 2 / self._reach])

    def sums(self, block: Tensor) -> Tensor:
        return block.new_zeros(self.units, block.shape[1]).index_add_(0, self._codes, block)

    def means(self, block: Tensor) -> Tensor:
        return self.sums(block) / self._counts

    def spread(self, means: Tensor, like: Tensor) -> Tensor:
        return means[self._codes]

    def shocks(self, theta: Tensor, effects: Tensor, like: Tensor) -> Tensor:
        return self.lag_of_effects(theta[self.split :]).apply(self.on_rows(effects)) * math.sqrt(theta[-1])

    def shocks_transposed(self, theta: Tensor, block: Tensor) -> Tensor:
        return self.on_units(self.lag_of_effects(theta[self.split :]).apply(block, True)) * math.sqrt(
            theta[-1]
        )

    def scaling(self, parameters: Tensor) -> Filter:
        return _UnevenRoot(self, parameters)

    def whitening(self, parameters: Tensor) -> Filter:
        if not self.filtered_by:
            return super().whitening(parameters)
        return LaggedWhitening(self.scaling(parameters), self.lag_of_effects(parameters))

    def lag_of_effects(self, parameters: Tensor) -> SpatialFilter:
        """Return the filter that the effects pass through: R if they are independent, and else I."""
        return SpatialFilter(self.filtered_by, parameters[: len(self.filtered_by)].tolist())

    def on_rows(self, effects: Tensor) -> Tensor:
        """Return the scaled dummies times a (units, k) block."""
        return effects.index_select(0, self._codes).mul_(self._scale.to(effects.dtype))

    def on_units(self, block: Tensor) -> Tensor:
        """Return the transpose of the scaled dummies times a (rows, k) block."""
        return self.sums(block * self._scale.to(block.dtype))

    def power_on_units(self, parameters: Tensor, exponent: float, block: Tensor) -> Tensor:
        """Return f(B'B) @ block, with the f for which K to that power is I + B f(B'B) B'."""
        phi = float(parameters[-1])

        def function(x: np.ndarray) -> np.ndarray:
            x = np.maximum(x, 1e-12)
            return np.expm1(exponent * np.log1p(phi * x)) / x

        if not self.filtered_by or not parameters[0] or not phi:
            return block * block.new_tensor(function(self._sizes.cpu().numpy()))
        return self._gram(float(parameters[0])).apply(function, block, accuracy_for(block))

    def _gram(self, rho: float) -> Symmetric:
        """Return B'B, as an operator whose functions can be applied."""
        if self._latest is None or self._latest[0] != rho:
            own, mixed, lagged = self._gram_terms
            gram = sp.csr_array(own - rho * mixed + rho**2 * lagged)
            gram.sort_indices()
            sums = abs(gram).sum(axis=1)  # the eigenvalues lie in Gershgorin's discs
            low, high = max((2 * gram.diagonal() - sums).min(), 0), sums.max()
            self._latest = rho, Symmetric(SparseMatrix.from_symmetric(gram).product, self.units, low, high)
        return self._latest[1]

    @cached_property
    def _gram_terms(self) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        codes, scale = self._codes.cpu().numpy(), self._scale[:, 0].cpu().numpy()
        dummies = sp.csr_array((scale, codes, np.arange(len(codes) + 1)), (len(codes), self.units))
        lagged = self.filtered_by[0].sparse.to_scipy() @ dummies
        mixed = dummies.T @ lagged
        return dummies.T @ dummies, mixed + mixed.T, lagged.T @ lagged


class _UnevenRoot(Filter):
    """K^(−½). Its parameters are ρ, if K depends on it, and φ. The derivative is −½K^(−½)K_jK⁻¹."""

    margin = 1.0
    probe_dtype = torch.float32

    def __init__(self, system: _UnevenSystem, parameters: Tensor) -> None:
        self._system, self._parameters, self._R = system, parameters, system.lag_of_effects(parameters)

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        return self._power(block, -0.5)

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        return self._power(block, 0.5)

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        system, R, (first, last) = self._system, self._R, (-0.5, -1) if transposed else (-1, -0.5)
        block = self._power(block, first)
        shared = system.on_rows(system.on_units(R.apply(block, True)))
        if j == len(system.filtered_by):
            return self._power(R.apply(shared), last) / -2
        moved = system.on_rows(system.on_units(R.derivative(0, block, True)))
        return self._power(R.derivative(0, shared) + R.apply(moved), last) * (
            float(self._parameters[-1]) / -2
        )

    def _power(self, block: Tensor, exponent: float) -> Tensor:
        system, R = self._system, self._R
        effects = system.power_on_units(self._parameters, exponent, system.on_units(R.apply(block, True)))
        return block + R.apply(system.on_rows(effects))
