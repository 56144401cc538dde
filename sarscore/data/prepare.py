"""From a formula, a table and weights to the Dataset of a fit."""

from collections.abc import Sequence

import pandas as pd

from sarscore.data.columns import Evaluator, check_response, owned_block, raw_columns
from sarscore.data.dataset import Columns, Dataset
from sarscore.data.groups import locate_levels
from sarscore.data.history import VariableReader
from sarscore.data.new_data import prepare_new
from sarscore.data.options import Isolates, Missing, Unmatched
from sarscore.data.periods import periods_of
from sarscore.data.roles import RoleColumns
from sarscore.data.rows import as_mask, missing_in, missing_table, table_order, unknown_rows
from sarscore.data.sample import SelectedRows, choose_sample
from sarscore.data.selection import Rules
from sarscore.data.trends import TrendColumns
from sarscore.data.unknown_values import fill_unknown_values
from sarscore.formula.design import Calendar, Design
from sarscore.io.progress import stage
from sarscore.io.tables.read import TableSource, as_frame, column_of
from sarscore.weights.weights import WeightsSource

__all__ = ["prepare", "prepare_new"]


@stage("preparing the data")
def prepare(
    formula: str,
    table: TableSource,
    weights: Sequence[WeightsSource],
    *,
    has_fixed_effects: bool = True,
    can_marginalize: bool = True,
    id: str | None = None,
    time: str | None = None,
    missing: Missing | None = None,
    unmatched: Unmatched = "raise",
    isolates: Isolates = "keep",
    **roles: str | Sequence[str] | None,
) -> Dataset:
    """Return the Dataset of `fit`: match rows to weights, drop what the options say, evaluate the formula.

    `has_fixed_effects` says whether a panel would have them, and `can_marginalize` whether messages may
    advise that.
    """
    rules = Rules(id, time, missing, unmatched, isolates, can_marginalize)
    table = as_frame(table)
    whole_table = table
    design = Design.parse(formula, [str(name) for name in table.columns], id, time, roles)
    explaining = [design.regressors, *design.extras.values()]
    usage = design.usage(design.response, *explaining)
    reader = VariableReader(whole_table, design, id)
    frame = reader.read(usage)
    reader.check_reach(usage)
    for side in (design.response, *explaining):
        side.learn_before_lags(reader.read)
    if missing == "raise" and (emptied := reader.beyond_reach(usage)).any():
        # Such periods lack nothing that could be filled in. Under other rules, the sample omits them.
        table = table[~emptied]
        frame = frame[~emptied].reset_index(drop=True)
    further = RoleColumns.read(table, design)
    trends = TrendColumns.read(table, design)
    of_response = missing_in(frame[list(design.usage(design.response).columns)])
    of_others = missing_in(frame[list(design.usage(*explaining).columns)]) + further.lacking()
    of_others += trends.lacking()
    lacking = missing_table(len(table), of_response + of_others)
    outcomes = dict(of_response).keys() - dict(of_others).keys()
    sample = choose_sample(table, weights, lacking, rules, outcomes)
    if len(table) < len(whole_table):
        sample.dropped["empty periods"] = len(whole_table) - len(table)
    design.calendar = None if time is None else _calendar(whole_table, time, sample)

    rows, evaluator = sample.names.rows, Evaluator(frame, usage, sample.names)
    observed, complete = ~unknown_rows(of_response, rows), ~unknown_rows(of_others, rows)
    has_unknowns = not (observed & complete).all()
    design.marginalizes = rules.marginalizes or has_unknowns
    if design.absorbed or (has_fixed_effects and time and (has_unknowns or sample.stack is not None)):
        design.absorb_intercept()
    if not observed[complete].all():
        complete = evaluator.without_unfitted_levels(design.regressors, complete, observed)
    response = evaluator.columns(design.response, observed)
    check_response(design.response, response)
    regressors = evaluator.columns(design.regressors, complete)
    regressors = regressors if design.has_intercept else regressors.without_intercept()
    further = further.at(rows)
    extras = {role: evaluator.extra(terms, complete) for role, terms in design.extras.items()}
    extras |= raw_columns(further.numbers, sample.names)
    if endogenous := [column for term in design.endogenous for column in regressors.terms[term]]:
        names = [regressors.names[column] for column in endogenous]
        extras["endog"] = Columns(owned_block(regressors.values[:, endogenous]), names)
    y, X = owned_block(response.values), owned_block(regressors.values)
    labels, order = table_order(table, rows)
    dataset = Dataset(
        y[:, 0],
        X,
        sample.weights,
        regressors.names,
        response=response.names[0],
        terms=regressors.terms,
        extras=extras,
        periods=sample.periods,
        labels=labels,
        table_order=order,
        dropped=sample.dropped,
        design=design,
        absorbed=further.absorbed,
        unobserved=as_mask(~observed),
        incomplete=as_mask(~complete),
        stack=sample.stack,
        groups=further.groups,
        lonlat=further.lonlat,
        variables=evaluator.variables(design.usage(design.regressors), complete),
        trends=trends.at(sample.names),
        history=reader.history(usage),
    )
    if dataset.has_unknown_values:
        fill_unknown_values(dataset)
    return dataset


def _calendar(table: pd.DataFrame, time: str, sample: SelectedRows) -> Calendar:
    _, periods = periods_of(column_of(table, time, "time"), time)
    fitted = sample.periods if sample.stack is None else sample.stack.periods.levels
    assert fitted is not None
    return Calendar(periods, periods[locate_levels(periods, fitted) >= 0])
