"""A model bound to its weights: the operations on ε = A(θ)y − b(θ) that the rest of the package uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.autograd import is_differentiated
from sarscore.linalg.blocks import join_columns
from sarscore.models.core.filters import AutogradFilter, Filter, partial_derivative
from sarscore.weights.lag import Lags, operators_of
from sarscore.weights.operator import Operator
from sarscore.weights.traces import product_gram


class Stated(Protocol):
    """What a model states about itself."""

    spatial_names: list[str]
    durbin: list[int]
    n_matrices: int

    def A(self, theta: Tensor, v: Tensor, weights: Any) -> Tensor: ...
    def At(self, theta: Tensor, v: Tensor, weights: Any) -> Tensor: ...
    def b(self, theta: Tensor, mean: Tensor, weights: Any) -> Tensor: ...
    def trace_AtA(self, theta: Tensor, weights: Any) -> Tensor: ...
    def log_det(self, theta: Tensor, weights: Any) -> Tensor: ...


@dataclass(frozen=True)
class Shifts:
    """A = (I − Σρ_l M_l)(I − Σλ_k W_k), with θ = (λ, ρ), and b = (I − Σρ_l M_l) times the mean.

    The losses are then polynomials in θ, which one pass over the data reduces to small matrices.
    """

    of_y: Sequence[Operator]
    of_errors: Sequence[Operator]
    any_lag: Operator  # gives n where there is neither

    def gram(self) -> Tensor:
        """The traces of the products of A's terms, from which tr(A'A) follows."""
        return product_gram(self.of_y, self.of_errors, self.any_lag)

    def log_trace_slopes(self, theta: list[float]) -> list[float]:
        """∂ log tr(A'A) / ∂θ."""
        k, negated = len(self.of_y), [-value for value in theta]
        of_y, of_errors = np.array([1, *negated[:k]]), np.array([1, *negated[k:]])
        image = (self.gram().cpu().numpy() @ np.outer(of_y, of_errors).ravel()).reshape(k + 1, -1)
        by_y, by_errors = image @ of_errors, of_y @ image
        return (np.concatenate([by_y[1:], by_errors[1:]]) * (-2 / (of_y @ by_y))).tolist()


class System:
    """Everything follows from what the model states, by autograd. A subclass may know quicker ways.

    Vectors are (n, k) blocks, and `trend` is the mean, such as Xβ, before `b` is applied.
    """

    shifts: Shifts | None = None

    def __init__(self, model: Stated, weights: Lags) -> None:
        self._model, self._weights = model, weights
        self.lags = operators_of(weights)

    def A(self, theta: Tensor, v: Tensor) -> Tensor:
        return self._model.A(theta, v, self._weights)

    def b(self, theta: Tensor, trend: Tensor) -> Tensor:
        return self._model.b(theta, trend, self._weights)

    def At(self, theta: Tensor, v: Tensor) -> Tensor:
        return self._model.At(theta, v, self._weights)

    def trace_AtA(self, theta: Tensor) -> Tensor:
        return self._model.trace_AtA(theta, self._weights)

    def log_det(self, theta: Tensor) -> Tensor:
        return self._model.log_det(theta, self._weights)

    def column_sizes(self, theta: Tensor) -> Tensor:
        """Roughly diag(A'A), as an (n, 1) block, to precondition solves."""
        return theta.new_ones(self.lags[0].n, 1)

    def loss(self, theta: Tensor, y: Tensor, trend: Tensor, sigma2: Tensor) -> Tensor:
        """D_n."""
        score = self.At(theta, self.errors(theta, y, trend))
        return -self.trace_AtA(theta) / sigma2 + score.square().sum() / (2 * sigma2**2)

    def errors(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        return self.A(theta, y) - self.b(theta, trend)

    def error_derivatives(self, theta: Tensor, y: Tensor, trend: Tensor) -> list[Tensor]:
        """∂ε/∂θ_j for each spatial parameter."""
        return [partial_derivative(lambda at: self.errors(at, y, trend), theta, j) for j in range(len(theta))]

    def filter(self, theta: Tensor) -> Filter:
        return AutogradFilter(self.A, self.At, theta.detach())

    def mean_parameters(self) -> list[bool]:
        """Which spatial parameters E y depends on."""
        return [True] * len(self._model.spatial_names)

    def mean_theta(self, theta: Tensor) -> Tensor:
        """θ with zero for the parameters that E y does not depend on."""
        return theta * theta.new_tensor(self.mean_parameters())

    def expectation(self, theta: Tensor, trend: Tensor) -> Tensor:
        """E y = A⁻¹b."""
        theta = self.mean_theta(theta)
        return self.filter(theta).solve(self.b(theta, trend))

    def admissible(self, thetas: np.ndarray) -> np.ndarray | None:
        """Which rows of a batch inside the bounds give a stable model; None if all do."""
        return None

    def design(self, X: Tensor) -> Tensor:
        """X followed by its lagged columns."""
        durbin = self._model.durbin
        if not durbin:
            return X
        parts = [X, *(lag.product(X[:, durbin]) for lag in self.lags[: self._model.n_matrices])]
        return torch.cat(parts, 1) if any(map(is_differentiated, parts)) else join_columns(parts)
