"""From a fitted design and a new table to the Dataset of a prediction."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.alignment import Units
from sarscore.data.columns import Evaluator, owned_block, raw_columns
from sarscore.data.dataset import Columns, Dataset, Groups, Trend
from sarscore.data.groups import locate_levels, merged_groups
from sarscore.data.history import VariableReader
from sarscore.data.layout import Layout, lay_out
from sarscore.data.periods import periods_of
from sarscore.data.roles import RoleColumns
from sarscore.data.rows import RowNames, as_mask, gaps, missing_in, missing_table, table_order, unknown_rows
from sarscore.data.sample import SelectedRows
from sarscore.data.selection import predictable, units_of, without_dropped_rows
from sarscore.data.stack import is_by_period
from sarscore.data.trends import TrendColumns
from sarscore.data.unknown_values import fill_unknown_values
from sarscore.errors import SarscoreError, counted, some, warn
from sarscore.formula.design import Design
from sarscore.formula.terms import Terms
from sarscore.io.ids import locate
from sarscore.io.tables.read import TableSource, as_frame, column_of
from sarscore.weights.read import as_weights
from sarscore.weights.weights import WeightsSource

_FIT_ONLY_ROLES = ("instruments", "cluster", "coordinates")


def prepare_new(
    design: Design,
    table: TableSource,
    weights: Sequence[WeightsSource],
    *,
    id: str | None = None,
    known: Dataset | None = None,
) -> Dataset:
    """Return a Dataset over the units of `weights`, for prediction. Its y is NaN where not observed.

    Units that the table lacks come from `known`, the fitted data. So do lags that it lacks. Rows that the
    weights lack are left out, as are periods that have no lag. Groups have the new table's own levels.
    """
    table = as_frame(table)
    if id is None and design.id in (*table.columns, *table.index.names):
        id = design.id
    extras = {role: terms for role, terms in design.extras.items() if role not in _FIT_ONLY_ROLES}
    usage = design.usage(design.regressors, *extras.values())
    if usage.summarising:
        raise SarscoreError(
            f"The term {usage.summarising[0]} summarises a column, so it would mean something else in a new "
            "table. Fit with center() or scale(), which remember the fitted values."
        )
    if known is not None and known.stack is None and _is_in_fitted_order(weights, known):
        table = without_dropped_rows(table, known)
    reader = VariableReader(table, design, id, None if known is None else known.history)
    frame = reader.read(usage, optional=design.usage(design.response).unshifted().columns)
    further = RoleColumns.read(table, design, _FIT_ONLY_ROLES)
    trends = TrendColumns.read(table, design)
    absent = missing_in(frame) + further.lacking() + trends.lacking()
    wanted = _in_predictable_periods(design, table, reader, dict(absent), usage.shifted)
    is_stack = known is not None and known.stack is not None
    locate_rows = _in_the_stack if is_stack else _in_the_weights
    sample, source = locate_rows(design, table, wanted, weights, id, known)
    names = sample.names
    flagged, description = gaps(missing_table(len(frame), absent), names)
    complete = ~unknown_rows(absent, names.rows)
    if flagged.any() and not (design.marginalizes and complete.any()):
        raise SarscoreError(
            f"Cannot predict: the table has {description}. Fill them in or remove those rows."
        )
    evaluator, further = Evaluator(frame, usage, names), further.at(names.rows)
    y = _observed(design.response, names, reader)
    if design.marginalizes:
        complete = evaluator.without_unfitted_levels(design.regressors, complete, ~np.isnan(y))
    regressors = evaluator.columns(design.regressors, complete)
    regressors = regressors if design.has_intercept else regressors.without_intercept()
    labels, order = table_order(names.table, names.rows)
    dataset = Dataset(
        torch.from_numpy(y),
        owned_block(regressors.values),
        sample.weights,
        regressors.names,
        response=(design.response.names or ["y"])[0],
        terms=regressors.terms,
        extras={role: evaluator.extra(terms, complete) for role, terms in extras.items()}
        | raw_columns(further.numbers, names),
        periods=sample.periods,
        labels=labels,
        table_order=order,
        design=design,
        absorbed=further.absorbed,
        incomplete=as_mask(~complete & (source < 0)),
        stack=sample.stack,
        groups=further.groups,
        trends=trends.at(names),
    )
    if known is not None and (source >= 0).any():
        dataset = _filled_from(known, dataset, source)
    if design.marginalizes:
        fill_unknown_values(replace(dataset, y=torch.zeros_like(dataset.y)))  # y keeps its NaN
        dataset.unobserved = as_mask(dataset.y.isnan().numpy())
    return dataset


def _is_in_fitted_order(weights: Sequence[WeightsSource], known: Dataset) -> bool:
    """Return whether rows are matched by position to the fit's own weights, which have no ids."""
    return weights[0] is known.weights[0] and known.weights[0].ids is None


