"""Predictions of a fit, for its own data or for new."""

from functools import cached_property
from typing import get_args

import pandas as pd
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.data.groups import locate_levels
from sarscore.data.options import Array
from sarscore.errors import SarscoreError, check_choice, counted, warn
from sarscore.inference.prediction import best as prediction
from sarscore.io.ids import locate
from sarscore.io.progress import stage
from sarscore.io.tables.read import TableSource
from sarscore.linalg.rows import column_means
from sarscore.problem.rows import Rows
from sarscore.results.effects.by_row import RowEffects
from sarscore.results.effects.random import PredictedEffects
from sarscore.results.fitted import Fitted
from sarscore.results.plain import given_the_effects
from sarscore.results.prediction.forecast import forecast
from sarscore.results.prediction.interval import allow_unknown_periods, with_interval
from sarscore.results.prediction.new_data import new_data
from sarscore.weights.weights import WeightsSource


@stage("predicting")
@torch.no_grad()
def predict(
    fit: Fitted,
    table: TableSource | Array | None,
    weights: WeightsSource,
    kind: str,
    id: str | None,
    y: Array | None,
    interval: float | None = None,
) -> pd.Series | pd.DataFrame:
    """Return what `Result.predict` does: a Series, or with `interval` a frame of it and its two ends."""
    check_choice("kind", kind, get_args(prediction.PredictionKind))
    fit.require_an_estimate("predictions")
    if y is not None and (fit.design is not None or kind != "best"):
        raise SarscoreError(
            'y= serves kind="best" after fit_arrays. After fit, the table holds the response.'
        )
    if fit.specification.dynamic:
        return forecast(fit, new_data(fit, table, weights, id, y), kind, interval)
    predictor = Predictor(fit, new_data(fit, table, weights, id, y), kind)
    if predictor.fixed.lacks_period_effects:
        allow_unknown_periods(interval)
    predictor.warn_of_guesses()
    if interval is not None:
        return with_interval(predictor, interval)
    return predictor.labelled(predictor(fit.values(predictor.dataset.y))[:, 0], kind)


