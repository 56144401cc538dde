"""The aligned data and weights inside a saved result."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.data.dataset import Columns, Dataset, Groups, History, Stack, Trend
from sarscore.formula.design import Design
from sarscore.storage.record import Record
from sarscore.storage.values import (
    decode_array,
    decode_categories,
    decode_index,
    encode_array,
    encode_categories,
    encode_index,
    plain,
    require,
)
from sarscore.weights.weights import Origin, Weights, origin_of, restore


def encode_dataset(dataset: Dataset) -> dict[str, Any]:
    """Return a dataset in JSON's types. A matrix used twice is stored once, then named by its position."""
    weights: list[dict[str, Any] | int] = []
    for position, matrix in enumerate(dataset.weights):
        first = next(index for index, other in enumerate(dataset.weights) if other is matrix)
        weights.append(_encode_weights(matrix) if first == position else first)
    stack = dataset.stack
    return {
        "y": _encode_tensor(dataset.y),
        "X": _encode_tensor(dataset.X),
        "names": list(dataset.names),
        "terms": plain(list(dataset.terms.items())),
        "extras": {
            role: {"values": _encode_tensor(block.values), "names": list(block.names)}
            for role, block in dataset.extras.items()
        },
        "weights": weights,
        "periods": encode_index(dataset.periods),
        "labels": encode_index(dataset.labels),
        "table_order": None if dataset.table_order is None else _encode_tensor(dataset.table_order),
        "absorbed": _encode_named(dataset.absorbed),
        "groups": {role: _encode_named(named) for role, named in dataset.groups.items()},
        "unobserved": None if dataset.unobserved is None else _encode_tensor(dataset.unobserved),
        "incomplete": None if dataset.incomplete is None else _encode_tensor(dataset.incomplete),
        "stack": None if stack is None else [_encode_groups(stack.units), _encode_groups(stack.periods)],
        "lonlat": dataset.lonlat,
        "variables": None if dataset.variables is None else _encode_variables(dataset.variables, dataset),
        "trends": [
            [name, _encode_groups(trend.groups), _encode_tensor(trend.values)]
            for name, trend in dataset.trends.items()
        ],
        "history": None if dataset.history is None else _encode_history(dataset.history),
    }


def decode_dataset(stored: dict[str, Any], record: Record, design: Design | None) -> Dataset:
    """Return the dataset that `encode_dataset` stored, raising ValueError if its sizes do not agree."""
    y = _decode_floats(stored["y"])
    require(y.ndim == 1, "y is not a vector")
    rows = len(y)
    periods, labels = decode_index(stored["periods"]), decode_index(stored["labels"])
    units, remainder = divmod(rows, 1 if periods is None else max(len(periods), 1))
    require(remainder == 0, "the periods do not match y")
    require(len(stored["weights"]) == len(record.weights), "the weights do not match the fit")
    weights: list[Weights] = []
    for item in stored["weights"]:
        weights.append(_decode_weights(item, units) if isinstance(item, dict) else weights[int(item)])
    order = None
    if stored["table_order"] is not None:
        order = decode_array(stored["table_order"], "i").astype(np.int64)
        distinct = np.intersect1d(order, np.arange(rows))
        require(order.shape == distinct.shape, "the table's order is not one of its rows")
    require(labels is None or len(labels) == len(y if order is None else order), "the labels do not match y")
    regressors = _decode_columns(stored["X"], stored["names"], rows)
    # Earlier versions lack what is read with `get`.
    incomplete, stack = _decode_mask(stored.get("incomplete"), rows), None
    if stored.get("stack") is not None:
        stack = Stack(*(_decode_groups(axis, rows) for axis in stored["stack"]))
        require(
            periods is None and min(stack.units.codes.min(), stack.periods.codes.min()) >= 0,
            "the panel has a row with no unit or period",
        )
    return Dataset(
        y,
        regressors.values,
        tuple(weights),
        regressors.names,
        response=record.response,
        terms={term: list(map(int, columns)) for term, columns in stored["terms"]},
        extras={
            role: _decode_columns(block["values"], block["names"], rows)
            for role, block in stored["extras"].items()
        },
        periods=periods,
        labels=labels,
        table_order=None if order is None else torch.from_numpy(order),
        dropped=dict(record.dropped),
        design=design,
        absorbed=_decode_named(stored.get("absorbed", []), rows),
        unobserved=_decode_mask(stored.get("unobserved"), rows),
        incomplete=incomplete,
        stack=stack,
        groups={role: _decode_named(named, rows) for role, named in stored.get("groups", {}).items()},
        lonlat=bool(stored.get("lonlat", False)),
        variables=_decode_variables(stored.get("variables"), regressors, incomplete),
        trends=_decode_trends(stored.get("trends", []), rows, design),
        history=_decode_history(stored.get("history"), design),
    )


def _decode_trends(stored: list[list[Any]], rows: int, design: Design | None) -> dict[str, Trend]:
    trends = {
        str(name): Trend(_decode_groups(groups, rows), _decode_floats(values))
        for name, groups, values in stored
    }
    require(all(trend.values.shape == (rows,) for trend in trends.values()), "a trend does not match y")
    if design is not None:
        require(
            list(trends) == [trend.name for trend in design.trends], "the trends do not match the formula"
        )
    return trends


def _encode_history(history: History) -> dict[str, Any]:
    return {
        "ids": encode_index(history.ids),
        "rows": encode_array(history.rows),
        "variables": [[name, _encode_with_gaps(column)] for name, column in history.variables.items()],
    }


