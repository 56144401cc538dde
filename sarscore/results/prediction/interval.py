"""Intervals around a prediction, from the errors of the outcome, the fixed effects and the estimates."""

import numbers
from collections.abc import Callable
from typing import Protocol

import pandas as pd
import torch
from scipy import special
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError, warn
from sarscore.inference.prediction import variances as prediction_error
from sarscore.inference.prediction.best import VagueMeans
from sarscore.inference.prediction.variances import Shocks
from sarscore.models.core.system import System
from sarscore.results.effects.random import unexplained_variance
from sarscore.results.fitted import Fitted
from sarscore.storage.record import Record


class Predicting(Protocol):
    """What `results.prediction.Predictor` offers."""

    fit: Fitted
    dataset: Dataset
    kind: str
    system: System
    unseen: Tensor | None

    @property
    def vague(self) -> VagueMeans | None: ...
    def labelled(self, values: Tensor, name: str) -> pd.Series: ...
    def __call__(
        self,
        values: Tensor,
        fitted_y: Tensor | None = None,
        given_y: Tensor | None = None,
        with_trend: bool = True,
    ) -> Tensor: ...


def with_interval(predictor: Predicting, level: float) -> pd.DataFrame:
    """Return the prediction, and the ends of an interval that holds the outcome with probability `level`."""
    fit = predictor.fit

    def unexplained(values: Tensor) -> Tensor:
        if fit.specification.has_random_effects:
            return unexplained_variance(fit, predictor.dataset, values[: fit.d], predictor.kind)
        return _of_the_outcome(predictor, values) + _of_the_effects(predictor, values)

    return interval_around(fit, predictor, unexplained, predictor.labelled, level)


def interval_around(
    fit: Fitted,
    predict: Callable[[Tensor], Tensor],
    unexplained: Callable[[Tensor], Tensor],
    labelled: Callable[[Tensor, str], pd.Series],
    level: float,
) -> pd.DataFrame:
    """Return a frame of "prediction", "lower" and "upper".

    Given the parameters, `predict` returns an (n, 1) block, and `unexplained` its error's (n,) variances over
    σ².
    """
    record = fit.record
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise SarscoreError(f"interval={level!r} must lie between 0 and 1, such as 0.95.")
    if record.covariance is None:
        raise SarscoreError(
            "An interval needs standard errors, and this fit has none. Refit without cov=None."
        )
    if record.settings["cov"] not in ("sandwich", "gaussian"):
        warn(
            f'cov="{record.settings["cov"]}" enters the interval through the estimates alone. The outcome\'s '
            "own error is still taken to be independent and of equal variance."
        )
    values = fit.values(torch.empty(0, dtype=torch.float64) if fit.stored is None else fit.stored.y)
    variance = prediction_error.of_estimates(
        lambda at: predict(at)[:, 0], values, record.covariance[:-1, :-1]
    )
    variance += values[-1] * unexplained(values)
    centre, reach = predict(values)[:, 0], _multiple(record, level) * variance.sqrt()
    columns = {"prediction": centre, "lower": centre - reach, "upper": centre + reach}
    return pd.concat([labelled(column, name) for name, column in columns.items()], axis=1)


def _shocks(fit: Fitted, dataset: Dataset) -> Shocks:
    return Shocks(torch.zeros_like(dataset.y), fit.record.settings["traces"], fit.record.settings["seed"])


def _has_effects(record: Record) -> bool:
    return bool(record.absorbed) or record.effects in ("unit", "time", "twoway")


def _of_the_outcome(predictor: Predicting, values: Tensor) -> Tensor:
    """Return the variance over σ² that would be left if every parameter and effect were known."""
    fit, system, vague, unseen = predictor.fit, predictor.system, predictor.vague, predictor.unseen
    theta, shocks = values[: fit.d], _shocks(fit, predictor.dataset)

    def unexplained(y: Tensor) -> Tensor:
        if unseen is None:
            return y
        no_effects = torch.zeros_like(fit.dataset.y)[:, None] if _has_effects(fit.record) else None
        return y - predictor(values, no_effects, y, with_trend=False)

    if predictor.kind == "trend":
        variance = prediction_error.of_disturbances(system, theta, shocks)
    elif unseen is None:
        variance = prediction_error.of_outcomes(system, theta, shocks)
    elif vague is None:
        variance = prediction_error.of_unseen(system, theta, unseen, shocks)
    else:
        A = system.filter(theta)
        variance = shocks.variances(lambda block: unexplained(A.solve(block)), system.lags[0], True)
    if vague is None:
        return variance
    if predictor.kind == "trend":
        return variance + vague.variance * vague.rows
    rows = vague.rows[:, None]
    guesses = shocks.variances(
        lambda block: unexplained(system.expectation(theta, block * rows)), system.lags[0]
    )
    return variance + vague.variance * guesses


def _of_the_effects(predictor: Predicting, values: Tensor) -> Tensor | float:
    """Return the variance over σ² that the fitted rows' errors pass on through the fixed effects."""
    fit = predictor.fit
    if not _has_effects(fit.record):
        return 0.0
    A, shocks = fit.system_on(fit.dataset)[0].filter(values[: fit.d]), _shocks(fit, fit.dataset)
    nothing = torch.zeros_like(predictor.dataset.y)[:, None]
    return shocks.variances(
        lambda block: predictor(values, A.solve(block, accuracy=shocks.accuracy), nothing, with_trend=False)
    )


def _multiple(record: Record, level: float) -> float:
    """Return Student's quantile, times the factor that takes the coefficients' share out of σ̂'s bias."""
    rows = record.nobs - sum(record.absorbed.values())
    if record.periods is not None and record.effects in ("unit", "twoway"):
        rows -= record.nobs // record.periods
    freedom = max(rows - (len(record.names) - 1), 1)
    # These fits' σ̂² allows for the coefficients already.
    is_adjusted = record.estimator == "ols" or record.absorbed or record.marginalized
    return float(special.stdtrit(freedom, (1 + level) / 2)) * (1 if is_adjusted else (rows / freedom) ** 0.5)