def _in_predictable_periods(
    design: Design,
    table: pd.DataFrame,
    reader: VariableReader,
    absent: dict[str, np.ndarray],
    lags: Collection[str],
) -> np.ndarray:
    """Return a mask of the table's rows, less the periods that lack a lag or that the fit found empty too.

    `absent` marks each variable's missing values, and `lags` names the lags and leads among them.
    """
    if design.time is None or design.calendar is None or table.empty:
        return np.ones(len(table), bool)
    period_codes, periods = periods_of(column_of(table, design.time, "time"), design.time)

    def lacks_throughout(names: Collection[str]) -> np.ndarray:
        unknown = unknown_rows([(name, absent[name]) for name in names], np.arange(len(table)))
        return np.bincount(period_codes[~unknown], minlength=len(periods)) == 0

    in_fit = locate_levels(periods, design.calendar.fitted) >= 0
    left_by_fit = (locate_levels(periods, design.calendar.periods) >= 0) & ~in_fit
    left_out = lacks_throughout(lags) | (left_by_fit & lacks_throughout(absent))
    if lags and lacks_throughout(lags).all():
        lacking = some(name for name in lags if absent[name].any())
        raise SarscoreError(
            f"Cannot predict {some(periods)}: every row lacks a lag or lead ({lacking}). Add the rows of the "
            "periods that those are taken from."
        )
    if left_out.all():  # the error that names the missing values follows
        return np.ones(len(table), bool)
    if (unexpected := left_out & ~left_by_fit).any():
        warn(
            f"No prediction for {some(periods[unexpected])}, where no row has all of {some(lags)}. Add the "
            "values that those are taken from."
        )
    # So is the first period of D(y) ~ x, unless nothing else is asked for.
    no_response = np.zeros(len(periods), bool)
    no_response[period_codes[reader.beyond_reach(design.usage(design.response))]] = True
    as_in_fit = left_out | (left_by_fit & no_response)
    return np.asarray(~(left_out if as_in_fit.all() else as_in_fit)[period_codes])


def _in_the_weights(
    design: Design,
    table: pd.DataFrame,
    wanted: np.ndarray,
    weights: Sequence[WeightsSource],
    id: str | None,
    known: Dataset | None,
) -> tuple[SelectedRows, np.ndarray]:
    """Return the rows to predict, and for each its row in `known` if the table lacks it, or else −1.

    `wanted` marks the table's rows in the periods to predict.
    """
    if any(map(is_by_period, weights)):
        raise SarscoreError(
            "This model was fitted with weights that do not change. Give such weights here too."
        )
    matrices = as_weights(weights)
    as_fitted = known is not None and matrices[0] is known.weights[0]
    layout = lay_out(table, matrices[0].ids, id, design.time)
    if layout.periods is not None and not wanted.all():
        used = np.append(wanted, False)[layout.rows].any(axis=0)
        layout = Layout(layout.ids, layout.rows[:, used], layout.periods[used])
    units = predictable(units_of(layout, matrices), matrices, as_fitted)
    rows = layout.rows_of(units.in_table)
    allows_gaps = design.marginalizes and layout.periods is not None
    source = np.where(rows < 0, _fitted_rows(known, units, layout, rows < 0, allows_gaps), -1).ravel()
    return SelectedRows(
        RowNames(table, layout, rows.ravel()), units.select(matrices), {}, layout.periods
    ), source


def _fitted_rows(
    known: Dataset | None, units: Units, layout: Layout, wanted: np.ndarray, allows_gaps: bool
) -> np.ndarray:
    """Return the row in `known` of each unit and period, or −1.

    Unless it `allows_gaps`, raise if one in the mask `wanted` has none.
    """
    if not wanted.any():
        return np.full(wanted.shape, -1)
    assert units.ids is not None
    fitted_ids = None if known is None else known.weights[0].ids
    found = np.full(len(units.ids), -1) if fitted_ids is None else locate(units.ids, fitted_ids)
    period_codes, stride = np.zeros(1, int), 1
    if known is not None and known.periods is not None and layout.periods is not None:
        period_codes, stride = locate_levels(layout.periods, known.periods), len(known.periods)
    unknown = wanted & ((found < 0)[:, None] | (period_codes < 0))
    if unknown.any() and not allows_gaps:
        lacking = units.ids[unknown.any(axis=1)]
        if known is None and layout.periods is not None:
            raise SarscoreError(
                f"The table lacks some periods of {counted(len(lacking), 'unit')} ({some(lacking)}), and the "
                "result was saved with data=False, so it has neither their values nor each period's network. "
                "Use a result saved with its data, or add their rows to the table."
            )
        raise SarscoreError(
            f"The weights have {counted(len(lacking), 'unit')} ({some(lacking)}) with no data in the table "
            f"or in the fit{' for these periods' if layout.periods is not None else ''}. Add their rows to "
            "the table."
        )
    return np.where(unknown, -1, found[:, None] * stride + period_codes)


