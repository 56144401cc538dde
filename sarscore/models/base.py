"""The general model ε = A(θ)y − b(θ), and the interface through which new models are added."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT, join_columns
from sarscore.models.filters import AutogradFilter, Filter, partial_derivative
from sarscore.weights.lag import Lag

Bounds = tuple[float, float] | Sequence[tuple[float, float]]


@dataclass(frozen=True)
class ModelInputs:
    """What `fit` knows when it builds a model."""

    n_features: int
    weights: Sequence[Lag]
    durbin: Sequence[int] = ()
    bounds: Bounds | None = None
    covariates: Tensor | None = None
    covariate_names: Sequence[str] = ()

    def stable_bounds(self, weights: Sequence[Lag] | None = None) -> Bounds:
        """The user's bounds, or else (−1/r, 1/r) for each matrix."""
        if self.bounds is not None:
            return self.bounds
        radii = [lag.spectral_radius for lag in (self.weights if weights is None else weights)]
        return [(-1 / radius, 1 / radius) for radius in radii]


class SpatialModel(nn.Module):
    """A model whose errors are ε = A(θ)y − b(θ), with spatial parameters θ.

    The forward pass is the score-matching loss D_n = −tr(A'A)/σ² + ‖A'ε‖²/(2σ⁴). A subclass states
    `A` and `trace_AtA`, and `b` if that is not just the mean; see docs/extending.md.

    Args:
        n_features: the number of columns of X.
        spatial: each spatial parameter's name and starting value.
        beta, sigma2: starting values; β is zero by default.
        bounds: an open interval for all spatial parameters, or one each. (-inf, inf) leaves one free.
        mean: a module that maps X to one value a row, in place of Xβ.
        durbin: the columns of X whose spatial lags join it.
        n_matrices: how many weights matrices the forward pass is given.
    """

    title: ClassVar[str] = ""
    default_estimator: ClassVar[str] = "improved"
    lags_regressors: ClassVar[bool] = False
    takes_covariates: ClassVar[bool] = False
    has_exact_loss: ClassVar[bool] = True

    bounds: Tensor

    def __init__(
        self,
        n_features: int,
        spatial: Mapping[str, float],
        beta: Any = None,
        sigma2: float = 1.0,
        *,
        bounds: Bounds = (-1.0, 1.0),
        mean: nn.Module | None = None,
        durbin: Sequence[int] = (),
        n_matrices: int = 1,
    ) -> None:
        super().__init__()
        if any(not 0 <= column < n_features for column in durbin):
            raise SarscoreError(f"durbin={list(durbin)} must list columns of X, from 0 to {n_features - 1}.")
        if not 0 < sigma2 < math.inf:
            raise SarscoreError(f"sigma2 must be positive, not {sigma2}.")
        self.n_features, self.durbin, self.n_matrices = n_features, list(durbin), n_matrices
        self.spatial_names = list(spatial)
        limits = _checked_bounds(bounds, self.spatial_names)
        raw = [
            _unconstrain(name, float(spatial[name]), *limit)
            for name, limit in zip(spatial, limits, strict=True)
        ]
        self.register_buffer("bounds", torch.from_numpy(limits))
        self.raw_spatial = nn.Parameter(torch.tensor(raw, dtype=torch.float64))
        self.beta = nn.Parameter(_starting_beta(beta, n_features + len(durbin) * n_matrices, mean))
        self.log_sigma2 = nn.Parameter(torch.tensor(math.log(sigma2), dtype=torch.float64))
        self.mean = mean

    # What a model states

    def A(self, theta: Tensor, v: Tensor, weights: Any) -> Tensor:
        """A(θ) @ v for an (n, k) tensor v, in differentiable torch operations."""
        raise NotImplementedError

    def trace_AtA(self, theta: Tensor, weights: Any) -> Tensor:
        """tr(A'A), the sum of A's squared entries."""
        raise NotImplementedError

    def b(self, theta: Tensor, mean: Tensor, weights: Any) -> Tensor:
        """b(θ) from an (n, k) tensor of means such as Xβ. It must be linear in `mean`."""
        return mean

    def At(self, theta: Tensor, v: Tensor, weights: Any) -> Tensor:
        """A(θ)' @ v. Autograd supplies it; stating it is about twice as fast."""
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            origin = torch.zeros_like(v, requires_grad=True)
            image = self.A(theta, origin, weights)
            return torch.autograd.grad(image, origin, v, create_graph=differentiable)[0]

    def log_det(self, theta: Tensor, weights: Any) -> Tensor:
        """log|det A(θ)|, which only the QMLE needs. The default is dense, for small n."""
        n = as_lags(weights)[0].n
        if n > DENSE_LIMIT:
            raise SarscoreError(
                f"The QMLE of {type(self).__name__} would need a dense determinant, which is limited to "
                f'n = {DENSE_LIMIT}. Use estimator="improved", or give the model a log_det method.'
            )
        return torch.linalg.slogdet(self.A(theta, torch.eye(n).to(theta), weights)).logabsdet

    @classmethod
    def from_inputs(cls, inputs: ModelInputs) -> Self:
        """Build the model that `fit` estimates. By default this is `cls(n_features)`."""
        model = cls(inputs.n_features)  # type: ignore[call-arg]
        if inputs.bounds is not None:
            model._set_bounds(inputs.bounds)
        return model

    def describe(self) -> dict[str, str]:
        """Each spatial parameter's meaning, for the summary."""
        return dict.fromkeys(self.spatial_names, "spatial parameter")

    # What every model gets

    @property
    def spatial(self) -> Tensor:
        """θ, inside its bounds."""
        return self._constrain(self.raw_spatial)

    @property
    def sigma2(self) -> Tensor:
        return self.log_sigma2.exp()

    def estimates(self) -> Tensor:
        """θ, β and σ², in the order of a result's `params`."""
        return torch.cat([self.spatial, self.beta, self.sigma2[None]]).detach()

    def forward(self, y: Tensor, X: Tensor | None, weights: Any) -> Tensor:
        """D_n."""
        return self._loss(
            self.spatial, self._outcome(y, weights), self._trend(X, weights), self.sigma2, weights
        )

    def residuals(self, y: Tensor, X: Tensor | None, weights: Any) -> Tensor:
        """ε = A y − b."""
        return self._errors(self.spatial, self._outcome(y, weights), self._trend(X, weights), weights)[:, 0]

    @torch.no_grad()
    def simulate(self, X: Tensor | None, weights: Any, errors: Tensor) -> Tensor:
        """The y that solves A y = b + errors."""
        theta = self.spatial
        shocks = self.b(theta, self._trend(X, weights), weights) + self._outcome(errors, weights)
        return self._filter(theta.double(), weights).solve(shocks.double())[:, 0].to(theta.dtype)

    @torch.no_grad()
    def predict(self, X: Tensor | None, weights: Any) -> Tensor:
        """The reduced form E y = A⁻¹b."""
        trend = self._trend(X, weights)
        return self._expectation(self.spatial.double(), trend.double(), weights)[:, 0].to(trend.dtype)

    def extra_repr(self) -> str:
        values = [
            *zip(self.spatial_names, self.spatial.tolist(), strict=True),
            ("sigma2", self.sigma2.item()),
        ]
        return ", ".join(
            [f"n_features={self.n_features}", *(f"{name}={value:.4g}" for name, value in values)]
        )

    def _set_bounds(self, bounds: Bounds) -> None:
        self.bounds = torch.from_numpy(_checked_bounds(bounds, self.spatial_names))

    def _constrain(self, raw: Tensor) -> Tensor:
        bounded = self.bounds[:, 0].isfinite()
        lower, upper = torch.where(bounded[:, None], self.bounds, 0).unbind(1)
        # tanh rounds to ±1 for a large argument, where A would be singular.
        squashed = torch.tanh(raw) * (1 - 4 * torch.finfo(raw.dtype).eps)
        return torch.where(bounded, (lower + upper) / 2 + (upper - lower) / 2 * squashed, raw)

    def _loss(self, theta: Tensor, y: Tensor, trend: Tensor, sigma2: Tensor, weights: Any) -> Tensor:
        score = self.At(theta, self._errors(theta, y, trend, weights), weights)
        return -self.trace_AtA(theta, weights) / sigma2 + score.square().sum() / (2 * sigma2**2)

    def _errors(self, theta: Tensor, y: Tensor, trend: Tensor, weights: Any) -> Tensor:
        return self.A(theta, y, weights) - self.b(theta, trend, weights)

    def _error_derivatives(self, theta: Tensor, y: Tensor, trend: Tensor, weights: Any) -> list[Tensor]:
        """∂ε/∂θ_j for each spatial parameter."""
        return [
            partial_derivative(lambda at: self._errors(at, y, trend, weights), theta, j)
            for j in range(len(theta))
        ]

    def _filter(self, theta: Tensor, weights: Any) -> Filter:
        return AutogradFilter(
            lambda at, v: self.A(at, v, weights), lambda at, v: self.At(at, v, weights), theta.detach()
        )

    def _mean_parameters(self) -> list[bool]:
        """Which spatial parameters E y depends on."""
        return [True] * len(self.spatial_names)

    def _mean_theta(self, theta: Tensor) -> Tensor:
        return theta * theta.new_tensor(self._mean_parameters())

    def _expectation(self, theta: Tensor, trend: Tensor, weights: Any) -> Tensor:
        theta = self._mean_theta(theta)
        return self._filter(theta, weights).solve(self.b(theta, trend, weights))

    def _admissible(self, thetas: np.ndarray, weights: Any) -> np.ndarray | None:
        """Which rows of a batch inside the bounds give a stable model; None if all do."""
        return None

    def _design(self, X: Tensor, weights: Any) -> Tensor:
        """X followed by its lagged columns."""
        if not self.durbin:
            return X
        parts = [X, *(lag @ X[:, self.durbin] for lag in as_lags(weights)[: self.n_matrices])]
        return torch.cat(parts, 1) if any(part.requires_grad for part in parts) else join_columns(parts)

    def _trend(self, X: Tensor | None, weights: Any) -> Tensor:
        return self._trend_of_design(self._design(self._regressors(X, weights), weights))

    def _trend_of_design(self, design: Tensor) -> Tensor:
        if self.mean is None:
            return design @ self.beta[:, None]
        # torch builds layers in float32, and this module keeps float64.
        own = next((parameter.dtype for parameter in self.mean.parameters()), design.dtype)
        values = self.mean(design.to(own)).to(design.dtype)
        if values.numel() != len(design):
            raise SarscoreError(
                f"The mean module must give one value a row, not shape {tuple(values.shape)}."
            )
        return values.reshape(-1, 1)

    def _as_own(self, values: Any) -> Tensor:
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, np.float64))
        return tensor.to(self.log_sigma2.device, self.log_sigma2.dtype)

    def _outcome(self, y: Tensor, weights: Any) -> Tensor:
        y, n = self._as_own(y), as_lags(weights)[0].n
        if y.shape not in ((n,), (n, 1)):
            raise SarscoreError(
                f"The weights have {n:,} units, so y needs shape ({n},), not {tuple(y.shape)}."
            )
        return y.reshape(n, 1)

    def _regressors(self, X: Tensor | None, weights: Any) -> Tensor:
        n = as_lags(weights)[0].n
        X = self._as_own(torch.empty(n, 0) if X is None else X)
        X = X[:, None] if X.dim() == 1 else X
        if X.shape != (n, self.n_features):
            raise SarscoreError(f"X needs shape {(n, self.n_features)}, not {tuple(X.shape)}.")
        return X


