"""Matching a table's units to the weights, without guessing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sarscore.errors import SarscoreError, counted, some, warn
from sarscore.io.ids import (
    first_row_number,
    is_meaningful_index,
    is_row_count,
    locate,
    sort_order,
    unique_ids,
)
from sarscore.weights.lag import operator_of
from sarscore.weights.weights import Weights, origin_of, select


@dataclass
class Units:
    """The units of a fit, in the order of the first weights."""

    ids: pd.Index | None
    in_table: np.ndarray  # each unit's position among the table's units; −1 if the table lacks it
    in_weights: list[np.ndarray]  # and in each matrix; −1 if an edge list does not name it

    def keep(self, kept: np.ndarray) -> "Units":
        """Return only the units that the mask `kept` marks."""
        if kept.all():
            return self
        ids = None if self.ids is None else self.ids[kept]
        return Units(ids, self.in_table[kept], [positions[kept] for positions in self.in_weights])

    def select(self, weights: Sequence[Weights]) -> tuple[Weights, ...]:
        """Return each matrix over these units, normalised again. One object given twice stays one."""
        pairs = {
            id(matrix): (matrix, positions)
            for matrix, positions in zip(weights, self.in_weights, strict=True)
        }
        selected = {key: select(matrix, positions, self.ids) for key, (matrix, positions) in pairs.items()}
        return tuple(selected[id(matrix)] for matrix in weights)


def weights_units(weights: Sequence[Weights]) -> Units:
    """Return every unit that any of the weights has, with none matched to a table yet."""
    if not weights:
        raise SarscoreError("The list of weights is empty. Give at least one matrix.")
    ids, n = weights[0].ids, weights[0].n
    if any((matrix.ids is None) != (ids is None) for matrix in weights):
        raise SarscoreError("Some of the weights have ids and some do not. Build them all with ids=.")
    if ids is None:
        if any(matrix.n != n for matrix in weights):
            raise SarscoreError(f"The weights differ in size: {some(matrix.n for matrix in weights)} units.")
        return Units(None, np.full(n, -1), [np.arange(n)] * len(weights))
    for matrix in weights[1:]:
        assert matrix.ids is not None
        ids = _extended(ids, matrix.ids[locate(matrix.ids, ids) < 0])
    return Units(ids, np.full(len(ids), -1), [locate(ids, matrix.ids) for matrix in weights])


def _extended(ids: pd.Index, more: pd.Index) -> pd.Index:
    """Return `ids` followed by `more`, sorted; all as text if the two differ in type."""
    if more.empty:
        return ids
    more = more[sort_order(more)]
    if ids.dtype != more.dtype:
        ids, more = ids.astype(str).astype(object), more.astype(str).astype(object)
    return ids.append(more).astype(ids.dtype)


def in_common_order(weights: list[Weights]) -> Sequence[Weights]:
    """Return several matrices over the same units, all in the order of the first."""
    if len(weights) == 1:
        return weights
    units = weights_units(weights)
    refuse_units_beyond_weights(units, weights, "The weights do not all have the same units")
    return units.select(weights)


def refuse_units_beyond_weights(
    units: Units, weights: Sequence[Weights], problem: str, fix: str = ""
) -> None:
    """Raise if a matrix lacks one of the units, unless it is an edge list, which may leave units out."""
    for matrix, positions in zip(weights, units.in_weights, strict=True):
        if origin_of(matrix).complete and units.ids is not None and (positions < 0).any():
            absent = units.ids[positions < 0]
            raise SarscoreError(
                f"{problem}: {counted(len(absent), 'id')} ({some(absent)}) not in the weights.{fix}"
            )


def match(ids: pd.Index, weights: Sequence[Weights]) -> Units:
    """Return the units of weights that have ids, then those that only the table's `ids` have, sorted."""
    units = weights_units(weights)
    assert units.ids is not None
    found = locate(units.ids, ids)
    new = np.ones(len(ids), bool)
    new[found[found >= 0]] = False
    extra = np.flatnonzero(new)
    extra = extra[sort_order(ids[extra])]
    absent = np.full(len(extra), -1)
    in_weights = [np.concatenate([positions, absent]) for positions in units.in_weights]
    return Units(_extended(units.ids, ids[extra]), np.concatenate([found, extra]), in_weights)