class Predictor:
    """One kind of prediction for one dataset, as a function of the parameters and of the outcomes.

    Effects, fixed or random, join the trend. So `system` is the model that holds once they are known, and
    it takes the first `d` parameters.
    """

    def __init__(self, fit: Fitted, dataset: Dataset, kind: str) -> None:
        self.fit, self.dataset, self.kind = fit, dataset, kind
        conditional = given_the_effects(fit)
        self.d = conditional.d
        self.system, self.design = conditional.system_on(dataset)
        self.unseen = _unseen(fit, dataset) if kind == "best" else None
        self.fixed = RowEffects(fit, dataset)
        self.random = PredictedEffects(fit, dataset) if fit.specification.has_random_effects else None

    def warn_of_guesses(self) -> None:
        """Warn of the rows whose regressors or effects are unknown."""
        if (incomplete := self.dataset.incomplete) is not None and self.kind != "best":
            rows = counted(int(incomplete.sum()), "unit" if self.fit.record.periods is None else "row")
            warn(f"The regressors of {rows} are unknown, and the predictions take their means.")
        if self._lacks_effect.any():
            rows = counted(int(self._lacks_effect.sum()), "row")
            warn(f"No complete row gave the effects of {rows}, and the predictions take the average one.")

    def __call__(self, values: Tensor) -> Tensor:
        """Return the (n, 1) prediction at the parameters (θ, β, σ²)."""
        return self.from_trend(values, self._trend(values), self.dataset.y[:, None])

    def effects(self, theta: Tensor, beta: Tensor, y: Tensor | None = None) -> Tensor:
        """Return the (n, k) sum of each row's effects, from the fitted y or from a block of others."""
        fixed = self.fixed(theta, beta, y)
        return fixed if self.random is None else fixed + self.random(theta, beta, y)

    def from_trend(self, values: Tensor, trend: Tensor, y: Tensor) -> Tensor:
        """Return the (n, k) prediction, which is linear in the trend and in the y that "best" is given."""
        if self.kind == "trend":
            return trend
        if self.unseen is None:
            return self.system.expectation(values[: self.d], trend)
        trend, y = torch.broadcast_tensors(trend, y)
        return prediction.best_linear(self.system, values[: self.d], trend, y, self.unseen, self.vague)

    def _trend(self, values: Tensor) -> Tensor:
        theta, beta = values[: self.fit.d], values[self.fit.d : -1]
        return (self.design @ beta)[:, None] + self.effects(theta, beta)

    @cached_property
    def _lacks_effect(self) -> Tensor:
        """Marks the rows, in periods that were not fitted, whose fixed effect is only a guess."""
        guessed = self.fixed.guessed
        if self.dataset.periods is None or not guessed.any():
            return torch.zeros_like(guessed)
        return guessed & _in_other_periods(self.dataset, self.fit.dataset)

    @cached_property
    def vague(self) -> prediction.VagueMeans | None:
        """The rows whose regressors or effects are unknown. Their means vary as the other rows' do."""
        incomplete = self.dataset.incomplete
        rows = self._lacks_effect if incomplete is None else self._lacks_effect | incomplete
        if not rows.any():
            return None
        values = self.fit.values(self.design)
        trend = torch.cat([self._trend(values)[~rows], self._trends_of_other_periods(values)])
        spread = float(column_means((trend - column_means(trend)).square()))
        return prediction.VagueMeans(rows, spread / float(values[-1]))

    def _trends_of_other_periods(self, values: Tensor) -> Tensor:
        """Return the known trends of the fitted periods that the dataset lacks, as one column."""
        fitted = self.fit.stored
        if fitted is None or self.dataset.periods is None or fitted is self.dataset:
            return values.new_zeros(0, 1)
        rows = _in_other_periods(fitted, self.dataset)
        rows = rows if fitted.incomplete is None else rows & ~fitted.incomplete
        return Predictor(self.fit, fitted, "trend")(values)[rows]

    def labelled(self, values: Tensor, name: str) -> pd.Series:
        """Return a vector on the dataset's rows as a Series, cut down to the rows that are predicted.

        The index is the table's. If the fit marginalised rows that the table lacks, it is their ids, which a
        panel pairs with the periods and lists period by period.
        """
        dataset, design = self.dataset, self.fit.design
        if self.unseen is None:
            return dataset.labelled(values, name)
        if dataset is not self.fit.stored or not dataset.absent().any():
            return dataset.labelled(values, name)[dataset.labelled(self.unseen, name).to_numpy()]
        rows, layout = self.unseen.nonzero()[:, 0], Rows(dataset, "none")
        if not layout.is_panel:
            by_id = pd.Series(values.cpu().numpy(), dataset.ids(), name=name).iloc[rows.cpu().numpy()]
            return by_id if design is None else by_id.rename_axis(design.id or "id")
        axes = layout.panel.units, layout.panel.periods
        rows = rows[layout.panel.periods.codes[rows].argsort(stable=True)]
        index = pd.MultiIndex.from_arrays([axis.levels[axis.codes[rows].cpu().numpy()] for axis in axes])
        return pd.Series(values[rows].cpu().numpy(), index, name=name)


def _in_other_periods(panel: Dataset, other: Dataset) -> Tensor:
    """Return a mask of a panel's rows whose period the other panel does not have."""
    own, others = (Rows(each, "none").panel.periods for each in (panel, other))
    return torch.from_numpy(locate_levels(own.levels, others.levels) < 0).to(own.codes.device)[own.codes]


def _unseen(fit: Fitted, dataset: Dataset) -> Tensor:
    unseen = dataset.y.isnan() if dataset.unobserved is None else dataset.y.isnan() | dataset.unobserved
    ids, fitted_ids = dataset.weights[0].ids, None if fit.stored is None else fit.stored.weights[0].ids
    by_id = fit.design is not None and fit.record.periods is None
    if not unseen.any() and ids is not None and fitted_ids is not None and by_id:
        unseen = torch.from_numpy(locate(ids, fitted_ids) < 0).to(unseen.device)
    if not unseen.any() and fit.record.periods is not None:
        raise SarscoreError(
            'In a panel, kind="best" fills in the rows whose y is unknown, and there are none. Pass a table '
            'with a blank y in the rows to predict, or use kind="reduced" or "trend".'
        )
    if not unseen.any():
        raise SarscoreError(
            'kind="best" predicts units whose y is unknown, and there are none. Fit with '
            'missing="marginalize" to keep such units, or pass new ones with weights that link them to the '
            "fitted ones (after fit_arrays, also y= with NaN for them)."
        )
    return unseen
