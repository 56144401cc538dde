"""Sets a model's parameters to given estimates, and copies a trained model with a linear mean."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import nn

from sarscore.models.base import SpatialModel, drop_frame
from sarscore.models.core.bounds import unconstrain


@torch.no_grad()
def set_estimates(model: SpatialModel, values: Sequence[float]) -> SpatialModel:
    """Set θ, β and σ² from `values`, in that order, and return the model.

    It must have a linear mean, and `initialize` must not have been called on it.
    """
    d = len(model.spatial_names)
    limits = zip(model.spatial_names, values[:d], model.bounds.tolist(), strict=True)
    raw = [unconstrain(name, value, *limit) for name, value, limit in limits]
    model.raw_spatial.copy_(model.bounds.new_tensor(raw))
    model.beta.copy_(model.bounds.new_tensor(values[d:-1]))
    model.log_sigma2.fill_(math.log(values[-1]))
    return model


@torch.no_grad()
def linear_copy(model: SpatialModel, n_features: int, durbin: Sequence[int]) -> SpatialModel:
    """Return a float64 copy with the same A, θ and σ², and a linear mean with β = 0.

    That mean is in `n_features` columns of X, and the spatial lags of the columns `durbin`.
    """
    plain = copy.deepcopy(model, {} if model.mean is None else {id(model.mean): None}).double()
    theta = plain.spatial.tolist()
    drop_frame(plain)
    plain.n_features, plain.durbin = n_features, list(durbin)
    size = n_features + len(durbin) * plain.n_matrices
    plain.register_parameter("beta", nn.Parameter(plain.bounds.new_zeros(size)))
    return set_estimates(plain, [*theta, *[0.0] * size, model.sigma2.item()])
