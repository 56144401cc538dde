"""Matching the table's rows to the edge list's units, and applying the rules of `data.selection`."""

from dataclasses import dataclass, replace

import numpy as np

from sarscore.data import selection
from sarscore.data.alignment import LinkLoss, count_links
from sarscore.data.layout import duplicates_error
from sarscore.data.rows import describe_missing
from sarscore.data.selection import Rules
from sarscore.distributed.edges import EdgeList
from sarscore.distributed.ids import Directory, are_numbers, by_number, joined_keys
from sarscore.distributed.links import Halo, LinkRows
from sarscore.distributed.processes import Processes, Route, UnitRanges
from sarscore.distributed.table import TableReader, Variable
from sarscore.errors import SarscoreError, counted
from sarscore.io.progress import stage

_MIN_UNITS = 2  # in each process, since the estimators read a block of one row as constant over all units


@dataclass
class SampleShard:
    """This process's units of the fit: their ids as keys, their variables and their rows of W.

    `dropped` counts the rows lost for each reason, over all processes.
    """

    keys: np.ndarray
    variables: dict[str, Variable]
    links: LinkRows
    dropped: dict[str, int]


def read_sample(processes: Processes, table: TableReader, edges: EdgeList, rules: Rules) -> SampleShard:
    """Read the table and the edge list, and return this process's share of the units that stay."""
    assert rules.id is not None
    with stage("reading the table"):
        written, variables = table.read(rules.id)
        keys, directory, as_written = _numbered(processes, written, rules.id)
    with stage("reading the weights"):
        # Ids that only the edge list has are rare, and cost a second pass.
        while (listed := edges.read(directory, as_written)) is None:
            directory = Directory(processes, joined_keys([directory.keys, directory.unknown_keys()]))
    with stage("preparing the data"):
        route, rows = _route_rows(directory, keys)
        in_table = np.bincount(rows, minlength=directory.runs.size) > 0
        order = np.zeros(directory.runs.size, np.intp)
        order[rows] = np.arange(len(rows))

        def by_unit(values: np.ndarray) -> np.ndarray:
            return route.send(values)[order] if len(rows) else np.resize(route.send(values), len(order))

        for each in variables.values():
            each.values, each.missing = by_unit(each.values), by_unit(each.missing) & in_table
        return _Selection(directory, *listed, rules).sample(in_table, variables)


def _numbered(processes: Processes, written: np.ndarray, id: str) -> tuple[np.ndarray, Directory, bool]:
    """Return the table's keys, their directory, and whether ids are matched as they are written.

    They are so only if two spellings of one number, such as "7" and "07", both occur.
    """
    count = processes.total(len(written))
    for as_written in (False, True):
        keys = written if as_written else by_number(written)
        directory = Directory(processes, keys)
        if directory.runs.n == count:
            return keys, directory, as_written
    repeated = directory.tally(np.flatnonzero(np.bincount(_route_rows(directory, keys)[1]) > 1))
    raise duplicates_error(id, repeated, ". Check that the folder holds no part twice.")


def _route_rows(directory: Directory, keys: np.ndarray) -> tuple[Route, np.ndarray]:
    """Return the route of each row to its unit's process, and the position of each arriving row's unit."""
    units, runs = directory.locate(keys), directory.runs
    route = Route(runs.processes, runs.owners(units))
    return route, route.send(units) - runs.first


