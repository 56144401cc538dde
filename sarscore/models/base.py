"""The general model ε = A(θ)y − b(θ), and the interface through which new models are added."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.models.core import losses
from sarscore.models.core.bounds import Bounds, checked_bounds
from sarscore.models.core.filters import transposed_product
from sarscore.models.core.frame import Frame
from sarscore.models.core.parameters import Parameters, Values
from sarscore.models.core.start import starting_frame, usable_bounds
from sarscore.models.core.system import System
from sarscore.models.core.traces import check_stated_trace, trace_estimates
from sarscore.weights.lag import Lag, Lags, as_lags

OwnWeights: TypeAlias = Any
"""A `Lag` or a list of them. A subclass knows which it takes, and may annotate its methods so."""


@dataclass(frozen=True)
class ModelInputs:
    """What `fit` knows when it builds a model, and passes to `SpatialModel.from_inputs`."""

    n_features: int
    weights: Sequence[Lag]
    durbin: Sequence[int] = ()
    bounds: Bounds | None = None
    covariates: Tensor | None = None
    covariate_names: Sequence[str] = ()

    def stable_bounds(self, weights: Sequence[Lag] | None = None) -> Bounds:
        """Return the user's bounds, or else (−1/r, 1/r) for each matrix, with r its spectral radius."""
        if self.bounds is not None:
            return self.bounds
        radii = [lag.spectral_radius for lag in (self.weights if weights is None else weights)]
        return [(-1 / radius, 1 / radius) for radius in radii]


