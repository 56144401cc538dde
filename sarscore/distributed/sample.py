"""Matching the table's rows to the edge list's units, and the rules for which units stay."""

from dataclasses import dataclass

import numpy as np

from sarscore.data.selection import Rules
from sarscore.distributed.edges import EdgeList
from sarscore.distributed.ids import Directory, are_numbers, by_number, joined_keys
from sarscore.distributed.links import Halo, LinkRows
from sarscore.distributed.processes import Processes, Route, Runs
from sarscore.distributed.table import TableReader, Variable
from sarscore.errors import SarscoreError, counted, warn
from sarscore.io.progress import stage

_FEWEST_UNITS = 2  # in each process; the numerics take a block of one row to hold for all units


@dataclass
class SampleShard:
    """This process's units, each with its id's key, its variables and its links."""

    keys: np.ndarray
    variables: dict[str, Variable]
    links: LinkRows
    dropped: dict[str, int]


def read_sample(processes: Processes, table: TableReader, edges: EdgeList, rules: Rules) -> SampleShard:
    assert rules.id is not None
    with stage("reading the table"):
        written, variables = table.read(rules.id)
        keys, directory, as_written = _numbered(processes, written, rules.id)
    with stage("reading the weights"):
        # Ids that only the edge list has are rare, and cost a second pass.
        while (listed := edges.read(directory, as_written)) is None:
            directory = Directory(processes, joined_keys([directory.keys, directory.strangers()]))
    with stage("preparing the data"):
        route, rows = _placed(directory, keys)
        in_table = np.bincount(rows, minlength=directory.runs.size) > 0
        order = np.zeros(directory.runs.size, np.intp)
        order[rows] = np.arange(len(rows))

        def by_unit(values: np.ndarray) -> np.ndarray:
            return route.send(values)[order] if len(rows) else np.resize(route.send(values), len(order))

        for each in variables.values():
            each.values, each.missing = by_unit(each.values), by_unit(each.missing) & in_table
        return _Selection(directory, *listed, rules).sample(in_table, variables)


def _numbered(processes: Processes, written: np.ndarray, id: str) -> tuple[np.ndarray, Directory, bool]:
    """The table's keys and their directory. Ids are matched as written only if "7" and "07" both occur."""
    count = processes.total(len(written))
    for as_written in (False, True):
        keys = written if as_written else by_number(written)
        directory = Directory(processes, keys)
        if directory.runs.n == count:
            return keys, directory, as_written
    repeated, ids = directory.listed(np.bincount(_placed(directory, keys)[1]) > 1)
    raise SarscoreError(
        f"The id column {id!r} has {counted(repeated, 'duplicate id')} ({ids}). Each unit needs one row. "
        "Check that the folder holds no part twice."
    )


def _placed(directory: Directory, keys: np.ndarray) -> tuple[Route, np.ndarray]:
    """The route of each row to its unit's process, and the units of the rows that arrive here."""
    units, runs = directory.locate(keys), directory.runs
    route = Route(runs.processes, runs.owners(units))
    return route, route.send(units) - runs.first


