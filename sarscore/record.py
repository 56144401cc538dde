"""The plain data behind a result: what is shown, and what is stored."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class WeightsInfo:
    """What a summary says about one weights matrix."""

    units: int
    links: int
    isolates: int
    normalize: str


@dataclass(frozen=True)
class Record:
    """Everything that a table of one fit shows, as plain values."""

    names: list[str]  # spatial parameters, terms, "sigma2"
    estimates: np.ndarray
    covariance: np.ndarray | None
    spatial: dict[str, str]  # each spatial parameter's meaning in words
    response: str
    formula: str | None
    nobs: int
    periods: int | None
    effects: str | None  # a panel's fixed effects: "unit" or "twoway"
    weights: list[WeightsInfo]
    dropped: dict[str, int]
    model: str
    model_title: str
    estimator: str
    estimator_title: str
    settings: dict[str, Any]  # solver, cov, traces, logdet, seed, bounds, durbin, steps
    statistics: dict[str, float]  # loss, loglik, aic, bic, lambda_mc_error, se_mc_error, probes
    converged: bool
    warnings: list[str]
    notes: list[str]  # what the default specification checks found
    version: str
