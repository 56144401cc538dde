"""Columns that a fit uses as they are: absorbed effects, clusters, regimes, coordinates and case weights."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sarscore.data.dataset import Groups
from sarscore.data.groups import at_rows, groups_of
from sarscore.errors import SarscoreError, some
from sarscore.formula.design import Design
from sarscore.formula.factors import Factors
from sarscore.formula.variables import as_numbers
from sarscore.io.tables.read import column_of
from sarscore.weights.shapes import centroids

_WIDTHS = {
    "cluster": ((1, 2), "one or two columns of labels"),
    "regimes": ((1,), "one column of labels"),
    "coordinates": ((2,), 'two numeric columns, as in ["x", "y"], or "geometry" for the centroids of a map'),
    "case_weights": ((1,), "one column of positive numbers"),
}


@dataclass
class RoleColumns:
    """The columns by role and then by name. A missing number is NaN, and a missing group is −1.

    `lonlat` says that the coordinates are a map's centroids in degrees.
    """

    absorbed: dict[str, Groups] = field(default_factory=dict)
    groups: dict[str, dict[str, Groups]] = field(default_factory=dict)
    numbers: dict[str, pd.DataFrame] = field(default_factory=dict)
    lonlat: bool = False

    def __post_init__(self) -> None:
        for role, names in (*self.groups.items(), *self.numbers.items()):
            widths, wanted = _WIDTHS[role]
            if len(list(names)) not in widths:
                raise SarscoreError(f"{role}= takes {wanted}, but was given {some(names)}.")

    @classmethod
    def read(cls, table: pd.DataFrame, design: Design, besides: Collection[str] = ()) -> "RoleColumns":
        """Return the columns of the table that the design names, except for the roles in `besides`."""
        numbers, lonlat = {}, False
        for role, names in design.numbers.items():
            if role in besides:
                continue
            if role == "coordinates" and _names_the_map(table, names):
                points, lonlat = centroids(table if names == ["geometry"] else table.set_geometry(names[0]))
                numbers[role] = pd.DataFrame(
                    points, columns=["longitude", "latitude"] if lonlat else ["x", "y"]
                )
            else:
                columns = {name: as_numbers(column_of(table, name, role), name, f"{role}=") for name in names}
                numbers[role] = pd.DataFrame(columns)
        groups = {
            role: _read(table, each, role) for role, each in design.groups.items() if role not in besides
        }
        return cls(_read(table, design.absorbed, "the formula"), groups, numbers, bool(lonlat))

    def lacking(self) -> list[tuple[str, np.ndarray]]:
        """Return each column's name, with a mask of the rows where it is missing."""
        labels = [item for named in (self.absorbed, *self.groups.values()) for item in named.items()]
        return [(name, groups.codes.numpy() < 0) for name, groups in labels] + [
            (name, column.isna().to_numpy())
            for block in self.numbers.values()
            for name, column in block.items()
        ]

    def at(self, rows: np.ndarray) -> "RoleColumns":
        """Return the columns at some rows. Everything is missing in the row −1."""

        def chosen(named: dict[str, Groups]) -> dict[str, Groups]:
            return {name: at_rows(groups, rows) for name, groups in named.items()}

        return RoleColumns(
            chosen(self.absorbed),
            {role: chosen(named) for role, named in self.groups.items()},
            {role: block.reindex(rows) for role, block in self.numbers.items()},
            self.lonlat,
        )


def _names_the_map(table: pd.DataFrame, names: list[str]) -> bool:
    shapes = [name for name, dtype in table.dtypes.items() if dtype.name == "geometry"]
    return len(names) == 1 and names[0] in ("geometry", *shapes)


def _read(table: pd.DataFrame, factors: Factors, role: str) -> dict[str, Groups]:
    return {
        name: groups_of([column_of(table, column, role) for column in columns])
        for name, columns in factors.items()
    }
