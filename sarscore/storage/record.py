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
    absorbed: dict[str, int] = field(default_factory=dict)  # the levels of each set of effects or trends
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
    def t_dof(self) -> float:
        """Return the degrees of freedom of Student's t, which tests and intervals use.

        They are G − 1 for errors in G clusters. Otherwise they are infinite, which is the normal law.
        """
        return self.statistics.get("clusters", math.inf) - 1

    @property
    def pvalues(self) -> pd.Series:
        """Return the k two-sided p-values for a parameter of zero, indexed by name."""
        values = self.two_sided_pvalues(self.estimates, np.sqrt(self.covariance_or_nan.diagonal()))
        return self._labelled(values, "pvalue")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return a (k, 2) frame of "lower" and "upper": estimate ∓ `critical_value` × standard error."""
        half_width = self.critical_value(level) * self.std_errors
        return pd.DataFrame({"lower": self.params - half_width, "upper": self.params + half_width})

    def critical_value(self, level: float) -> float:
        """Return t's quantile at (1 + level)/2, such as 1.96 for 0.95. A level below 0.5 draws a warning."""
        if not 0 < level < 1:
            raise SarscoreError(f"level={level} must lie between 0 and 1, such as 0.95.")
        if level < 0.5:
            warn(
                f"level={level:g} asks for a {level:.0%} interval. It is the coverage, not statsmodels' "
                f"alpha: for a {1 - level:.0%} interval, pass {1 - level:g}."
            )
        upper = (1 + level) / 2
        return float(special.ndtri(upper) if math.isinf(self.t_dof) else special.stdtrit(self.t_dof, upper))

    def two_sided_pvalues(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return 2P(t < −|value| / standard error) elementwise; NaN where that error is not positive."""
        ratios = -np.abs(values) / np.where(errors > 0, errors, math.nan)
        return 2 * (special.ndtr(ratios) if math.isinf(self.t_dof) else special.stdtr(self.t_dof, ratios))

    def _labelled(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, index=_index_of(tuple(self.names)).view(), name=name, copy=False)


@lru_cache(maxsize=16)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    """Return the names as an Index. It is cached, since making one takes a tenth of a small fit's time."""
    return pd.Index(names)
