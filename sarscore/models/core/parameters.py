"""A model's parameters: θ inside its bounds, β and σ², and the raw tensors that an optimiser moves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from sarscore.errors import SarscoreError, warn
from sarscore.models.core.bounds import Bounds, at_bound, checked_bounds, constrain, unconstrain
from sarscore.models.core.frame import Frame
from sarscore.models.core.held_out import any_known_true

Values: TypeAlias = Tensor | ArrayLike


class Parameters(nn.Module):
    """The parameters and buffers of a `SpatialModel`, whose docstring describes the arguments."""

    bounds: Tensor
    raw_spatial: nn.Parameter
    raw_beta: nn.Parameter
    log_sigma2: nn.Parameter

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
        self.register_parameter("raw_spatial", nn.Parameter(torch.tensor(raw, dtype=torch.float64)))
        start = _starting_beta(beta, n_features + len(durbin) * n_matrices, mean)
        self.register_parameter("beta", nn.Parameter(start))
        self.register_parameter(
            "log_sigma2", nn.Parameter(torch.scalar_tensor(math.log(sigma2), dtype=torch.float64))
        )
        self.mean = mean

    @property
    def spatial(self) -> Tensor:
        """Return the spatial parameters θ, inside their bounds and in the order of `spatial_names`."""
        return constrain(self._unbounded(), self.bounds)

    @property
    def beta(self) -> Tensor:
        """Return β in the data's units: a parameter, or after `initialize` a function of `raw_beta` and θ."""
        frame = self._own_frame()
        if frame is None:
            return self.__getattr__("beta")  # type: ignore[return-value]
        return frame.coefficients(self.spatial, self.raw_beta) if self.mean is None else self.raw_beta

    @property
    def loss_scale(self) -> float:
        """Return about the size of D_n after `initialize`, and 1 before.

        Dividing the loss by it makes the gradients' size independent of n and of y's unit.
        """
        frame = self._own_frame()
        return 1.0 if frame is None else frame.loss_scale.item()

    @property
    def sigma2(self) -> Tensor:
        """Return the error variance σ², a scalar."""
        return self.log_sigma2.exp()

    def estimates(self) -> Tensor:
        """Return θ, β and σ² as one detached vector, in the order of a result's `params`."""
        return torch.cat([self._reported(), self.beta, self.sigma2[None]]).detach()

    def extra_repr(self) -> str:
        values = [
            *zip(self.spatial_names, self.spatial.tolist(), strict=True),
            ("sigma2", self.sigma2.item()),
        ]
        return ", ".join(
            [f"n_features={self.n_features}", *(f"{name}={value:.4g}" for name, value in values)]
        )

    def _unbounded(self) -> Tensor:
        """Return θ before `constrain` maps it into its bounds."""
        frame = self._own_frame()
        return self.raw_spatial if frame is None else frame.unbounded_spatial(self.raw_spatial)

    def _reported(self) -> Tensor:
        """Return θ for a user to read, with a warning if it has ended at a bound."""
        theta = self.spatial
        if any_known_true(ended := at_bound(theta, self.bounds)):
            names = ", ".join(name for name, flag in zip(self.spatial_names, ended, strict=True) if flag)
            advice = (
                "Call model.initialize(y, X, weights) before training."
                if self._own_frame() is None
                else "Try a smaller learning rate. If D_n has no interior minimum, train on the likelihood."
            )
            warn(f"{names} has ended at its bound, so this module's parameters are not estimates. {advice}")
        return theta

    def _own_frame(self) -> Frame | None:
        return self._modules.get("_frame")  # type: ignore[return-value]

    def _set_frame(self, frame: Frame | None) -> None:
        """Set or remove the reparametrisation, and rename β's parameter to `raw_beta` or `beta`.

        The parameter keeps its position, so that an optimiser's state still matches.
        """
        self._modules.pop("_frame", None)
        if frame is not None:
            self.add_module("_frame", frame)
        old, new = ("raw_beta", "beta") if frame is None else ("beta", "raw_beta")
        self._parameters = {new if name == old else name: each for name, each in self._parameters.items()}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Load a state, first adding or removing the frame to match the model that it was saved from."""
        if f"{prefix}raw_beta" in state_dict and self._own_frame() is None:
            columns = self.n_features + len(self.durbin) * self.n_matrices
            self._set_frame(Frame(len(self.spatial_names), columns, self.mean is not None, self.log_sigma2))
        elif f"{prefix}beta" in state_dict:
            self._set_frame(None)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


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
