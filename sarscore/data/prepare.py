"""From a formula, a table and weights to a Dataset, for a fit or for a prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data import alignment
from sarscore.data.alignment import Units
from sarscore.data.arrays import owned_block
from sarscore.data.dataset import Columns, Dataset
from sarscore.data.design import Design
from sarscore.data.layout import Layout, lay_out
from sarscore.data.tables import as_frame
from sarscore.data.terms import Evaluated, Terms
from sarscore.data.variables import complete_rows, variables
from sarscore.errors import SarscoreError, check_choice, warn
from sarscore.weights.ids import counted, locate, some
from sarscore.weights.read import as_weights
from sarscore.weights.weights import Weights


def prepare(
    formula: str,
    table: Any,
    weights: Sequence[Any],
    *,
    id: str | None = None,
    time: str | None = None,
    missing: str = "drop",
    unmatched: str = "raise",
    isolates: str = "keep",
    extras: Mapping[str, str | Sequence[str] | None] | None = None,
) -> Dataset:
    """Match rows to the weights, drop what the options say, and evaluate the formula on the rest."""
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("unmatched", unmatched, ("raise", "drop"))
    check_choice("isolates", isolates, ("keep", "drop"))
    table, matrices = as_frame(table), as_weights(weights)
    design = Design.parse(formula, [str(name) for name in table.columns], id, time, extras or {})
    usage = design.usage(design.response, design.regressors, *design.extras.values())
    frame = variables(table, usage)
    layout = lay_out(table, matrices, id, time)

    stages = {"unmatched": _matched(table, layout, matrices, id, unmatched)}
    stages["missing"] = units = _without_missing(frame, table, layout, stages["unmatched"], missing)
    if isolates == "drop":
        stages["isolated"] = units = _without_isolates(units, matrices)
    sizes = [len(table), *(len(stage.in_table) * layout.rows.shape[1] for stage in stages.values())]
    dropped = {reason: int(count) for reason, count in zip(stages, -np.diff(sizes), strict=True) if count}

    rows = layout.rows[units.in_table].ravel()
    kept = complete_rows(frame, rows, usage)
    names = _RowNames(table, layout, rows)
    response = _finite(design.response, kept, names)
    if design.response.levels or len(response.names) != 1:
        raise SarscoreError(
            f"The response {next(iter(response.terms))} must be one numeric column, not text or categories."
        )
    regressors = _finite(design.regressors, kept, names)
    labels, order = _table_order(table, rows)
    return Dataset(
        owned_block(response.values)[:, 0],
        owned_block(regressors.values),
        units.select(matrices),
        regressors.names,
        response=response.names[0],
        terms=regressors.terms,
        extras={role: _extra(terms, kept, names) for role, terms in design.extras.items()},
        periods=layout.periods,
        labels=labels,
        table_order=order,
        dropped=dropped,
        design=design,
    )


def _units_of(layout: Layout, weights: Sequence[Weights]) -> Units:
    if layout.ids is None or weights[0].ids is None:
        return alignment.match_by_position(layout.ids, len(layout.rows), weights, layout.periods is not None)
    return alignment.match(layout.ids, weights)


def _matched(
    table: pd.DataFrame, layout: Layout, weights: Sequence[Weights], id: str | None, unmatched: str
) -> Units:
    units = _units_of(layout, weights)
    in_table = units.in_table >= 0
    in_weights = np.any([positions >= 0 for positions in units.in_weights], axis=0)
    for matrix, positions in zip(weights, units.in_weights, strict=True):
        if matrix._complete:
            in_weights &= positions >= 0
    if units.ids is None or (in_table & in_weights).all():
        return units
    weights_only, table_only = units.ids[~in_table], units.ids[in_table & ~in_weights]
    sides = [
        f"{counted(len(ids), 'id')} in the {here} but not in the {there} ({some(ids)})"
        for ids, here, there in ((weights_only, "weights", "table"), (table_only, "table", "weights"))
        if len(ids)
    ]
    if unmatched == "drop" and (in_table & in_weights).any():
        warn(f"Kept only the units that both sides have, and dropped {' and '.join(sides)}.")
        return units.keep(in_table & in_weights)
    if weights_only.empty and not any(matrix._complete for matrix in weights):
        warn(
            f"The edge list never names {counted(len(table_only), 'unit')} of the table ({some(table_only)}), "
            'kept here with no neighbour. To drop such units, pass isolates="drop".'
        )
        return units
    hint = alignment.suggest_column(table, weights[0].ids, besides=id)
    fix = 'To keep only the units that both have, pass unmatched="drop".'
    raise SarscoreError(
        f"The table and the weights do not match: {' and '.join(sides)}.{hint} "
        + (fix if (in_table & in_weights).any() else "They have no id in common.")
    )


class _RowNames:
    """Names rows in a message by id where there is one, and otherwise by the table's index."""

    def __init__(self, table: pd.DataFrame, layout: Layout, rows: np.ndarray) -> None:
        self.table, self.layout, self.rows = table, layout, rows

    def __call__(self, flagged: np.ndarray) -> str:
        rows = np.sort(self.rows[flagged])
        if self.layout.ids is None:
            return f"{counted(len(rows), 'row')} (index {some(self.table.index[rows])})"
        units = np.isin(self.layout.rows, rows).any(axis=1)
        return f"{counted(len(rows), 'row')} (ids {some(self.layout.ids[units])})"