def match_by_position(ids: pd.Index | None, count: int, weights: Sequence[Weights], panel: bool) -> Units:
    """Return the table's `count` units, paired in their order with the rows of weights that have no ids."""
    units = weights_units(weights)
    if count != weights[0].n:
        raise SarscoreError(
            f"The table has {count:,} {'units' if panel else 'rows'} and the weights have {weights[0].n:,}. "
            "The weights have no ids to match by: build them with ids=, and pass id= to the fit."
        )
    if ids is not None:
        counts_rows = first_row_number(ids) is not None
        if (counts_rows or panel) and (np.diff(sort_order(ids)) < 0).any():
            raise SarscoreError(
                "The weights have no ids, and their rows could follow the table's order or the ids' sorted "
                "order. Say which by building them with ids= (for a file, first_id=0 or first_id=1 will do)."
            )
        if not counts_rows:
            warn(
                "The weights have no ids, so rows were matched by position. To match by id, build them with "
                "ids=."
            )
    return Units(ids, np.arange(count), units.in_weights)


def rows_by_index(index: pd.Index, weights: Weights) -> np.ndarray | None:
    """Return the position in a pandas index of each unit of the weights; None to keep the rows' order."""
    if weights.ids is None:
        return None
    rows = locate(weights.ids, unique_ids(index, "The index"))
    if (rows == np.arange(len(rows))).all() or (is_row_count(index) and (rows < 0).any()):
        return None
    if is_meaningful_index(index) and (rows >= 0).all():
        return rows
    raise SarscoreError(
        f"The index ({some(index)}) does not settle which row is which of the weights' ids "
        f"({some(weights.ids)}). Use set_index with the column of ids; or, if the rows are in the order of "
        "weights.ids, use reset_index(drop=True) or NumPy arrays."
    )


def connected(units: Units, weights: Sequence[Weights]) -> np.ndarray:
    """Return a mask of the units that stay if those with no neighbour are dropped until none is left."""
    links = sum(abs(operator_of(matrix).sparse.to_scipy()) for matrix in units.select(weights))
    links = sp.csr_array(links)
    remaining, named_by = np.diff(links.indptr), links.T.tocsr()
    leaving = np.flatnonzero(remaining == 0)
    while len(leaving):
        losers, losses = np.unique(named_by[leaving].indices, return_counts=True)
        remaining[losers] -= losses
        leaving = losers[remaining[losers] == 0]
    return remaining > 0


@dataclass
class LinkLoss:
    """What dropping some units does to the links among all of them."""

    before: int  # the links among all the units
    from_kept: int  # those in the rows of the units that stay
    after: int  # those with both ends among the units that stay

    @property
    def percent(self) -> str:
        """The share of the links that is lost, 1 − after/before, as text."""
        share = 1 - self.after / max(self.before, 1)
        return "under 0.1%" if share < 0.001 else f"{share:.{0 if share >= 0.0995 else 1}%}"

    def describe(self, fix: str = "") -> str:
        """Return a sentence on the loss, followed by `fix` if any unit that stays loses a neighbour."""
        if self.after == self.from_kept:
            return "No remaining unit lost a neighbour."
        return f"That loses {self.percent} of the links, which pulls λ (or ρ) towards zero. {fix}".rstrip()


def count_links(own: np.ndarray, other: np.ndarray) -> list[int]:
    """Return the three counts of a `LinkLoss`, from the state of each link's unit and of its neighbour.

    A state is 2 for a unit that stays, 1 for one that goes, and 0 for one that had gone already.
    """
    return [int(np.count_nonzero(mask)) for mask in (own * other, (own == 2) & (other > 0), own + other == 4)]


def lost_links(units: Units, kept: np.ndarray, weights: Sequence[Weights]) -> LinkLoss:
    """Return the loss of links, over all the matrices, if only the units in the mask `kept` stay."""
    counts = np.zeros(3, np.int64)
    for matrix, positions in zip(weights, units.in_weights, strict=True):
        links = operator_of(matrix).sparse.to_scipy()
        state = np.zeros(matrix.n + 1, np.int8)
        state[positions] = 1 + kept
        counts += count_links(np.repeat(state[:-1], np.diff(links.indptr)), state[links.indices])
    return LinkLoss(*counts.tolist())
