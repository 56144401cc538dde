"""The data that a prediction is for."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sarscore.data.arrays import prepare_arrays
from sarscore.data.dataset import Dataset
from sarscore.data.options import Array, Missing
from sarscore.data.prepare import prepare_new
from sarscore.errors import SarscoreError
from sarscore.io.tables.read import TableSource, as_frame
from sarscore.linalg.rows import varying_columns
from sarscore.results.fitted import Fitted
from sarscore.weights.read import as_list, as_weights
from sarscore.weights.weights import Weights, WeightsSource


def new_data(
    fit: Fitted, table: TableSource | Array | None, weights: WeightsSource, id: str | None, y: Array | None
) -> Dataset:
    """Return the dataset to predict: the fitted one, or that of a new table, array or weights."""
    if weights is not None and fit.stored is not None and fit.stored.stack is not None:
        raise SarscoreError(
            "A panel's fixed effects are known for the fitted units alone. Leave out weights."
        )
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
        return prepare_new(fit.design, as_frame(table), matrices, id=id, known=fit.stored)
    dataset = fit.dataset if table is None else _new_arrays(fit, table, matrices)
    if y is None:
        return dataset
    response = torch.as_tensor(y if isinstance(y, Tensor) else np.array(y, float)).to(dataset.y).reshape(-1)
    if response.shape != dataset.y.shape or response.isinf().any():
        raise SarscoreError(f"y needs {len(dataset.y):,} finite values, with NaN for the units to predict.")
    ordered = response if dataset.table_order is None else response[dataset.table_order.argsort()]
    return replace(dataset, y=ordered, unobserved=None)


def _new_arrays(fit: Fitted, X: TableSource | Array, matrices: list[Weights]) -> Dataset:
    in_groups = bool(fit.record.absorbed) or fit.record.periods is not None
    if in_groups and (fit.record.periods is not None or matrices[0] is not fit.dataset.weights[0]):
        raise SarscoreError(
            "Arrays do not say which group or period a new row is in. Fit with a formula, and pass a table."
        )
    by_row = fit.specification.regimes is not None or fit.specification.case_weights is not None
    if by_row and matrices[0] is not fit.dataset.weights[0]:
        raise SarscoreError(
            "Arrays do not give new units' regimes or case weights. Fit with a formula, and pass a table."
        )
    missing: Missing = "marginalize" if fit.record.marginalized else "raise"
    dataset = prepare_arrays(np.zeros(matrices[0].n), X, matrices, missing=missing)
    names = fit.array_columns
    if in_groups and len(dataset.names) == len(names) + 1:  # the fit left out X's constant column
        kept = varying_columns(dataset.X)
        dataset = replace(dataset, X=dataset.X[:, kept], names=[dataset.names[column] for column in kept])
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
    if in_groups or by_row:
        dataset = replace(dataset, absorbed=fit.dataset.absorbed, groups=fit.dataset.groups)
        extras |= {role: each for role, each in fit.dataset.extras.items() if role == "case_weights"}
    return replace(dataset, X=X, names=names, extras=extras)
