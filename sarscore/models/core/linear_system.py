"""The quick ways of a model whose A is a product of shifts."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from sarscore.linalg.autograd import is_differentiated
from sarscore.models.core.filters import Filter, ProductFilter, ShiftFilter
from sarscore.models.core.system import Shifts, Stated, System
from sarscore.weights.lag import Lags
from sarscore.weights.operator import Operator


class LinearSystem(System):
    shifts: Shifts

    def __init__(self, model: Stated, weights: Lags, shifts: Shifts) -> None:
        super().__init__(model, weights)
        self.shifts, self._split = shifts, len(shifts.of_y)

    def errors(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        return self.b(theta, shift(theta[: self._split], self.shifts.of_y, y) - trend)

    def error_derivatives(self, theta: Tensor, y: Tensor, trend: Tensor) -> list[Tensor]:
        filtered, lagged = ShiftFilter(self.shifts.of_y, theta[: self._split].tolist()).expand(y, self._split)
        by_rho = [lag.product(filtered - trend, scale=-1.0) for lag in self.shifts.of_errors]
        return [self.b(theta, block) for block in lagged] + by_rho

    def filter(self, theta: Tensor) -> Filter:
        of_y, of_errors, values = self.shifts.of_y, self.shifts.of_errors, theta.tolist()
        inner, outer = ShiftFilter(of_y, values[: self._split]), ShiftFilter(of_errors, values[self._split :])
        if of_y and of_errors:
            return ProductFilter(outer, inner, self._split, len({*map(id, (*of_y, *of_errors))}) == 1)
        return inner if of_y else outer

    def column_sizes(self, theta: Tensor) -> Tensor:
        sizes = super().column_sizes(theta)
        for value, lag in zip(theta, [*self.shifts.of_y, *self.shifts.of_errors], strict=True):
            sizes = sizes + value.square() * lag.column_squares().to(theta)[:, None]
        return sizes

    def mean_parameters(self) -> list[bool]:
        return [True] * self._split + [False] * len(self.shifts.of_errors)

    def admissible(self, thetas: np.ndarray) -> np.ndarray | None:
        """Several lags of one sign act as a single lag of their sum, which must stay below 1."""
        sides = self.shifts.of_y, self.shifts.of_errors
        if max(map(len, sides)) < 2:
            return None
        allowed = np.ones(len(thetas), bool)
        for lags, values in zip(sides, np.split(thetas, [self._split], 1), strict=True):
            scaled = values * [lag.spectral_radius for lag in lags]
            allowed &= (scaled.clip(min=0).sum(1) < 0.999) & (scaled.clip(max=0).sum(1) > -0.999)
        return allowed


def shift(coefficients: Tensor, lags: Sequence[Operator], v: Tensor, transposed: bool = False) -> Tensor:
    """(I − Σ coefficient · lag) @ v, differentiably."""
    image = v
    for coefficient, lag in zip(coefficients, lags, strict=True):
        if is_differentiated(coefficient) or coefficient != 0:
            image = image - coefficient * lag.product(v, transposed)
    return image
