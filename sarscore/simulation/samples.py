"""One simulated data set: a network, regressors, errors and the outcome they imply."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.errors import SarscoreError, check_choice, check_count, warn
from sarscore.models.base import ModelInputs, SpatialModel, system_of
from sarscore.models.copies import set_estimates
from sarscore.models.registry import find_model, model_name
from sarscore.simulation.arguments import check_number, generator, option_defaults
from sarscore.simulation.error_laws import ERROR_LAWS, Errors, draw_with_moments
from sarscore.simulation.networks import NETWORKS, default_normalization, draw_network
from sarscore.weights.weights import Weights

_ARGUMENTS = {"lambda": "lam", "rho": "rho", "alpha": "alpha"}
_DEFAULT_LAM = 0.3


class Sample(NamedTuple):
    """Simulated data, and the true parameters with the names and order of a fit's `params`."""

    y: Tensor
    X: Tensor
    weights: Weights
    truth: pd.Series


class Population(NamedTuple):
    """The true model and parameters, with the X and W that the theory conditions on."""

    model: SpatialModel
    X: Tensor
    weights: Weights
    truth: pd.Series


@dataclass(frozen=True, kw_only=True)
class SimulationDesign:
    """How to simulate a sample of any size. `draw_sample` describes the fields."""

    network: str | Weights = "bernoulli"
    errors: str = "normal"
    regressors: str = "independent"
    model: str | type[SpatialModel] = "sar"
    lam: float | None = None
    rho: float = 0.3
    alpha: float = -0.3
    beta: Sequence[float] = (2.0, 1.0)
    lagged_beta: float = 0.5
    sigma2: float = 1.0
    spatial: Mapping[str, float] | None = None
    network_options: Mapping[str, Any] | None = None
    error_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_choice("regressors", self.regressors, ("independent", "network"))
        if np.ndim(self.beta) != 1 or not len(self.beta):
            raise SarscoreError(f"beta must list the intercept and any slopes, as [2,1], not {self.beta!r}.")
        for name in ("spatial", "network_options", "error_options"):
            if not isinstance(getattr(self, name) or {}, Mapping):
                raise SarscoreError(f"{name} must map names to values, not be {getattr(self, name)!r}.")
        numbers = [*self._usual_values().items(), ("lagged_beta", self.lagged_beta)]
        numbers += [("each of beta", value) for value in np.array(self.beta, dtype=object)]
        for name, value in [*numbers, *(self.spatial or {}).items()]:
            check_number(name, value)
        if not isinstance(self.network, Weights):
            check_choice("network", self.network, NETWORKS)
        elif self.network_options:
            raise SarscoreError("Fixed weights take no network options. Remove one or the other.")

    def draw_errors(self, weights: Weights, seed: int) -> Errors:
        """Return errors for the units of these weights, with their moments."""
        options = dict(self.error_options or {})
        return draw_with_moments(self.errors, weights.n, seed, weights, options, self.sigma2)

    def draw_population(self, n: int, seed: int) -> tuple[Population, Errors]:
        """Return a draw of W and X with the true model, and a draw of the errors: all of a sample but y."""
        weights = self._weights(n, seed)
        X, errors = self._regressors(weights, seed), self.draw_errors(weights, seed)
        variance = errors.variance.mean().item() if isinstance(errors.variance, Tensor) else errors.variance
        return self._population(X, weights, variance), errors

    def draw(self, n: int, seed: int) -> Sample:
        """Return a sample of n units, whose y solves A y = b + ε."""
        (model, X, weights, truth), errors = self.draw_population(n, seed)
        return Sample(model.simulate(X, weights, errors.values), X, weights, truth)

    def covariates(self, X: Tensor) -> dict[str, pd.DataFrame]:
        """Return `fit_arrays`' `covariates` keyword, X without its intercept, if the model takes one."""
        if not find_model(self.model).takes_covariates:
            return {}
        return {"covariates": pd.DataFrame(X.numpy()).add_prefix("x").iloc[:, 1:]}

    def settings(self, true_model: SpatialModel) -> dict[str, Any]:
        """Return all that the samples depend on besides n and the seed, spelt the same for equal designs."""
        if isinstance(self.network, Weights):
            network: dict[str, Any] = {"network": f"fixed_{_fingerprint(self.network)}"}
        else:
            options = _with_defaults(NETWORKS[self.network], self.network_options)
            options["normalize"] = options.get("normalize") or default_normalization(self.network)
            network = {"network": self.network, "network_options": options}
        spatial = self._spatial(true_model)
        named = {argument: spatial.pop(name) for name, argument in _ARGUMENTS.items() if name in spatial}
        return {
            "model": model_name(type(true_model)),
            "errors": self.errors,
            "regressors": self.regressors,
            **network,
            **named,
            "spatial": spatial,
            **({"lagged_beta": float(self.lagged_beta)} if true_model.durbin else {}),
            "beta": [float(value) for value in self.beta],
            "sigma2": float(self.sigma2),
            "error_options": _with_defaults(ERROR_LAWS[self.errors], self.error_options),
        }

    def _weights(self, n: int, seed: int) -> Weights:
        if not isinstance(self.network, Weights):
            return draw_network(self.network, n, seed=seed, **(self.network_options or {}))
        check_count("n", n, 2)
        if self.network.n != n:
            raise SarscoreError(f"n={n}, but the fixed weights have {self.network.n:,} units. Use that n.")
        return self.network

    def _regressors(self, weights: Weights, seed: int) -> Tensor:
        X = torch.ones(weights.n, len(self.beta), dtype=torch.float64)
        slopes = torch.from_numpy(generator(seed, "regressors").standard_normal(X[:, 1:].shape))
        if self.regressors == "network" and slopes.numel():
            popularity = weights.T @ X[:, :1]
            slopes = (slopes + weights @ slopes + popularity - popularity.mean()) / math.sqrt(1.5)
        X[:, 1:] = slopes
        return X

    def _usual_values(self) -> dict[str, float]:
        return {"lam": _DEFAULT_LAM if self.lam is None else self.lam, "rho": self.rho, "alpha": self.alpha}

    def _spatial(self, model: SpatialModel) -> dict[str, float]:
        """Return each spatial parameter's true value. One that the design omits keeps the model's default."""
        values = dict(zip(model.spatial_names, model.spatial.tolist(), strict=True))
        for name in self.spatial or {}:
            check_choice("a key of spatial", name, values)
        usual = self._usual_values()
        named = {name: usual[argument] for name, argument in _ARGUMENTS.items() if name in values}
        if self.lam is not None and not named and len(values) == 1:
            named = dict.fromkeys(values, self.lam)
        elif self.lam is not None and not named and values:
            warn(
                f"lam={self.lam} is not used: {type(model).__name__} has no lambda, but {', '.join(values)}. "
                f"Set each by name, as in spatial={{{next(iter(values))!r}: {self.lam}}} (on the command "
                f"line, +spatial.{next(iter(values))}={self.lam})."
            )
        return {name: round(float(x), 14) for name, x in (values | named | dict(self.spatial or {})).items()}

    @torch.no_grad()
    def _population(self, X: Tensor, weights: Weights, variance: float) -> Population:
        kind, terms = find_model(self.model), [f"x{column}" for column in range(X.shape[1])]
        durbin = range(1, len(terms)) if kind.lags_regressors else range(0)
        covariates = (X[:, 1:], terms[1:]) if kind.takes_covariates else (None, [])
        model = kind.from_inputs(ModelInputs(len(terms), [weights], durbin, None, *covariates))
        spatial = self._spatial(model)
        for name, (lower, upper) in zip(spatial, model.bounds.tolist(), strict=True):
            check_number(_ARGUMENTS.get(name, name), spatial[name], above=lower, below=upper)
        stable = system_of(model, weights).admissible(np.array([list(spatial.values())]))
        if stable is not None and not stable[0]:
            raise SarscoreError(f"With {spatial} the model is not stable. Choose weaker dependence.")
        beta = dict(zip(terms, map(float, self.beta), strict=True))
        beta |= {f"W_{terms[column]}": float(self.lagged_beta) for column in durbin}
        set_estimates(model, [*spatial.values(), *beta.values(), variance])
        return Population(model, X, weights, pd.Series(spatial | beta | {"sigma2": float(variance)}))