class _Selection:
    """The choice of units, made with masks over each process's part of the directory.

    `named` is the mask of the units that the edge list has.
    """

    def __init__(self, directory: Directory, links: LinkRows, named: np.ndarray, rules: Rules) -> None:
        self._directory, self._links, self._named = directory, links, named
        self._rules = replace(rules, can_marginalize=False)
        self._total = links.runs.processes.total
        self._halo: Halo | None = None

    def sample(self, in_table: np.ndarray, variables: dict[str, Variable]) -> SampleShard:
        """Return this process's share of the units that stay. `in_table` marks those that have a row."""
        matched = self._matched(in_table)
        complete = self._complete(matched, variables)
        kept = self._connected(complete) if self._rules.isolates == "drop" else complete
        sizes = [self._total(mask.sum()) for mask in (in_table, matched, complete, kept)]
        dropped = selection.dropped_by_reason(sizes)
        links, keys, processes = self._links, self._directory.keys, self._links.runs.processes
        if sizes[-1] < _MIN_UNITS * processes.count:
            raise SarscoreError(
                f"{counted(sizes[-1], 'unit')} are too few for {processes.count} processes. Use fewer, or "
                "fit on one machine."
            )
        if sizes[-1] == links.runs.n and np.diff(links.runs.starts).min() >= _MIN_UNITS:
            return SampleShard(keys, variables, links, dropped)
        # Dropped units can lie together, so those that stay are shared out afresh.
        runs, before = UnitRanges.even(processes, sizes[-1]), UnitRanges(processes, int(kept.sum()))
        numbers = np.where(kept, before.first + kept.cumsum() - 1, -1).astype(runs.dtype)
        route = Route(processes, runs.owners(numbers[kept]))
        for each in variables.values():
            each.values, each.missing = route.send(each.values[kept]), np.zeros(runs.size, bool)
        links = links.moved(runs, np.repeat(numbers, links.counts), self._of_neighbours(numbers))
        return SampleShard(route.send(keys[kept]), variables, links, dropped)

    def _of_neighbours(self, values: np.ndarray) -> np.ndarray:
        """Return the value of each link's neighbour, given one for each of this process's units."""
        self._halo = self._halo or Halo(self._links)
        return self._halo.of_links(values)

    def _matched(self, in_table: np.ndarray) -> np.ndarray:
        """Return a mask of the units that `unmatched=` keeps."""
        shared, keys = in_table & self._named, self._directory.keys
        if not self._total((~shared).any()):
            return shared
        drops = selection.drops_unmatched(
            self._directory.tally(~in_table),
            self._directory.tally(~self._named),
            self._rules,
            has_shared=bool(self._total(shared.any())),
            are_numbers=[
                not self._total(not are_numbers(keys[m]).all()) for m in (self._named, ~self._named)
            ],
            loss=lambda: self._loss(np.ones_like(shared), shared),
            hint=lambda: " Check id=, and that no part is missing.",
        )
        return shared if drops else in_table

    def _complete(self, units: np.ndarray, variables: dict[str, Variable]) -> np.ndarray:
        """Return the mask `units` less those with a missing value, if `missing=` allows dropping them."""
        counts = {name: self._total((each.missing & units).sum()) for name, each in variables.items()}
        if not any(counts.values()):
            return units
        lacking = np.logical_or.reduce([each.missing for each in variables.values()]) & units
        count, ids = self._directory.tally(lacking)
        description = describe_missing(f"{counted(count, 'row')} (ids {ids})", counts.items())
        selection.check_missing(description, count == self._total(units.sum()), self._rules)
        selection.warn_of_dropped(description, self._loss(units, units & ~lacking), self._rules)
        return units & ~lacking

    def _connected(self, units: np.ndarray) -> np.ndarray:
        """Return the mask `units` less those with no neighbour, dropped repeatedly until all have one."""
        rows = self._links.rows()
        while True:
            linked = units & (np.bincount(rows[self._of_neighbours(units)], minlength=len(units)) > 0)
            selection.require_connected(self._total(linked.sum()))
            if not self._total((linked != units).any()):
                return units
            units = linked

    def _loss(self, units: np.ndarray, kept: np.ndarray) -> LinkLoss:
        """Return the loss of links, over all processes, if of the mask `units` only `kept` stay."""
        state = units.astype(np.int8) + kept
        counts = count_links(np.repeat(state, self._links.counts), self._of_neighbours(state))
        return LinkLoss(*map(self._total, counts))
