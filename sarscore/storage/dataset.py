"""The aligned data and weights inside a saved result."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.data.dataset import Columns, Dataset
from sarscore.formula.design import Design
from sarscore.storage.record import Record
from sarscore.storage.values import decode_array, decode_index, encode_array, encode_index, plain, require
from sarscore.weights.weights import Origin, Weights, origin_of, restore


def encode_dataset(dataset: Dataset) -> dict[str, Any]:
    """A dataset in JSON's types. A matrix used twice is stored once, then named by its position."""
    weights: list[dict[str, Any] | int] = []
    for position, matrix in enumerate(dataset.weights):
        first = next(index for index, other in enumerate(dataset.weights) if other is matrix)
        weights.append(_encode_weights(matrix) if first == position else first)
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
    }


def decode_dataset(stored: dict[str, Any], record: Record, design: Design | None) -> Dataset:
    """The dataset that `encode_dataset` stored, with every size checked against the others."""
    y = _decode_floats(stored["y"])
    require(y.ndim == 1, "y is not a vector")
    rows = len(y)
    periods, labels = decode_index(stored["periods"]), decode_index(stored["labels"])
    require(labels is None or len(labels) == rows, "the row labels do not match y")
    units, remainder = divmod(rows, 1 if periods is None else max(len(periods), 1))
    require(remainder == 0, "the periods do not match y")
    require(len(stored["weights"]) == len(record.weights), "the weights do not match the fit")
    weights: list[Weights] = []
    for item in stored["weights"]:
        weights.append(_decode_weights(item, units) if isinstance(item, dict) else weights[int(item)])
    order = None
    if stored["table_order"] is not None:
        order = decode_array(stored["table_order"], "i").astype(np.int64)
        require(np.array_equal(np.sort(order), np.arange(rows)), "the table's order is not one of its rows")
    regressors = _decode_columns(stored["X"], stored["names"], rows)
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
    )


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
