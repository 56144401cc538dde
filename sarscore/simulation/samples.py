"""One simulated data set: a network, regressors, errors and the outcome they imply."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from sarscore.errors import check_choice
from sarscore.simulation.arguments import generator
from sarscore.simulation.error_laws import draw_with_moments
from sarscore.simulation.networks import draw_network
from sarscore.weights.weights import Weights


class Sample(NamedTuple):
    """Simulated data, and the true parameters in the order of a fit's `params`."""

    y: Tensor
    X: Tensor
    weights: Weights
    truth: pd.Series


def draw_sample(
    n: int,
    *,
    network: str | Weights = "bernoulli",
    errors: str = "normal",
    model: str = "sar",
    lam: float = 0.3,
    rho: float = 0.3,
    alpha: float = -0.3,
    beta: Sequence[float] = (2.0, 1.0),
    sigma2: float = 1.0,
    network_options: Mapping[str, Any] | None = None,
    error_options: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Sample:
    """Simulate a model on a named network, or on fixed weights. X is an intercept and normal columns."""
    from sarscore.models.registry import MODELS

    check_choice("model", model, MODELS)
    if isinstance(network, str):
        network = draw_network(network, n, seed=seed, **(network_options or {}))
    X = torch.ones(n, len(beta), dtype=torch.float64)
    X[:, 1:] = torch.from_numpy(generator(seed, "regressors").standard_normal((n, len(beta) - 1)))
    drawn = draw_with_moments(errors, n, seed, network, dict(error_options or {}), sigma2)
    accepted = inspect.signature(MODELS[model]).parameters
    spatial = {name: x for name, x in (("lam", lam), ("rho", rho), ("alpha", alpha)) if name in accepted}
    variance = float(torch.as_tensor(drawn.variance, dtype=torch.float64).mean())
    true_model = MODELS[model](len(beta), beta=list(beta), sigma2=variance, **spatial)
    with torch.no_grad():
        y = true_model.simulate(X, network, drawn.values)
    names = ["lambda" if name == "lam" else name for name in spatial] + [f"x{j}" for j in range(len(beta))]
    return Sample(y, X, network, pd.Series([*spatial.values(), *beta, variance], [*names, "sigma2"]))
