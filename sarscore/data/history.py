"""A formula's variables with their lags and leads, which go by each row's unit and true period."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.extensions import take

from sarscore.data.dataset import History
from sarscore.data.layout import Layout, lay_out
from sarscore.data.steps import periods_before, steps_among
from sarscore.errors import SarscoreError, some
from sarscore.formula.design import Design
from sarscore.formula.expressions import Usage
from sarscore.formula.time_operators import Shifted
from sarscore.formula.variables import variables
from sarscore.io.ids import locate


class VariableReader:
    """Reads a design's variables from a whole table. A lag that it lacks comes from `history`, if given."""

    def __init__(
        self, table: pd.DataFrame, design: Design, id: str | None, history: History | None = None
    ) -> None:
        self._table = table
        self._design = design
        self._id = id
        self._history = history

    def read(self, usage: Usage, optional: Collection[str] = ()) -> pd.DataFrame:
        """Return `variables` of the table, with a column for each lag and lead in `usage`.

        The table may lack a column that is only lagged, if it is `optional` or the history has all its lags.
        """
        if not usage.shifted:
            return variables(self._table, usage)
        if self._design.time is None:
            raise SarscoreError(
                f"The formula has a lag, lead or difference in time, which reads {next(iter(usage.shifted))} "
                "and so needs a panel. Name the column of periods with time=, and that of units with id=. "
                'For a spatial lag of the regressors, use model="sdm" or "slx".'
            )
        unshifted = usage.unshifted()
        for column in list(unshifted.columns):
            if self._can_do_without(column, usage, column in optional):
                del unshifted.columns[column]
        frame = variables(self._table, unshifted)
        columns = {
            name: self._moved(frame, usage.shifted[name]) if name in usage.shifted else frame[name]
            for name in usage.columns
        }
        return pd.DataFrame(columns, index=frame.index, copy=False)

    def history(self, usage: Usage) -> History | None:
        """Return what a later table's lags and leads may need of this one, or None if `usage` has none."""
        if not usage.shifted:
            return None
        unshifted = usage.unshifted()
        unshifted.columns = dict.fromkeys(each.column for each in usage.shifted.values())
        assert self._layout.ids is not None
        return History(self._layout.ids, self._layout.rows, variables(self._table, unshifted).copy())

    def beyond_reach(self, usage: Usage) -> np.ndarray:
        """Return a mask of the table's rows whose period has a lag or lead in no known period."""
        if not usage.shifted:
            return np.zeros(len(self._table), bool)
        known = np.union1d(self._steps, [] if self._history is None else self._fitted_steps).round(6)
        sources = [
            periods_before(self._steps, each.steps, np.unique(known)) for each in usage.shifted.values()
        ]
        return np.asarray((np.min(sources, axis=0) < 0)[self._cells[1]])

    def check_reach(self, usage: Usage) -> None:
        """Refuse lags and leads that leave a fit fewer than two periods."""
        if not usage.shifted:
            return
        periods = self._fitted_periods
        if not (self._steps == np.rint(self._steps)).all():
            raise SarscoreError(
                f"The periods of {periods.name} ({some(periods)}) are not whole steps apart, so a lag has no "
                "length. Number them 1, 2, 3, … if the steps count as equal."
            )
        left = len(np.unique(self._cells[1][~self.beyond_reach(usage)]))
        if left < 2:
            raise SarscoreError(
                f"A panel needs at least two periods, and {'only one' if left else 'none'} of "
                f"{periods.name}'s {len(periods):,} has {some(usage.shifted)}. Its periods ({some(periods)}) "
                f"lie {some(self._steps.astype(np.int64).tolist())} steps after the first. Use shorter lags, "
                "or number the periods 1, 2, 3, … if they count as consecutive."
            )

    def _can_do_without(self, column: str, usage: Usage, is_optional: bool) -> bool:
        if self._history is None or column in (
            *self._table.columns,
            *self._table.index.names,
            *usage.columns,
        ):
            return False
        # Were the table's own periods needed, a misspelt column would silently take the fitted values.
        counts = [each.steps for each in usage.shifted.values() if each.column == column]
        return is_optional or all((periods_before(self._steps, k, self._steps) < 0).all() for k in counts)

    def _moved(self, frame: pd.DataFrame, shifted: Shifted) -> pd.Series:
        """Return each row's value of a column in another period: the table's, or else the history's."""
        units, period_codes = self._cells
        sources = []
        if shifted.column in frame:
            earlier = periods_before(self._steps, shifted.steps, self._steps)[period_codes]
            sources.append(_at(frame[shifted.column], self._layout.rows, units, earlier))
        if (history := self._history) is not None:
            earlier = periods_before(self._steps, shifted.steps, self._fitted_steps)[period_codes]
            fitted_units = locate(self._layout.ids, history.ids)[units]
            sources.append(_at(history.variables[shifted.column], history.rows, fitted_units, earlier))
        return sources[0] if len(sources) == 1 else _first_known(*sources)

    @cached_property
    def _layout(self) -> Layout:
        fitted_ids = None if self._history is None else self._history.ids
        return lay_out(self._table, fitted_ids, self._id, self._design.time)

    @cached_property
    def _cells(self) -> np.ndarray:
        """The (2, rows) positions of each row's unit and period in the layout."""
        present = np.nonzero(self._layout.rows >= 0)
        cells = np.empty((2, len(self._table)), np.int64)
        cells[:, self._layout.rows[present]] = present
        return cells

    @property
    def _fitted_periods(self) -> pd.Index:
        periods = self._layout.periods if self._design.calendar is None else self._design.calendar.periods
        assert periods is not None
        return periods

    @cached_property
    def _steps(self) -> np.ndarray:
        assert self._layout.periods is not None
        return steps_among(self._fitted_periods, self._layout.periods)

    @cached_property
    def _fitted_steps(self) -> np.ndarray:
        return steps_among(self._fitted_periods, self._fitted_periods)


def _at(column: pd.Series, rows: np.ndarray, units: np.ndarray, periods: np.ndarray) -> pd.Series:
    """Return the column in these units and periods of the layout `rows`; missing where any of them is −1."""
    wanted = np.where((units < 0) | (periods < 0), -1, rows[units, periods])
    # As floats, codes beyond 2^53 would merge.
    values = pd.array(column.to_numpy()) if column.dtype.kind in "iu" else column.values
    return pd.Series(take(values, wanted, allow_fill=True))


def _first_known(own: pd.Series, fitted: pd.Series) -> pd.Series:
    lacking = own.isna() & fitted.notna()
    if not lacking.any():
        return own
    if own.isna().all():
        return fitted
    if own.dtype == fitted.dtype:
        return own.mask(lacking, fitted)
    if own.dtype.kind in "biuf" and fitted.dtype.kind in "biuf":
        return own.astype(np.float64).mask(lacking, fitted.astype(np.float64))
    return own.astype(object).mask(lacking, fitted.astype(object)).astype("category")
