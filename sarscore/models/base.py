"""The general model ε = A(θ)y − b(θ), and the interface through which new models are added."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.models.bounds import Bounds, checked_bounds, constrain, unconstrain
from sarscore.models.system import System
from sarscore.weights.lag import Lag, Lags, as_lags

Values: TypeAlias = Tensor | ArrayLike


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
        beta: Values | None = None,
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
        limits = checked_bounds(bounds, self.spatial_names)
        raw = [
            unconstrain(name, float(spatial[name]), *limit)
            for name, limit in zip(spatial, limits.tolist(), strict=True)
        ]
        self.register_buffer("bounds", limits)
        self.raw_spatial = nn.Parameter(torch.tensor(raw, dtype=torch.float64))
        self.beta = nn.Parameter(_starting_beta(beta, n_features + len(durbin) * n_matrices, mean))
        self.log_sigma2 = nn.Parameter(torch.tensor(math.log(sigma2), dtype=torch.float64))
        self.mean = mean

    # What a model states

    def A(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        """A(θ) @ v for an (n, k) tensor v, in differentiable torch operations."""
        raise NotImplementedError

    def trace_AtA(self, theta: Tensor, weights: Lags) -> Tensor:
        """tr(A'A), the sum of A's squared entries."""
        raise NotImplementedError

    def b(self, theta: Tensor, mean: Tensor, weights: Lags) -> Tensor:
        """b(θ) from an (n, k) tensor of means such as Xβ. It must be linear in `mean`."""
        return mean

    def At(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        """A(θ)' @ v. Autograd supplies it; stating it is about twice as fast."""
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            origin = torch.zeros_like(v, requires_grad=True)
            image = self.A(theta, origin, weights)
            return torch.autograd.grad(image, origin, v, create_graph=differentiable)[0]

    def log_det(self, theta: Tensor, weights: Lags) -> Tensor:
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
            model.bounds = checked_bounds(inputs.bounds, model.spatial_names)
        return model

    def describe(self) -> dict[str, str]:
        """Each spatial parameter's meaning, for the summary."""
        return dict.fromkeys(self.spatial_names, "spatial parameter")

    # What every model gets

    @property
    def spatial(self) -> Tensor:
        """θ, inside its bounds."""
        return constrain(self.raw_spatial, self.bounds)

    @property
    def sigma2(self) -> Tensor:
        return self.log_sigma2.exp()

    def estimates(self) -> Tensor:
        """θ, β and σ², in the order of a result's `params`."""
        return torch.cat([self.spatial, self.beta, self.sigma2[None]]).detach()

    def forward(self, y: Tensor, X: Tensor | None, weights: Lags) -> Tensor:
        """D_n."""
        return self._system(weights).loss(
            self.spatial, self._outcome(y, weights), self._trend(X, weights), self.sigma2
        )

    def residuals(self, y: Tensor, X: Tensor | None, weights: Lags) -> Tensor:
        """ε = A y − b."""
        return self._system(weights).errors(self.spatial, self._outcome(y, weights), self._trend(X, weights))[
            :, 0
        ]

    @torch.no_grad()
    def simulate(self, X: Tensor | None, weights: Lags, errors: Tensor) -> Tensor:
        """The y that solves A y = b + errors."""
        theta = self.spatial
        shocks = self.b(theta, self._trend(X, weights), weights) + self._outcome(errors, weights)
        return self._system(weights).filter(theta.double()).solve(shocks.double())[:, 0].to(theta.dtype)

    @torch.no_grad()
    def predict(self, X: Tensor | None, weights: Lags) -> Tensor:
        """The reduced form E y = A⁻¹b."""
        trend = self._trend(X, weights)
        return self._system(weights).expectation(self.spatial.double(), trend.double())[:, 0].to(trend.dtype)

    def extra_repr(self) -> str:
        values = [
            *zip(self.spatial_names, self.spatial.tolist(), strict=True),
            ("sigma2", self.sigma2.item()),
        ]
        return ", ".join(
            [f"n_features={self.n_features}", *(f"{name}={value:.4g}" for name, value in values)]
        )

    def _system(self, weights: Lags) -> System:
        return System(self, weights)

    def _trend(self, X: Tensor | None, weights: Lags) -> Tensor:
        return self._trend_of_design(self._system(weights).design(self._regressors(X, weights)))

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

    def _as_own(self, values: Values) -> Tensor:
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, np.float64))
        return tensor.to(self.log_sigma2.device, self.log_sigma2.dtype)

    def _outcome(self, y: Tensor, weights: Lags) -> Tensor:
        y, n = self._as_own(y), as_lags(weights)[0].n
        if y.shape not in ((n,), (n, 1)):
            raise SarscoreError(
                f"The weights have {n:,} units, so y needs shape ({n},), not {tuple(y.shape)}."
            )
        return y.reshape(n, 1)

    def _regressors(self, X: Tensor | None, weights: Lags) -> Tensor:
        n = as_lags(weights)[0].n
        X = self._as_own(torch.empty(n, 0) if X is None else X)
        X = X[:, None] if X.dim() == 1 else X
        if X.shape != (n, self.n_features):
            raise SarscoreError(f"X needs shape {(n, self.n_features)}, not {tuple(X.shape)}.")
        return X


def system_of(model: SpatialModel, weights: Lags) -> System:
    """The side of a model that the package works with, and that users are not handed."""
    return model._system(weights)


def design_of(model: SpatialModel, X: Tensor | None, weights: Lags) -> Tensor:
    """A user's X, checked, and followed by its lagged columns."""
    return system_of(model, weights).design(model._regressors(X, weights))


def _starting_beta(beta: Values | None, size: int, mean: nn.Module | None) -> Tensor:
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
