"""The spatial moving average model."""

import itertools

import numpy as np
from torch import Tensor

from sarscore.linalg.rows import cross
from sarscore.models.core.filters import Filter, SpatialFilter
from sarscore.models.error_laws.error_model import ErrorModel
from sarscore.models.error_laws.structured import Grams, StructuredSystem, accuracy_for
from sarscore.weights.lag import Lags
from sarscore.weights.operator import Operator

_ROUGH_POWERS = 4


class SMA(ErrorModel):
    """y = Xβ + u, with u = (I + ρW)ε (Haining 1978): a shock reaches a unit's neighbours and no further.

    A = (I + ρW)⁻¹, so tr(A'A) has no closed form and `fit` uses the QMLE. The forward pass has the trace
    exactly up to n = 600, and from fixed probes above.
    """

    title = "spatial moving average"
    default_estimator = "qmle"
    has_exact_loss = False

    def describe(self) -> dict[str, str]:
        return {"rho": "the weight of the neighbours' shocks in the errors"}

    def _system(self, weights: Lags) -> StructuredSystem:
        self._only_lag(weights)
        return _MovingAverage(self, weights)


class _MovingAverage(StructuredSystem):
    determinant = (-1.0, -1.0)
    non_polynomial = 0

    def whitening(self, parameters: Tensor) -> Filter:
        return _Inverse(self.lags[0], float(parameters[0]))

    def grams(self, block: Tensor) -> Grams:
        """Return θ ↦ V'PV roughly, from the first terms of A = Σ(−ρW)ᵏ."""
        powers = [block]
        while len(powers) < _ROUGH_POWERS:
            powers.append(self.lags[0].product(powers[-1], scale=-1.0))
        parts = np.zeros((2 * len(powers) - 1, block.shape[1], block.shape[1]))
        for j, k in itertools.combinations_with_replacement(range(len(powers)), 2):
            product = cross(powers[j], powers[k]).cpu().numpy()
            parts[j + k] += product if j == k else product + product.T
        return lambda thetas: (np.tensordot(thetas ** np.arange(len(parts)), parts, 1), np.zeros(len(thetas)))

    def grams_at(self, block: Tensor, theta: np.ndarray, seed: int) -> Grams:
        solved = SpatialFilter(self.lags, [-float(theta[0])]).solve(block, accuracy=1e-9)
        gram = cross(solved, solved).cpu().numpy()
        return lambda thetas: (np.broadcast_to(gram, (len(thetas), *gram.shape)), np.zeros(len(thetas)))


class _Inverse(Filter):
    """(I + ρW)⁻¹."""

    def __init__(self, lag: Operator, rho: float) -> None:
        self._lag, self._average = lag, SpatialFilter([lag], [-rho])
        self.probe_dtype = self._average.probe_dtype

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        return self._average.solve(block, transposed, accuracy_for(block))

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        return self._lag.product(self.apply(self.apply(block, transposed), transposed), transposed, -1.0)

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        return self._average.apply(block, transposed)