class SpatialModel(Parameters):
    """A model whose errors are ε = A(θ)y − b(θ), with spatial parameters θ.

    The forward pass is the score-matching loss D_n = −tr(A'A)/σ² + ‖A'ε‖²/(2σ⁴). A subclass states
    `A`, and `b` if that is not just the mean; see docs/extending.md. Call `initialize` before training.

    Args:
        n_features: the number of columns of X.
        spatial: each spatial parameter's name and starting value.
        beta, sigma2: starting values; β is zero by default.
        bounds: an open interval for all spatial parameters, or one each. (-inf, inf) leaves one free.
        mean: a module that maps X to one value per row, in place of Xβ.
        durbin: the columns of X whose spatial lags join it.
        n_matrices: how many weights matrices the forward pass is given.
    """

    title: ClassVar[str] = ""
    default_estimator: ClassVar[str] = "improved"
    lags_regressors: ClassVar[bool] = False
    takes_covariates: ClassVar[bool] = False
    has_exact_loss: ClassVar[bool] = True

    # What a model states

    def A(self, theta: Tensor, v: Tensor, weights: OwnWeights) -> Tensor:
        """Return A(θ) @ v for an (n, k) tensor v, in differentiable torch operations."""
        raise NotImplementedError

    def trace_AtA(self, theta: Tensor, weights: OwnWeights) -> Tensor:
        """Return tr(A'A), the sum of A's squared entries.

        The default is exact up to n = 600, and above that is estimated from fixed random ±1 vectors.
        """
        return trace_estimates(self._system(weights), theta).mean()

    def b(self, theta: Tensor, mean: Tensor, weights: OwnWeights) -> Tensor:
        """Return b(θ), (n, k), from an (n, k) tensor of means such as Xβ. It must be linear in `mean`."""
        return mean

    def At(self, theta: Tensor, v: Tensor, weights: OwnWeights) -> Tensor:
        """Return A(θ)' @ v, (n, k). The default uses autograd; your own is about twice as fast."""
        return transposed_product(lambda at, block: self.A(at, block, weights), theta, v)

    def log_det(self, theta: Tensor, weights: OwnWeights) -> Tensor:
        """Return log|det A(θ)|, which only the likelihood needs. The default is dense, up to n = 600."""
        n = as_lags(weights)[0].n
        if n > DENSE_LIMIT:
            raise SarscoreError(
                f"The likelihood of {type(self).__name__} would need a dense determinant, which is limited "
                f'to n = {DENSE_LIMIT}. Use score matching (estimator="improved"), or give the model a '
                "log_det method."
            )
        identity = torch.eye(n, dtype=theta.dtype, device=theta.device)
        return torch.linalg.slogdet(self.A(theta, identity, weights)).logabsdet

    @classmethod
    def from_inputs(cls, inputs: ModelInputs) -> Self:
        """Return the model that `fit` estimates. By default this is `cls(n_features)`."""
        model = cls(inputs.n_features)  # type: ignore[call-arg]
        if inputs.bounds is not None:
            model.bounds = checked_bounds(inputs.bounds, model.spatial_names)
        return model

    def describe(self) -> dict[str, str]:
        """Return each spatial parameter's meaning by its name, for the summary."""
        return dict.fromkeys(self.spatial_names, "spatial parameter")

    def unit_values(self, theta: Tensor, weights: OwnWeights) -> dict[str, Tensor]:
        """Return named (n,) vectors of values for each unit, which a result reports with standard errors."""
        return {}

    def hypotheses(self) -> dict[str, list[str]]:
        """Return named sets of spatial parameters, each of which a result tests for being all zero."""
        return {}

    # What every model gets

    @torch.inference_mode(False)
    @torch.no_grad()
    def initialize(
        self,
        y: Tensor,
        X: Tensor | None,
        weights: Lags,
        *,
        standardize: bool = True,
        preconditioned: bool = False,
    ) -> Self:
        """Set starting values and scales from the data, and return the model.

        Any optimiser then works on unscaled columns. θ starts at the lowest interior minimum of D_n under a
        linear mean, and NaN in y is held out. The parameters stay the same objects, and a frozen one keeps
        its value. A mean module keeps its weights, but its output is scaled to y, and it is given
        standardised columns unless `standardize=False`. To train on the `preconditioned` loss, start from it.
        """
        system, y = self._system(weights), self._outcome(y, weights).detach()
        design = system.design(self._regressors(X, weights)).detach()
        bounds = usable_bounds(system, self.bounds)
        start = self._unbounded() if bounds is self.bounds else torch.zeros_like(self.raw_spatial)
        check_trace(self, weights)
        preconditioner = system.preconditioner(preconditioned)
        own_beta = self.beta if self._own_frame() is None else self.raw_beta
        fixed_beta = None if own_beta.requires_grad or self.mean is not None else self.beta.clone()
        frame, sigma2 = starting_frame(
            system,
            bounds,
            start,
            y,
            design,
            self.mean is not None,
            self.raw_spatial.requires_grad,
            fixed_beta,
            preconditioner,
        )
        if self.mean is not None and standardize:
            frame.standardise_inputs(design)
        self._set_frame(frame)
        self.bounds.copy_(bounds)
        self.raw_spatial.zero_()
        self.raw_beta.zero_()
        if self.mean is not None:  # an untrained module leaves more unexplained than the linear mean did
            with evaluating(self):
                found = losses.parts(
                    system, self.spatial, y, self._trend_of_design(design), False, preconditioner
                )
            sigma2 = float(found.squares / found.size)
        if self.log_sigma2.requires_grad:
            self.log_sigma2.fill_(math.log(sigma2))
        return self

    def forward(self, y: Tensor, X: Tensor | None, weights: Lags, *, preconditioned: bool = False) -> Tensor:
        """Return the scalar loss D_n, for y of shape (n,) and X of shape (n, n_features).

        Units whose y is NaN are integrated out: it is then the loss of the other units' marginal
        distribution. `preconditioned` weights unit i's term by 1/(1 + Σ_j w_ji²), so that a few hubs do not
        make most of the loss.
        """
        return losses.score_matching(*self._arguments(y, X, weights), self.sigma2, preconditioned)

    def log_likelihood(self, y: Tensor, X: Tensor | None, weights: Lags) -> Tensor:
        """Return the Gaussian log-likelihood of the y that are not NaN. Minimise its negative."""
        return losses.log_likelihood(*self._arguments(y, X, weights), self.sigma2)

    def residuals(self, y: Tensor, X: Tensor | None, weights: Lags) -> Tensor:
        """Return the (n,) residuals ε = A y − b, with each NaN in y replaced by its prediction."""
        system, theta, y, trend = self._arguments(y, X, weights)
        return system.errors(theta, losses.completed(system, theta, y, trend), trend)[:, 0]

    @torch.no_grad()
    def simulate(self, X: Tensor | None, weights: Lags, errors: Tensor) -> Tensor:
        """Return the (n,) outcome y that solves A y = b + errors."""
        theta = self.spatial
        shocks = self.b(theta, self._trend(X, weights), weights) + self._outcome(errors, weights)
        return self._system(weights).filter(theta.double()).solve(shocks.double())[:, 0].to(theta.dtype)

    @torch.no_grad()
    def predict(self, X: Tensor | None, weights: Lags, y: Tensor | None = None) -> Tensor:
        """Return the (n,) reduced form E y = A⁻¹b; or, given y, y with each NaN predicted from the rest."""
        if y is not None:
            return losses.completed(*self._arguments(y, X, weights))[:, 0].clone()
        trend = self._trend(X, weights)
        return self._system(weights).expectation(self.spatial.double(), trend.double())[:, 0].to(trend.dtype)

    def _system(self, weights: Lags) -> System:
        return System(self, weights)

    def _arguments(self, y: Tensor, X: Tensor | None, weights: Lags) -> tuple[System, Tensor, Tensor, Tensor]:
        return self._system(weights), self.spatial, self._outcome(y, weights), self._trend(X, weights)

    def _trend(self, X: Tensor | None, weights: Lags) -> Tensor:
        return self._trend_of_design(self._system(weights).design(self._regressors(X, weights)))

    def _trend_of_design(self, design: Tensor) -> Tensor:
        """Return the (rows, 1) mean, Xβ or the mean module's output, from X and its lagged columns."""
        if self.mean is None:
            return design @ self.beta[:, None]
        # torch builds layers in float32, and this module keeps float64.
        own = next((parameter.dtype for parameter in self.mean.parameters()), design.dtype)
        frame = self._own_frame()
        values = self.mean((design if frame is None else frame.inputs(design)).to(own)).to(design.dtype)
        if values.numel() != len(design):
            raise SarscoreError(
                f"The mean module must give one value per row, not shape {tuple(values.shape)}."
            )
        if frame is not None:
            values = frame.coefficients(self.spatial, self.raw_beta) + frame.output_spread * values
        return values.reshape(-1, 1)

    def _as_own(self, values: Values) -> Tensor:
        """Return the values as a tensor in the model's dtype and on its device."""
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, np.float64))
        return tensor.to(self.log_sigma2.device, self.log_sigma2.dtype)

    def _outcome(self, y: Values, weights: Lags) -> Tensor:
        y, n = self._as_own(y), as_lags(weights)[0].n
        if y.shape not in ((n,), (n, 1)):
            raise SarscoreError(
                f"The weights have {n:,} units, so y needs shape ({n},), not {tuple(y.shape)}."
            )
        return y.reshape(n, 1)

    def _regressors(self, X: Values | None, weights: Lags) -> Tensor:
        n = as_lags(weights)[0].n
        X = self._as_own(self.bounds.new_empty(n, 0) if X is None else X)
        X = X[:, None] if X.dim() == 1 else X
        if X.shape != (n, self.n_features):
            raise SarscoreError(f"X needs shape {(n, self.n_features)}, not {tuple(X.shape)}.")
        return X


