"""Closed forms, in place of autograd, for the models with A = (I − Σρ_l M_l)(I − Σλ_k W_k)."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from sarscore.linalg.autograd import is_differentiated
from sarscore.models.core.filters import Filter, ProductFilter, SpatialFilter
from sarscore.models.core.system import LagMatrices, ModelDefinition, System
from sarscore.weights.lag import Lags
from sarscore.weights.operator import Operator


class LinearSystem(System):
    """The system of SAR, SEM, SAC and their Durbin forms: ε = (I − Σρ_l M_l)((I − Σλ_k W_k)y − Xβ)."""

    lag_matrices: LagMatrices

    def __init__(self, model: ModelDefinition, weights: Lags, lag_matrices: LagMatrices) -> None:
        super().__init__(model, weights)
        self.lag_matrices, self._split = lag_matrices, len(lag_matrices.of_y)

    def errors(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        return self.b(theta, apply_filter(theta[: self._split], self.lag_matrices.of_y, y) - trend)

    def error_derivatives(self, theta: Tensor, y: Tensor, trend: Tensor) -> list[Tensor]:
        filtered, lagged = SpatialFilter(self.lag_matrices.of_y, theta[: self._split].tolist()).expand(
            y, self._split
        )
        by_rho = [lag.product(filtered - trend, scale=-1.0) for lag in self.lag_matrices.of_errors]
        return [self.b(theta, block) for block in lagged] + by_rho

    def filter(self, theta: Tensor) -> Filter:
        of_y, of_errors, values = self.lag_matrices.of_y, self.lag_matrices.of_errors, theta.tolist()
        inner, outer = (
            SpatialFilter(of_y, values[: self._split]),
            SpatialFilter(of_errors, values[self._split :]),
        )
        if of_y and of_errors:
            return ProductFilter(outer, inner, self._split, len({*map(id, (*of_y, *of_errors))}) == 1)
        return inner if of_y else outer

    def column_sizes(self, theta: Tensor) -> Tensor:
        sizes = super().column_sizes(theta)
        for value, lag in zip(theta, [*self.lag_matrices.of_y, *self.lag_matrices.of_errors], strict=True):
            sizes = sizes + value.square() * lag.column_squares().to(theta)[:, None]
        return sizes

    def mean_parameters(self) -> list[bool]:
        return [True] * self._split + [False] * len(self.lag_matrices.of_errors)

    def admissible(self, thetas: np.ndarray) -> np.ndarray | None:
        """Return a (B,) mask of the stable rows of `thetas`, or None if neither filter has several lags.

        Lags of one sign act as a single lag of their sum. So in each filter the positive θ_k r_k must add up
        to less than 0.999, and the negative ones to more than −0.999, with r_k the spectral radii.
        """
        sides = self.lag_matrices.of_y, self.lag_matrices.of_errors
        if max(map(len, sides)) < 2:
            return None
        allowed = np.ones(len(thetas), bool)
        for lags, values in zip(sides, np.split(thetas, [self._split], 1), strict=True):
            scaled = values * [lag.spectral_radius for lag in lags]
            allowed &= (scaled.clip(min=0).sum(1) < 0.999) & (scaled.clip(max=0).sum(1) > -0.999)
        return allowed


def apply_filter(
    coefficients: Tensor, lags: Sequence[Operator], v: Tensor, transposed: bool = False
) -> Tensor:
    """Return (I − Σθ_k W_k) @ v, or the same with each W_k', differentiably in θ and the (n, k) block v."""
    image = v
    for coefficient, lag in zip(coefficients, lags, strict=True):
        if is_differentiated(coefficient) or coefficient != 0:
            image = image - coefficient * lag.product(v, transposed)
    return image
