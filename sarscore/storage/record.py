"""The plain data behind a result: what is shown, and what is stored."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sarscore.errors import SarscoreError, warn


@dataclass(frozen=True)
class WeightsInfo:
    """What a summary says about one weights matrix."""

    units: int
    links: int
    isolates: int
    normalize: str


@dataclass(frozen=True)
class Record:
    """Everything that a table of one fit shows, as plain values. Below, k is the number of `names`."""

    names: list[str]  # spatial parameters, terms, "sigma2"
    estimates: np.ndarray
    covariance: np.ndarray | None
    spatial: dict[str, str]  # each spatial parameter's meaning in words
    response: str
    formula: str | None
    nobs: int
    periods: int | None
    effects: str | None  # a panel's `effects` option, such as "unit", "twoway" or "random"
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
    absorbed: dict[str, int] = field(default_factory=dict)  # each absorbed factor's number of levels
    marginalized: dict[str, int] = field(default_factory=dict)  # units with no "outcome", or no "regressors"
    tables: dict[str, Any] = field(default_factory=dict)  # stored results such as impacts, in JSON's types

    @property
    def covariance_or_nan(self) -> np.ndarray:
        """Return the (k, k) covariance of the estimates, filled with NaN if it was not computed."""
        return np.full((len(self.names),) * 2, np.nan) if self.covariance is None else self.covariance

    @property
    def params(self) -> pd.Series:
        """Return a copy of the k estimates, indexed by name."""
        return self._labelled(self.estimates.copy(), "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Return the k standard errors √diag(covariance), indexed by name; NaN without a covariance."""
        return self._labelled(np.sqrt(self.covariance_or_nan.diagonal()), "std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Return the k two-sided normal p-values for a parameter of zero, indexed by name."""
        values = two_sided_pvalues(self.estimates, np.sqrt(self.covariance_or_nan.diagonal()))
        return self._labelled(values, "pvalue")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return a (k, 2) frame of "lower" and "upper": estimate ∓ Φ⁻¹((1 + level)/2) × standard error."""
        half_width = critical_value(level) * self.std_errors
        return pd.DataFrame({"lower": self.params - half_width, "upper": self.params + half_width})

    def _labelled(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, index=_index_of(tuple(self.names)).view(), name=name, copy=False)


@lru_cache(maxsize=16)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    """Return the names as an Index. It is cached, since making one takes a tenth of a small fit's time."""
    return pd.Index(names)


def critical_value(level: float) -> float:
    """Return Φ⁻¹((1 + level)/2), which is 1.96 for 0.95. A level below 0.5 draws a warning."""
    if not 0 < level < 1:
        raise SarscoreError(f"level={level} must lie between 0 and 1, such as 0.95.")
    if level < 0.5:
        warn(
            f"level={level:g} asks for a {level:.0%} interval. It is the coverage, not statsmodels' alpha: "
            f"for a {1 - level:.0%} interval, pass {1 - level:g}."
        )
    return float(special.ndtri((1 + level) / 2))


def two_sided_pvalues(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return 2Φ(−|value| / standard error) elementwise, with NaN where the standard error is not positive."""
    return 2 * special.ndtr(-np.abs(values) / np.where(errors > 0, errors, math.nan))