def system_of(model: SpatialModel, weights: Lags) -> System:
    """Return the model bound to its weights: the internal interface to A(θ) and b(θ)."""
    return model._system(weights)


def design_of(model: SpatialModel, X: Tensor | None, weights: Lags) -> Tensor:
    """Return a user's X, checked and followed by its spatially lagged (Durbin) columns."""
    return system_of(model, weights).design(model._regressors(X, weights))


def arguments_of(
    model: SpatialModel, y: Tensor, X: Tensor | None, weights: Lags
) -> tuple[System, Tensor, Tensor, Tensor]:
    """Return what the functions of `losses` take: the system, θ, and y and the mean as (n, 1) blocks."""
    return model._arguments(y, X, weights)


def checked_data(model: SpatialModel, y: Values, X: Values | None, weights: Lags) -> tuple[Tensor, Tensor]:
    """Return a user's y as (n,) and X as (n, n_features), detached, in the model's dtype and device."""
    return model._outcome(y, weights)[:, 0].detach(), model._regressors(X, weights).detach()


def frame_of(model: SpatialModel) -> Frame | None:
    """Return the reparametrisation that `initialize` gave the model, or None if it has none."""
    return model._own_frame()


def drop_frame(model: SpatialModel) -> None:
    """Undo `initialize`'s reparametrisation. The parameters must then be set afresh."""
    model._set_frame(None)


def with_mean(model: SpatialModel, mean: nn.Module) -> SpatialModel:
    """Return the same newly built model, with the module `mean` in place of its Xβ."""
    model.mean = mean.to(model.bounds.device)
    model.register_parameter("beta", nn.Parameter(model.bounds.new_zeros(0)))
    return model


def check_trace(model: SpatialModel, weights: Lags) -> None:
    """Raise an error if a user's `trace_AtA` disagrees with their `A`. Built-in models are not checked."""
    if model.has_exact_loss and not model.trace_AtA.__module__.startswith("sarscore."):
        check_stated_trace(system_of(model, weights), model.spatial, model.bounds, type(model).__name__)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Within this context, put a module in evaluation mode, which turns off dropout and the like."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for module, mode in modes:
            module.training = mode