def _in_the_stack(
    design: Design,
    table: pd.DataFrame,
    wanted: np.ndarray,
    weights: Sequence[WeightsSource],
    id: str | None,
    known: Dataset | None,
) -> tuple[SelectedRows, np.ndarray]:
    """Return the same as `_in_the_weights`, for a panel that was fitted as a `Stack`."""
    as_fitted = known is not None and all(new is old for new, old in zip_longest(weights, known.weights))
    if known is None or known.stack is None or not as_fitted:
        raise SarscoreError(
            "This panel predicts its fitted units and periods, under the fitted weights. Leave out weights, "
            "and use a result that has its data."
        )
    stack, layout = known.stack, lay_out(table, known.stack.units.levels, id, design.time)
    assert layout.ids is not None and layout.periods is not None
    units = locate(stack.units.levels, layout.ids)[stack.units.codes.cpu().numpy()]
    period_codes = locate_levels(stack.periods.levels, layout.periods)[stack.periods.codes.cpu().numpy()]
    rows = np.where((units < 0) | (period_codes < 0), -1, layout.rows[units, period_codes])
    rows = np.where(wanted[rows], rows, -1)
    outside = wanted & ~np.isin(np.arange(len(table)), rows)
    if outside.any():
        description = (
            f"{RowNames(table, layout, np.arange(len(table)))(outside)} whose unit was not in the fit"
        )
        if outside[wanted].all():
            raise SarscoreError(
                f"The table has only {description} in that period, so its effects are unknown."
            )
        warn(f"No prediction for {description} in that period.")
    source = np.where(rows < 0, np.arange(len(rows)), -1)
    return SelectedRows(RowNames(table, layout, rows), known.weights, {}, stack=stack), source


def _observed(response: Terms, names: RowNames, reader: VariableReader) -> np.ndarray:
    """Return y for each row, with NaN where the table does not give it."""
    usage = Design.usage(response)
    if all(name in names.table.columns for name in usage.unshifted().columns) and not usage.summarising:
        frame = reader.read(usage)
        seen = ~unknown_rows(missing_in(frame), names.rows)
        if seen.any():
            return np.where(seen, Evaluator(frame, usage, names).columns(response, seen).values[:, 0], np.nan)
    return np.full(len(names.rows), np.nan)


def _filled_from(known: Dataset, dataset: Dataset, source: np.ndarray) -> Dataset:
    """Return the dataset, with each row whose `source` is not −1 taken from that row of `known`."""
    taken, rows = torch.from_numpy(source >= 0), torch.from_numpy(source[source >= 0])

    def merged(new: Tensor, old: Tensor) -> Tensor:
        new[taken] = old.cpu()[rows]
        return new

    def regrouped(new: dict[str, Groups], old: dict[str, Groups]) -> dict[str, Groups]:
        return {name: merged_groups(groups, old[name], source) for name, groups in new.items()}

    incomplete = torch.zeros_like(taken) if dataset.incomplete is None else dataset.incomplete
    if known.incomplete is not None:
        incomplete = merged(incomplete, known.incomplete)
    y = known.y if known.unobserved is None else known.y.masked_fill(known.unobserved, torch.nan)
    return replace(
        dataset,
        y=merged(dataset.y, y),
        X=merged(dataset.X, known.X),
        extras={
            role: Columns(merged(block.values, known.extras[role].values), block.names)
            for role, block in dataset.extras.items()
        },
        absorbed=regrouped(dataset.absorbed, known.absorbed),
        groups={role: regrouped(named, known.groups[role]) for role, named in dataset.groups.items()},
        incomplete=as_mask(incomplete.numpy()),
        trends={
            name: Trend(
                merged_groups(trend.groups, known.trends[name].groups, source),
                merged(trend.values, known.trends[name].values),
            )
            for name, trend in dataset.trends.items()
        },
    )
