"""A Dataset from arrays. In the plain case it takes one copy of the data, and one sum to look for NaN."""

from collections.abc import Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.alignment import in_common_order, rows_by_index
from sarscore.data.array_arguments import ArrayArguments, shared_index
from sarscore.data.columns import raw_columns
from sarscore.data.dataset import Columns, Dataset
from sarscore.data.layout import Layout
from sarscore.data.options import Missing
from sarscore.data.rows import RowNames, as_mask, missing_table, table_order, unknown_rows
from sarscore.data.sample import SelectedRows, choose_sample
from sarscore.data.selection import Rules
from sarscore.data.stack import refuse_weights_by_period
from sarscore.data.unknown_values import fill_unknown_values
from sarscore.errors import SarscoreError
from sarscore.io.ids import is_meaningful_index
from sarscore.weights.read import as_weights
from sarscore.weights.weights import Weights


def prepare_arrays(
    y: Any,
    X: Any,
    weights: Sequence[Any],
    *,
    has_fixed_effects: bool = True,
    can_marginalize: bool = True,
    names: Sequence[str] | None = None,
    missing: Missing | None = "raise",
    **roles: Any,
) -> Dataset:
    """Return the Dataset of `fit_arrays`, which holds copies of y, X and the other arrays.

    Rows are taken to be in the order of the weights, unless `id` or a pandas index says otherwise.
    `has_fixed_effects` and `can_marginalize` are as in `prepare`.
    """
    given = {role: value for role, value in {"y": y, "X": X, **roles}.items() if value is not None}
    id, time = (role if role in given else None for role in ("id", "time"))
    rules = Rules(id, time, missing, can_marginalize=can_marginalize)
    index = shared_index(given)
    if rules.id is not None:
        if isinstance(given["id"], str) or not isinstance(given["id"], Sized):
            raise SarscoreError("In fit_arrays, id= takes an array with the unit of each row.")
        size = len(given["id"])
        arguments = ArrayArguments.read(given, names, rules, size, f"id has {size:,} rows.")
        sample = _chosen(arguments, arguments.table, weights, rules)
        dataset = _assembled(arguments, sample, has_fixed_effects and rules.time is not None)
        if dataset.stack is not None:
            for axis, name in ((dataset.stack.units, "unit"), (dataset.stack.periods, "period")):
                axis.levels = axis.levels.rename(name)
    elif rules.time is not None:
        raise SarscoreError("A panel needs id=, the unit of each row, as well as time=, its period.")
    else:
        refuse_weights_by_period(weights)
        matrices = tuple(in_common_order(as_weights(weights)))
        arguments = ArrayArguments.read(given, names, rules, *_size(matrices[0], index, rules))
        dataset = _in_the_weights_order(arguments, matrices, index, rules)
    return _on_device(dataset)


def _size(weights: Weights, index: pd.Index | None, rules: Rules) -> tuple[int, str]:
    """Return the number of rows that each argument must have, and the reason to give if one does not."""
    if rules.marginalizes and index is not None and is_meaningful_index(index) and weights.ids is not None:
        return len(index), f"the pandas arguments have {len(index):,} rows."
    return weights.n, (
        f"the weights have {weights.n:,} units and each needs one row. If units with no link are absent from "
        "the weights, build those with ids= (or n= for an edge_index). For a panel, pass id= and time=."
    )


def _in_the_weights_order(
    arguments: ArrayArguments, weights: tuple[Weights, ...], index: pd.Index | None, rules: Rules
) -> Dataset:
    """Return the Dataset for arguments with no id=, matched to the weights by position or by index."""
    covers = arguments.size == weights[0].n
    rows = rows_by_index(index, weights[0]) if covers and index is not None else None
    if covers and rows is None and not arguments.lacking and not arguments.further.lacking():
        return _dataset(arguments.blocks, weights, index)
    table, ids = arguments.table, weights[0].ids
    if not covers or not _missing(arguments).empty:
        if ids is not None:
            ids = table.index if len(table) != len(ids) else ids if rows is None else ids[np.argsort(rows)]
            table, rules = table.assign(id=ids.array), replace(rules, id="id")
        return _assembled(arguments, _chosen(arguments, table, weights, rules))
    layout = Layout(None, np.arange(len(table))[:, None])
    names = RowNames(table, layout, layout.rows[:, 0] if rows is None else rows)
    return _assembled(arguments, SelectedRows(names, weights, {}))