def as_lags(weights: Any) -> Sequence[Lag]:
    lags = weights if isinstance(weights, list | tuple) else [weights]
    if not lags or not all(isinstance(lag, Lag) for lag in lags):
        raise SarscoreError(
            "A model takes sarscore.Weights, or a list of them: wrap yours in sarscore.Weights(...)."
        )
    return lags


def _checked_bounds(bounds: Bounds, names: list[str]) -> np.ndarray:
    try:
        limits = np.array(np.broadcast_to(np.array(bounds, np.float64).reshape(-1, 2), (len(names), 2)))
        valid = all(low < high and math.isfinite(low) == math.isfinite(high) for low, high in limits.tolist())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise SarscoreError(
            f"bounds={bounds!r} must be one (lower, upper) pair, or a pair for each of {names}."
        )
    return limits


def _unconstrain(name: str, value: float, lower: float, upper: float) -> float:
    if not lower < value < upper:
        raise SarscoreError(f"{name}={value} is outside ({lower:g}, {upper:g}). Change it, or pass bounds=.")
    return math.atanh((2 * value - lower - upper) / (upper - lower)) if math.isfinite(lower) else value


def _starting_beta(beta: Any, size: int, mean: nn.Module | None) -> Tensor:
    if beta is None:
        return torch.zeros(size if mean is None else 0, dtype=torch.float64)
    values = (
        beta.detach().double().clone()
        if isinstance(beta, Tensor)
        else torch.tensor(np.array(beta, np.float64))
    )
    if mean is not None or values.shape != (size,):
        raise SarscoreError(
            f"beta needs {size} values, and cannot go with mean=; got shape {tuple(values.shape)}."
        )
    return values