def _with_defaults(design: Any, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a network's or error law's options, with defaults filled in and values cast to their types."""
    defaults = option_defaults(design)
    given = (options or {}).items()
    return defaults | {name: type(defaults[name])(x) if name in defaults else x for name, x in given}


def _fingerprint(weights: Weights) -> str:
    matrix = weights.to_scipy()
    parts = (matrix.indptr.astype("<i8"), matrix.indices.astype("<i8"), matrix.data.astype("<f8"))
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:12]


def draw_sample(n: int, *, seed: int = 0, **design: Any) -> Sample:
    """Return one simulated `Sample` of n units. The defaults are the design of the paper's Table 1.

    Args:
        network: a name that `draw_network` knows, with `network_options`, or fixed Weights on n units.
        errors: a name that `draw_errors` knows, with `error_options`. `sigma2` multiplies their variance.
        regressors: "independent" standard normals, or "network": partly the neighbours' mean and the
            unit's column sum of W. The first column of X is the intercept either way.
        model: as in `fit`. It takes those it has of `lam` (0.3), `rho` (0.3) and `alpha` (−0.3);
            `spatial` sets any other spatial parameter by name. If a model has only one, `lam` sets it too.
        beta: a coefficient for each column of X, (2, 1) by default. Lagged columns have `lagged_beta` (0.5).
    """
    return as_design(design).draw(n, seed)


def as_design(options: Mapping[str, Any]) -> SimulationDesign:
    """Return the design that `draw_sample`'s keyword arguments describe. Refuse an unknown one."""
    for name in options:
        check_choice("an argument", name, SimulationDesign.__dataclass_fields__)
    return SimulationDesign(**options)
