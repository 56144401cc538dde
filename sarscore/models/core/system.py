"""A model bound to its weights: the operations on ε = A(θ)y − b(θ) that the rest of the package uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linalg.autograd import is_differentiated
from sarscore.linalg.blocks import join_columns
from sarscore.models.core.filters import AutogradFilter, Filter, partial_derivative
from sarscore.weights.lag import Lags, operators_of
from sarscore.weights.operator import Operator
from sarscore.weights.preconditioner import NO_PRECONDITIONER, Preconditioner, preconditioner_of
from sarscore.weights.traces import product_gram


class ModelDefinition(Protocol):
    """What a `System` needs of a model. `SpatialModel` describes each member."""

    spatial_names: list[str]
    durbin: list[int]
    n_matrices: int

    def A(self, theta: Tensor, v: Tensor, weights: Any) -> Tensor: ...
    def At(self, theta: Tensor, v: Tensor, weights: Any) -> Tensor: ...
    def b(self, theta: Tensor, mean: Tensor, weights: Any) -> Tensor: ...
    def trace_AtA(self, theta: Tensor, weights: Any) -> Tensor: ...
    def log_det(self, theta: Tensor, weights: Any) -> Tensor: ...


@dataclass(frozen=True)
class LagMatrices:
    """The matrices of A = (I − Σρ_l M_l)(I − Σλ_k W_k), with θ = (λ, ρ) and b = (I − Σρ_l M_l)Xβ.

    The losses are then polynomials in θ, which one pass over the data reduces to small matrices.
    """

    of_y: Sequence[Operator]  # the W_k
    of_errors: Sequence[Operator]  # the M_l
    any_lag: Operator  # gives n where there is neither

    def gram(self, preconditioner: Preconditioner = NO_PRECONDITIONER) -> Tensor:
        """Return the matrix of tr(P T_a'T_b) over A's terms T = M_l W_k, with M_0 = W_0 = I.

        Then tr(P A'A) = c' gram c, for c = (1, −λ) ⊗ (1, −ρ).
        """
        return product_gram(self.of_y, self.of_errors, self.any_lag, preconditioner)

    def trace(self, theta: Tensor, preconditioner: Preconditioner = NO_PRECONDITIONER) -> Tensor:
        """Return the scalar tr(P A'A), differentiably."""
        one, k = theta.new_ones(1), len(self.of_y)
        terms = torch.kron(torch.cat([one, -theta[:k]]), torch.cat([one, -theta[k:]]))
        return terms @ self.gram(preconditioner).to(theta) @ terms

    def trace_derivatives(self, theta: np.ndarray, preconditioner: Preconditioner) -> tuple[np.ndarray, ...]:
        """Return tr(P A'A) with its gradient and Hessian in θ, far sooner than autograd would."""
        k, gram = len(self.of_y), self.gram(preconditioner).cpu().numpy()
        of_y, of_errors = np.array([1, *-theta[:k]]), np.array([1, *-theta[k:]])
        # The coefficients c = of_y ⊗ of_errors, and their derivative in each θ_j, which is minus a row here.
        rows = [np.outer(unit, of_errors) for unit in np.eye(k + 1)[1:]]
        rows += [np.outer(of_y, unit) for unit in np.eye(len(of_errors))[1:]]
        terms, slopes = np.outer(of_y, of_errors).ravel(), np.reshape(rows, (len(theta), len(gram)))
        image, hessian = gram @ terms, slopes @ gram @ slopes.T
        mixed = image.reshape(k + 1, -1)[1:, 1:]
        hessian[:k, k:] += mixed
        hessian[k:, :k] += mixed.T
        return terms @ image, -2 * slopes @ image, 2 * hessian


class System:
    """A model bound to its weights. Derivatives come from autograd, unless a subclass has closed forms.

    Vectors are (n, k) blocks, and `trend` is the mean, such as Xβ, before `b` is applied. `lag_matrices` is
    None unless A has the form that `LagMatrices` describes.
    """

    lag_matrices: LagMatrices | None = None

    def __init__(self, model: ModelDefinition, weights: Lags) -> None:
        self._model, self._weights = model, weights
        self.lags = operators_of(weights)

    def A(self, theta: Tensor, v: Tensor) -> Tensor:
        """Return A(θ) @ v, (n, k)."""
        return self._model.A(theta, v, self._weights)

    def b(self, theta: Tensor, trend: Tensor) -> Tensor:
        """Return b(θ), (n, k), for these means: the mean itself in SAR, and (I − ρW) times it in SEM."""
        return self._model.b(theta, trend, self._weights)

    def At(self, theta: Tensor, v: Tensor) -> Tensor:
        """Return A(θ)' @ v, (n, k)."""
        return self._model.At(theta, v, self._weights)

    def trace_AtA(self, theta: Tensor, preconditioner: Preconditioner = NO_PRECONDITIONER) -> Tensor:
        """Return the scalar tr(A'A), or tr(P A'A) with the system's own `preconditioner`."""
        if preconditioner.is_identity:
            return self._model.trace_AtA(theta, self._weights)
        return self._preconditioned_trace(theta, preconditioner)

    def _preconditioned_trace(self, theta: Tensor, preconditioner: Preconditioner) -> Tensor:
        assert self.lag_matrices is not None
        return self.lag_matrices.trace(theta, preconditioner)

    def trace_derivatives(
        self, theta: Tensor, preconditioner: Preconditioner, order: int
    ) -> Sequence[np.ndarray]:
        """Return that trace and its (d,) gradient in θ, and for `order` 2 also its (d, d) Hessian."""
        if self.lag_matrices is not None:
            return self.lag_matrices.trace_derivatives(theta.cpu().numpy(), preconditioner)[: order + 1]
        trace, functional = partial(self.trace_AtA, preconditioner=preconditioner), torch.autograd.functional
        derivatives = [each(trace, theta) for each in (functional.jacobian, functional.hessian)[:order]]
        return [each.numpy(force=True) for each in (trace(theta), *derivatives)]

    @property
    def preconditioned_lags(self) -> list[Operator] | None:
        """The matrix of each λ and ρ, or None if tr(P A'A) has no closed form."""
        matrices = self.lag_matrices
        return None if matrices is None else [*matrices.of_y, *matrices.of_errors]

    def preconditioner(self, wanted: bool = True) -> Preconditioner:
        """Return the weights of the preconditioned loss's terms, or P = I if they are not `wanted`."""
        if not wanted:
            return NO_PRECONDITIONER
        if (lags := self.preconditioned_lags) is None:
            raise SarscoreError(
                f"The preconditioned loss needs tr(P A'A), which has no closed form for "
                f"{type(self._model).__name__}. Use the plain loss or the likelihood, or a model with lags "
                "of y and of the errors only."
            )
        return preconditioner_of(lags)

    def log_det(self, theta: Tensor) -> Tensor:
        """Return the scalar log|det A(θ)|."""
        return self._model.log_det(theta, self._weights)

    def column_sizes(self, theta: Tensor) -> Tensor:
        """Return a rough diag(A'A), as an (n, 1) block, to precondition solves."""
        return theta.new_ones(self.lags[0].n, 1)

    def loss(
        self,
        theta: Tensor,
        y: Tensor,
        trend: Tensor,
        sigma2: Tensor,
        preconditioner: Preconditioner = NO_PRECONDITIONER,
    ) -> Tensor:
        """Return the scalar D_n = −tr(P A'A)/σ² + ε'A P A'ε/(2σ⁴), for a y with no NaN."""
        score = preconditioner.root(self.At(theta, self.errors(theta, y, trend)))
        return -self.trace_AtA(theta, preconditioner) / sigma2 + score.square().sum() / (2 * sigma2**2)

    def errors(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        """Return ε = A(θ)y − b(θ), (n, k)."""
        return self.A(theta, y) - self.b(theta, trend)

    def error_derivatives(self, theta: Tensor, y: Tensor, trend: Tensor) -> list[Tensor]:
        """Return the block ∂ε/∂θ_j for each spatial parameter, with y and the mean held fixed."""
        return [partial_derivative(lambda at: self.errors(at, y, trend), theta, j) for j in range(len(theta))]

    def filter(self, theta: Tensor) -> Filter:
        """Return A at this θ as an operator, with its derivatives and solves. No gradient reaches θ."""
        return AutogradFilter(self.A, self.At, theta.detach())

    def mean_parameters(self) -> list[bool]:
        """Return, for each spatial parameter, whether E y depends on it: it does on λ, but not on ρ."""
        return [True] * len(self._model.spatial_names)

    def mean_theta(self, theta: Tensor) -> Tensor:
        """Return θ with zero for the parameters that E y does not depend on."""
        return theta * theta.new_tensor(self.mean_parameters())

    def expectation(self, theta: Tensor, trend: Tensor) -> Tensor:
        """Return the reduced form E y = A⁻¹b, (n, k)."""
        theta = self.mean_theta(theta)
        return self.filter(theta).solve(self.b(theta, trend))

    def admissible(self, thetas: np.ndarray) -> np.ndarray | None:
        """Return a (B,) mask of the rows of a (B, d) batch of θ that give a stable model.

        The rows are taken to be inside the bounds. None means that every such θ is stable.
        """
        return None

    def design(self, X: Tensor) -> Tensor:
        """Return X followed by the spatial lags of its Durbin columns, by each matrix in turn."""
        durbin = self._model.durbin
        if not durbin:
            return X
        parts = [X, *(lag.product(X[:, durbin]) for lag in self.lags[: self._model.n_matrices])]
        return torch.cat(parts, 1) if any(map(is_differentiated, parts)) else join_columns(parts)
