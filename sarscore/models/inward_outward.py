"""The inward and outward network influence model."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sarscore.models.base import ModelInputs, SpatialModel
from sarscore.models.core.system import System
from sarscore.weights.lag import Lag, Lags

_START = math.log(0.2)
_LARGEST_INDEX = 30.0  # far beyond any stable model; it keeps a line search from overflowing
_POWERS = 300


class InwardOutward(SpatialModel):
    """y = diag(a) W diag(b) y + Xβ + ε (Wu, Lan, Zou and Tsai 2022), with log-linear a and b.

    a_i is how receptive unit i is to those it links to, and b_j how strongly unit j sways those that
    link to it: a_i b_j = exp(γ₀ + z_i'γ_in + z_j'γ_out) / r, where r is W's spectral radius. Only the
    product is identified, so b is given a geometric mean of 1, and a is on the scale of SAR's λ.
    """

    title = "inward and outward influence"
    takes_covariates = True
    covariates: Tensor

    def __init__(
        self, n_features: int, covariates: Tensor, names: Sequence[str] = (), **options: Any
    ) -> None:
        names = names or [f"z{column}" for column in range(covariates.shape[1])]
        slopes = {f"{side}_{name}": 0.0 for side in ("inward", "outward") for name in names}
        spatial = {"gamma_Intercept": _START} | slopes
        super().__init__(n_features, spatial, bounds=(-math.inf, math.inf), **options)
        self.register_buffer("covariates", covariates.double(), persistent=False)

    @classmethod
    def from_inputs(cls, inputs: ModelInputs) -> Self:
        assert inputs.covariates is not None  # fit refuses the model without them
        return cls(inputs.n_features, inputs.covariates, inputs.covariate_names)

    def describe(self) -> dict[str, str]:
        inward, outward = self.hypotheses().values()
        return {
            self.spatial_names[0]: "the log of a link's strength where all covariates are zero",
            **dict.fromkeys(inward, "a slope in the log of a unit's receptivity"),
            **dict.fromkeys(outward, "a slope in the log of a unit's influence"),
        }

    def hypotheses(self) -> dict[str, list[str]]:
        slopes, count = self.spatial_names[1:], self.covariates.shape[1]
        return {"constant_receptivity": slopes[:count], "constant_influence": slopes[count:]}

    def unit_values(self, theta: Tensor, weights: Lag) -> dict[str, Tensor]:
        inward, outward = (self.covariates @ theta[1:].view(2, -1).T).unbind(1)
        indices = torch.stack([theta[0] + inward + outward.mean(), outward - outward.mean()])
        a, b = indices.clamp(max=_LARGEST_INDEX).exp()
        return {"receptivity": a / weights.spectral_radius, "influence": b}

    def A(self, theta: Tensor, v: Tensor, weights: Lag) -> Tensor:
        a, b = self.unit_values(theta, weights).values()
        return v - a[:, None] * (weights @ (b[:, None] * v))

    def At(self, theta: Tensor, v: Tensor, weights: Lag) -> Tensor:
        a, b = self.unit_values(theta, weights).values()
        return v - b[:, None] * (weights.T @ (a[:, None] * v))

    def trace_AtA(self, theta: Tensor, weights: Lag) -> Tensor:
        a, b = self.unit_values(theta, weights).values()
        squares = a.square() @ (weights.squared_entries @ b.square())
        return weights.n - 2 * (a * b) @ weights.diagonal().to(a) + squares

    def _system(self, weights: Lags) -> System:
        return _StableSystem(self, weights, self.covariates[:, :1])


class _StableSystem(System):
    """Admits only a θ that is stable and leaves some dependence, since no bounds on θ ensure either."""

    def __init__(self, model: SpatialModel, weights: Lags, like: Tensor) -> None:
        super().__init__(model, weights)
        self._unit_values, self._like = model.unit_values, like

    def admissible(self, thetas: np.ndarray) -> np.ndarray:
        points = self._like.new_tensor(thetas)
        return np.array([self._has_dependence(theta) and self._is_stable(theta) for theta in points])

    def _has_dependence(self, theta: Tensor) -> bool:
        """Return whether the median of a_i r exceeds 0.001.

        Negative dependence drives the intercept towards −∞, where the loss is flat.
        """
        typical = self._unit_values(theta, self._weights)["receptivity"].median()
        return float(typical) * self.lags[0].spectral_radius > 1e-3

    @torch.no_grad()
    def _is_stable(self, theta: Tensor) -> bool:
        """Return whether the spectral radius of I − A is below 0.999, by the power method."""
        v, growth = torch.ones_like(self._like), []
        for _ in range(_POWERS):
            v = v - self.A(theta, v)
            size = float(v.abs().max())
            growth.append(math.log(size / 0.999) if size else -math.inf)
            if sum(growth) < 0:  # for weights of one sign, this power's norm proves it
                return True
            v = v / size
        return sum(growth[_POWERS // 2 :]) < 0
