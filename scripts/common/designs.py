"""Simulated data for each of the panel, regime and error models, for the coverage study and the benchmark."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu

import sarscore
from sarscore.models import CAR, SAR, SMA
from sarscore.simulation import draw_errors

LAMBDA, RHO, PHI, TAU, ETA = 0.3, 0.4, 1.0, 0.4, 0.1
_BURN_IN = 30


@dataclass
class Case:
    """What `fit_arrays` takes, and the true values in the order of the result's parameters."""

    y: np.ndarray
    X: pd.DataFrame
    weights: sarscore.Weights
    truth: list[float]
    options: dict[str, Any] = field(default_factory=dict)

    def fit(self, **options: Any) -> sarscore.Result:
        return sarscore.fit_arrays(self.y, self.X, self.weights, **self.options, **options)


def spread(weights: sarscore.Weights, coefficient: float | np.ndarray, values: np.ndarray) -> np.ndarray:
    """(I − coefficient · W)⁻¹ values by its power series; the coefficient may have one row for each unit."""
    total = term = values
    while np.abs(term).max() > 1e-9:
        term = coefficient * (weights @ term).numpy()
        total = total + term
    return total


def skewed(seed: int, *shape: int) -> np.ndarray:
    return draw_errors("skewed", int(np.prod(shape)), seed=seed).numpy().reshape(shape)


def cross_section(name: str, weights: sarscore.Weights, seed: int) -> Case:
    """y = λWy + 2 + x + u, with skewed errors. A second regime, if any, takes half the units."""
    rng, n = np.random.default_rng(seed), weights.n
    x, errors = rng.normal(size=n), skewed(seed, n)
    X, second = pd.DataFrame({"Intercept": 1.0, "x": x}), rng.random(n) < 0.5
    if name in ("plain", "car", "sma"):
        kind, value = {"plain": (SAR, LAMBDA), "car": (CAR, RHO), "sma": (SMA, RHO)}[name]
        y = kind(2, value, [2, 1]).simulate(torch.tensor(X.to_numpy()), weights, errors).numpy()
        return Case(y, X, weights, [value, 2, 1, 1], {} if name == "plain" else {"model": name})
    if name == "case weights":
        sizes = rng.lognormal(size=n)
        y = spread(weights, LAMBDA, 2 + x + errors / np.sqrt(sizes))
        return Case(y, X, weights, [LAMBDA, 2, 1, 1], {"case_weights": sizes})
    trend, terms = 2 + x + second * (1 + x / 2), [2, 3, 1, 1.5, 1]
    if name == "regimes":
        return Case(
            spread(weights, LAMBDA, trend + errors), X, weights, [LAMBDA, *terms], {"regimes": second}
        )
    y = spread(weights, np.where(second, 0.5, LAMBDA), trend + errors * np.where(second, 2**0.5, 1))
    options = {"regimes": second, "vary": ["coefficients", "lambda", "sigma2"]}
    return Case(y, X, weights, [LAMBDA, 0.5, 2, *terms], options)


def _panel(
    y: np.ndarray, x: np.ndarray, weights: sarscore.Weights, truth: list[float], **options: Any
) -> Case:
    units, periods = (index.ravel() for index in np.indices(y.shape))
    X = pd.DataFrame({"Intercept": 1.0, "x": x.ravel()})
    return Case(y.ravel(), X, weights, truth, {"id": units, "time": periods, **options})


def static_panel(model: str, effects: str, weights: sarscore.Weights, periods: int, seed: int) -> Case:
    """Skewed errors, and effects that are normal: of the periods if those are fixed, or else of the units."""
    rng, shape = np.random.default_rng(seed), (weights.n, periods)
    x = rng.normal(size=shape) + rng.normal(size=(weights.n, 1))
    lam, rho = LAMBDA * (model != "sem"), RHO * (model != "sar")
    errors, spatial = skewed(seed, *shape), [value for value in (lam, rho) if value]
    if effects == "time":
        y = spread(weights, lam, x + rng.normal(size=periods) + spread(weights, rho, errors))
        return _panel(y, x, weights, [*spatial, 1, 1], model=model, effects=effects)
    own = PHI**0.5 * rng.normal(size=(weights.n, 1))
    u = spread(weights, rho, own + errors) if effects == "random_kkp" else own + spread(weights, rho, errors)
    y = spread(weights, lam, 2 + x + u)
    return _panel(y, x, weights, [*spatial, PHI, 2, 1, 1], model=model, effects=effects)


def dynamic_panel(
    effects: str,
    weights: sarscore.Weights,
    periods: int,
    seed: int,
    dynamics: tuple[float, float, float] = (LAMBDA, TAU, ETA),
) -> Case:
    """`periods` counts those after the first. The unit effects move with x."""
    rng, shape = np.random.default_rng(seed), (weights.n, _BURN_IN + periods + 1)
    own, (lam, tau, eta) = rng.normal(size=(weights.n, 1)), dynamics
    x, y = rng.normal(size=shape) + own, np.zeros(shape)
    pushes = x + own + skewed(seed, *shape) + rng.normal(size=shape[1]) * (effects == "twoway")
    matrix = weights.to_scipy()
    factors = splu(sp.csc_array(sp.eye_array(weights.n) - lam * matrix)) if weights.n <= 2500 else None
    y[:, 0] = spread(weights, (lam + eta) / (1 - tau), 2 * own[:, 0] / (1 - tau))
    for t in range(1, shape[1]):
        push = pushes[:, t] + tau * y[:, t - 1] + eta * (matrix @ y[:, t - 1])
        y[:, t] = spread(weights, lam, push) if factors is None else factors.solve(push)
    kept = np.s_[:, _BURN_IN:]
    return _panel(y[kept], x[kept], weights, [*dynamics, 1, 1], dynamic=True, effects=effects)


CROSS_SECTIONS = ["case weights", "regimes", "regimes, all varying", "car", "sma"]
PANELS = {
    "sar, period effects": ("sar", "time"),
    "sar, random effects": ("sar", "random"),
    "sem, random effects": ("sem", "random"),
    "sac, random effects": ("sac", "random"),
    "sem, random_kkp": ("sem", "random_kkp"),
}
DYNAMIC = {"dynamic, unit effects": "unit", "dynamic, two-way effects": "twoway"}


def with_ids(weights: sarscore.Weights, symmetric: bool = False) -> sarscore.Weights:
    """The same links with the ids 0, 1, …; for CAR, both ways and scaled by their spectral radius."""
    links = weights.to_scipy() > 0
    return sarscore.Weights(
        links, range(weights.n), "spectral" if symmetric else "row", directed=not symmetric
    )
