"""Checks that the data can identify the model, and warnings of what would bias its estimates."""

import itertools
import math

import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError, counted, some, warn
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.factor import DependentColumn, factor, span
from sarscore.linalg.rows import column_dots, column_means, cross, in_every_row, inner, is_constant
from sarscore.problem.outcome_lags import warn_of_outcome_lags
from sarscore.problem.problem import Problem
from sarscore.problem.projection.unknowns import islands
from sarscore.weights.lag import operator_of

_MANY_DUMMIES = 10
_COMPLETE_GROUPS = (
    "So it is when everyone in a group links to everyone else, and the groups are of one size. Absorb "
    "coarser groups, or use links that differ within a group."
)


def checked(problem: Problem) -> Problem:
    """Return the problem, after the refusals and warnings that a fit gives and its result does not repeat."""
    if problem.projection.has_unknowns:
        _check_unknowns(problem)
    _warn_of_dummies(problem)
    warn_of_outcome_lags(problem)
    return problem


def check_weights(dataset: Dataset) -> None:
    """Refuse weights with no links."""
    for weights in dataset.weights:
        if operator_of(weights).trace_and_squares[1] == 0:
            raise SarscoreError(
                "The weights have no links, so there is no spatial lag. Check their source and ids."
            )


def check_parameters(dataset: Dataset, names: list[str], rows: int) -> None:
    """Refuse parameters that share a name or outnumber the rows, a constant y, and idle covariates."""
    if len(set(names)) < len(names):
        name = next(name for name in names if names.count(name) > 1)
        raise SarscoreError(
            f"The column {name!r} has the name of one of the model's own parameters. Rename it, for example "
            f"to {name}_x."
        )
    if rows <= len(names):
        raise SarscoreError(
            f"There are too few rows: {rows} for {len(names)} parameters. Use more data or fewer terms."
        )
    if is_constant(dataset.y):
        raise SarscoreError(
            f"The response {dataset.response} is constant, so there is nothing to explain. Check it."
        )
    if (covariates := dataset.extras.get("covariates")) is not None:
        try:
            factor(join_columns([torch.ones_like(dataset.y), covariates.values]))
        except DependentColumn as dependent:
            name = covariates.names[dependent.column - 1]
            raise SarscoreError(
                f"The covariate {name!r} is constant or collinear with others. Remove it."
            ) from None


def _check_unknowns(problem: Problem) -> None:
    """Refuse what the projection leaves no way to estimate, and say which rows it silences."""
    unknowns = problem.general_projection.unknowns
    count = len(problem.model.spatial_names) + problem.X.shape[1] + 1
    if not unknowns.complete.any() or problem.dof <= count:
        lacks_lags = problem.n_durbin and unknowns.missing_regressors.any()
        durbin = " A Durbin model also loses each row that has such a neighbour." if lacks_lags else ""
        raise SarscoreError(
            f"Too little is left to estimate {count} parameters: the missing values and absorbed effects "
            f"leave {counted(problem.dof, 'degree')} of freedom of {problem.n:,}. A unit with neither y nor "
            f"regressors costs two.{durbin} Absorb fewer effects, or give the "
            "regressors of the units that have no y."
        )
    for name, groups in unknowns.effects.items():
        if len(alone := groups.levels[groups.sizes == 1]):
            warn(
                f"{name} has {counted(len(alone), 'level')} with a single row ({some(alone)}). Such a row is "
                "fitted exactly, and stays only as a neighbour of others."
            )
    for (first, one), (second, other) in itertools.combinations(unknowns.effects.items(), 2):
        parts = islands(one, other)
        if parts == min((one.sizes > 0).sum(), (other.sizes > 0).sum()) > 1:
            coarse, fine = (first, second) if (one.sizes > 0).sum() == parts else (second, first)
            warn(f"{fine} is nested in {coarse}, so absorbing {coarse} adds nothing. The estimates hold.")
        elif parts > 1:
            warn(
                f"{first} and {second} fall into {parts:,} sets of levels that share no row. The estimates "
                "hold, but the effects themselves can be compared only within a set."
            )
    _check_columns(problem)
    _check_lag_of_errors(problem)
    _warn_of_isolates(problem)


def _warn_of_isolates(problem: Problem) -> None:
    """Warn if the effects leave little of Wy but the gap between the isolates' zeros and the rest."""
    if not problem.lags_of_y or not problem.general_projection.unknowns.effects:
        return
    lag = problem.lags_of_y[0] if len(problem.lags_of_y) == 1 else problem.first_lag
    constant = problem.constant
    alone = lag.product(constant) == 0
    if not alone.any():
        return
    level = float(column_means(problem.y / constant))
    block = join_columns([lag.product(problem.y - level * constant), level * constant * alone])
    left = problem.general_projection.at(problem.origin)(block, 1e-3)
    rest, gap = column_dots(left, left).tolist()
    if gap > 4 * rest:
        warn(
            f"λ rests mostly on the {counted(int(alone.sum()), 'row')} with no neighbour, whose lag is 0 "
            f"where the others' is about {level:.3g}. Unless 0 is a natural origin for y, that pulls λ "
            'towards zero. Pass isolates="drop", or centre y.'
        )


