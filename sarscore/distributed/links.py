"""Each process's rows of a sparse matrix, and the entries of a vector that those rows need from others."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.distributed.processes import Route, UnitRanges
from sarscore.errors import SarscoreError
from sarscore.io.links.links import absolute_row_sums, weights_differ
from sarscore.linalg.memory import empty

_BATCH_LINKS = 1 << 21


@dataclass
class LinkRows:
    """This process's rows of an (n, n) sparse matrix, in CSR form.

    Row i has the links from `starts[i]` up to `starts[i + 1]`. `columns` holds the neighbours' numbers among
    all n units, sorted within a row. Without `values`, every link has weight 1.
    """

    runs: UnitRanges
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray | None

    @property
    def counts(self) -> np.ndarray:
        """The number of links in each row."""
        return np.diff(self.starts)

    def rows(self) -> np.ndarray:
        """Return the row of each link, counted from this process's first."""
        return np.repeat(np.arange(self.runs.size, dtype=self.runs.dtype), self.counts)

    def absolute_sums(self) -> np.ndarray:
        """Return Σ_j |w_ij| for each of this process's rows i."""
        return 1.0 * self.counts if self.values is None else absolute_row_sums(self.values, self.starts)

    def to_scipy(self) -> sp.csr_array:
        """Return the rows as a (runs.size, n) matrix that shares their arrays; boolean without `values`."""
        values = np.ones(len(self.columns), bool) if self.values is None else self.values
        starts = self.starts.astype(np.int32 if len(values) < 2**31 else np.int64)
        return sp.csr_array((values, self.columns, starts), shape=(self.runs.size, self.runs.n))

    def replaced_by(self, matrix: sp.csr_array) -> "LinkRows":
        """Return the rows that `matrix` holds, which is that of `to_scipy` after some changes."""
        values = None if self.values is None else matrix.data
        return LinkRows(self.runs, matrix.indptr, matrix.indices.astype(self.runs.dtype, copy=False), values)

    def has(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return whether W[row, column] ≠ 0 for each pair of units. The rows may be any process's."""
        route = Route(self.runs.processes, self.runs.owners(rows))
        asked = route.send(rows.astype(np.int64)) - self.runs.first, route.send(columns)
        return route.reply(self.to_scipy()[asked] != 0 if len(asked[0]) else np.empty(0, bool))

    def transposed(self) -> "LinkRows":
        """Return this process's rows of the transpose. All processes must call this together."""
        return self.moved(self.runs, self.columns, self.rows() + self.runs.first)

    def moved(self, runs: UnitRanges, rows: np.ndarray, columns: np.ndarray) -> "LinkRows":
        """Return this process's rows under `runs`, once each link has moved to a new row and column.

        `rows` and `columns` have a unit's number for each link. A link with −1 in either is dropped.
        """
        collector = Collector(runs, self.values is not None)
        # Every process must send the same number of batches.
        for start in range(0, int(runs.processes.each(len(rows)).max()), _BATCH_LINKS):
            at = slice(start, start + _BATCH_LINKS)
            kept = (rows[at] >= 0) & (columns[at] >= 0)
            values = None if self.values is None else self.values[at][kept]
            collector.add(rows[at][kept], columns[at][kept], values)
        return collector.links()


class Collector:
    """Gathers each link, from whichever process read it, at the process that owns its row.

    A link's row and column travel as one int64. After `links`, `repeats` counts this process's repeated
    links, and `clash` holds the unit, the neighbour and the two weights of one whose weights disagree.
    """

    def __init__(self, runs: UnitRanges, has_values: bool) -> None:
        self._runs, self._bits = runs, runs.n.bit_length()
        if self._bits + int(np.diff(runs.starts).max()).bit_length() > 62:
            raise SarscoreError(f"{runs.n:,} units need more than {runs.processes.count} processes.")
        self._cells = [np.empty(0, np.int64)]
        self._values = [np.empty(0)] if has_values else None
        self.repeats = 0
        self.clash: tuple[int, int, float, float] | None = None  # a link that is given two weights

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray | None) -> None:
        """Send some links to the owners of their rows. All processes must call this together."""
        owners = self._runs.owners(rows)
        route = Route(self._runs.processes, owners)
        self._cells.append(route.send((rows - self._runs.starts[owners]) << self._bits | columns))
        if self._values is not None:
            self._values.append(route.send(np.empty(0) if values is None else values))

    def links(self) -> LinkRows:
        """Return the rows that have arrived, with a repeated link counted once, at its largest value."""
        cells, values, runs = np.concatenate(self._cells), None, self._runs
        self._cells.clear()
        if self._values is None:
            cells.sort()
        else:
            order = np.argsort(cells)
            cells, values = cells[order], np.concatenate(self._values)[order]
            self._values.clear()
        repeated = np.flatnonzero(cells[1:] == cells[:-1])
        self.repeats = len(repeated)
        if values is not None and self.repeats:
            for at in repeated[weights_differ(values[repeated + 1], values[repeated])][:1]:
                row, column = divmod(int(cells[at]), 1 << self._bits)
                self.clash = row + runs.first, column, float(values[at]), float(values[at + 1])
            np.maximum.at(values, np.searchsorted(cells, cells[repeated]), values[repeated + 1])
            values = np.delete(values, repeated + 1)
        cells = np.delete(cells, repeated + 1) if self.repeats else cells
        starts = np.searchsorted(cells, np.arange(runs.size + 1) << self._bits)
        cells &= (1 << self._bits) - 1
        return LinkRows(runs, starts, cells.astype(runs.dtype), values)


class Halo:
    """Fetches, from their owners, a vector's entries for the neighbours that this process's rows name.

    `needed` holds those neighbours' numbers, sorted and each once, and `columns` holds each link's position
    in `needed`. All processes must build it and call its methods together.
    """

    def __init__(self, links: LinkRows) -> None:
        runs = links.runs
        self._processes = runs.processes
        if runs.n < 8 * len(links.columns):  # then a mark for each unit is smaller than the links, and quick
            named = np.zeros(runs.n, bool)
            named[links.columns] = True
            self.needed = np.flatnonzero(named).astype(runs.dtype)
            self.columns = np.cumsum(named, dtype=runs.dtype)[links.columns] - 1
        else:
            self.needed, columns = np.unique(links.columns, return_inverse=True)
            self.columns = columns.astype(runs.dtype)
        self._receiving = runs.counts(self.needed)
        self._sending = self._processes.expected(self._receiving)
        wanted = self._processes.delivered(self.needed, self._receiving, self._sending)
        self._wanted = torch.from_numpy(wanted - runs.first).to(self._processes.device)

    def of_block(self, block: Tensor) -> Tensor:
        """Return the `needed` rows of a vector or a row-major block, given this process's own rows."""
        leaving, arriving = (
            empty((len(rows), *block.shape[1:]), block.dtype, block.device)
            for rows in (self._wanted, self.needed)
        )
        torch.index_select(block, 0, self._wanted, out=leaving)
        return self._processes.exchange(leaving, self._sending, self._receiving, arriving)

    def of_links(self, values: np.ndarray) -> np.ndarray:
        """Return the value of each link's neighbour, given a value for each of this process's units."""
        leaving = values[self._wanted.cpu().numpy()]
        return self._processes.delivered(leaving, self._sending, self._receiving)[self.columns]
