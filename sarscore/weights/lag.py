"""A weights matrix as a model's author sees it: something that lags a vector."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.weights.operator import Operator


class Lag:
    """The spatial lag v ↦ Wv. In a panel it acts on all periods at once."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    @property
    def n(self) -> int:
        """The number of units."""
        return self._operator.n

    @property
    def spectral_radius(self) -> float:
        """The r for which λ ranges over (−1/r, 1/r); taken as 1 when rows are normalised."""
        return self._operator.spectral_radius

    @property
    def T(self) -> "TransposedLag":
        """The transpose, for `weights.T @ v`."""
        return TransposedLag(self)

    @property
    def squared_entries(self) -> "SquaredEntries":
        """W∘W, for `weights.squared_entries @ v` and `weights.squared_entries.T @ v`.

        The sum of the squared entries of diag(a) W diag(b) is `a**2 @ (weights.squared_entries @ b**2)`.
        """
        return SquaredEntries(self._operator, transposed=False)

    def diagonal(self) -> Tensor:
        """Return diag(W), each unit's weight on itself, with shape (n,)."""
        return self._operator.diagonal()

    def column_squares(self) -> Tensor:
        """Return diag(W'W), the sum of squares of each column, with shape (n,)."""
        return self._operator.column_squares()

    def __matmul__(self, other: Tensor | np.ndarray) -> Tensor:
        return _checked_product(self._operator.product, self.n, other, transposed=False)


class TransposedLag:
    """W', for products only."""

    def __init__(self, lag: Lag) -> None:
        self.T = lag

    def __matmul__(self, other: Tensor | np.ndarray) -> Tensor:
        return _checked_product(operator_of(self.T).product, self.T.n, other, transposed=True)


class SquaredEntries:
    """The matrix of W's squared entries, or its transpose, for products only."""

    def __init__(self, operator: Operator, transposed: bool) -> None:
        self._operator, self._transposed = operator, transposed

    @property
    def T(self) -> "SquaredEntries":
        """The transpose, for `weights.squared_entries.T @ v`."""
        return SquaredEntries(self._operator, not self._transposed)

    def __matmul__(self, other: Tensor | np.ndarray) -> Tensor:
        return _checked_product(self._operator.squared_product, self._operator.n, other, self._transposed)


Lags: TypeAlias = Lag | Sequence[Lag]
"""What a model's methods are given: one matrix alone, or several in a list."""


def operator_of(lag: Lag) -> Operator:
    """Return a lag's `Operator`: the unchecked products and summaries of W that the package works with."""
    return lag._operator


def as_lags(weights: Lags) -> Sequence[Lag]:
    """Return one lag or several as a sequence, or raise if anything else is given."""
    lags: Sequence[Any] = weights if isinstance(weights, list | tuple) else [weights]
    if not lags or not all(isinstance(lag, Lag) for lag in lags):
        raise SarscoreError(
            "A model takes sarscore.Weights, or a list of them: wrap yours in sarscore.Weights(...)."
        )
    return lags


def operators_of(weights: Lags) -> list[Operator]:
    """Return the `Operator` of each of one or several lags."""
    return [operator_of(lag) for lag in as_lags(weights)]


def _checked_product(
    product: Callable[[Tensor, bool], Tensor], n: int, other: Tensor | np.ndarray, transposed: bool
) -> Tensor:
    if not isinstance(other, Tensor):
        other = torch.from_numpy(np.array(other, dtype=np.float64))
    if other.dim() not in (1, 2) or len(other) != n:
        raise SarscoreError(
            f"The weights have {n:,} units, so they multiply a vector or matrix with that many "
            f"rows, not one of shape {tuple(other.shape)}."
        )
    other = other if other.is_floating_point() else other.double()
    if other.dim() == 1:
        return product(other[:, None], transposed)[:, 0]
    return product(other, transposed)