def _check_columns(problem: Problem) -> None:
    """Refuse columns that are zero or collinear once the unknowns are projected out."""
    p, unknowns = problem.X.shape[1], problem.general_projection.unknowns
    if unknowns.only_y_is_missing:
        _ = problem.regression
        return
    # Where y is missing, its lags are not yet known.
    is_error_model = problem.lags_of_errors and not problem.lags_of_y
    block = problem.X if unknowns.missing_y.any() or is_error_model else problem.columns
    if not block.shape[1]:
        return
    if unknowns.effects:
        block = block - problem.constant * column_means(block / problem.constant)
    if problem.has_fixed_unknowns:
        within = problem.projected_columns[:, : block.shape[1]]
    else:
        within = problem.projection(problem.origin, block)
    lost = (column_dots(within, within) <= 1e-16 * column_dots(block, block)).nonzero()[:, 0].tolist()
    cause = f"the effects of {' and '.join(unknowns.factors)}" if unknowns.factors else "the incomplete rows"
    if names := [problem.names[column] for column in lost if column < p]:
        lagged = lost[0] >= p - problem.n_durbin
        raise SarscoreError(
            f"Nothing of {', '.join(names)} is left once {cause} are taken out. "
            + ("Leave its term out of the lags with durbin=[...]." if lagged else "Remove it from the model.")
        )
    try:
        if lost:
            raise DependentColumn(lost[0], [])
        factor(within)
    except DependentColumn as dependent:
        if dependent.column < p:
            raise SarscoreError(problem.explain(dependent, f" once {cause} are taken out")) from None
        raise SarscoreError(
            f"The model cannot be estimated: once {cause} are taken out, y, its spatial lag and the "
            f"regressors are collinear. {_COMPLETE_GROUPS}"
        ) from None


def _check_lag_of_errors(problem: Problem) -> None:
    """Refuse an error model whose lag only rescales what the effects leave, as σ² does."""
    unknowns = problem.general_projection.unknowns
    if problem.lags_of_y or len(problem.lags_of_errors) != 1 or not unknowns.effects:
        return
    pair = join_columns([problem.y, problem.lags_of_errors[0].product(problem.y)])
    within = problem.projection(problem.origin, pair)
    (own, shared), (_, lagged) = cross(within, within).tolist()
    if own > 0 and shared**2 > (1 - 1e-10) * own * lagged:
        raise SarscoreError(
            f"rho cannot be estimated: once the effects of {' and '.join(unknowns.effects)} are taken out, "
            f"the errors' lag is a multiple of the errors. {_COMPLETE_GROUPS}"
        )


def _warn_of_dummies(problem: Problem) -> None:
    """Warn if many dummies bias λ and ρ, by about tr(PW) against a score's deviation, or σ²."""
    X = problem.X
    if X.shape[1] < _MANY_DUMMIES or not problem.model.spatial_names:
        return
    dataset = problem.dataset
    binary = {dataset.names[column] for column in _binary_columns(dataset.X)} - {"Intercept"}
    columns = [column for column, name in enumerate(problem.names) if name in binary]
    if len(columns) < _MANY_DUMMIES:
        return
    lag, basis = problem.first_lag, span(join_columns([X[:, columns]]))
    deviation = math.sqrt(2 * lag.copies * lag.trace_and_squares[1])
    if abs(inner(basis, lag.product(basis))) < deviation / 2 and len(columns) < problem.n / 20:
        return
    if problem.error_law.linear.lag_matrices is None or problem.dynamics or problem.shards:
        advice = "This model cannot absorb them, so use as few as you can"
    elif dataset.design is None:
        advice = "To absorb them without that bias, pass the groups as absorb="
    else:
        term = max(
            dataset.terms, key=lambda name: sum(dataset.names[k] in binary for k in dataset.terms[name])
        )
        advice = f'To absorb them without that bias, move {term} behind a bar, as in "y ~ x | group"'
    warn(
        f"The {len(columns):,} dummies are many enough to bias the spatial parameters or their standard "
        f"errors. {advice}."
    )


def _binary_columns(block: Tensor) -> list[int]:
    def is_binary(values: Tensor) -> Tensor:
        return in_every_row(torch.logical_or(values == 0, values == 1))

    return [
        column for column in is_binary(block[:50]).nonzero()[:, 0].tolist() if is_binary(block[:, column])
    ]
