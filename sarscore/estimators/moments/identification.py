"""Checks that the outside instruments can identify the endogenous regressors.

Counting all the instruments would not show it, since the lags of the controls fill any count.
"""

import torch
from torch import Tensor

from sarscore.errors import SarscoreError, counted, warn
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.factor import r_factor
from sarscore.linalg.rows import column_means
from sarscore.problem.problem import Problem

# What may be left of a column that others span: the rounding of a copy in float32, and of a projection.
_OF_SPREAD = 1e-6
_OF_LENGTH = 1e-9
_MOST_NAMED = 5


def check_identification(problem: Problem, powers: int) -> None:
    """Refuse instruments that cannot serve, by name, and warn of those that add nothing.

    `powers` is the highest power of W that lags the instruments.
    """
    if (outside := problem.instruments) is None:
        return
    if not (problem.endogenous or problem.lags_of_y):
        warn("instruments= changes nothing, since no regressor is endogenous. Name those that are in endog=.")
        return
    p, first = len(problem.names), problem.columns.shape[1]
    span = _Span(problem, join_columns([problem.columns, outside.values]), outside.names)
    for column in range(p):
        if column not in problem.endogenous and not span.holds(column):
            span.add(column)
    # A column that the controls alone give is refused as collinear, by the estimator.
    explained = [each for each in (*problem.endogenous, *range(p, first)) if not span.holds(each)]
    idle, useful = [], 0
    for column in range(first, first + len(outside.names)):
        if not span.holds(column):
            span.add(column)
            useful += 1
        elif column < first + outside.n_given:
            idle.append(f"{span.names[column]} {_why_idle(problem, span, column)}")
    if spanned := [column for column in explained if span.holds(column)]:
        raise SarscoreError(
            f"{span.names[spanned[0]]} is given exactly by {_listed(span.partners(spanned[0]))}, so it would "
            "be its own instrument, and the fit no better than least squares. Use an instrument from outside "
            "the equation."
        )
    _check_count(problem, useful, idle, has_lags=bool(problem.lags_of_y and powers))


def _check_count(problem: Problem, useful: int, idle: list[str], has_lags: bool) -> None:
    """Compare the number of useful outside instruments with that of the endogenous columns."""
    names = [problem.names[column] for column in problem.endogenous]
    faults = "; ".join(idle[:_MOST_NAMED]) + "; and so on" * (len(idle) > _MOST_NAMED)
    if useful >= len(names):
        if idle:
            warn(f"Some of instruments= adds nothing: {faults}. The estimates hold, and rest on the others.")
        return
    shortage = f"{counted(useful, 'outside instrument')} for {counted(len(names), 'endogenous column')}"
    fix = "Give an instrument from outside the equation for each"
    fix += ": if z serves d, z:g serves d:g and I(z**2) serves I(d**2)." if len(names) > 1 else "."
    if idle:
        raise SarscoreError(
            f"Among the instruments, {faults}. That leaves {shortage} ({_listed(names)}). {fix}"
        )
    if not has_lags:
        raise SarscoreError(f"There are too few instruments: {shortage} ({_listed(names)}). {fix}")
    warn(
        f"With {shortage} ({_listed(names)}), only the spatial lags of the controls and instruments identify "
        f"the fit. That holds only if those lags move these terms, and do not belong in the equation. {fix}"
    )


def _why_idle(problem: Problem, span: "_Span", column: int) -> str:
    """Return a phrase that says what spans an instrument."""
    partners = span.partners(column)
    if not partners:
        has_effects = problem.rows.fixed_effects or problem.rows.trends
        return "is absorbed by the fixed effects" if has_effects else "is zero in every row"
    if partners == ["Intercept"]:
        return "is constant"
    if partners == [span.names[column]]:
        return "is a control, which is in the equation"
    return f"is collinear with {_listed(partners)}"


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)


class _Span:
    """The span of a growing set of a block's columns, once the unknowns are projected out.

    The block is a problem's `columns`, and then its outside instruments.
    """

    def __init__(self, problem: Problem, block: Tensor, outside: list[str]) -> None:
        lags = ["the spatial lag of y"] * len(problem.lags_of_y)
        self.names = [*problem.names, *lags, problem.dataset.response, *outside]
        spreads = (block - column_means(block)).norm(dim=0)
        self._tolerances = _OF_SPREAD * spreads + _OF_LENGTH * block.norm(dim=0)
        if problem.projection.has_unknowns:
            block = problem.general_projection.at(problem.origin)(block, 1e-10)
        self._columns = r_factor(block)  # which have the block's inner products
        self._left = self._columns.clone()
        self._members: list[int] = []

    def holds(self, column: int) -> bool:
        return bool(self._left[:, column].norm() <= self._tolerances[column])

    def add(self, column: int) -> None:
        direction = self._left[:, column] / self._left[:, column].norm()
        self._left -= torch.outer(direction, direction @ self._left)
        self._members.append(column)

    def partners(self, column: int) -> list[str]:
        """Return the names of the members that a column of the span is made from."""
        members = self._columns[:, self._members]
        members = members / members.norm(dim=0)
        shares = torch.linalg.lstsq(members, self._columns[:, [column]], driver="gels").solution[:, 0]
        used = (shares.abs() > 10 * self._tolerances[column]).tolist()
        return [self.names[member] for member, is_used in zip(self._members, used, strict=True) if is_used]
