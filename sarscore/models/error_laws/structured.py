"""Models that state the precision of their disturbances, where no sparse A gives independent errors.

With u = (I − Σλ_k W_k)y − Xβ and Var u = σ²P⁻¹, both criteria need P alone. A is then some root of P
times the lags of y, and serves standard errors, simulation and prediction.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.rows import cross, inner
from sarscore.models.base import ModelInputs, SpatialModel
from sarscore.models.core.filters import Filter, ProductFilter, SpatialFilter
from sarscore.models.core.held_out import any_known_true
from sarscore.models.core.linear_system import apply_filter
from sarscore.models.core.system import ModelDefinition, System
from sarscore.weights.lag import Lags
from sarscore.weights.operator import Operator
from sarscore.weights.preconditioner import NO_PRECONDITIONER, Preconditioner

Grams = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps a batch of θ to V'PV for some block V, and to the part of log|A| that needs no determinant."""


class StructuredSystem(System, ABC):
    """Such a model on its weights. θ is λ and then P's parameters, and starts with its linear part's."""

    determinant: ClassVar[tuple[float, float]] = (1.0, 1.0)
    """(a, s) such that log|A| holds a times the linear part's log-determinant at s·θ."""

    uses_observed_information: ClassVar[bool] = True
    """In the QMLE's standard errors, as is usual for the model; otherwise the expected one."""

    search_start: ClassVar[float] = 0.0
    """Where a search starts in each of the parameters that the linear part does not have."""

    non_polynomial: int | None = None
    """The parameter in which P is not a polynomial, if there is one. `grams` is then only rough."""

    def __init__(self, model: ModelDefinition, weights: Lags, of_y: Sequence[Operator] = ()) -> None:
        super().__init__(model, weights)
        self.of_y, self.split = of_y, len(of_y)

    @abstractmethod
    def whitening(self, parameters: Tensor) -> Filter:
        """Return a root C of P, with C'C = P, from P's own parameters."""

    @abstractmethod
    def grams(self, block: Tensor) -> Grams:
        """Return the function θ ↦ V'P(θ)V for an (n, q) block V. Building it takes one pass over V."""

    def grams_at(self, block: Tensor, theta: np.ndarray, seed: int) -> Grams:
        """Return that function exactly, for every θ that shares this one's `non_polynomial` value."""
        return self.grams(block)

    def search_bounds(self, linear: np.ndarray) -> np.ndarray:
        """Return the (d, 2) box to search, given the linear part's. Variances have their own scale."""
        return linear

    def from_search(self, points: np.ndarray) -> np.ndarray:
        """Return θ for a (batch, d) array of points in that box."""
        return points

    def residuals(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        """Return the (n, 1) residuals that users are shown."""
        return self.errors(theta, y, trend)

    def disturbances(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        """Return u = (I − Σλ_k W_k)y − trend, for (n, k) blocks."""
        return apply_filter(theta[: self.split], self.of_y, y) - trend

    def whiten(self, theta: Tensor, block: Tensor, transposed: bool = False) -> Tensor:
        """Return C @ block, or C' @ block, differentiably in θ and in the block."""
        return _Whitened.apply(theta[self.split :], block, self.whitening, transposed)

    def errors(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        return self.whiten(theta, self.disturbances(theta, y, trend))

    def error_derivatives(self, theta: Tensor, y: Tensor, trend: Tensor) -> list[Tensor]:
        root, u = self.whitening(theta[self.split :]), self.disturbances(theta, y, trend)
        by_lambda = [root.apply(lag.product(y, scale=-1.0)) for lag in self.of_y]
        return by_lambda + [root.derivative(j, u) for j in range(len(theta) - self.split)]

    def filter(self, theta: Tensor) -> Filter:
        root = self.whitening(theta[self.split :].detach())
        if not self.of_y:
            return root
        return ProductFilter(root, SpatialFilter(self.of_y, theta[: self.split].tolist()), self.split)

    def mean_parameters(self) -> list[bool]:
        return [j < self.split for j in range(len(self._model.spatial_names))]

    def expectation(self, theta: Tensor, trend: Tensor) -> Tensor:
        return SpatialFilter(self.of_y, theta[: self.split].tolist()).solve(trend)


class PolynomialSystem(StructuredSystem):
    """P = Σ t_a(θ) T_a for a few sparse T_a, so one pass over the data serves both criteria at every θ."""

    @abstractmethod
    def terms(self, block: Tensor) -> list[Tensor]:
        """Return T_a @ block for each a."""

    @abstractmethod
    def coefficients(self, thetas: Tensor) -> Tensor:
        """Return the (batch, terms) coefficients t_a for a batch of θ, differentiably."""

    @abstractmethod
    def traces(self, thetas: Tensor, preconditioner: Preconditioner = NO_PRECONDITIONER) -> Tensor:
        """Return tr(A'A), with each column's part weighted by the preconditioner, for a batch of θ."""

    def _preconditioned_trace(self, theta: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self.traces(theta[None], preconditioner)[0]

    def log_scale(self, thetas: np.ndarray) -> np.ndarray:
        """Return the part of log|A| that needs no determinant, for a batch of θ."""
        return np.zeros(len(thetas))

    def grams(self, block: Tensor) -> Grams:
        parts = np.array([cross(block, term).cpu().numpy() for term in self.terms(block)])

        def at(thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            coefficients = self.coefficients(torch.from_numpy(thetas)).numpy()
            return np.tensordot(coefficients, parts, 1), self.log_scale(thetas)

        return at

    def precision(self, theta: Tensor, block: Tensor) -> Tensor:
        """Return P @ block."""
        weighted = zip(self.coefficients(theta[None])[0], self.terms(block), strict=True)
        return torch.stack([coefficient * term for coefficient, term in weighted]).sum(0)

    def loss(
        self,
        theta: Tensor,
        y: Tensor,
        trend: Tensor,
        sigma2: Tensor,
        preconditioner: Preconditioner = NO_PRECONDITIONER,
    ) -> Tensor:
        if self.non_polynomial is not None:
            return super().loss(theta, y, trend, sigma2, preconditioner)
        pull = self.precision(theta, self.disturbances(theta, y, trend))
        score = preconditioner.root(apply_filter(theta[: self.split], self.of_y, pull, True))
        return -self.traces(theta[None], preconditioner)[0] / sigma2 + score.square().sum() / (2 * sigma2**2)


class StructuredModel(SpatialModel):
    """A model whose `_system` is a `StructuredSystem`, from which A and b follow."""

    needs_symmetry: ClassVar[bool] = False

    def plain(self, inputs: ModelInputs) -> SpatialModel:
        """Return the linear model with the same lags of y, whose determinant this one borrows."""
        raise NotImplementedError

    def forward(self, y: Tensor, X: Tensor | None, weights: Lags, *, preconditioned: bool = False) -> Tensor:
        """Return D_n, from P alone unless some y is NaN."""
        system, theta, outcome, trend = self._arguments(y, X, weights)
        if any_known_true(outcome.isnan()):
            return super().forward(y, X, weights, preconditioned=preconditioned)
        return system.loss(theta, outcome, trend, self.sigma2, system.preconditioner(preconditioned))

    def A(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        return self._system(weights).errors(theta, v, torch.zeros_like(v))

    def At(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        system = self._system(weights)
        return apply_filter(theta[: system.split], system.of_y, system.whiten(theta, v, True), True)

    def b(self, theta: Tensor, mean: Tensor, weights: Lags) -> Tensor:
        return self._system(weights).whiten(theta, mean)

    def trace_AtA(self, theta: Tensor, weights: Lags) -> Tensor:
        system = self._system(weights)
        if not isinstance(system, PolynomialSystem) or system.non_polynomial is not None:
            return super().trace_AtA(theta, weights)
        return system.traces(theta[None])[0]

    def _system(self, weights: Lags) -> StructuredSystem:
        raise NotImplementedError


def is_a(model_class: type[SpatialModel], kind: type[SpatialModel]) -> bool:
    """Return what issubclass does, but False for what stands in for a trained module's class."""
    return isinstance(model_class, type) and issubclass(model_class, kind)


def accuracy_for(block: Tensor) -> float:
    """Return the accuracy that a solve needs. Blocks in single precision are probes, which need less."""
    return 1e-11 if block.dtype == torch.float64 else 5e-4


class _Whitened(torch.autograd.Function):
    """A filter's product, whose gradients come from the filter's own derivatives."""

    @staticmethod
    def forward(
        ctx: Any, parameters: Tensor, block: Tensor, whitening: Callable[[Tensor], Filter], transposed: bool
    ) -> Tensor:
        ctx.root, ctx.transposed = whitening(parameters.detach()), transposed
        ctx.save_for_backward(parameters, block)
        image = ctx.root.apply(block, transposed)
        return image.clone() if image is block else image

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        parameters, block = ctx.saved_tensors
        gradient = gradient.contiguous()
        slopes = [
            inner(gradient, ctx.root.derivative(j, block, ctx.transposed)) for j in range(len(parameters))
        ]
        return parameters.new_tensor(slopes), ctx.root.apply(gradient, not ctx.transposed), None, None
