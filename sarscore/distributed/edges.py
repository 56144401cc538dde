"""Reading an edge list's parts into each process's rows of W, under the rules of `io.links`."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from sarscore.distributed.ids import NO_KEYS, Directory, decoded, joined_keys, keys_of
from sarscore.distributed.links import Collector, LinkRows
from sarscore.distributed.parts import Batch, Parts, arrow
from sarscore.errors import SarscoreError, some, warn
from sarscore.io.cells import tidy_text
from sarscore.io.links.direction import note_few_mutual
from sarscore.io.links.edges import EdgeColumns, link_numbers
from sarscore.io.links.links import RESCALED, Links, apply_rules, needs_rescaling, two_weights_error
from sarscore.io.links.listed import LinkList, LinkOptions, require_distances
from sarscore.io.links.samples import LinkSample
from sarscore.io.links.values import apply_values, note_suspect_values

_KeyedLinks: TypeAlias = tuple[np.ndarray, np.ndarray | None]
"""For m links: 2m keys, of their units and then of their neighbours; and their m numbers, if any."""


class _OwnLinks(Links):
    """This process's rows of W, for the rules of one machine. Counts and ids come from all processes."""

    def __init__(self, rows: LinkRows, directory: Directory) -> None:
        super().__init__(rows.to_scipy(), is_listed=True)
        self.first = rows.runs.first
        self._directory = directory

    def total(self, count: int | np.integer) -> int:
        return self._directory.runs.processes.total(count)

    def name(self, positions: np.ndarray) -> str:
        return self._directory.tally(positions).examples


class EdgeList:
    """A folder of parts with one row per link, to be read with `options`, those of `read_weights`."""

    def __init__(self, parts: Parts, options: Mapping[str, Any]) -> None:
        self._parts, self._flow = parts, options.get("flow")
        self._options = LinkOptions(options.get("directed", True), options.get("values"))
        self._self_links = options.get("self_links", "drop")
        self._columns = EdgeColumns(parts.head, options.get("columns"))
        two_way = self._columns.two_way
        if isinstance(two_way, np.ndarray) and self._options.directed and (not self._flow or two_way.any()):
            raise SarscoreError(
                "A column of the edge list gives each link's direction, which a fit across processes does "
                'not read. Pass directed=False if all links run both ways, or flow="target_to_source" if '
                "none does."
            )
        if self._options.values == "inverse":
            require_distances(self._columns.has_numbers)

    def read(self, directory: Directory, as_written: bool) -> tuple[LinkRows, np.ndarray] | None:
        """Return this process's rows of W, not yet normalised, and a mask of its units that the list names.

        Return None if the list has an id that the directory lacks; `directory.unknown_keys` then gives those.
        `as_written` is as in `keys_of`.
        """
        runs, is_binary = directory.runs, self._options.values == "binary"
        collector = Collector(runs, self._columns.has_numbers and not is_binary)
        named, zeros, has_unknown = np.zeros(runs.size, bool), 0, False
        for keys, numbers in self._in_step(directory, as_written):
            ends = directory.locate(keys, named).reshape(2, -1)
            has_unknown = has_unknown or bool(runs.processes.total((ends < 0).any()))
            if not has_unknown:
                units, neighbours = ends[::-1] if self._flow == "source_to_target" else ends
                listed = LinkList(units, neighbours, numbers, zero_is_a_link=bool(self._columns.kind))
                zeros += listed.make_binary() if is_binary else 0
                collector.add(listed.rows, listed.columns, listed.numbers)
                if not self._options.directed:
                    collector.add(listed.columns, listed.rows, listed.numbers)
        return None if has_unknown else (self._checked(collector, directory, zeros), named)

    def _in_step(self, directory: Directory, as_written: bool) -> Iterator[_KeyedLinks]:
        """Yield this process's batches, and then empty ones until all processes have read their share."""
        processes, batches = directory.runs.processes, self._parts.batches(self._columns.names)
        while True:
            with processes.together():
                batch = next(batches, None)
                keyed = (NO_KEYS, None) if batch is None else self._keyed(batch, as_written)
            if not processes.total(batch is not None):
                return
            yield keyed

    def _keyed(self, batch: Batch, as_written: bool) -> _KeyedLinks:
        ends = [
            keys_of(batch.cells[name], f"The column {name!r} of {batch.path}", as_written)
            for name in self._columns.names[:2]
        ]
        keys, numbers = joined_keys(ends), self._numbers(batch) if self._columns.has_numbers else None
        if self._options.values == "inverse":
            units, neighbours = keys.reshape(2, -1)
            LinkList(units, neighbours, numbers).refuse_zero_distances(lambda pair: some(decoded(pair)))
        return keys, numbers

    def _numbers(self, batch: Batch) -> np.ndarray:
        pa, name = arrow(), self._columns.names[2]
        cells = batch.cells[name]
        if self._parts.is_typed or self._parts.decimal != ",":
            with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                cells = cells.cast(pa.float64(), safe=False)
        column = cells.to_pandas().rename(name)
        if column.dtype != np.float64:
            column = tidy_text(column.astype(object), self._parts.decimal)
        return link_numbers(column, self._options, f"in {batch.path}")

    def _checked(self, collector: Collector, directory: Directory, zeros: int) -> LinkRows:
        """Return the collected links after the steps that `Weights` takes, short of dividing each row."""
        rows, runs, processes = collector.links(), directory.runs, directory.runs.processes
        links = _OwnLinks(rows, directory)
        for unit, neighbour, *weights in filter(None, processes.shared(collector.clash)):
            ends = [links.name(np.arange(runs.size) == end - runs.first) for end in (unit, neighbour)]
            raise two_weights_error(", ".join(ends), *sorted(weights))
        if self._options.directed:
            links.note_repeats(links.total(collector.repeats))
        links.note_zeros(links.total(zeros))
        self._columns.note_guesses(links, self._options)
        if self._options.directed and self._flow is None:
            sample = LinkSample.of(links.matrix, runs.first)
            note_few_mutual(links, sample, rows.has(sample.columns, sample.rows))
        with processes.together():
            if self._options.values == "inverse":
                apply_values(links, "inverse")
            elif self._options.values is None and rows.values is not None and processes.rank == 0:
                # The links among the first process's units are sample enough.
                among = Links(links.matrix[:, : runs.size], values_are_checked=links.values_are_checked)
                note_suspect_values(among)
                links.warnings += among.warnings
        apply_rules(links, self._self_links)
        rows = rows.replaced_by(links.matrix)
        is_weighted = not links.values_are_known and links.total((links.matrix.data != 1).any())
        if is_weighted and links.total(needs_rescaling(rows.absolute_sums())):
            links.warnings.append(RESCALED)
        for message in processes.shared(links.warnings)[0]:
            warn(message)
        return rows
