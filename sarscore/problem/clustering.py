"""Which rows' errors are taken to be independent, and how the links lie among those groups.

A quadratic moment ε'Pε has mean zero under any correlation within a group, so long as P joins no two rows
of one group. So what an estimator may use depends on which links stay inside a cluster, and which cross.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.problem.rows import Rows, cells_of, with_own_groups
from sarscore.weights.operator import Operator
from sarscore.weights.panel import over_periods


class Clustering:
    """The one or two groupings that `cluster=` named, beside the `lags` that have a spatial parameter."""

    def __init__(self, rows: Rows, lags: list[Operator]) -> None:
        self._rows, self._lags = rows, lags
        self.ways = [with_own_groups(groups) for groups in rows.clusters.values()]

    @cached_property
    def signed_ways(self) -> list[tuple[int, Tensor]]:
        """Each grouping's codes with a sign, whose signed sum counts once each pair that shares a cluster."""
        return signed_ways(self.ways)

    @cached_property
    def is_by_unit(self) -> bool:
        """Whether the clusters are just the units, so that they allow what cov="robust" allows."""
        rows = self._rows
        if len(rows.clusters) != 1:
            return False
        (groups,) = rows.clusters.values()
        if rows.is_panel:
            return rows.are_alike(groups, rows.panel.units)
        return rows.count(groups) == int(rows.complete.sum())

    @cached_property
    def contains_links(self) -> bool:
        """Whether some link joins two rows of one cluster."""
        return not self.is_by_unit and any(
            (~crosses & (links.row != links.col)).any() for links, crosses in self._links
        )

    @cached_property
    def crossing_links(self) -> list[sp.csr_array]:
        """For each lag, the symmetric part of its links between rows that share no cluster."""
        kept = (
            sp.csr_array((links.data[crosses], (links.row[crosses], links.col[crosses])), links.shape)
            for links, crosses in self._links
        )
        return [sp.csr_array((matrix + matrix.T) / 2).sorted_indices() for matrix in kept]

    @cached_property
    def _links(self) -> list[tuple[sp.coo_array, np.ndarray]]:
        """Each lag on the dataset's rows, and a mask of its links that cross."""
        ways, found = [codes.cpu().numpy() for codes in self.ways], {}
        for lag in dict.fromkeys(self._lags):
            matrix = lag.sparse.to_scipy()
            periods = len(ways[0]) // matrix.shape[0]
            links = (matrix if periods == 1 else over_periods(matrix, periods)).tocoo()
            found[lag] = (
                links,
                np.logical_and.reduce([codes[links.row] != codes[links.col] for codes in ways]),
            )
        return [found[lag] for lag in self._lags]


def signed_ways(ways: list[Tensor]) -> list[tuple[int, Tensor]]:
    """Return one or two groupings' codes with the sign 1, and then any cells of the two with the sign −1."""
    return [(1, codes) for codes in ways] + ([(-1, cells_of(*ways))] if len(ways) == 2 else [])


def unit_codes(rows: Rows) -> Tensor:
    """Return the code of each row's unit, which in a cross-section is the row's own."""
    return rows.panel.units.codes if rows.is_panel else torch.arange(len(rows.complete))