def _gaps(frame: pd.DataFrame, names: _RowNames) -> tuple[np.ndarray, str]:
    """Which of the named rows lack a value, and a description of them."""
    absent = frame.isna().to_numpy(bool)
    if not absent.any():
        return np.zeros(len(names.rows), bool), ""
    absent = absent[names.rows]
    flagged = absent.any(axis=1)
    columns = [
        f"{name}: {count:,}" for name, count in zip(frame.columns, absent.sum(axis=0), strict=True) if count
    ]
    return flagged, f"{names(flagged)} with missing values ({', '.join(columns)})"


def _without_missing(
    frame: pd.DataFrame, table: pd.DataFrame, layout: Layout, units: Units, missing: str
) -> Units:
    rows = layout.rows[units.in_table]
    flagged, description = _gaps(frame, _RowNames(table, layout, rows.ravel()))
    if not flagged.any():
        return units
    lost = flagged.reshape(rows.shape).any(axis=1)
    if lost.all():
        raise SarscoreError(f"No complete unit is left: the table has {description}.")
    if missing == "raise":
        raise SarscoreError(f'The table has {description}. Fill them in, or pass missing="drop".')
    if layout.periods is not None:
        description = f"every period of {counted(lost.sum(), 'unit')}, because of {description},"
    warn(f"Dropped {description} from the table and from the weights, which were normalised again.")
    return units.keep(~lost)


def _without_isolates(units: Units, weights: Sequence[Weights]) -> Units:
    kept = alignment.connected(units, weights)
    if not kept.any():
        raise SarscoreError(
            'No unit is left once those with no neighbour are dropped. Pass isolates="keep", or build the '
            "weights with directed=False if links run both ways."
        )
    return units.keep(kept)


def _finite(terms: Terms, frame: pd.DataFrame, names: _RowNames) -> Evaluated:
    evaluated = terms.evaluate(frame)
    bad = ~np.isfinite(evaluated.values)
    if bad.any():
        column = int(bad.any(axis=0).argmax())
        kind = "infinite" if np.isinf(evaluated.values[:, column]).any() else "undefined"
        raise SarscoreError(
            f"{evaluated.names[column]} is {kind} in {names(bad[:, column])}. Correct those values, mark them "
            "as missing, or change the term: log1p(x), unlike log(x), is finite at 0."
        )
    return evaluated


def _extra(terms: Terms, frame: pd.DataFrame, names: _RowNames) -> Columns:
    evaluated = _finite(terms, frame, names)
    return Columns(owned_block(evaluated.values[:, 1:]), evaluated.names[1:])


def _table_order(table: pd.DataFrame, rows: np.ndarray) -> tuple[pd.Index, Tensor | None]:
    """The labels of the table's rows among `rows` (−1 for any other), and where each stands."""
    position = np.full(len(table) + 1, -1)
    position[rows] = np.arange(len(rows))
    used = position[:-1] >= 0
    order = position[:-1][used]
    unchanged = len(order) == len(rows) and (order == np.arange(len(rows))).all()
    return table.index if used.all() else table.index[used], None if unchanged else torch.from_numpy(order)


