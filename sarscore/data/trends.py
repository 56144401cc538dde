"""The groups and variables of the slopes after a formula's "|", such as id[year]."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from sarscore.data.dataset import Groups, Trend
from sarscore.data.groups import at_rows, groups_of
from sarscore.data.periods import periods_of
from sarscore.data.rows import RowNames
from sarscore.data.steps import steps_among
from sarscore.errors import SarscoreError
from sarscore.formula.design import Design
from sarscore.formula.variables import as_numbers
from sarscore.io.cells import is_number
from sarscore.io.tables.read import column_of


@dataclass
class TrendColumns:
    """A table's columns for a design's trends, by name. A missing number is NaN, and a missing group is −1.

    `numbers` lacks a time column that is not numeric, whose steps count from the fit's first period.
    """

    design: Design
    groups: dict[str, Groups]
    numbers: dict[str, np.ndarray]

    @classmethod
    def read(cls, table: pd.DataFrame, design: Design) -> "TrendColumns":
        """Return the columns of the table that the design's trends name."""
        columns = cls(design, {}, {})
        for trend in design.trends:
            if trend.factor not in columns.groups:
                labels = [column_of(table, name, "the formula") for name in trend.columns]
                columns.groups[trend.factor] = groups_of(labels)
            column = column_of(table, trend.variable, "the formula")
            if trend.variable != design.time or _has_numeric_periods(design, column):
                columns.numbers[trend.variable] = as_numbers(column, trend.variable, trend.name)
        return columns

    def lacking(self) -> list[tuple[str, np.ndarray]]:
        """Return each column's name, with a mask of the rows where it is missing."""
        labels = [(name, groups.codes.numpy() < 0) for name, groups in self.groups.items()]
        return labels + [(name, np.isnan(values)) for name, values in self.numbers.items()]

    def at(self, names: RowNames) -> dict[str, Trend]:
        """Return the trends of the chosen rows, by name. An unknown value is given the mean of the others."""
        trends = {}
        for trend in self.design.trends:
            whole = (
                self.numbers[trend.variable] if trend.variable in self.numbers else self._steps(names.table)
            )
            values = np.append(whole, np.nan)[names.rows]
            if (infinite := np.isinf(values)).any():
                raise SarscoreError(
                    f"{trend.variable}, in {trend.name}, is infinite in {names(infinite)}. Correct those "
                    "values, or mark them as missing."
                )
            unknown = np.isnan(values)
            values[unknown] = 0 if unknown.all() else values[~unknown].mean()
            trends[trend.name] = Trend(
                at_rows(self.groups[trend.factor], names.rows), torch.from_numpy(values)
            )
        return trends

    def _steps(self, table: pd.DataFrame) -> np.ndarray:
        """Return how many steps after the fit's first period each row of the table lies."""
        calendar = self.design.calendar
        time = self.design.time
        assert calendar is not None and time is not None
        period_codes, periods = periods_of(column_of(table, time, "time"), time)
        origin = steps_among(calendar.periods, calendar.fitted)[0]
        return np.asarray(steps_among(calendar.periods, periods)[period_codes] - origin)


def _has_numeric_periods(design: Design, column: pd.Series) -> bool:
    periods = column.dropna().unique() if design.calendar is None else design.calendar.periods
    return all(is_number(str(period).strip()) for period in periods)