def _missing(arguments: ArrayArguments) -> pd.DataFrame:
    return missing_table(len(arguments.table), [*arguments.lacking.items(), *arguments.further.lacking()])


def _chosen(
    arguments: ArrayArguments, table: pd.DataFrame, weights: Sequence[Any], rules: Rules
) -> SelectedRows:
    try:
        return choose_sample(table, weights, _missing(arguments), rules, outcomes=["y"])
    except SarscoreError as error:  # fit_arrays has no unmatched= to advise
        error.args = (str(error).replace('pass unmatched="drop"', 'use sarscore.fit with unmatched="drop"'),)
        raise


def _assembled(arguments: ArrayArguments, sample: SelectedRows, has_panel_effects: bool = False) -> Dataset:
    """Return the Dataset of the rows that `sample` has chosen."""
    rows = sample.names.rows
    further = arguments.further.at(rows)
    blocks = {
        role: Columns(_at_rows(each.values, rows), each.names) for role, each in arguments.blocks.items()
    }
    blocks |= raw_columns(further.numbers, sample.names)
    of_response = [item for item in arguments.lacking.items() if item[0] == "y"]
    others = [item for item in arguments.lacking.items() if item[0] != "y"] + arguments.further.lacking()
    labels, order = table_order(arguments.table, rows)
    dataset = replace(
        _dataset(blocks, sample.weights, labels),
        periods=sample.periods,
        table_order=order,
        dropped=sample.dropped,
        absorbed=further.absorbed,
        unobserved=as_mask(unknown_rows(of_response, rows)),
        incomplete=as_mask(unknown_rows(others, rows)),
        stack=sample.stack,
        groups=further.groups,
    )
    if dataset.has_unknown_values:
        fill_unknown_values(dataset)
    if further.absorbed or (has_panel_effects and (dataset.has_unknown_values or sample.stack is not None)):
        X = _without_constant(blocks["X"])
        return replace(dataset, X=X.values, names=X.names, terms=_terms(X.names))
    return dataset


def _terms(names: list[str]) -> dict[str, list[int]]:
    return {name: [column] for column, name in enumerate(names)}


def _dataset(blocks: dict[str, Columns], weights: tuple[Weights, ...], labels: pd.Index | None) -> Dataset:
    y, X = blocks["y"], blocks["X"]
    return Dataset(
        y.values[:, 0],
        X.values,
        weights,
        X.names,
        response=y.names[0],
        terms=_terms(X.names),
        extras={role: block for role, block in blocks.items() if role not in ("y", "X")},
        labels=labels,
    )


def _at_rows(block: Tensor, rows: np.ndarray) -> Tensor:
    """Return block[rows], with NaN for the row −1."""
    if np.array_equal(rows, np.arange(len(block))):
        return block
    index = torch.from_numpy(rows).to(block.device)
    return block.T[:, index].masked_fill_(index < 0, torch.nan).T


def _without_constant(X: Columns) -> Columns:
    """Return X without its first constant, non-zero column: the intercept, which fixed effects absorb."""
    for at, column in enumerate(X.values.unbind(1)):
        if column[0] != 0 and (column == column[0]).all():
            kept = [other for other in range(len(X.names)) if other != at]
            return Columns(X.values.T[kept].T, [X.names[other] for other in kept])
    return X


def _on_device(dataset: Dataset) -> Dataset:
    """Return the dataset with all its tensors on the device of y."""
    device = dataset.y.device
    if device.type == "cpu":
        return dataset
    stacked = () if dataset.stack is None else (dataset.stack.units, dataset.stack.periods)
    named = [groups for each in (dataset.absorbed, *dataset.groups.values()) for groups in each.values()]
    for groups in (*stacked, *named):
        groups.codes = groups.codes.to(device)
    for block in dataset.extras.values():
        block.values = block.values.to(device)
    marks = (dataset.unobserved, dataset.incomplete, dataset.table_order)
    unobserved, incomplete, order = (None if each is None else each.to(device) for each in marks)
    return replace(dataset, unobserved=unobserved, incomplete=incomplete, table_order=order)
