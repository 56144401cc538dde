"""The spatial moving average model."""

import itertools
from typing import Self

import numpy as np
from torch import Tensor, nn

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.linalg.rows import cross
from sarscore.models.base import ModelInputs, SpatialModel, Values
from sarscore.models.bounds import Bounds, checked_bounds
from sarscore.models.determinant import log_det_of_shift
from sarscore.models.filters import Filter, ShiftFilter
from sarscore.models.sem import SEM
from sarscore.models.structured import Grams, StructuredModel, StructuredSystem, accuracy_for
from sarscore.weights.lag import Lags, operators_of
from sarscore.weights.operator import Operator

_SKETCH_POWERS = 4


class SMA(StructuredModel):
    """y = Xβ + u, with u = (I + ρW)ε (Haining 1978): a shock reaches a unit's neighbours and no further.

    A = (I + ρW)⁻¹, so tr(A'A) has no closed form and `fit` uses the QMLE. The forward pass has the trace
    exactly up to n = 600, and from fixed probes above.
    """

    title = "spatial moving average"
    default_estimator = "qmle"
    has_exact_loss = False

    def __init__(
        self,
        n_features: int,
        rho: float = 0.0,
        beta: Values | None = None,
        sigma2: float = 1.0,
        *,
        bounds: Bounds = (-1.0, 1.0),
        mean: nn.Module | None = None,
    ) -> None:
        super().__init__(n_features, {"rho": rho}, beta, sigma2, bounds=bounds, mean=mean)

    @classmethod
    def from_inputs(cls, inputs: ModelInputs) -> Self:
        model = cls(inputs.n_features)
        model.bounds = checked_bounds(inputs.stable_bounds(inputs.weights[:1]), ["rho"])
        return model

    def plain(self, inputs: ModelInputs) -> SpatialModel:
        return SEM.from_inputs(inputs)

    @property
    def rho(self) -> Tensor:
        return self._reported()[0]

    def describe(self) -> dict[str, str]:
        return {"rho": "the weight of the neighbours' shocks in the errors"}

    def log_det(self, theta: Tensor, weights: Lags) -> Tensor:
        if operators_of(weights)[0].n <= DENSE_LIMIT:
            return super().log_det(theta, weights)
        return -log_det_of_shift(-theta, operators_of(weights))

    def _system(self, weights: Lags) -> StructuredSystem:
        if len(operators_of(weights)) != 1:
            raise SarscoreError('SMA takes one weights matrix. For several, use model="sem".')
        return _MovingAverage(self, weights)


class _MovingAverage(StructuredSystem):
    determinant = (-1.0, -1.0)
    held = 0

    def whitening(self, parameters: Tensor) -> Filter:
        return _Inverse(self.lags[0], float(parameters[0]))

    def grams(self, block: Tensor) -> Grams:
        """From the first terms of A = Σ(−ρW)ᵏ."""
        powers = [block]
        while len(powers) < _SKETCH_POWERS:
            powers.append(self.lags[0].product(powers[-1], scale=-1.0))
        parts = np.zeros((2 * len(powers) - 1, block.shape[1], block.shape[1]))
        for j, k in itertools.combinations_with_replacement(range(len(powers)), 2):
            product = cross(powers[j], powers[k]).cpu().numpy()
            parts[j + k] += product if j == k else product + product.T
        return lambda thetas: (np.tensordot(thetas ** np.arange(len(parts)), parts, 1), np.zeros(len(thetas)))

    def grams_at(self, block: Tensor, theta: np.ndarray, seed: int) -> Grams:
        solved = ShiftFilter(self.lags, [-float(theta[0])]).solve(block, accuracy=1e-9)
        gram = cross(solved, solved).cpu().numpy()
        return lambda thetas: (np.broadcast_to(gram, (len(thetas), *gram.shape)), np.zeros(len(thetas)))


class _Inverse(Filter):
    """(I + ρW)⁻¹."""

    def __init__(self, lag: Operator, rho: float) -> None:
        self._lag, self._average = lag, ShiftFilter([lag], [-rho])
        self.probe_dtype = self._average.probe_dtype

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        return self._average.solve(block, transposed, accuracy_for(block))

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        return self._lag.product(self.apply(self.apply(block, transposed), transposed), transposed, -1.0)

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        return self._average.apply(block, transposed)
