"""The network influence model, written through the public extension interface alone."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from sarscore.models.base import ModelInputs, SpatialModel
from sarscore.weights.lag import Lags, as_lags


class NetworkInfluence(SpatialModel):
    """y = W diag(λ_i) y + Xβ + ε, with λ_i = logistic(γ₀ + z_i'γ) / r (Zou and others 2021).

    λ_i is how strongly unit i sways those that link to it, and r is W's spectral radius.
    """

    title = "network influence"
    takes_covariates = True
    covariates: Tensor

    def __init__(
        self, n_features: int, covariates: Tensor, names: Sequence[str] = (), **options: Any
    ) -> None:
        names = names or [f"z{column}" for column in range(covariates.shape[1])]
        spatial = {f"gamma_{name}": 0.0 for name in ["Intercept", *names]}
        super().__init__(n_features, spatial, bounds=(-math.inf, math.inf), **options)
        self.register_buffer("covariates", covariates.double(), persistent=False)

    @classmethod
    def from_inputs(cls, inputs: ModelInputs) -> Self:
        assert inputs.covariates is not None  # fit refuses the model without them
        return cls(inputs.n_features, inputs.covariates, inputs.covariate_names)

    def describe(self) -> dict[str, str]:
        return dict.fromkeys(self.spatial_names, "a coefficient in the log-odds of a unit's influence")

    def unit_values(self, theta: Tensor, weights: Lags) -> dict[str, Tensor]:
        return {"influence": self.influence(theta, weights)}

    def hypotheses(self) -> dict[str, list[str]]:
        return {"constant_influence": self.spatial_names[1:]}

    def influence(self, theta: Tensor, weights: Lags) -> Tensor:
        """Return each unit's influence λ_i, (n,)."""
        return torch.sigmoid(theta[0] + self.covariates @ theta[1:]) / as_lags(weights)[0].spectral_radius

    def A(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        return v - as_lags(weights)[0] @ (self.influence(theta, weights)[:, None] * v)

    def At(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        return v - self.influence(theta, weights)[:, None] * (as_lags(weights)[0].T @ v)

    def trace_AtA(self, theta: Tensor, weights: Lags) -> Tensor:
        lam, W = self.influence(theta, weights), as_lags(weights)[0]
        return W.n - 2 * lam @ W.diagonal().to(lam) + lam.square() @ W.column_squares().to(lam)
