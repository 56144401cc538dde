"""Case weights: Var ε_i = σ²/w_i.

With D = diag(√w), the model of Dy on DX with the matrix DWD⁻¹ has errors of equal variance. A fit
works with that model itself; this file is the same model on the data's own scale, for prediction.
"""

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.models.base import SpatialModel, system_of
from sarscore.models.core.filters import Filter, ProductFilter, SpatialFilter
from sarscore.models.core.system import System
from sarscore.models.error_laws.structured import StructuredSystem
from sarscore.weights.lag import Lags
from sarscore.weights.preconditioner import NO_PRECONDITIONER, Preconditioner


class Weighted(SpatialModel):
    """A = A*(θ)D and b = b*(θ, D·mean), for a model that was built on the scaled matrices DWD⁻¹."""

    scale: Tensor

    def __init__(self, model: SpatialModel, scaled_weights: Lags, scale: Tensor) -> None:
        spatial = dict(zip(model.spatial_names, model.spatial.tolist(), strict=True))
        super().__init__(
            model.n_features,
            spatial,
            bounds=model.bounds.tolist(),
            durbin=model.durbin,
            n_matrices=model.n_matrices,
        )
        self._scaled = (
            model,
            scaled_weights,
        )  # in a tuple, so that its parameters are not registered a second time
        self.register_buffer("scale", scale[:, None], persistent=False)

    def describe(self) -> dict[str, str]:
        return self._scaled[0].describe()

    def A(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        model, scaled_weights = self._scaled
        return model.A(theta, self.scale * v, scaled_weights)

    def At(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        model, scaled_weights = self._scaled
        return self.scale * model.At(theta, v, scaled_weights)

    def b(self, theta: Tensor, mean: Tensor, weights: Lags) -> Tensor:
        model, scaled_weights = self._scaled
        return model.b(theta, self.scale * mean, scaled_weights)

    def _system(self, weights: Lags) -> System:
        return WeightedSystem(self, weights, system_of(*self._scaled))


class WeightedSystem(System):
    """The system of a `Weighted` model."""

    def __init__(self, model: Weighted, weights: Lags, scaled: System) -> None:
        super().__init__(model, weights)
        self._scaled, self._scale = scaled, model.scale

    def loss(
        self,
        theta: Tensor,
        y: Tensor,
        trend: Tensor,
        sigma2: Tensor,
        preconditioner: Preconditioner = NO_PRECONDITIONER,
    ) -> Tensor:
        """Return D_n of Dy."""
        return self._scaled.loss(theta, self._scale * y, self._scale * trend, sigma2, preconditioner)

    def error_derivatives(self, theta: Tensor, y: Tensor, trend: Tensor) -> list[Tensor]:
        return self._scaled.error_derivatives(theta, self._scale * y, self._scale * trend)

    def filter(self, theta: Tensor) -> Filter:
        return ProductFilter(self._scaled.filter(theta), _Diagonal(self._scale), 0)

    def whitening(self, theta: Tensor) -> Filter:
        """Return the filter that `b` applies."""
        return ProductFilter(whitening_of(self._scaled, theta), _Diagonal(self._scale), 0)

    def mean_parameters(self) -> list[bool]:
        return self._scaled.mean_parameters()

    def mean_theta(self, theta: Tensor) -> Tensor:
        return self._scaled.mean_theta(theta)

    def expectation(self, theta: Tensor, trend: Tensor) -> Tensor:
        return self._scaled.expectation(theta, self._scale * trend) / self._scale

    def admissible(self, thetas: np.ndarray) -> np.ndarray | None:
        return self._scaled.admissible(thetas)


def whitening_of(system: System, theta: Tensor) -> Filter:
    """Return the filter that turns the disturbances Sy − Xβ into the errors, with or without case weights."""
    if isinstance(system, WeightedSystem):
        return system.whitening(theta)
    if isinstance(system, StructuredSystem):
        return system.whitening(theta[system.split :])
    if (lags := system.lag_matrices) is None:
        raise SarscoreError('In this model, kind="best" needs the regressors of every row. Fill them in.')
    return SpatialFilter(lags.of_errors, theta[len(lags.of_y) :].tolist())


class _Diagonal(Filter):
    margin = 1.0  # its solves are exact

    def __init__(self, scale: Tensor) -> None:
        self._scale = scale

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        return block * self._scale.to(block.dtype)

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        return torch.zeros_like(block)

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        return block / self._scale.to(block.dtype)