class _Selection:
    """`named` marks the units that the edge list has."""

    def __init__(self, directory: Directory, links: LinkRows, named: np.ndarray, rules: Rules) -> None:
        self._directory, self._links, self._named, self._rules = directory, links, named, rules
        self._total = links.runs.processes.total
        self._halo: Halo | None = None

    def sample(self, in_table: np.ndarray, variables: dict[str, Variable]) -> SampleShard:
        stages = {"unmatched": self._matched(in_table)}
        stages["missing"] = kept = self._complete(stages["unmatched"], variables)
        if self._rules.isolates == "drop":
            stages["isolated"] = kept = self._connected(kept)
        sizes = [self._total(marks.sum()) for marks in (in_table, *stages.values())]
        dropped = {reason: int(lost) for reason, lost in zip(stages, -np.diff(sizes), strict=True) if lost}
        links, keys, processes = self._links, self._directory.keys, self._links.runs.processes
        if sizes[-1] < _FEWEST_UNITS * processes.count:
            raise SarscoreError(
                f"{counted(sizes[-1], 'unit')} are too few for {processes.count} processes. Use fewer, or "
                "fit on one machine."
            )
        if sizes[-1] == links.runs.n and np.diff(links.runs.starts).min() >= _FEWEST_UNITS:
            return SampleShard(keys, variables, links, dropped)
        # Dropped units can lie together, so those that stay are shared out afresh.
        runs, before = Runs.even(processes, sizes[-1]), Runs(processes, int(kept.sum()))
        numbers = np.where(kept, before.first + kept.cumsum() - 1, -1).astype(runs.dtype)
        route = Route(processes, runs.owners(numbers[kept]))
        for each in variables.values():
            each.values, each.missing = route.send(each.values[kept]), np.zeros(runs.size, bool)
        rows, columns = np.repeat(numbers, links.counts), self._of_neighbours(numbers)
        stays = (rows >= 0) & (columns >= 0)
        links = links.only(stays).moved(runs, rows[stays], columns[stays])
        return SampleShard(route.send(keys[kept]), variables, links, dropped)

    def _of_neighbours(self, values: np.ndarray) -> np.ndarray:
        self._halo = self._halo or Halo(self._links)
        return self._halo.of_links(values)

    def _matched(self, in_table: np.ndarray) -> np.ndarray:
        shared, keys = in_table & self._named, self._directory.keys
        (unknown, of_weights), (unnamed, of_table) = map(self._directory.listed, (~in_table, ~self._named))
        if not (unknown or unnamed):
            return shared
        sides = " and ".join(
            f"{counted(count, 'id')} in the {here} but not in the {there} ({ids})"
            for count, ids, here, there in (
                (unknown, of_weights, "weights", "table"),
                (unnamed, of_table, "table", "weights"),
            )
            if count
        )
        has_shared = self._total(shared.any())
        if has_shared and self._rules.unmatched == "drop":
            loss = self._loss(np.ones_like(shared), shared)
            warn(f"Kept only the units that both sides have, and dropped {sides}. {loss}")
            return shared
        # An edge list cannot name a unit with no link, but "Total" among numbered units is no such unit.
        words = [self._total(not are_numbers(keys[marks]).all()) for marks in (self._named, ~self._named)]
        if not unknown and (words[0] or not words[1]):
            warn(
                f"The edge list never names {counted(unnamed, 'unit')} of the table ({of_table}), kept "
                'here with no neighbour. To drop such units, pass isolates="drop".'
            )
            return in_table
        fix = 'To keep only the units that both have, pass unmatched="drop".'
        raise SarscoreError(
            f"The table and the weights do not match: {sides}. Check id=, and that no part is missing. "
            + (fix if has_shared else "They have no id in common.")
        )

    def _complete(self, units: np.ndarray, variables: dict[str, Variable]) -> np.ndarray:
        counts = {name: self._total((each.missing & units).sum()) for name, each in variables.items()}
        if not any(counts.values()):
            return units
        lacking = np.logical_or.reduce([each.missing for each in variables.values()]) & units
        count, ids = self._directory.listed(lacking)
        columns = ", ".join(f"{name}: {gaps:,}" for name, gaps in counts.items() if gaps)
        rows = f"{counted(count, 'row')} (ids {ids}) with missing values ({columns})"
        if count == self._total(units.sum()):
            raise SarscoreError(f"No complete unit is left: the table has {rows}.")
        if self._rules.missing == "raise":
            raise SarscoreError(
                f'The table has {rows}. Fill them in, or pass missing="drop" to leave them out.'
            )
        loss = self._loss(units, units & ~lacking)
        warn(f"Dropped {rows} from the table and from the weights, which were normalised again. {loss}")
        return units & ~lacking

    def _connected(self, units: np.ndarray) -> np.ndarray:
        """The units that still have a neighbour once those without one are dropped, again and again."""
        rows = self._links.rows()
        while True:
            linked = units & (np.bincount(rows[self._of_neighbours(units)], minlength=len(units)) > 0)
            if not self._total(linked.any()):
                raise SarscoreError(
                    'No unit is left once those with no neighbour are dropped. Pass isolates="keep", or '
                    "directed=False if links run both ways."
                )
            if not self._total((linked != units).any()):
                return units
            units = linked

    def _loss(self, units: np.ndarray, kept: np.ndarray) -> str:
        """What keeping only some of the units does to the network."""
        state = units.astype(np.int8) + kept  # 1 for a unit that goes, 2 for one that stays
        own, other = np.repeat(state, self._links.counts), self._of_neighbours(state)
        if not self._total(((own == 2) & (other == 1)).any()):
            return "No remaining unit lost a neighbour."
        share = 1 - self._total((own + other == 4).sum()) / self._total(np.count_nonzero(own * other))
        percent = "under 0.1%" if share < 0.001 else f"{share:.{0 if share >= 0.0995 else 1}%}"
        return f"That loses {percent} of the links, which pulls λ (or ρ) towards zero."
