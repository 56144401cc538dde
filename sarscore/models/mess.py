"""The matrix exponential spatial specification."""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT, random_signs
from sarscore.linalg.rows import inner
from sarscore.models.base import ModelInputs, SpatialModel, Values
from sarscore.models.core.bounds import Bounds, checked_bounds
from sarscore.models.core.filters import Filter
from sarscore.models.core.system import System
from sarscore.weights.lag import Lags, operators_of
from sarscore.weights.operator import Operator
from sarscore.weights.traces import product_gram

_ALPHA_LIMIT = 7.0  # 1 − exp(−7) matches the largest λ that a fit accepts
_TRACE_PROBES = 16


class MESS(SpatialModel):
    """exp(αW)y = Xβ + ε (LeSage and Pace 2007). Positive dependence has α < 0: λ is near 1 − exp(α).

    Its log-determinant is α tr(W), so `fit` uses the QMLE. The exponential is only ever applied to
    vectors. tr(A'A) has no closed form: the forward pass has it exactly up to n = 600, and from 16
    fixed probes above.
    """

    title = "matrix exponential"
    default_estimator = "qmle"
    has_exact_loss = False

    def __init__(
        self,
        n_features: int,
        alpha: float = 0.0,
        beta: Values | None = None,
        sigma2: float = 1.0,
        *,
        bounds: Bounds = (-_ALPHA_LIMIT, _ALPHA_LIMIT),
        mean: nn.Module | None = None,
    ) -> None:
        super().__init__(n_features, {"alpha": alpha}, beta, sigma2, bounds=bounds, mean=mean)

    @classmethod
    def from_inputs(cls, inputs: ModelInputs) -> Self:
        if len(inputs.weights) != 1:
            raise SarscoreError('MESS takes one weights matrix. For several, use model="sar".')
        model, limit = cls(inputs.n_features), _ALPHA_LIMIT / inputs.weights[0].spectral_radius
        model.bounds = checked_bounds((-limit, limit) if inputs.bounds is None else inputs.bounds, ["alpha"])
        return model

    @property
    def alpha(self) -> Tensor:
        """Return the scalar α, which is negative for positive dependence."""
        return self._reported()[0]

    def describe(self) -> dict[str, str]:
        return {"alpha": "the exponent in exp(alpha W) y; below zero for positive dependence"}

    def A(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        return _exponential(operators_of(weights)[0], theta[0], v, transposed=False)

    def At(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        return _exponential(operators_of(weights)[0], theta[0], v, transposed=True)

    def trace_AtA(self, theta: Tensor, weights: Lags) -> Tensor:
        n = operators_of(weights)[0].n
        if n <= DENSE_LIMIT:
            return self.A(theta, torch.eye(n, dtype=theta.dtype, device=theta.device), weights).square().sum()
        probes = random_signs(n, _TRACE_PROBES, np.random.default_rng(0), theta.dtype, theta.device)
        return self.A(theta, probes, weights).square().sum() / _TRACE_PROBES

    def log_det(self, theta: Tensor, weights: Lags) -> Tensor:
        lag = operators_of(weights)[0]
        return theta[0] * product_gram([lag], [], lag)[0, 1].to(theta)

    def _system(self, weights: Lags) -> System:
        return _ExponentialSystem(self, weights)


class _ExponentialSystem(System):
    def error_derivatives(self, theta: Tensor, y: Tensor, trend: Tensor) -> list[Tensor]:
        return [self.filter(theta).derivative(0, y)]

    def filter(self, theta: Tensor) -> Filter:
        return _ExponentialFilter(self.lags[0], theta[0].detach())


class _ExponentialFilter(Filter):
    """A = exp(αW), whose derivative is W exp(αW) and whose inverse is exp(−αW)."""

    def __init__(self, lag: Operator, alpha: Tensor) -> None:
        self._lag, self._alpha = lag, alpha

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        return _exponential(self._lag, self._alpha, block, transposed)

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        return self._lag.product(self.apply(block, transposed), transposed)

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        return _exponential(self._lag, -self._alpha, block, transposed)


def _exponential(lag: Operator, alpha: Tensor, block: Tensor, transposed: bool) -> Tensor:
    """Return exp(αW) @ block by Taylor series, in steps of α so short that the terms do not cancel."""
    try:
        return _adaptive_series(lag, alpha, block, transposed)
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
    # vmap hides the sizes of α and of the terms, so take enough of both for the default bounds.
    steps = math.ceil(_ALPHA_LIMIT * lag.spectral_radius / 2)
    for _ in range(steps):
        term = block
        for power in range(1, 30):
            term = alpha / (steps * power) * lag.product(term, transposed)
            block = block + term
    return block


def _adaptive_series(lag: Operator, alpha: Tensor, block: Tensor, transposed: bool) -> Tensor:
    """Return exp(αW) @ block, with as many steps as α needs and terms until they are negligible."""
    steps = max(1, math.ceil(abs(alpha.item()) * lag.spectral_radius / 2))
    for _ in range(steps):
        term, negligible = block, torch.finfo(block.dtype).eps ** 2 * inner(block.detach(), block.detach())
        for power in range(1, 200):
            term = alpha / (steps * power) * lag.product(term, transposed)
            block = block + term
            # At α = 0 the first terms vanish, but their derivatives do not.
            if power > 2 and not inner(term.detach(), term.detach()) > negligible:
                break
    return block
