"""The derivatives of a formula's columns with respect to a variable of the table, for impacts by variable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from sarscore.errors import SarscoreError, counted, some, warn
from sarscore.formula.expressions import Usage
from sarscore.formula.terms import Terms

_FIRST_STEP = 1e-4  # of the variable's standard deviation
_REFINEMENTS = 7
_TOLERANCE = 1e-6
_MAX_ROWS = 200_000  # evaluated at once, since every other term's columns come too


@dataclass(frozen=True)
class Slopes:
    """The change in the columns `names` per unit of a variable, or from the base level to another."""

    label: str
    names: list[str]
    values: np.ndarray  # (rows, columns), or a single row that holds for all


def variables_of(sides: Sequence[Terms]) -> list[str]:
    """Return the names of the table's columns that these terms read, in order of first use."""
    return list(dict.fromkeys(name for side in sides for name in side.inspect(Usage()).columns))


def slopes_of(variable: str, sides: Sequence[Terms], frame: pd.DataFrame) -> Iterator[Slopes]:
    """Yield the slopes of the columns that depend on a variable, in the rows of `frame`.

    A continuous variable gives its derivative, a 0/1 variable its change from 0 to 1, and a category one item
    for each level but the base. A constant gives nothing, nor does a variable with no finite slope, which
    draws a warning.
    """
    dependent, column = _DependentColumns(variable, sides, frame), frame[variable]
    distinct = column.drop_duplicates().sort_values()
    if len(distinct) < 2:
        return
    if dependent.is_plain and not dependent.is_category(distinct):
        yield Slopes(variable, [variable], np.ones((1, 1)))
    elif dependent.is_category(distinct):
        yield from _contrasts(dependent, distinct, labelled=True)
    elif column.dtype.kind == "b" or list(distinct) == [0, 1]:
        yield from _contrasts(dependent, distinct, labelled=False)
    else:
        yield from _derivative(dependent, distinct)


class _DependentColumns:
    """The columns of the terms that read one variable, as a function of that variable."""

    def __init__(self, variable: str, sides: Sequence[Terms], frame: pd.DataFrame) -> None:
        self.variable, self.frame = variable, frame
        self._sides = [side for side in sides if variable in side.inspect(Usage()).columns]
        terms = [term for side in self._sides for term in side.factors if variable in _usage(term).columns]
        usage = _usage([factor for term in terms for factor in term])
        if usage.summarising:
            raise SarscoreError(
                f"The term {usage.summarising[0]} summarises a column, so it has no slope of its own. Fit "
                "with center() or scale(), which remember the fitted values."
            )
        self.is_plain = all(term == [[variable, "lookup"]] for term in terms) and (
            frame[variable].dtype.kind in "fiu"
        )
        self.is_alone = len(usage.columns) == 1
        self._factors = [factor for term in terms for factor in term]
        self.names: list[str] = []

    def is_category(self, distinct: pd.Series) -> bool:
        """Return whether the variable is text, or numbers that get one dummy each, as in C(year)."""
        return distinct.dtype.kind not in "biuf" or any(
            len(side.levels.get(factor[0], ())) >= len(distinct)
            and list(_usage([factor]).columns) == [self.variable]
            for side in self._sides
            for factor in self._factors
        )

    def at(self, rows: np.ndarray, values: np.ndarray | ExtensionArray) -> np.ndarray:
        """Return the (len(rows), len(names)) columns, with the variable set to `values` in these rows."""
        parts = [slice(start, start + _MAX_ROWS) for start in range(0, len(rows), _MAX_ROWS)]
        return np.concatenate([self._evaluated(rows[part], values[part]) for part in parts])

    def _evaluated(self, rows: np.ndarray, values: np.ndarray | ExtensionArray) -> np.ndarray:
        changed = self.frame.iloc[rows].reset_index(drop=True)
        changed[self.variable] = values
        columns: dict[str, np.ndarray] = {}
        for side in self._sides:
            evaluated = side.evaluate(changed)
            for term, places in zip(side.factors, evaluated.terms.values(), strict=True):
                if self.variable in _usage(term).columns:
                    columns |= {evaluated.names[place]: evaluated.values[:, place] for place in places}
        self.names = list(columns)
        return np.column_stack(list(columns.values()))


def _usage(factors: list[list[str]]) -> Usage:
    return Terms([factors]).inspect(Usage())


