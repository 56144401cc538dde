"""Predictions of a fit, for its own data or for new."""

from functools import cached_property
from typing import get_args

import pandas as pd
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.data.options import Array
from sarscore.errors import SarscoreError, check_choice, counted, warn
from sarscore.inference.prediction import best as prediction
from sarscore.io.ids import locate
from sarscore.io.progress import stage
from sarscore.io.tables.read import TableSource
from sarscore.linalg.rows import column_means
from sarscore.results.effects.fixed import row_effects
from sarscore.results.fitted import Fitted
from sarscore.results.prediction.forecast import forecast
from sarscore.results.prediction.interval import with_interval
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
    if interval is not None:
        return with_interval(predictor, interval)
    return predictor.labelled(predictor(fit.values(predictor.dataset.y))[:, 0], kind)


class Predictor:
    """One kind of prediction for one dataset, as a function of the parameters and of the outcomes."""

    def __init__(self, fit: Fitted, dataset: Dataset, kind: str) -> None:
        self.fit, self.dataset, self.kind = fit, dataset, kind
        if kind == "best" and dataset.periods is not None:
            raise SarscoreError(
                'In a panel, kind="best" fills in the rows that a fit with missing="marginalize" lacked. For '
                'the fitted units and periods, use kind="reduced" or "trend".'
            )
        self.system, self.design = fit.system_on(dataset)
        self.unseen = _unseen(fit, dataset) if kind == "best" else None
        if dataset.incomplete is not None and kind != "best":
            units = counted(int(dataset.incomplete.sum()), "unit")
            warn(f"The regressors of {units} are unknown, and the predictions take their means.")

    def __call__(
        self,
        values: Tensor,
        fitted_y: Tensor | None = None,
        given_y: Tensor | None = None,
        with_trend: bool = True,
    ) -> Tensor:
        """Return the prediction: an (n, k) block that is linear in β and the outcomes.

        `fitted_y` stands for the outcomes from which fixed effects are estimated, and `given_y` for
        those on which "best" conditions. Without the trend, β is zero.
        """
        d = self.fit.d
        theta, beta = values[:d], values[d:-1] * with_trend
        trend = (self.design @ beta)[:, None] + row_effects(self.fit, self.dataset, theta, beta, fitted_y)
        if self.kind == "trend":
            return trend
        if self.unseen is None:
            return self.system.expectation(theta, trend)
        if given_y is None:
            given_y = (
                fitted_y
                if fitted_y is not None and self.dataset is self.fit.stored
                else self.dataset.y[:, None]
            )
        trend, given_y = torch.broadcast_tensors(trend, given_y)
        return prediction.best_linear(self.system, theta, trend, given_y, self.unseen, self.vague)

    @cached_property
    def vague(self) -> prediction.VagueMeans | None:
        """The rows whose regressors are unknown. Their means vary as the other rows' do."""
        rows, fit = self.dataset.incomplete, self.fit
        if rows is None:
            return None
        values = fit.values(self.design)
        theta, beta = values[: fit.d], values[fit.d : -1]
        trend = ((self.design @ beta)[:, None] + row_effects(fit, self.dataset, theta, beta))[~rows]
        spread = float(column_means((trend - column_means(trend)).square()))
        return prediction.VagueMeans(rows, spread / float(values[-1]))

    def labelled(self, values: Tensor, name: str) -> pd.Series:
        """Return a vector on the dataset's rows as a Series, cut down to the rows that are predicted.

        The index is the table's. If the fit marginalised units that the table lacks, it is their ids.
        """
        dataset = self.dataset
        if self.unseen is None:
            return dataset.labelled(values, name)
        if dataset is self.fit.stored and dataset.absent().any():
            by_id = pd.Series(values.cpu().numpy(), dataset.ids(), name=name)
            if dataset.stack is None and self.fit.design is not None:
                by_id = by_id.rename_axis(self.fit.design.id or "id")
            return by_id[self.unseen.cpu().numpy()]
        return dataset.labelled(values, name)[dataset.labelled(self.unseen, name).to_numpy()]


def _unseen(fit: Fitted, dataset: Dataset) -> Tensor:
    unseen = dataset.y.isnan() if dataset.unobserved is None else dataset.y.isnan() | dataset.unobserved
    ids, fitted_ids = dataset.weights[0].ids, None if fit.stored is None else fit.stored.weights[0].ids
    by_id = fit.design is not None and fit.record.periods is None
    if not unseen.any() and ids is not None and fitted_ids is not None and by_id:
        unseen = torch.from_numpy(locate(ids, fitted_ids) < 0).to(unseen.device)
    if not unseen.any():
        raise SarscoreError(
            'kind="best" predicts units whose y is unknown, and there are none. Fit with '
            'missing="marginalize" to keep such units, or pass new ones with weights that link them to the '
            "fitted ones (after fit_arrays, also y= with NaN for them)."
        )
    return unseen
