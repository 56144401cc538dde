"""The conditional autoregressive model."""

from typing import Self

import torch
from torch import Tensor, nn

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.linalg.chebyshev import Symmetric
from sarscore.models.base import ModelInputs, SpatialModel, Values
from sarscore.models.bounds import Bounds, checked_bounds
from sarscore.models.determinant import log_det_of_shift
from sarscore.models.filters import Filter
from sarscore.models.sem import SEM
from sarscore.models.structured import PolynomialSystem, StructuredModel, accuracy_for
from sarscore.models.system import Stated
from sarscore.weights.lag import Lags, operators_of
from sarscore.weights.operator import Operator
from sarscore.weights.traces import product_gram


class CAR(StructuredModel):
    """y = Xβ + u, with Var u = σ²(I − ρW)⁻¹ for a symmetric W (Besag 1974).

    Given all the others, u_i has the mean ρ(Wu)_i and the variance σ². With P = I − ρW, the forward pass
    is D_n = −tr(P)/σ² + ‖Pu‖²/(2σ⁴). A is the symmetric root of P, which the loss never needs.
    """

    title = "conditional autoregressive"
    needs_symmetry = True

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
        self._checked: tuple[Operator, Symmetric] | None = None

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
        return {"rho": "the weight of the neighbours' errors in an error's conditional mean"}

    def log_det(self, theta: Tensor, weights: Lags) -> Tensor:
        if operators_of(weights)[0].n <= DENSE_LIMIT:
            return super().log_det(theta, weights)
        return log_det_of_shift(theta, operators_of(weights)) / 2

    def _system(self, weights: Lags) -> PolynomialSystem:
        lag, *others = operators_of(weights)
        if others:
            raise SarscoreError('CAR takes one weights matrix. For several, use model="sem".')
        if self._checked is None or self._checked[0] is not lag:
            _check_symmetry(lag)
            self._checked = lag, Symmetric(lag.product, lag.n, -lag.spectral_radius, lag.spectral_radius)
        return _Conditional(self, weights, self._checked[1])


def _check_symmetry(lag: Operator) -> None:
    matrix = lag.sparse.to_scipy()
    if matrix.nnz and abs(matrix - lag.sparse.to_scipy(transposed=True)).max() > 1e-8 * abs(matrix).max():
        raise SarscoreError(
            "CAR needs a symmetric precision, and these weights do not give one. Make every link run both "
            "ways with the same weight and leave the rows unscaled: sarscore.Weights(links, directed=False, "
            'normalize="spectral"). fit also takes row-normalised 0/1 links that run both ways, and other '
            'symmetric links if case_weights= holds their row sums. For directed links, use model="sem".'
        )


class _Conditional(PolynomialSystem):
    determinant = (0.5, 1.0)

    def __init__(self, model: Stated, weights: Lags, matrix: Symmetric) -> None:
        super().__init__(model, weights)
        self._matrix = matrix

    def terms(self, block: Tensor) -> list[Tensor]:
        return [block, self.lags[0].product(block)]

    def coefficients(self, thetas: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(thetas), -thetas], 1)

    def traces(self, thetas: Tensor) -> Tensor:
        return self.coefficients(thetas) @ product_gram(self.lags, [], self.lags[0])[0].to(thetas)

    def whitening(self, parameters: Tensor) -> Filter:
        return _Root(self._matrix, float(parameters[0]), self.lags[0].spectral_radius)

    def residuals(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        """Each y less its mean given all the others."""
        return self.precision(theta, y - trend)


class _Root(Filter):
    """(I − ρW)^½."""

    def __init__(self, matrix: Symmetric, rho: float, radius: float) -> None:
        self._matrix, self._rho = matrix, rho
        self.margin = max(1 - abs(rho) * radius, 1e-3) ** 0.5
        self.probe_dtype = torch.float32

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        return self._matrix.apply(lambda x: (1 - self._rho * x) ** 0.5, block, accuracy_for(block))

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        return self._matrix.apply(lambda x: -x / 2 * (1 - self._rho * x) ** -0.5, block, accuracy_for(block))

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        return self._matrix.apply(lambda x: (1 - self._rho * x) ** -0.5, block, max(accuracy, 1e-11))
