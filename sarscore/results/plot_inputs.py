"""What the plots and maps read from a fit, and the matching of its rows to a map's places."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from sarscore.errors import SarscoreError, check_choice, counted, some, warn
from sarscore.io.ids import locate, tidy_ids
from sarscore.io.tables.read import column_of
from sarscore.report.maps import Layer, MapGeometry
from sarscore.results.fitted import Fitted
from sarscore.results.impacts.tables import impacts_of, spillover_of, unit_impacts_of

_IMPACTS = {
    "direct": "Effect of a unit's {} on itself",
    "spill_in": "Effect on a unit of all the others' {}",
    "spill_out": "Effect of a unit's {} on all the others",
}


class PlotInputs:
    """What `report.plots` needs of a fit: its record, and functions for residuals, impacts and map layers."""

    def __init__(self, fit: Fitted, predict: Callable[[], pd.Series]) -> None:
        self._fit, self._predict, self.record = fit, predict, fit.record
        self.loss_profile, self.residuals, self.moran_pairs = fit.loss_profile, fit.residuals, fit.moran_pairs
        self.impacts: Callable[..., pd.DataFrame] = partial(impacts_of, fit)

    def layer(
        self,
        places: MapGeometry,
        values: Any,
        variable: str | None,
        unit: Any,
        period: Any,
        id: str | None,
        horizon: str,
    ) -> Layer:
        """Return a map's layer: a title, and one value for each place in one period.

        `values` is a Series with the table's index, "residuals", "fitted", a unit-level impact of `variable`,
        or the "spillover" of `variable` from `unit`. `id` names the map's column of unit ids.
        """
        rows, kind = _RowLookup(self._fit, period), values if isinstance(values, str) else None
        if not isinstance(values, pd.Series):
            check_choice("values", values, ("residuals", "fitted", *_IMPACTS, "spillover"))
        if (variable is None) == (kind in (*_IMPACTS, "spillover")) or (unit is None) == (
            kind == "spillover"
        ):
            raise SarscoreError(
                'values="direct", "spill_in" and "spill_out" need variable=, and "spillover" needs variable= '
                "and unit=. Other values take neither."
            )
        at, sources = rows.of_places(places, id), None
        # A panel's table has each place once for each period, and the others would hide the one shown.
        hidden = (at < 0) & (rows.period is not None and places.follows_the_table)
        if kind == "spillover":
            sources = rows.of_units(unit)
            marked = torch.from_numpy(sources.reshape(self._fit.dataset.weights[0].n, -1).any(1))
            by_row = spillover_of(self._fit, str(variable), marked, horizon).cpu().numpy()
            title = f"Effect of {variable} at {some(np.atleast_1d(unit), 3)} on every unit"
        elif kind in _IMPACTS:
            by_row = rows.by_row(unit_impacts_of(self._fit, str(variable), horizon)[kind])
            title = _IMPACTS[kind].format(variable)
        elif kind is None:
            by_row, title = rows.by_row(values), str(values.name or "Values")
        else:
            by_row = rows.by_row(self.residuals() if kind == "residuals" else self._predict())
            title = "Residuals" if kind == "residuals" else "Fitted values"
        if variable is not None and self.record.settings.get("dynamic"):
            title += f" in the {horizon} run"
        return Layer(
            title if rows.period is None else f"{title}, {rows.period}",
            np.where(at >= 0, by_row[at], np.nan),
            None if sources is None else (at >= 0) & sources[at],
            hidden,
        )


class _RowLookup:
    """Finds the data's rows, in one period, from unit ids, the table's index or a map's places."""

    def __init__(self, fit: Fitted, period: Any) -> None:
        dataset = self._dataset = fit.dataset
        self._id, self._count = None if fit.design is None else fit.design.id, len(dataset.y)
        self._ids, self._rows = dataset.weights[0].ids, np.arange(self._count)
        self.period: str | None = None
        if dataset.stack is not None:
            periods, units = dataset.stack.periods, dataset.stack.units
            chosen = self._chosen(periods.levels, period)
            self._rows = np.flatnonzero(periods.codes.cpu().numpy() == chosen)
            self._ids = units.levels[units.codes.cpu().numpy()[self._rows]]
        elif dataset.periods is not None:
            self._rows = self._rows[self._chosen(dataset.periods, period) :: len(dataset.periods)]
        elif period is not None:
            raise SarscoreError("period= belongs to a panel, and this fit has one cross-section.")

    def by_row(self, values: pd.Series) -> np.ndarray:
        """Return a Series with the table's index as an array in the data's order; NaN for rows it lacks."""
        by_row = np.full(self._count, np.nan)
        rows = self._of_labels(values.index)
        try:
            by_row[rows[rows >= 0]] = values.to_numpy(np.float64, na_value=np.nan)[rows >= 0]
        except (TypeError, ValueError) as error:
            raise SarscoreError(f"values must hold numbers, not {values.dtype}.") from error
        return by_row

    def of_places(self, places: MapGeometry, id: str | None) -> np.ndarray:
        """Return the data's row that each place shows, or −1 for none."""
        id = id or (None if places.follows_the_table else self._id)
        if id is not None and self._ids is not None and id not in (*places.table, *places.table.index.names):
            raise SarscoreError(f"The map has no column {id!r}. Name its column of the units' ids with id=.")
        if places.is_array:
            if len(places.table) != len(self._in_table):
                raise SarscoreError(
                    f"An array needs one point for each of the {len(self._in_table):,} fitted rows, "
                    f"not {len(places.table):,}. Or pass the table as geometry=, and name its coordinates=."
                )
            rows = self._in_period(self._in_table.to_numpy())
        elif id is None or self._ids is None:
            rows = self._in_period(self._of_labels(places.table.index))
        else:
            rows = self._of_ids(tidy_ids(column_of(places.table, id, "id"), f"The map's id column {id!r}"))
        expected = np.intersect1d(self._rows, self._in_table)
        if not (rows >= 0).any():
            raise SarscoreError("The map has none of the fitted units. Name its column of ids with id=.")
        if lacking := len(np.setdiff1d(expected, rows)):
            warn(f"The map has no place for {counted(lacking, 'fitted unit')}.")
        return rows

    def of_units(self, units: Any) -> np.ndarray:
        """Return a mask of the rows of some units, given by id or, without ids, by the table's index."""
        given = pd.Index(
            list(units) if isinstance(units, list | np.ndarray | pd.Series | pd.Index) else [units]
        )
        rows = self._of_labels(given) if self._ids is None else self._of_ids(tidy_ids(given, "unit"))
        if not len(rows) or (rows < 0).any():
            known = self._in_table.index if self._ids is None else self._ids
            raise SarscoreError(
                f"unit= names {some(given[rows < 0]) or 'nothing'}, but the units are {some(known)}."
            )
        return np.isin(np.arange(self._count), rows)

    @cached_property
    def _in_table(self) -> pd.Series:
        """Return the position in the data of each fitted row, indexed as the user's table is."""
        return self._dataset.labelled(torch.arange(self._count), "row")

    def _in_period(self, rows: np.ndarray) -> np.ndarray:
        return np.where(np.isin(rows, self._rows), rows, -1)

    def _of_labels(self, labels: pd.Index) -> np.ndarray:
        rows = self._in_table
        if labels.equals(rows.index):
            return rows.to_numpy()
        if not rows.index.is_unique:
            raise SarscoreError(
                "The table's index repeats itself. Call reset_index(drop=True) and fit again."
            )
        return np.append(rows.to_numpy(), -1)[rows.index.get_indexer(labels)]

    def _of_ids(self, ids: pd.Index) -> np.ndarray:
        assert self._ids is not None
        codes, distinct = ids.factorize()
        return np.append(self._rows, -1)[locate(distinct, self._ids)[codes]]

    def _chosen(self, periods: pd.Index, period: Any) -> int:
        """Return the position of the named period, by default the last, and keep its name in `period`."""
        names = [str(each) for each in periods]
        self.period = names[-1] if period is None else str(period)
        check_choice("period", self.period, names)
        return names.index(self.period)
