"""A Dataset from arrays, with one copy of the data and no other pass than a sum."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.alignment import in_common_order, rows_by_index
from sarscore.data.dataset import Columns, Dataset
from sarscore.errors import SarscoreError, counted, some
from sarscore.linalg.blocks import empty_block
from sarscore.weights.read import as_weights

_CPU = torch.device("cpu")
_CACHED_VALUES = 1 << 15


def prepare_arrays(
    y: Any,
    X: Any,
    weights: Sequence[Any],
    *,
    names: Sequence[str] | None = None,
    **roles: Any,
) -> Dataset:
    """Copy y, X and the extras. Rows follow the weights, unless a pandas index says which unit each is."""
    matrices = in_common_order(as_weights(weights))
    n = matrices[0].n
    given = {"y": y, "X": X, **roles}
    devices = {value.device for value in given.values() if isinstance(value, Tensor)}
    if len(devices) > 1:
        raise SarscoreError(f"The tensors are on different devices ({some(devices)}). Move them to one.")
    device = devices.pop() if devices else _CPU
    blocks = {role: _copy(value, role, n, device) for role, value in given.items() if value is not None}
    if "y" not in blocks or blocks["y"].shape[1] != 1:
        raise SarscoreError("y must be a vector, with one value a unit.")

    indexes = [value.index for value in given.values() if isinstance(value, pd.Series | pd.DataFrame)]
    rows = rows_by_index(indexes, matrices[0]) if indexes else None
    order = None
    if rows is not None:
        index = torch.from_numpy(rows).to(device)
        blocks, order = {role: block.T[:, index].T for role, block in blocks.items()}, index.argsort()

    response = blocks.pop("y")[:, 0]
    regressors = blocks.pop("X") if X is not None else empty_block(n, 0, torch.float64, device)
    labels = _names(X, regressors.shape[1], "x") if names is None else _checked(names, regressors.shape[1])
    return Dataset(
        response,
        regressors,
        tuple(matrices),
        labels,
        response=_names(y, 1, "")[0] if _own_names(y) else "y",
        terms={name: [column] for column, name in enumerate(labels)},
        extras={
            role: Columns(block, _names(given[role], block.shape[1], role)) for role, block in blocks.items()
        },
        labels=indexes[0] if indexes else None,
        table_order=order,
    )


def _copy(value: Any, role: str, n: int, device: torch.device) -> Tensor:
    source = _real(value, role)
    if source.ndim not in (1, 2) or len(source) != n:
        raise SarscoreError(
            f"{role} has shape {tuple(source.shape)}, but the weights have {n:,} units and each needs one "
            "row. If units with no link are absent from the weights, build those with ids= (or n= for an "
            "edge_index)."
        )
    block = owned_block(source[:, None] if source.ndim == 1 else source, device)
    if not math.isfinite(block.sum()):
        bad = ~block.isfinite().cpu().numpy()
        if bad.any():  # the sum of finite values can overflow
            rows = np.flatnonzero(bad.any(axis=1))
            where = f"columns {some(np.flatnonzero(bad.any(axis=0)))}; " if source.ndim == 2 else ""
            raise SarscoreError(
                f"{role} is missing or infinite in {counted(len(rows), 'row')} ({where}rows {some(rows)}, "
                "counted from 0). sarscore.fit drops incomplete rows from the table and the weights together."
            )
    return block


def owned_block(source: Tensor | np.ndarray, device: torch.device = _CPU) -> Tensor:
    """A float64 copy of an (n, k) array, stored by columns."""
    n, k = source.shape
    if isinstance(source, Tensor) and device.type != "cpu":
        return empty_block(n, k, torch.float64, device).copy_(source)
    array = source.numpy() if isinstance(source, Tensor) else source
    block = empty_block(n, k, torch.float64, _CPU)
    target = block.numpy()
    # Turning rows into columns a cache-sized slab at a time reads the source once, not k times.
    step = max(n, 1) if array.flags.f_contiguous else max(_CACHED_VALUES // max(k, 1), 64)
    for start in range(0, n, step):
        target[start : start + step] = array[start : start + step]
    return block.to(device)


def _real(value: Any, role: str) -> Tensor | np.ndarray:
    if isinstance(value, Tensor) and not value.is_complex():
        dense = value.detach() if value.layout == torch.strided else value.detach().to_dense()
        return dense.double() if dense.dtype == torch.bfloat16 else dense
    try:
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.to_numpy(np.float64, na_value=np.nan)
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {array.dtype}")
        return array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise SarscoreError(
            f"{role} must hold real numbers ({error}). For categories, use sarscore.fit with a formula."
        ) from error


def _own_names(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray | Tensor):
        return []
    names = list(value.columns) if hasattr(value, "columns") else [getattr(value, "name", None)]
    return names if any(isinstance(name, str) and name for name in names) else []


def _names(value: Any, count: int, prefix: str) -> list[str]:
    own = _own_names(value)
    return _checked(own, count) if own else [f"{prefix}{column}" for column in range(count)]


def _checked(names: Sequence[Any], count: int) -> list[str]:
    labels = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(labels) != count:
        raise SarscoreError(
            f"names has {counted(len(labels), 'name')}, but X has {counted(count, 'column')}."
        )
    if len(set(labels)) < count:
        repeated = sorted({name for name in labels if labels.count(name) > 1})
        raise SarscoreError(f"Column names are repeated ({some(repeated)}). Give each column its own name.")
    return labels