def prepare_new(
    design: Design, table: Any, weights: Sequence[Any], *, id: str | None = None, known: Dataset | None = None
) -> Dataset:
    """A Dataset over the units of `weights`, for prediction; y is NaN where it is not observed.

    Units that the table lacks come from `known`, the fitted data. Rows that the weights lack are left out.
    """
    table, matrices = as_frame(table), as_weights(weights)
    if id is None and design.id in (*table.columns, *table.index.names):
        id = design.id
    extras = {role: terms for role, terms in design.extras.items() if role != "instruments"}
    usage = design.usage(design.regressors, *extras.values())
    if usage.summarising:
        raise SarscoreError(
            f"The term {usage.summarising[0]} summarises a column, so it would mean something else in a new "
            "table. Fit with center() or scale(), which remember the fitted values."
        )
    frame, layout = variables(table, usage), lay_out(table, matrices, id, design.time)
    units = _predictable(_units_of(layout, matrices), matrices)
    given = np.repeat(units.in_table >= 0, layout.rows.shape[1])
    all_rows = np.where(given, layout.rows[units.in_table].ravel(), -1)
    names = _RowNames(table, layout, all_rows[given])
    flagged, description = _gaps(frame, names)
    if flagged.any():
        raise SarscoreError(
            f"Cannot predict: the table has {description}. Fill them in or remove those rows."
        )
    kept = complete_rows(frame, names.rows, usage)
    regressors = _finite(design.regressors, kept, names)
    labels, order = _table_order(table, all_rows)
    dataset = Dataset(
        torch.from_numpy(_observed(design.response, table, names)),
        owned_block(regressors.values),
        units.select(matrices),
        regressors.names,
        response=(design.response.names or ["y"])[0],
        terms=regressors.terms,
        extras={role: _extra(terms, kept, names) for role, terms in extras.items()},
        periods=layout.periods,
        labels=labels,
        table_order=order,
        design=design,
    )
    return dataset if given.all() else _filled_from(known, dataset, units, given)


def _predictable(units: Units, weights: Sequence[Weights]) -> Units:
    outside = np.zeros(len(units.in_table), bool)
    for matrix, positions in zip(weights, units.in_weights, strict=True):
        outside |= matrix._complete & (positions < 0)
    if units.ids is None or not outside.any():
        return units
    description = f"{counted(outside.sum(), 'unit')} that the weights lack ({some(units.ids[outside])})"
    if not (units.in_table[~outside] >= 0).any():
        raise SarscoreError(f"The table has only {description}. Pass weights that include them.")
    warn(f"No prediction for {description}, new or dropped from the fit. Pass weights that include them.")
    return units.keep(~outside)


def _observed(response: Terms, table: pd.DataFrame, names: _RowNames) -> np.ndarray:
    y, usage = np.full(len(names.rows), np.nan), Design.usage(response)
    if all(name in table.columns for name in usage.columns) and not usage.summarising:
        frame = variables(table, usage)
        seen = ~_gaps(frame, names)[0]
        if seen.any():
            rows = names.rows[seen]
            kept = complete_rows(frame, rows, usage)
            y[seen] = _finite(response, kept, _RowNames(table, names.layout, rows)).values[:, 0]
    return y


def _filled_from(known: Dataset | None, dataset: Dataset, units: Units, given: np.ndarray) -> Dataset:
    assert units.ids is not None
    wanted = units.ids[units.in_table < 0]
    fitted_ids = None if known is None else known.weights[0].ids
    found = np.full(len(wanted), -1) if fitted_ids is None else locate(wanted, fitted_ids)
    width = len(given) // len(units.ids)
    moments = np.zeros(1, int)
    if known is not None and known.periods is not None and dataset.periods is not None:
        moments = known.periods.astype(str).get_indexer(dataset.periods.astype(str))
    if known is None or (found < 0).any() or (moments < 0).any():
        lacking = wanted[found < 0] if (found < 0).any() else wanted
        raise SarscoreError(
            f"The weights have {counted(len(lacking), 'unit')} ({some(lacking)}) with no data in the table or "
            f"in the fit{' for these periods' if width > 1 else ''}. Add their rows to the table."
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
