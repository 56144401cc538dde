"""Intervals around a prediction, from the errors of the outcome, the fixed effects and the estimates."""

import numbers
from collections.abc import Callable
from typing import Protocol

import pandas as pd
import torch
from scipy import special
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError, counted, warn
from sarscore.inference.prediction import variances as prediction_error
from sarscore.inference.prediction.best import VagueMeans
from sarscore.inference.prediction.variances import Shocks
from sarscore.models.core.system import System
from sarscore.problem.rows import Rows
from sarscore.results.effects.by_row import RowEffects
from sarscore.results.effects.random import PredictedEffects
from sarscore.results.fitted import Fitted


class Predicting(Protocol):
    """What `results.prediction.Predictor` offers."""

    fit: Fitted
    dataset: Dataset
    kind: str
    d: int
    system: System
    unseen: Tensor | None
    fixed: RowEffects
    random: PredictedEffects | None

    @property
    def vague(self) -> VagueMeans | None: ...
    def labelled(self, values: Tensor, name: str) -> pd.Series: ...
    def effects(self, theta: Tensor, beta: Tensor, y: Tensor | None = None) -> Tensor: ...
    def from_trend(self, values: Tensor, trend: Tensor, y: Tensor) -> Tensor: ...
    def __call__(self, values: Tensor) -> Tensor: ...


def allow_unknown_periods(interval: float | None) -> None:
    """Warn that periods with no fitted effect take the last one's, or refuse an interval for them."""
    if interval is not None:
        raise SarscoreError(
            "The effects of later periods are unknown, so their forecasts have no interval. Leave it "
            'out, or fit with effects="unit" and a trend.'
        )
    warn("The effects of later periods are unknown, and the forecasts take that of the last fitted one.")


def with_interval(predictor: Predicting, level: float) -> pd.DataFrame:
    """Return the prediction, and the ends of an interval that holds the outcome with probability `level`."""
    fit, random, vague = predictor.fit, predictor.random, predictor.vague
    guessed = predictor.fixed.guessed if vague is None else predictor.fixed.guessed & ~vague.rows
    if guessed.any():
        warn(
            f"No complete row gave the effects of {counted(int(guessed.sum()), 'row')}. They take the "
            "average one, and the intervals leave out the error of that."
        )

    def unexplained(values: Tensor) -> Tensor:
        if random is not None and _has_like_periods(predictor):
            return random.balanced_variance(values[: fit.d], predictor.kind)
        return _of_the_effects(predictor, values) + _of_the_outcome(predictor, values)

    return interval_around(fit, predictor, unexplained, predictor.labelled, level)


def _has_like_periods(predictor: Predicting) -> bool:
    """Return whether a prediction's error has one law in every period, fitted or predicted."""
    fit = predictor.fit
    is_complete = not fit.problem.projection.has_unknowns and predictor.vague is None
    has_one_model = fit.has_weights_of(predictor.dataset) and not fit.specification.varies_model
    return is_complete and has_one_model and predictor.unseen is None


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
    centre, reach = predict(values)[:, 0], _multiple(fit, level) * variance.sqrt()
    columns = {"prediction": centre, "lower": centre - reach, "upper": centre + reach}
    return pd.concat([labelled(column, name) for name, column in columns.items()], axis=1)


def _shocks(fit: Fitted, dataset: Dataset) -> Shocks:
    return Shocks(torch.zeros_like(dataset.y), fit.record.settings["traces"], fit.record.settings["seed"])


def _of_the_outcome(predictor: Predicting, values: Tensor) -> Tensor:
    """Return the variance over σ² that would be left if every parameter and effect were known."""
    fit, system, vague, unseen = predictor.fit, predictor.system, predictor.vague, predictor.unseen
    theta, shocks = values[: predictor.d], _shocks(fit, predictor.dataset)

    def unexplained(y: Tensor) -> Tensor:
        return y if unseen is None else y - predictor.from_trend(values, torch.zeros_like(y[:, :1]), y)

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
    """Return the variance over σ² that the fitted rows' errors pass on through the effects."""
    fit, random = predictor.fit, predictor.random
    theta, no_beta = values[: fit.d], torch.zeros_like(values[fit.d : -1])
    no_y = torch.zeros_like(predictor.dataset.y)[:, None]

    def passed_on(fitted_y: Tensor, true_effects: Tensor | float = 0.0) -> Tensor:
        return predictor.from_trend(values, predictor.effects(theta, no_beta, fitted_y) - true_effects, no_y)

    if random is not None:
        return random.shocks().variances(lambda block: passed_on(*random.drawn(theta, block)))
    if not fit.has_fixed_effects:
        return 0.0
    A, shocks = fit.system_on(fit.dataset)[0].filter(theta), _shocks(fit, fit.dataset)
    return shocks.variances(lambda block: passed_on(A.solve(block, accuracy=shocks.accuracy)))


def _multiple(fit: Fitted, level: float) -> float:
    """Return Student's quantile, times the factor that takes the coefficients' share out of σ̂'s bias."""
    record, absorbed = fit.record, fit.record.absorbed
    # These fits' σ̂² allows for the coefficients already.
    is_adjusted = bool(absorbed or record.marginalized)
    if fit.stored is not None and fit.stored.periods is not None:
        is_adjusted = fit.problem.projection.has_unknowns
        groupings = Rows(fit.stored, fit.specification.effects)
        repeated = [name for name, each in fit.stored.absorbed.items() if groupings.as_own(each) is not each]
        absorbed = {name: levels for name, levels in absorbed.items() if name not in repeated}
    # A panel's nobs leaves out the rows that have y but lack a regressor, and a cross-section's has them.
    outcomes = record.nobs + record.marginalized.get("regressors", 0) * ("gaps" in record.settings)
    rows = outcomes - sum(absorbed.values())
    if record.periods is not None and record.effects in ("unit", "twoway"):
        rows -= outcomes // record.periods
    freedom = max(rows - (len(record.names) - 1), 1)
    inflation = 1 if is_adjusted or record.estimator == "ols" else (rows / freedom) ** 0.5
    return float(special.stdtrit(freedom, (1 + level) / 2)) * inflation
