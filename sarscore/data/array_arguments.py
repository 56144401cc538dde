"""The arguments of `fit_arrays`, copied, named and checked, with their rows as given."""

import math
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.columns import owned_block
from sarscore.data.dataset import Columns
from sarscore.data.groups import groups_of
from sarscore.data.roles import RoleColumns
from sarscore.data.selection import Rules
from sarscore.errors import SarscoreError, counted, some
from sarscore.formula.design import GROUP_ROLES, NUMBER_ROLES


@dataclass
class ArrayArguments:
    """The arguments of `fit_arrays`, each with `size` rows, and any pandas `index` that they share."""

    blocks: dict[str, Columns]  # y, X, and the roles that are terms in a formula
    further: RoleColumns
    lacking: dict[str, np.ndarray]  # the rows with NaN, for each block that has any
    keys: dict[str, Any]  # any id and time
    index: pd.Index | None
    size: int

    @cached_property
    def table(self) -> pd.DataFrame:
        """A frame of any id and time, under the arguments' own index if they have one."""
        return pd.DataFrame(self.keys, index=pd.RangeIndex(self.size) if self.index is None else self.index)

    @classmethod
    def read(
        cls,
        given: dict[str, Any],
        names: Sequence[str] | None,
        rules: Rules,
        size: int,
        reason: str,
    ) -> "ArrayArguments":
        """Return checked copies of the arguments, which `given` holds by role.

        Each must have `size` rows. `reason` says why, in the error for one that does not.
        """

        def sized(values: Any, role: str) -> Any:
            if values.ndim not in (1, 2) or len(values) != size:
                raise SarscoreError(f"{role} has shape {tuple(values.shape)}, but {reason}")
            return values

        index, given = shared_index(given), dict(given)
        keys: dict[str, Any] = {
            role: sized(_vector(given.pop(role), role), role).array
            for role in ("id", "time")
            if role in given
        }
        groups = {
            role: {
                name: groups_of([sized(_vector(column, name), role)])
                for name, column in _label_columns(given.pop(role), role).items()
            }
            for role in ("absorb", *GROUP_ROLES)
            if role in given
        }
        device, blocks = _device_of(given), {}
        for role, value in {"X": np.empty((size, 0)), **given}.items():
            source = sized(_real(value, role), role)
            block = owned_block(source[:, None] if source.ndim == 1 else source, device)
            if role == "y" and block.shape[1] != 1:
                break
            blocks[role] = Columns(
                block, _titles(value, block.shape[1], role, names if role == "X" else None)
            )
        if "y" not in blocks:
            raise SarscoreError("y must be a vector, with one value per unit.")
        lacking = {role: _lacking(block.values, role, rules) for role, block in blocks.items()}
        raw = {role: blocks.pop(role) for role in NUMBER_ROLES if role in blocks}
        numbers = {
            role: pd.DataFrame(each.values.cpu().numpy(), columns=each.names) for role, each in raw.items()
        }
        return cls(
            blocks,
            RoleColumns(groups.pop("absorb", {}), groups, numbers),
            {role: rows for role, rows in lacking.items() if role in blocks and rows is not None},
            keys,
            index,
            size,
        )


def shared_index(given: Mapping[str, Any]) -> pd.Index | None:
    """Return the index that all pandas arguments share, or None if there is none. Raise if they differ."""
    values = list(given.values())
    for role in ("absorb", *GROUP_ROLES):
        if role in given:
            values += _label_columns(given[role], role).values()
    indexes = [value.index for value in values if isinstance(value, pd.Series | pd.DataFrame)]
    if not all(indexes[0].equals(other) for other in indexes[1:]):
        raise SarscoreError("The pandas arguments have different indexes. Align them, or pass NumPy arrays.")
    return indexes[0] if indexes else None


def _device_of(given: Mapping[str, Any]) -> torch.device:
    devices = {value.device for value in given.values() if isinstance(value, Tensor)}
    if len(devices) > 1:
        raise SarscoreError(f"The tensors are on different devices ({some(devices)}). Move them to one.")
    return devices.pop() if devices else torch.device("cpu")


def _lacking(block: Tensor, role: str, rules: Rules) -> np.ndarray | None:
    """Return a mask of the rows with NaN, or None if the block's sum is finite.

    Infinite values are refused, and so is NaN with missing="raise".
    """
    if math.isfinite(block.sum()):
        return None
    refuses = rules.missing == "raise"
    bad = (~block.isfinite() if refuses else block.isinf()).cpu().numpy()
    if bad.any():  # the sum of finite values can overflow
        rows = np.flatnonzero(bad.any(axis=1))
        where = f"columns {some(np.flatnonzero(bad.any(axis=0)))}; " if block.shape[1] > 1 else ""
        fix = (
            "Correct the infinite values, or mark them as missing with NaN."
            if block.isinf().any()
            else rules.advice('Pass missing="marginalize" to keep those units in the network.')
            or 'Pass missing="drop" to leave those units out.'
        )
        raise SarscoreError(
            f"{role} is {'missing or ' * refuses}infinite in {counted(len(rows), 'row')} "
            f"({where}rows {some(rows)}, counted from 0). {fix}"
        )
    return block.isnan().any(1).cpu().numpy()


def _label_columns(value: Any, role: str) -> dict[str, Any]:
    """Return one or several arrays of labels, by name."""
    if isinstance(value, str):
        raise SarscoreError(
            f"In fit_arrays, {role}= takes an array with each row's label, not a column's name."
        )
    if isinstance(value, Mapping | pd.DataFrame) and all(isinstance(name, str) for name in value):
        return dict(
            zip(_checked(list(value), len(list(value))), (each for _, each in value.items()), strict=True)
        )
    if isinstance(value, Mapping | pd.DataFrame):
        columns = [each for _, each in value.items()]
    elif hasattr(value, "get_columns"):
        columns = value.get_columns()
    elif getattr(value, "ndim", 1) == 2:
        columns = [value[:, at] for at in range(value.shape[1])]
    elif (
        isinstance(value, list | tuple)
        and value
        and isinstance(value[0], Sized)
        and not isinstance(value[0], str | tuple)
    ):
        columns = list(value)
    else:
        columns = [value]
    numbered = [role] if len(columns) == 1 else [f"{role}{at}" for at in range(len(columns))]
    names = [(_own_names(column) or [name])[0] for column, name in zip(columns, numbered, strict=True)]
    return dict(zip(names if len(set(names)) == len(names) else numbered, columns, strict=True))


def _vector(value: Any, name: str) -> pd.Series:
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, pd.MultiIndex) or hasattr(value, "to_arrow"):
        value = value.to_list()
    if getattr(value, "ndim", 1) == 2 and value.shape[1] == 1:
        value = value.iloc[:, 0] if isinstance(value, pd.DataFrame) else value[:, 0]
    if isinstance(value, str | Mapping) or not isinstance(value, Sized) or getattr(value, "ndim", 1) != 1:
        raise SarscoreError(f"In fit_arrays, {name}= takes an array with one label per row.")
    return pd.Series(value).rename(name)


def _real(value: Any, role: str) -> Tensor | np.ndarray:
    """Return an argument as a dense array or tensor of real numbers."""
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


def _titles(value: Any, count: int, role: str, names: Sequence[str] | None) -> list[str]:
    """Return the names of an argument's `count` columns: those given, its own, or x0, x1, ..."""
    if names is not None or (names := _own_names(value)):
        return _checked(names, count)
    return ["y"] if role == "y" else [f"{role.lower()}{column}" for column in range(count)]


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
