"""From a formula, a table and weights to a Dataset, for a fit or for a prediction."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.alignment import Units
from sarscore.data.arrays import owned_block
from sarscore.data.dataset import Columns, Dataset
from sarscore.data.layout import lay_out
from sarscore.data.options import Isolates, Missing, Unmatched
from sarscore.data.rows import RowNames, extra_columns, finite_columns, gaps, table_order
from sarscore.data.selection import (
    matched,
    predictable,
    units_of,
    without_dropped_rows,
    without_isolates,
    without_missing,
)
from sarscore.errors import SarscoreError, check_choice, counted, some
from sarscore.formula.design import Design
from sarscore.formula.terms import Terms
from sarscore.formula.variables import complete_rows, variables
from sarscore.io.ids import locate
from sarscore.io.tables import TableSource, as_frame
from sarscore.weights.read import as_weights
from sarscore.weights.weights import WeightsSource


def prepare(
    formula: str,
    table: TableSource,
    weights: Sequence[WeightsSource],
    *,
    id: str | None = None,
    time: str | None = None,
    missing: Missing = "drop",
    unmatched: Unmatched = "raise",
    isolates: Isolates = "keep",
    **roles: str | Sequence[str] | None,
) -> Dataset:
    """Match rows to the weights, drop what the options say, and evaluate the formula on the rest."""
    check_choice("missing", missing, get_args(Missing))
    check_choice("unmatched", unmatched, get_args(Unmatched))
    check_choice("isolates", isolates, get_args(Isolates))
    table, matrices = as_frame(table), as_weights(weights)
    design = Design.parse(formula, [str(name) for name in table.columns], id, time, roles)
    usage = design.usage(design.response, design.regressors, *design.extras.values())
    frame = variables(table, usage)
    layout = lay_out(table, matrices, id, time)

    stages = {"unmatched": matched(table, layout, matrices, id, unmatched)}
    stages["missing"] = units = without_missing(frame, table, layout, stages["unmatched"], missing)
    if isolates == "drop":
        stages["isolated"] = units = without_isolates(units, matrices)
    sizes = [len(table), *(len(stage.in_table) * layout.rows.shape[1] for stage in stages.values())]
    dropped = {reason: int(count) for reason, count in zip(stages, -np.diff(sizes), strict=True) if count}

    rows = layout.rows[units.in_table].ravel()
    kept = complete_rows(frame, rows, usage)
    names = RowNames(table, layout, rows)
    response = finite_columns(design.response, kept, names)
    if design.response.levels or len(response.names) != 1:
        raise SarscoreError(
            f"The response {next(iter(response.terms))} must be one numeric column, not text or categories."
        )
    regressors = finite_columns(design.regressors, kept, names)
    labels, order = table_order(table, rows)
    return Dataset(
        owned_block(response.values)[:, 0],
        owned_block(regressors.values),
        units.select(matrices),
        regressors.names,
        response=response.names[0],
        terms=regressors.terms,
        extras={role: extra_columns(terms, kept, names) for role, terms in design.extras.items()},
        periods=layout.periods,
        labels=labels,
        table_order=order,
        dropped=dropped,
        design=design,
    )


def prepare_new(
    design: Design,
    table: TableSource,
    weights: Sequence[WeightsSource],
    *,
    id: str | None = None,
    known: Dataset | None = None,
) -> Dataset:
    """A Dataset over the units of `weights`, for prediction; y is NaN where it is not observed.

    Units that the table lacks come from `known`, the fitted data. Rows that the weights lack are left out.
    """
    table, matrices = as_frame(table), as_weights(weights)
    if id is None and design.id in (*table.columns, *table.index.names):
        id = design.id
    as_fitted = known is not None and matrices[0] is known.weights[0]
    if known is not None and as_fitted and matrices[0].ids is None:
        table = without_dropped_rows(table, known)
    extras = {role: terms for role, terms in design.extras.items() if role != "instruments"}
    usage = design.usage(design.regressors, *extras.values())
    if usage.summarising:
        raise SarscoreError(
            f"The term {usage.summarising[0]} summarises a column, so it would mean something else in a new "
            "table. Fit with center() or scale(), which remember the fitted values."
        )
    frame, layout = variables(table, usage), lay_out(table, matrices, id, design.time)
    units = predictable(units_of(layout, matrices), matrices, as_fitted)
    given = np.repeat(units.in_table >= 0, layout.rows.shape[1])
    all_rows = np.where(given, layout.rows[units.in_table].ravel(), -1)
    names = RowNames(table, layout, all_rows[given])
    flagged, description = gaps(frame, names)
    if flagged.any():
        raise SarscoreError(
            f"Cannot predict: the table has {description}. Fill them in or remove those rows."
        )
    kept = complete_rows(frame, names.rows, usage)
    regressors = finite_columns(design.regressors, kept, names)
    labels, order = table_order(table, all_rows)
    dataset = Dataset(
        torch.from_numpy(_observed(design.response, table, names)),
        owned_block(regressors.values),
        units.select(matrices),
        regressors.names,
        response=(design.response.names or ["y"])[0],
        terms=regressors.terms,
        extras={role: extra_columns(terms, kept, names) for role, terms in extras.items()},
        periods=layout.periods,
        labels=labels,
        table_order=order,
        design=design,
    )
    return dataset if given.all() else _filled_from(known, dataset, units, given)


def _observed(response: Terms, table: pd.DataFrame, names: RowNames) -> np.ndarray:
    y, usage = np.full(len(names.rows), np.nan), Design.usage(response)
    if all(name in table.columns for name in usage.columns) and not usage.summarising:
        frame = variables(table, usage)
        seen = ~gaps(frame, names)[0]
        if seen.any():
            rows = names.rows[seen]
            kept = complete_rows(frame, rows, usage)
            y[seen] = finite_columns(response, kept, RowNames(table, names.layout, rows)).values[:, 0]
    return y


def _filled_from(known: Dataset | None, dataset: Dataset, units: Units, given: np.ndarray) -> Dataset:
    assert units.ids is not None
    wanted = units.ids[units.in_table < 0]
    fitted_ids = None if known is None else known.weights[0].ids
    found = np.full(len(wanted), -1) if fitted_ids is None else locate(wanted, fitted_ids)
    moments = np.zeros(1, int)
    if known is not None and known.periods is not None and dataset.periods is not None:
        moments = known.periods.astype(str).get_indexer(dataset.periods.astype(str))
    if known is None or (found < 0).any() or (moments < 0).any():
        lacking = wanted[found < 0] if (found < 0).any() else wanted
        raise SarscoreError(
            f"The weights have {counted(len(lacking), 'unit')} ({some(lacking)}) with no data in the table "
            f"or in the fit{' for these periods' if dataset.periods is not None else ''}. Add their rows to "
            "the table."
        )
    stride = 1 if known.periods is None else len(known.periods)
    source = torch.from_numpy((found[:, None] * stride + moments).ravel())
    order = torch.from_numpy(np.argsort(np.argsort(~given, kind="stable")))

    def merged(new: Tensor, old: Tensor) -> Tensor:
        return owned_block(torch.cat([new, old.cpu()[source]])[order])

    extras = {
        role: Columns(merged(block.values, known.extras[role].values), block.names)
        for role, block in dataset.extras.items()
    }
    y = merged(dataset.y[:, None], known.y[:, None])[:, 0]
    return replace(dataset, y=y, X=merged(dataset.X, known.X), extras=extras)
