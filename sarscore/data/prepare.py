"""From a formula, a table and weights to the Dataset of a fit."""

from collections.abc import Sequence

from sarscore.data.columns import Evaluator, check_response, owned_block, raw_columns
from sarscore.data.dataset import Dataset
from sarscore.data.new_data import prepare_new
from sarscore.data.options import Isolates, Missing, Unmatched
from sarscore.data.roles import RoleColumns
from sarscore.data.rows import as_mask, missing_in, missing_table, table_order, unknown_rows
from sarscore.data.sample import choose_sample
from sarscore.data.selection import Rules
from sarscore.data.unknown_values import fill_unknown_values
from sarscore.formula.design import Design
from sarscore.formula.variables import variables
from sarscore.io.progress import stage
from sarscore.io.tables.read import TableSource, as_frame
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
    rules, table = Rules(id, time, missing, unmatched, isolates, can_marginalize), as_frame(table)
    design = Design.parse(formula, [str(name) for name in table.columns], id, time, roles)
    explaining = [design.regressors, *design.extras.values()]
    usage = design.usage(design.response, *explaining)
    frame, further = variables(table, usage), RoleColumns.read(table, design)
    of_response = missing_in(frame[list(design.usage(design.response).columns)])
    of_others = missing_in(frame[list(design.usage(*explaining).columns)]) + further.lacking()
    lacking = missing_table(len(table), of_response + of_others)
    outcomes = dict(of_response).keys() - dict(of_others).keys()
    sample = choose_sample(table, weights, lacking, rules, outcomes)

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
        variables=evaluator.variables(
            design.usage(design.regressors, design.extras.get("endog", design.regressors)), complete
        ),
    )
    if dataset.has_unknown_values:
        fill_unknown_values(dataset)
    return dataset
