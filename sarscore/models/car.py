"""The conditional autoregressive model."""

import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linalg.chebyshev import Symmetric
from sarscore.models.core.filters import Filter
from sarscore.models.core.system import ModelDefinition
from sarscore.models.error_laws.error_model import ErrorModel
from sarscore.models.error_laws.structured import PolynomialSystem, accuracy_for
from sarscore.weights.lag import Lags
from sarscore.weights.operator import Operator
from sarscore.weights.preconditioner import NO_PRECONDITIONER, Preconditioner
from sarscore.weights.traces import product_gram


class CAR(ErrorModel):
    """y = Xβ + u, with Var u = σ²(I − ρW)⁻¹ for a symmetric W (Besag 1974).

    Given all the others, u_i has the mean ρ(Wu)_i and the variance σ². With P = I − ρW, the forward pass
    is D_n = −tr(P)/σ² + ‖Pu‖²/(2σ⁴). A is the symmetric root of P, which the loss never needs.
    """

    title = "conditional autoregressive"
    needs_symmetry = True
    _checked: tuple[Operator, Symmetric] | None = None  # the weights last seen

    def describe(self) -> dict[str, str]:
        return {"rho": "the weight of the neighbours' errors in an error's conditional mean"}

    def _system(self, weights: Lags) -> PolynomialSystem:
        lag = self._only_lag(weights)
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

    def __init__(self, model: ModelDefinition, weights: Lags, matrix: Symmetric) -> None:
        super().__init__(model, weights)
        self._matrix = matrix

    def terms(self, block: Tensor) -> list[Tensor]:
        return [block, self.lags[0].product(block)]

    def coefficients(self, thetas: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(thetas), -thetas], 1)

    def traces(self, thetas: Tensor, preconditioner: Preconditioner = NO_PRECONDITIONER) -> Tensor:
        return self.coefficients(thetas) @ product_gram(self.lags, [], self.lags[0], preconditioner)[0].to(
            thetas
        )

    @property
    def preconditioned_lags(self) -> list[Operator]:
        return self.lags[:1]

    def whitening(self, parameters: Tensor) -> Filter:
        return _SquareRoot(self._matrix, float(parameters[0]), self.lags[0].spectral_radius)

    def residuals(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        """Return each y less its mean given all the others."""
        return self.precision(theta, y - trend)


class _SquareRoot(Filter):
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
