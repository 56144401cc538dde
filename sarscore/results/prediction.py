"""Predictions of a fit, for its own data or for new."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.arrays import prepare_arrays
from sarscore.data.dataset import Dataset
from sarscore.data.prepare import prepare_new
from sarscore.errors import SarscoreError, check_choice
from sarscore.inference import prediction
from sarscore.io.ids import locate
from sarscore.models.base import system_of
from sarscore.models.system import System
from sarscore.problem.assembly import fixed_effects_of, regressors
from sarscore.results.fitted import Fitted
from sarscore.weights.read import as_list, as_weights


@torch.no_grad()
def predict(fit: Fitted, table: Any, weights: Any, kind: str, id: str | None, y: Any) -> pd.Series:
    check_choice("kind", kind, get_args(prediction.PredictionKind))
    fit.require_an_estimate("predictions")
    if y is not None and (fit.design is not None or kind != "best"):
        raise SarscoreError(
            'y= serves kind="best" after fit_arrays. After fit, the table holds the response.'
        )
    dataset = _new_data(fit, table, weights, id, y)
    system, trend = _trend(fit, dataset)
    theta = fit.values(dataset.y)[: fit.d]
    if fit.record.periods is not None:
        trend = trend + _fixed_effects(fit, dataset, kind)
    values = trend if kind == "trend" else system.expectation(theta, trend)
    if kind != "best":
        return dataset.labelled(values[:, 0], kind)
    unseen = _unseen(fit, dataset)
    values = prediction.best_linear(system, theta, values, torch.where(unseen, torch.nan, dataset.y)[:, None])
    return dataset.labelled(values[:, 0], kind)[dataset.labelled(unseen, kind).to_numpy()]


def _trend(fit: Fitted, dataset: Dataset) -> tuple[System, Tensor]:
    system = system_of(*fit.model_on(dataset, fit.record.periods or 1))
    design = system.design(regressors(dataset).values)
    return system, design @ fit.values(design)[fit.d : -1, None]


def _new_data(fit: Fitted, table: Any, weights: Any, id: str | None, y: Any) -> Dataset:
    matrices = as_weights(list(fit.dataset.weights) if weights is None else as_list(weights))
    expected = [info.normalize for info in fit.record.weights]
    if [matrix.normalize for matrix in matrices] != expected:
        raise SarscoreError(
            f"The model was fitted with weights normalised as {expected}; give as many, "
            "built with the same normalize=."
        )
    if table is None and weights is not None:
        raise SarscoreError("New weights need a table too, which says which unit is which.")
    if table is not None and fit.design is not None:
        return prepare_new(fit.design, table, matrices, id=id, known=fit.stored)
    dataset = fit.dataset if table is None else _new_arrays(fit, table, matrices)
    if y is None:
        return dataset
    response = torch.as_tensor(y if isinstance(y, Tensor) else np.array(y, float)).to(dataset.y).reshape(-1)
    if response.shape != dataset.y.shape or response.isinf().any():
        raise SarscoreError(f"y needs {len(dataset.y):,} finite values, with NaN for the units to predict.")
    return replace(
        dataset, y=response if dataset.table_order is None else response[dataset.table_order.argsort()]
    )


def _new_arrays(fit: Fitted, X: Any, matrices: list[Any]) -> Dataset:
    dataset = prepare_arrays(np.zeros(matrices[0].n), X, matrices)
    fitted = fit.record.names[fit.d : -1]
    names = fitted[: len(fitted) - len(fit.record.settings["durbin"]) * len(matrices)]
    if len(dataset.names) != len(names):
        raise SarscoreError(f"The new X needs the {len(names)} columns {', '.join(names)}, in that order.")
    if sorted(dataset.names) != sorted(names):  # a frame with the fitted names may have them in any order
        dataset.names = names
    X = dataset.X[:, [dataset.names.index(name) for name in names]]
    extras = {}
    if fit.model_class.takes_covariates:
        if len(X) != len(fit.dataset.y):
            raise SarscoreError("New units need their covariates too: fit with a formula, and pass a table.")
        extras = {"covariates": fit.dataset.extras["covariates"]}
    return replace(dataset, X=X, names=names, extras=extras)


def _unseen(fit: Fitted, dataset: Dataset) -> Tensor:
    unseen = dataset.y.isnan()
    ids, fitted_ids = (
        dataset.weights[0].ids,
        None if fit.stored is None else fit.stored.weights[0].ids,
    )
    if not unseen.any() and ids is not None and fitted_ids is not None and fit.design is not None:
        unseen = torch.from_numpy(locate(ids, fitted_ids) < 0).to(unseen.device)
    if not unseen.any():
        raise SarscoreError(
            'kind="best" predicts units whose y is unknown, and there are none. Pass the new units with '
            "weights that link them to the fitted ones (after fit_arrays, also y= with NaN for them)."
        )
    return unseen


def _fixed_effects(fit: Fitted, dataset: Dataset, kind: str) -> Tensor:
    fitted = fit.dataset
    effects = fixed_effects_of(fitted, fit.record.effects)
    assert effects is not None and fitted.periods is not None
    same_units = all(new is old for new, old in zip(dataset.weights, fitted.weights, strict=True))
    if kind == "best" or not same_units or not fitted.periods.equals(dataset.periods):
        raise SarscoreError(
            "A panel's fixed effects are known for the fitted units and periods alone. Predict those, "
            'with kind="reduced" or "trend", and leave out weights.'
        )
    system, trend = _trend(fit, fitted)
    theta = fit.values(trend)[: fit.d]
    return prediction.fixed_effects(system, theta, fitted.y[:, None], trend, effects)
