"""Data that is ready to fit: numeric, complete, and in the order of the weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.formula.design import Design
from sarscore.linalg.blocks import join_columns
from sarscore.weights.weights import Weights


@dataclass
class Columns:
    """A float64 (rows, k) block with a name for each column."""

    values: Tensor
    names: list[str]


@dataclass
class Groups:
    """The group of each row: an int64 position in `levels`, or −1 where it is unknown. No level is empty."""

    codes: Tensor
    levels: pd.Index


@dataclass
class Trend:
    """A slope on one variable for each group, which is absorbed as fixed effects are: "id[year]"."""

    groups: Groups
    values: Tensor  # (rows,): the variable, which may hold anything finite in an incomplete row


@dataclass
class Stack:
    """A panel held as one cross-section, period by period, whose weights link rows of one period only."""

    units: Groups
    periods: Groups


@dataclass
class History:
    """The columns that a formula lags or leads, in every row of the fitted table, whether fitted or not."""

    ids: pd.Index
    rows: np.ndarray  # (ids, the periods of the design's calendar): the row of `variables`, or −1 if none
    variables: pd.DataFrame


@dataclass
class Dataset:
    """Aligned y, X and weights. It owns its tensors: later changes to the user's data do not reach it.

    Rows follow the units of `weights`. In a panel they run unit by unit, so that row i·T + t holds
    unit i in period t. A panel whose network changes, because units enter and leave it or because its
    weights are given by period, is a `stack` and has no `periods`.

    A marginalised unit keeps its row, and so does a panel's unrecorded gap. `fill_unknown_values` says what
    stands for the values that it lacks.
    """

    y: Tensor
    X: Tensor
    weights: tuple[Weights, ...]
    names: list[str]
    response: str = "y"
    terms: dict[str, list[int]] = field(default_factory=dict)  # a formula term's columns of X
    extras: dict[str, Columns] = field(default_factory=dict)  # by role, such as endog or case_weights
    periods: pd.Index | None = None
    labels: pd.Index | None = None  # the table's index labels, in the table's order
    table_order: Tensor | None = None  # y[table_order] is in the table's order; None if it is already
    dropped: dict[str, int] = field(default_factory=dict)  # rows by reason: missing, unmatched, isolated
    design: Design | None = None  # what turns a new table into X; None for arrays
    absorbed: dict[str, Groups] = field(default_factory=dict)  # the effects after "|"; X has no intercept
    unobserved: Tensor | None = None  # marks the rows whose y is unknown, if there are any
    incomplete: Tensor | None = None  # and those that lack a regressor, an instrument or an absorbed group
    stack: Stack | None = None
    groups: dict[str, dict[str, Groups]] = field(default_factory=dict)  # by role (cluster, regimes) and name
    lonlat: bool = False  # whether the coordinates are a map's centroids in degrees, longitude first
    variables: pd.DataFrame | None = None  # what X is made from, by row; complete rows only
    trends: dict[str, Trend] = field(default_factory=dict)  # the slopes after "|", such as "id[year]"
    history: History | None = None  # where a new table finds the lags that it lacks

    @property
    def has_unknown_values(self) -> bool:
        """Whether some row lacks y or a regressor."""
        return self.unobserved is not None or self.incomplete is not None

    @property
    def has_dropped_gaps(self) -> bool:
        """Whether a panel leaves some of its units out of the network in some periods, or in all."""
        if self.stack is None:
            return self.periods is not None and "missing" in self.dropped
        return len(self.y) < len(self.stack.units.levels) * len(self.stack.periods.levels)

    @property
    def endogenous(self) -> list[str]:
        """The names of the endogenous columns."""
        return self.extras["endog"].names if "endog" in self.extras else []

    def with_endogenous(self) -> "Dataset":
        """Return the dataset with any endogenous columns that X lacks, as those of arrays, after X's own."""
        further = [column for column, name in enumerate(self.endogenous) if name not in self.names]
        if not further:
            return self
        names = [self.endogenous[column] for column in further]
        return replace(
            self,
            X=join_columns([self.X, self.extras["endog"].values[:, further]]),
            names=self.names + names,
            terms=self.terms | {name: [column] for column, name in enumerate(names, len(self.names))},
        )

    def labelled(self, values: Tensor, name: str) -> pd.Series:
        """The values of the table's rows, as a Series in its order and with its index."""
        ordered = values if self.table_order is None else values[self.table_order]
        return pd.Series(ordered.cpu().numpy(), index=self.labels, name=name, copy=True)

    def absent(self) -> Tensor:
        """Marks the rows that the table lacks, which `labelled` leaves out."""
        marks = torch.zeros_like(self.y, dtype=torch.bool)
        return marks if self.table_order is None else (~marks).index_fill(0, self.table_order, False)

    def row_names(self, rows: Sequence[int]) -> list[str]:
        """Return each of these rows' id, or else its unit's position, followed in a panel by its period."""
        ids, periods = self.ids(), self.periods
        if ids is not None:
            names = ids[list(rows)]
        else:
            names = (
                rows
                if periods is None
                else [(row // len(periods), periods[row % len(periods)]) for row in rows]
            )
        is_panel = periods is not None or self.stack is not None
        return [f"{name[0]} in {name[1]}" if is_panel else str(name) for name in names]

    def ids(self) -> pd.Index | None:
        """Each row's id, paired with its period in a panel; None if the units have no ids."""
        if self.stack is not None:
            axes = (self.stack.units, self.stack.periods)
            return pd.MultiIndex.from_arrays([axis.levels[axis.codes.cpu().numpy()] for axis in axes])
        ids = self.weights[0].ids
        return ids if ids is None or self.periods is None else pd.MultiIndex.from_product([ids, self.periods])
