"""Giving a problem its missing values and absorbed effects, and checking that enough is left to fit."""

import itertools
import math
from dataclasses import fields

import torch
from torch import Tensor

from sarscore.data.dataset import Dataset, Groups
from sarscore.errors import SarscoreError, counted, some, warn
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.factor import DependentColumn, factor, span
from sarscore.linalg.rows import column_dots, column_means, in_every_row, inner
from sarscore.problem.problem import Problem
from sarscore.problem.projected import ProjectedProblem
from sarscore.problem.specification import Specification
from sarscore.problem.unknowns import Unknowns, islands

_MANY_DUMMIES = 10


def absorbed_groups(dataset: Dataset, specification: Specification) -> dict[str, Groups]:
    """The factors after "|", and before them the fixed effects of a panel with gaps."""
    if dataset.stack is None:
        return dataset.absorbed
    units, periods = dataset.stack.units, dataset.stack.periods
    own = {"unit": [units], "twoway": [units, periods], "time": [periods]}.get(str(specification.effects))
    if own is None:
        raise SarscoreError(
            f'effects="{specification.effects}" needs a balanced panel with one weights matrix for all '
            'periods and nothing after "|". Use effects="unit" or "twoway".'
        )
    return {str(groups.levels.name): groups for groups in own} | dataset.absorbed


def with_unknowns(problem: Problem, dataset: Dataset, specification: Specification) -> Problem:
    """The problem itself, if nothing is missing or absorbed."""
    absorbed = absorbed_groups(dataset, specification)
    if not absorbed and dataset.unobserved is None and dataset.incomplete is None:
        return problem
    if not _can_project(problem) or problem.effects is not None:
        raise SarscoreError(
            'missing="marginalize", effects after "|" and panels with gaps serve the models sar, sdm, sem, '
            "sdem, sac and slx, with no case weights, dynamics or variances by regime. Use one of those, or "
            "complete rows and explicit dummies such as C(group)."
        )
    lags_of_X = problem.system.lags[: problem.model.n_matrices] if problem.model.durbin else []
    parts = {each.name: getattr(problem, each.name) for each in fields(problem)}
    return ProjectedProblem(**parts, unknowns=Unknowns.of(dataset, absorbed, lags_of_X))


def _can_project(problem: Problem) -> bool:
    """Problems of other kinds have transformed their rows, or have estimators of their own."""
    return problem.system.shifts is not None and type(problem) in (Problem, ProjectedProblem)


def check_unknowns(problem: ProjectedProblem) -> None:
    """Refuse what the projection leaves no way to estimate, and say which rows it silences."""
    unknowns, count = problem.unknowns, len(problem.model.spatial_names) + problem.X.shape[1] + 1
    if not unknowns.complete.any() or problem.dof <= count:
        durbin = " A Durbin model also loses each row that has such a neighbour." if problem.n_durbin else ""
        raise SarscoreError(
            f"Too little is left to estimate {count} parameters: the missing values and absorbed effects "
            f"leave {counted(problem.dof, 'degree')} of freedom of {problem.n:,}. A unit with neither y nor "
            f"regressors costs two.{durbin if unknowns.rows.any() else ''} Absorb fewer effects, or give the "
            "regressors of the units that have no y."
        )
    for name, groups in unknowns.factors.items():
        if len(alone := groups.levels[groups.sizes == 1]):
            warn(
                f"{name} has {counted(len(alone), 'level')} with a single row ({some(alone)}). Such a row is "
                "fitted exactly, and stays only as a neighbour of others."
            )
    for (first, one), (second, other) in itertools.combinations(unknowns.factors.items(), 2):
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
    _warn_of_isolates(problem)


def _warn_of_isolates(problem: ProjectedProblem) -> None:
    """Effects leave little of Wy but the gap between its zeros and the rest, which y's level sets."""
    if not problem.lags_of_y or not problem.unknowns.factors:
        return
    lag, origin = problem.lags_of_y[0], problem.y.new_zeros(len(problem.model.spatial_names))
    alone = lag.product(torch.ones_like(problem.y)) == 0
    if not alone.any():
        return
    level = float(column_means(problem.y))
    block = join_columns([lag.product(problem.y - level), level * alone.to(problem.y)])
    left = problem.directions.at(origin)(block, 1e-3)
    rest, gap = column_dots(left, left).tolist()
    if gap > 4 * rest:
        warn(
            f"λ rests mostly on the {counted(int(alone.sum()), 'row')} with no neighbour, whose lag is 0 "
            f"where the others' is about {level:.3g}. Unless 0 is a natural origin for y, that pulls λ "
            'towards zero. Pass isolates="drop", or centre y.'
        )


def _check_columns(problem: ProjectedProblem) -> None:
    p, unknowns = problem.X.shape[1], problem.unknowns
    if unknowns.only_outcomes:
        _ = problem.regression
        return
    # Where y is missing, its lags are not yet known.
    block = (
        problem.X
        if unknowns.outcomes.any() or problem.shifts.of_errors and not problem.shifts.of_y
        else problem.columns
    )
    if not block.shape[1]:
        return
    block = block - column_means(block) if unknowns.factors else block
    within = problem.project(problem.y.new_zeros(len(problem.model.spatial_names)), block)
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
            "regressors are collinear. So it is when everyone in a group links to everyone else, and the "
            "groups are of one size. Absorb coarser groups, or use links that differ within a group."
        ) from None


def warn_of_dummies(problem: Problem) -> None:
    """Many dummies bias λ and ρ, by about tr(PW) against a score's deviation, and σ² by their share."""
    X = problem.X
    if X.shape[1] < _MANY_DUMMIES or not problem.model.spatial_names or problem.dataset is None:
        return
    dataset = problem.dataset
    binary = {dataset.names[column] for column in _binary_columns(dataset.X)} - {"Intercept"}
    columns = [column for column, name in enumerate(problem.names) if name in binary]
    if len(columns) < _MANY_DUMMIES:
        return
    lag, basis = problem.first_lag, span(join_columns([X[:, columns]]))
    deviation = math.sqrt(2 * lag.copies * lag.section_moments[1])
    if abs(inner(basis, lag.product(basis))) < deviation / 2 and len(columns) < problem.n / 20:
        return
    if not _can_project(problem):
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
