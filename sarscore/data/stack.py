"""A panel as one cross-section of cells, each a unit in a period, linked within periods only."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sarscore.data.alignment import Units
from sarscore.data.dataset import Stack
from sarscore.data.groups import compact, locate_levels
from sarscore.data.layout import require_periods
from sarscore.errors import SarscoreError, counted, some
from sarscore.io.links.links import check_size
from sarscore.weights.lag import operator_of
from sarscore.weights.read import as_weights
from sarscore.weights.weights import Origin, Weights, WeightsSource, origin_of, restore, select


def is_by_period(source: WeightsSource) -> bool:
    """Return whether a source is {period: weights}, as against {unit: neighbours}."""
    return isinstance(source, Mapping) and any(map(_is_weights, source.values()))


def _is_weights(value: object) -> bool:
    if isinstance(value, Mapping):
        return any(hasattr(row, "__len__") and not isinstance(row, str) for row in value.values())
    if isinstance(value, str):  # a bare word is a neighbour that lacks its list
        return "." in value or Path(value).exists()
    if isinstance(value, list):
        return bool(value) and isinstance(value[0], list)
    is_graph = any(hasattr(value, name) for name in ("edges", "edge_index", "neighbors"))
    return is_graph or isinstance(value, os.PathLike) or len(getattr(value, "shape", ())) == 2


def refuse_weights_by_period(sources: Sequence[WeightsSource]) -> None:
    """Raise if any source is {period: weights}, in a fit that is not of a panel."""
    if any(map(is_by_period, sources)):
        raise SarscoreError(
            "The weights are given by period, as {period: weights}, which needs a panel. Name the column of "
            "periods with time=, and that of units with id=."
        )


def weights_by_period(sources: Sequence[WeightsSource], periods: pd.Index) -> list[list[Weights]]:
    """Return, for each source, a list of its weights in each period."""
    listed = [each for source in sources for each in _in_each_period(source, periods)]
    built = as_weights(listed)
    return [built[start : start + len(periods)] for start in range(0, len(built), len(periods))]


def _in_each_period(source: WeightsSource, periods: pd.Index) -> list[WeightsSource]:
    if not (isinstance(source, Mapping) and is_by_period(source)):
        return [source] * len(periods)
    keys, values = pd.Index(list(source), tupleize_cols=False), list(source.values())
    if not keys.astype(str).is_unique:
        raise SarscoreError(f"The weights name a period twice ({some(keys, 20)}). Give each one matrix.")
    found = locate_levels(periods, keys)
    if (found < 0).any():
        raise SarscoreError(
            f"There are no weights for {counted((found < 0).sum(), 'period')} of the table "
            f"({some(periods[found < 0])}); they are given for {some(keys)}. Add them, or remove those rows."
        )
    return [values[position] for position in found]


@dataclass
class Cells:
    """A panel's cells, each a unit in a period, ordered period by period.

    In `units`, the ids are pairs of unit and period, and `in_table` holds the table's row. `ids` and
    `periods` hold the distinct units and periods.
    """

    units: Units
    weights: list[Weights]  # block-diagonal, over every unit that each period's weights have
    ids: pd.Index
    periods: pd.Index

    @classmethod
    def of(cls, units: Units, rows: np.ndarray, periods: pd.Index, weights: list[list[Weights]]) -> "Cells":
        """Return the cells that the table or the weights have.

        `rows` has shape (units, periods), and `units.in_weights` follows `weights`, source by source.
        """
        assert units.ids is not None
        count, positions = len(periods), []
        for source, matrices in enumerate(weights):
            local = np.stack(units.in_weights[source * count : (source + 1) * count])
            starts = np.cumsum([0, *(matrix.n for matrix in matrices[:-1])])
            positions.append(np.where(local < 0, -1, local + starts[:, None]))
        exists = np.maximum.reduce([rows.T, *positions]) >= 0
        pairs = pd.MultiIndex(
            [units.ids, periods.astype(str)], np.nonzero(exists)[::-1], verify_integrity=False
        )
        distinct = {tuple(map(id, matrices)): matrices for matrices in weights}
        joined = {key: _block_diagonal(matrices) for key, matrices in distinct.items()}
        return cls(
            Units(pairs, rows.T[exists], [each[exists] for each in positions]),
            [joined[tuple(map(id, matrices))] for matrices in weights],
            units.ids,
            periods,
        )

    def stacked(self, kept: Units, id_name: str | None) -> tuple[Stack, tuple[Weights, ...]]:
        """Return the `Stack` of the cells in `kept`, and their weights, normalised again in each period."""
        assert kept.ids is not None
        units, period_codes = (codes.astype(np.int64) for codes in kept.ids.codes)
        stack = Stack(compact(units, self.ids.rename(id_name)), compact(period_codes, self.periods))
        require_periods(len(stack.periods.levels))
        starts = np.flatnonzero(np.diff(period_codes)) + 1
        pairs = {id(matrix): (matrix, at) for matrix, at in zip(self.weights, kept.in_weights, strict=True)}
        selected = {key: _selected(matrix, at, starts) for key, (matrix, at) in pairs.items()}
        return stack, tuple(selected[id(matrix)] for matrix in self.weights)


def _selected(weights: Weights, positions: np.ndarray, starts: np.ndarray) -> Weights:
    """Return the weights of some cells. Spectral ones are normalised by period, which begin at `starts`."""
    if weights.normalize != "spectral" or np.array_equal(positions, np.arange(weights.n)):
        return select(weights, positions, None)
    return _block_diagonal([select(weights, part, None) for part in np.split(positions, starts)])


def _block_diagonal(matrices: Sequence[Weights]) -> Weights:
    """Return diag(W_1, ..., W_T) of the periods' weights, with no ids."""
    kinds = sorted({matrix.normalize for matrix in matrices})
    if len(kinds) > 1:
        raise SarscoreError(
            f"The periods' weights are normalised in different ways ({some(kinds)}), so one λ cannot serve "
            "them all. Build them with the same normalize=."
        )
    sizes, links = (
        np.array([(0, 0), *((matrix.n, matrix.nnz) for matrix in matrices)]).cumsum(axis=0).T.tolist()
    )
    check_size(sizes[-1], links[-1], "The panel, over all its periods,")
    blocks = [operator_of(matrix).sparse.to_scipy() for matrix in matrices]
    data = np.concatenate([block.data for block in blocks])
    indices = np.concatenate([block.indices + start for block, start in zip(blocks, sizes, strict=False)])
    ends = [block.indptr[1:] + start for block, start in zip(blocks, links, strict=False)]
    starts = np.concatenate([np.zeros(1, indices.dtype), *ends])
    origins = [origin_of(matrix) for matrix in matrices]
    origin = Origin(
        any(each.complete for each in origins),
        tuple(dict.fromkeys(text for each in origins for text in each.warnings)),
    )
    return restore(sp.csr_array((data, indices, starts), shape=(sizes[-1],) * 2), None, kinds[0], origin)