def _contrasts(dependent: _DependentColumns, levels: pd.Series, labelled: bool) -> Iterator[Slopes]:
    """Yield the change in the columns from the base level to each other level."""
    rows = np.arange(1 if dependent.is_alone else len(dependent.frame))
    in_one_row = dependent.at(np.zeros(len(levels), int), levels.array)
    # The formula's reference level is the one that sets no dummy.
    base = int(np.count_nonzero(in_one_row, axis=1).argmin()) if labelled else 0

    def columns(level: int) -> np.ndarray:
        if dependent.is_alone:
            return in_one_row[[level]]
        return dependent.at(rows, levels.array.take(np.full(len(rows), level)))

    at_base, words = columns(base), [_level_text(level) for level in levels]
    for level in range(len(levels)):
        if level != base:
            change = columns(level) - at_base
            moved = np.flatnonzero(change.any(axis=0))
            label = dependent.variable + (f"[{words[level]} vs {words[base]}]" if labelled else "")
            yield Slopes(label, [dependent.names[place] for place in moved], change[:, moved])


def _level_text(level: object) -> str:
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def _derivative(dependent: _DependentColumns, distinct: pd.Series) -> Iterator[Slopes]:
    """Yield the numerical derivative of the columns, warning of those that jump or have no finite slope."""
    slopes, variable = _converged_slopes(dependent), dependent.variable
    undefined = np.isnan(slopes)
    flat = (undefined | (slopes == 0)).all(axis=0)
    names = np.array(dependent.names, object)
    if flat.all() and len(distinct) == 2:
        yield from _contrasts(dependent, distinct, labelled=True)
        return
    if undefined[:, ~flat].any():
        warn(
            f"{variable} is left out of the impacts: {some(names[undefined.any(axis=0) & ~flat])} has no "
            f"finite slope in {counted(int(undefined[:, ~flat].any(axis=1).sum()), 'row')}. Compare two "
            "calls of predict() for a change of a given size."
        )
        return
    if flat.any():
        warn(
            f"{some(names[flat])} moves in jumps, which add nothing to the slope in {variable}. "
            'impacts(by="term") has the effect of a jump.'
        )
    if not flat.all():
        yield Slopes(variable, list(names[~flat]), slopes[:, ~flat])


def _converged_slopes(dependent: _DependentColumns) -> np.ndarray:
    """Return the (rows, columns) derivatives, from ever shorter steps until two agree; NaN where none do."""
    x = dependent.frame[dependent.variable].to_numpy(np.float64)
    # Far from zero, as with a date, a short step would be lost to rounding.
    rows, step = np.arange(len(x)), np.clip(1e-7 * abs(x.mean()), _FIRST_STEP * x.std(), 0.1 * x.std())
    centre = dependent.at(rows, x)
    slopes = np.full_like(centre, np.nan)
    with np.errstate(all="ignore"):
        earlier = _difference(dependent, x, rows, centre, step)
        typical = np.abs(np.nan_to_num(earlier, posinf=0, neginf=0)).mean(axis=0)
        for _ in range(_REFINEMENTS):
            step /= 10
            later = _difference(dependent, x, rows, centre[rows], step)
            settled = np.isfinite(later) & (np.abs(later - earlier) <= _TOLERANCE * (np.abs(later) + typical))
            slopes[rows] = np.where(settled & np.isnan(slopes[rows]), later, slopes[rows])
            pending = np.isnan(slopes[rows]).any(axis=1)
            if not pending.any():
                break
            rows, earlier = rows[pending], later[pending]
    return slopes


def _difference(
    dependent: _DependentColumns, x: np.ndarray, rows: np.ndarray, centre: np.ndarray, step: float
) -> np.ndarray:
    """Return the slope at x of the parabola through x and two points near it, (len(rows), columns).

    The points stay within the range of x, outside which a spline is not defined.
    """
    here = x[rows]
    above = np.where(here + step > x.max(), here - 2 * step, here + step)
    below = np.where(here - step < x.min(), here + 2 * step, here - step)
    a, b = (above - here)[:, None], (below - here)[:, None]
    rise, fall = dependent.at(np.r_[rows, rows], np.r_[above, below]).reshape(2, *centre.shape) - centre
    return (b * rise / a - a * fall / b) / (b - a)