def _encode_with_gaps(column: pd.Series) -> dict[str, Any]:
    """Return a variable that may have missing values. Truth values are stored as 0, 1 and NaN."""
    if isinstance(column.array, pd.Categorical):
        return encode_categories(column.array)
    if column.dtype.kind == "b":
        return {"truths": encode_array(column.to_numpy(np.float64, na_value=np.nan))}
    return encode_array(column.to_numpy())


def _decode_with_gaps(stored: dict[str, Any]) -> Any:
    if "truths" in stored:
        return pd.array(decode_array(stored["truths"], "f"), dtype="boolean")
    return decode_categories(stored) if "codes" in stored else decode_array(stored, "iuf")


def _decode_history(stored: dict[str, Any] | None, design: Design | None) -> History | None:
    if stored is None:
        return None
    ids = decode_index(stored["ids"])
    rows = decode_array(stored["rows"], "i").astype(np.int64)
    variables = pd.DataFrame({name: _decode_with_gaps(values) for name, values in stored["variables"]})
    if ids is None or design is None or design.calendar is None:
        raise ValueError("the history of the lags has no units or periods")
    lags = design.usage(design.response, design.regressors, *design.extras.values()).shifted.values()
    require(
        ids.is_unique
        and rows.shape == (len(ids), len(design.calendar.periods))
        and -1 <= rows.min() <= rows.max() < len(variables)
        and all(lag.column in variables for lag in lags),
        "the history does not match the formula's lags",
    )
    return History(ids, rows, variables)


def _encode_groups(groups: Groups) -> dict[str, Any]:
    return {"codes": _encode_tensor(groups.codes), "levels": encode_index(groups.levels)}


def _decode_groups(stored: dict[str, Any], rows: int) -> Groups:
    codes, levels = decode_array(stored["codes"], "i").astype(np.int64), decode_index(stored["levels"])
    require(levels is not None and codes.shape == (rows,), "some groups do not match y")
    assert levels is not None
    used = np.unique(codes[codes != -1])
    require(np.array_equal(used, np.arange(len(levels))), "some groups do not match their levels")
    return Groups(torch.from_numpy(codes), levels)


def _encode_named(named: dict[str, Groups]) -> list[list[Any]]:
    return [[name, _encode_groups(groups)] for name, groups in named.items()]


def _decode_named(stored: list[list[Any]], rows: int) -> dict[str, Groups]:
    return {str(name): _decode_groups(groups, rows) for name, groups in stored}


def _decode_mask(stored: dict[str, Any] | None, rows: int) -> Tensor | None:
    if stored is None:
        return None
    mask = decode_array(stored, "b").view(np.uint8) > 0
    require(mask.shape == (rows,) and not mask.all(), "the marks of missing values do not match y")
    return torch.from_numpy(mask)


def _encode_variables(variables: pd.DataFrame, dataset: Dataset) -> list[list[Any]]:
    """Return [name, stored values] for each variable. One that is a column of X is stored as its position."""
    X, stored = dataset.X.cpu().numpy(), []
    for name, column in variables.items():
        at = dataset.names.index(name) if name in dataset.names else None
        values: dict[str, Any]
        if isinstance(column.array, pd.Categorical):
            values = encode_categories(column.array)
        elif at is not None and column.dtype == np.float64 and np.array_equal(column, X[variables.index, at]):
            values = {"column": at}
        else:
            values = encode_array(column.to_numpy())
        stored.append([name, values])
    return stored


def _decode_variables(
    stored: list[list[Any]] | None, X: Columns, incomplete: Tensor | None
) -> pd.DataFrame | None:
    if stored is None:
        return None
    rows = (
        pd.RangeIndex(len(X.values)) if incomplete is None else pd.Index(np.flatnonzero(~incomplete.numpy()))
    )
    columns = {}
    for name, values in stored:
        if "column" in values:
            columns[name] = X.values.numpy()[rows, int(values["column"])]
        else:
            columns[name] = decode_categories(values) if "codes" in values else decode_array(values, "biuf")
    return pd.DataFrame(columns, index=rows, copy=False)


def _encode_tensor(tensor: Tensor) -> dict[str, Any]:
    return encode_array(tensor.detach().cpu().numpy())


def _decode_floats(stored: dict[str, Any]) -> Tensor:
    values = decode_array(stored, "f").astype(np.float64, copy=False)
    require(np.isfinite(values).all(), "the data has values that are not finite")
    return torch.from_numpy(values)


def _decode_columns(stored: dict[str, Any], names: list[str], rows: int) -> Columns:
    values = _decode_floats(stored)
    require(values.shape == (rows, len(names)), "a block of columns does not match y or its names")
    return Columns(values, list(names))


def _encode_weights(weights: Weights) -> dict[str, Any]:
    matrix = weights.to_scipy()
    return {
        "indptr": encode_array(matrix.indptr),
        "indices": encode_array(matrix.indices),
        "values": encode_array(matrix.data),
        "ids": encode_index(weights.ids),
        "normalize": weights.normalize,
        "complete": origin_of(weights).complete,
        "warnings": list(origin_of(weights).warnings),
    }


def _decode_weights(stored: dict[str, Any], units: int) -> Weights:
    indices, starts = (decode_array(stored[key], "i") for key in ("indices", "indptr"))
    matrix = sp.csr_array((_decode_floats(stored["values"]).numpy(), indices, starts), shape=(units, units))
    matrix.check_format(full_check=True)  # sparse kernels trust the indices, and would read out of bounds
    ids = decode_index(stored["ids"])
    require(ids is None or len(ids) == units, "the ids do not match the weights")
    require(stored["normalize"] in ("row", "spectral", "none"), "the weights' normalisation is unknown")
    return restore(
        matrix, ids, stored["normalize"], Origin(bool(stored["complete"]), tuple(stored["warnings"]))
    )
