"""The data that a prediction is for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.arrays import prepare_arrays
from sarscore.data.dataset import Dataset
from sarscore.data.groups import groups_of, locate_levels
from sarscore.data.options import Array, Missing
from sarscore.data.prepare import prepare_new
from sarscore.data.stack import is_by_period
from sarscore.errors import SarscoreError, some
from sarscore.formula.design import Design
from sarscore.io.tables.read import TableSource, as_frame, column_of
from sarscore.linalg.rows import varying_columns
from sarscore.results.fitted import Fitted
from sarscore.weights.read import as_list, as_weights
from sarscore.weights.weights import Weights, WeightsSource


def new_data(
    fit: Fitted, table: TableSource | Array | None, weights: WeightsSource, id: str | None, y: Array | None
) -> Dataset:
    """Return the dataset to predict: the fitted one, or that of a new table, array or weights."""
    if weights is not None and fit.record.periods is not None and any(map(is_by_period, as_list(weights))):
        raise SarscoreError(
            "A prediction takes one network for all its periods. Leave out weights for the fitted periods, "
            "and predict others one at a time, each with its own weights."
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
        return _new_table(fit, fit.design, as_frame(table), matrices, id)
    dataset = fit.dataset if table is None else _new_arrays(fit, table, matrices)
    return dataset if y is None else _with_response(dataset, y)


def _new_table(
    fit: Fitted, design: Design, table: pd.DataFrame, matrices: list[Weights], id: str | None
) -> Dataset:
    known = fit.stored
    if known is not None and (stack := known.stack) is not None:
        if matrices[0] is not known.weights[0]:
            known = None  # its rows belong to other networks, so they cannot fill in for the table's
        elif design.time is not None:
            periods = groups_of([column_of(table, design.time, "time")]).levels
            if (locate_levels(periods, stack.periods.levels) < 0).all():
                raise SarscoreError(
                    f"This panel's network changes over time, so the fit has none for {some(periods)}. Pass "
                    "it as weights=."
                )
    return prepare_new(design, table, matrices, id=id, known=known)


def _with_response(dataset: Dataset, y: Array) -> Dataset:
    """Return the dataset with another y, which has a value for each of the table's rows."""
    response = torch.as_tensor(y if isinstance(y, Tensor) else np.array(y, float)).to(dataset.y).reshape(-1)
    present = torch.arange(len(dataset.y)) if dataset.table_order is None else dataset.table_order
    if response.shape != present.shape or response.isinf().any():
        raise SarscoreError(f"y needs {len(present):,} finite values, with NaN for the units to predict.")
    ordered = torch.full_like(dataset.y, torch.nan)
    ordered[present] = response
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
        dataset = replace(
            dataset, absorbed=fit.dataset.absorbed, groups=fit.dataset.groups, trends=fit.dataset.trends
        )
        extras |= {role: each for role, each in fit.dataset.extras.items() if role == "case_weights"}
    return replace(dataset, X=X, names=names, extras=extras)
