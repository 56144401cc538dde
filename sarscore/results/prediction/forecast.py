"""A dynamic panel's predictions: each period from the last, whose y is observed or else predicted."""

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.data.periods import evenly_spaced, periods_of
from sarscore.errors import SarscoreError, some
from sarscore.inference.prediction.variances import Shocks
from sarscore.models.core.filters import SpatialFilter
from sarscore.problem.dynamic import TIME_LAGS
from sarscore.results.fitted import Fitted
from sarscore.results.plain import given_the_past, plain
from sarscore.results.prediction.interval import allow_unknown_periods, interval_around
from sarscore.weights.lag import operator_of


def forecast(fit: Fitted, dataset: Dataset, kind: str, interval: float | None) -> pd.Series | pd.DataFrame:
    """Return the prediction of each row of the dataset, with its interval if a level is given."""
    if kind != "reduced":
        raise SarscoreError(f'A dynamic panel has no kind="{kind}". Leave kind out.')
    if not fit.has_weights_of(dataset):
        raise SarscoreError("A dynamic panel predicts its own units only. Give all of them, and no weights.")
    forecaster = _Forecaster(fit, dataset)
    if forecaster.lacks_period_effects:
        allow_unknown_periods(interval)
    if interval is not None:
        return interval_around(fit, forecaster.predict, forecaster.variance, forecaster.labelled, interval)
    return forecaster.labelled(forecaster.predict(fit.values(dataset.y))[:, 0], kind)


class _Forecaster:
    def __init__(self, fit: Fitted, dataset: Dataset) -> None:
        fitted, rows = fit.dataset, fit.problem.rows
        self._fit, self._dataset, self._periods = fit, dataset, rows.n_periods
        self._lag = operator_of(fitted.weights[0])
        self._first = _first_period(fitted.periods, dataset.periods)
        self._observed = dataset.y.view(self._lag.n, -1, 1)
        self._count = self._observed.shape[1]
        self._start = fitted.y.view(self._lag.n, -1, 1)[:, max(self._first - 1, 0)]
        self._design, self._past = plain(fit).system_on(dataset)[1], given_the_past(fit)
        self.lacks_period_effects = rows.has_period_effects and self._first + self._count > self._periods + 1

    def labelled(self, values: Tensor, name: str) -> pd.Series:
        """Return the values with the table's index, less the first period, which has no prediction."""
        return self._dataset.labelled(values, name).dropna()

    def predict(self, values: Tensor) -> Tensor:
        system, design = self._past.system_on(self._past.dataset)
        rest = system.errors(values[:1], self._past.dataset.y[:, None], design @ values[1:-1, None])
        within = self._fit.problem.projection
        effects = (rest - within.restore(within.remove(rest))).view(self._lag.n, -1, 1)
        periods = (torch.arange(self._count) + self._first - 1).clamp(0, self._periods - 1)
        trends = (self._design @ values[1 + len(TIME_LAGS) : -1, None]).view_as(self._observed)
        return self._run(values, trends + effects[:, periods], self._start, self._observed)

    def variance(self, values: Tensor) -> Tensor:
        """Return each row's variance over σ²: from each period's errors, and from the effects' error."""
        n, settings = self._lag.n, self._fit.record.settings
        known = torch.where(self._observed.isnan(), math.nan, 0.0).to(values)

        def missed(block: Tensor) -> Tensor:
            shocks = block.reshape(n, self._count + 1, -1)
            inputs = shocks[:, 1:] + shocks[:, :1] / math.sqrt(self._periods)
            return self._run(values, inputs, torch.zeros_like(inputs[:, 0]), known)

        return Shocks(
            values.new_zeros(n * (self._count + 1)), settings["traces"], settings["seed"]
        ).variances(missed)

    def _run(self, values: Tensor, inputs: Tensor, before: Tensor, observed: Tensor) -> Tensor:
        """Return the recursion's path for (units, periods, k) inputs. It restarts from each observed y."""
        lam, tau, eta = values[:3].tolist()
        S, outputs = SpatialFilter([self._lag], [lam]), torch.full_like(inputs, math.nan)
        for t in range(self._count):
            if self._first + t > 0:
                before = before.contiguous()
                before = outputs[:, t] = S.solve(
                    self._lag.product(before, False, eta, inputs[:, t] + tau * before)
                )
            before = torch.where(observed[:, t].isnan(), before, observed[:, t])
        return outputs.flatten(0, 1)


def _first_period(fitted: pd.Index | None, wanted: pd.Index | None) -> int:
    """Return where the wanted periods start among the fitted ones, which they must continue."""
    if fitted is None or wanted is None:
        raise SarscoreError("A dynamic panel's forecast needs a row for every unit in each of its periods.")
    together = fitted.append(wanted)
    if isinstance(wanted, pd.CategoricalIndex) and fitted.isin(wanted.categories).all():
        together = pd.CategoricalIndex(together, dtype=wanted.dtype)
    positions, line = periods_of(pd.Series(together), str(fitted.name))
    own, new = positions[: len(fitted)], positions[len(fitted) :]
    if (own != np.arange(len(own))).any() or (np.diff(new) != 1).any() or not evenly_spaced(line):
        raise SarscoreError(
            f"The periods to predict ({some(wanted)}) must follow one another, starting with a fitted period "
            f"or the one after {fitted[-1]}, since each forecast builds on the last. Add the rows in between."
        )
    return int(new[0])
