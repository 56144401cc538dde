"""The data that a prediction is for."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sarscore.data.arrays import prepare_arrays
from sarscore.data.dataset import Dataset
from sarscore.data.prepare import prepare_new
from sarscore.errors import SarscoreError
from sarscore.results.fitted import Fitted
from sarscore.weights.read import as_list, as_weights


def new_data(fit: Fitted, table: Any, weights: Any, id: str | None, y: Any) -> Dataset:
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
    ordered = response if dataset.table_order is None else response[dataset.table_order.argsort()]
    return replace(dataset, y=ordered, unobserved=None)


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
    if fit.record.absorbed or fit.record.periods is not None:
        if len(X) != len(fit.dataset.y):
            raise SarscoreError("New units need their groups too: fit with a formula, and pass a table.")
        dataset = replace(dataset, absorbed=fit.dataset.absorbed, stack=fit.dataset.stack)
    return replace(dataset, X=X, names=names, extras=extras)
