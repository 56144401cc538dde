"""The parts of an edge list, as each process's rows of the links, under the rules of one machine."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sarscore.distributed.ids import NO_KEYS, Directory, joined_keys, keys_of
from sarscore.distributed.links import Collector, LinkRows
from sarscore.distributed.parts import Batch, Parts, arrow
from sarscore.errors import SarscoreError, counted, some, warn
from sarscore.io.cells import tidy_text
from sarscore.io.links.edges import link_columns
from sarscore.io.links.links import Links
from sarscore.io.links.values import judge_values, kind_by_name, note_doubt

_Listed: TypeAlias = tuple[np.ndarray, np.ndarray | None]
"""The keys of some links' units and then of their neighbours, and the links' numbers."""

_SAMPLED_LINKS = 1 << 16  # by each process, to see whether links run both ways
_FEW_MUTUAL = 0.1
_NORMALISED_TOLERANCE = 1e-3


class EdgeList:
    """`options` are those of `read_weights`."""

    def __init__(self, parts: Parts, options: Mapping[str, Any]) -> None:
        self._parts, self._flow = parts, options.get("flow")
        self._directed, self._meaning = options.get("directed", True), options.get("values")
        self._drops_loops = options.get("self_links", "drop") == "drop"
        notes: list[str] = []
        self._names, two_way = link_columns(parts.head, options.get("columns"), notes)
        if isinstance(two_way, np.ndarray) and self._directed and (self._flow is None or two_way.any()):
            raise SarscoreError(
                "A column of the edge list gives each link's direction, which a fit across processes does "
                'not read. Pass directed=False if all links run both ways, or flow="target_to_source" if '
                "none does."
            )
        has_numbers = len(self._names) == 3
        if self._meaning == "inverse" and not has_numbers:
            raise SarscoreError('values="inverse" needs distances: columns=[unit, neighbour, distance].')
        self._has_values = has_numbers and self._meaning != "binary"
        self._kind = kind_by_name(self._names[2]) if has_numbers else None
        self._doubts = Links(sp.csr_array((1, 1)))
        if self._meaning is None and options.get("columns") is None and self._kind:
            sign = f"The column {self._names[2]!r} was taken as the links' weights, but they"
            note_doubt(self._doubts, self._kind, sign)
        elif self._meaning is None or (self._meaning == "weight" and not has_numbers):
            self._doubts.warnings += notes

    def read(self, directory: Directory, as_written: bool) -> tuple[LinkRows, np.ndarray] | None:
        """The links, and a mark on each unit that they name. None if they name one that is not listed."""
        processes = directory.runs.processes
        # A value of 0 is no link, but it names its units. So it stays until they are marked.
        collector, has_strangers = Collector(directory.runs, len(self._names) == 3), False
        for keys, numbers in self._in_step(directory, as_written):
            ends = directory.locate(keys).reshape(2, -1)
            has_strangers = has_strangers or bool(processes.total((ends < 0).any()))
            if not has_strangers:
                units, neighbours = ends[::-1] if self._flow == "source_to_target" else ends
                collector.add(units, neighbours, numbers)
                if not self._directed:
                    collector.add(neighbours, units, numbers)
        if has_strangers:
            return None
        links = collector.links()
        if self._has_values and (clash := next(filter(None, processes.shared(collector.clash)), None)):
            raise SarscoreError(
                f"The link ({directory.ids_of(clash[:2])}) is repeated with different weights, "
                f"{min(clash[2:]):g} and {max(clash[2:]):g}. Give each link one weight, for example by "
                'summing the repeats, or pass values="binary".'
            )
        if self._directed and (repeats := processes.total(collector.repeats)):
            warn(f"{counted(repeats, 'repeated link')} counted once.")
        named = (links.counts > 0) | links.named()
        return self._tidied(links, directory), named

    def _in_step(self, directory: Directory, as_written: bool) -> Iterator[_Listed]:
        """This process's batches, and then empty ones until all processes have read their share."""
        processes, batches = directory.runs.processes, self._parts.batches(self._names)
        while True:
            with processes.together():
                batch = next(batches, None)
                listed = (NO_KEYS, None) if batch is None else self._listed(batch, as_written)
            if not processes.total(batch is not None):
                return
            yield listed

    def _listed(self, batch: Batch, as_written: bool) -> _Listed:
        keys = joined_keys(
            [
                keys_of(batch.cells[name], f"The column {name!r} of {batch.path}", as_written)
                for name in self._names[:2]
            ]
        )
        if len(self._names) == 2:
            return keys, None
        numbers = self._numbers(batch)
        if self._meaning == "binary":
            return keys, ((numbers != 0) | bool(self._kind)).astype(np.float64)
        if (bad := np.isnan(numbers)).any():
            raise SarscoreError(
                f"The weight column {self._names[2]!r} of {batch.path} is missing or not a number in some "
                f"links ({some(batch.cells[self._names[2]].filter(bad)[:6].to_pylist())}). Correct it, set "
                'decimal= if it holds commas, or leave it out with values="binary".'
            )
        units, neighbours = keys.reshape(2, -1)
        if self._meaning == "inverse" and ((numbers < 0) | ((numbers == 0) & (units != neighbours))).any():
            raise SarscoreError(
                f'values="inverse" needs positive distances, but one in {batch.path} has {numbers.min():g}. '
                'Correct it, or pass values="binary".'
            )
        return keys, numbers

    def _numbers(self, batch: Batch) -> np.ndarray:
        """NaN for what is no number."""
        pa, cells = arrow(), batch.cells[self._names[2]]
        if self._parts.is_typed or self._parts.decimal != ",":
            with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        tidy = tidy_text(cells.to_pandas().astype(object), self._parts.decimal)
        return pd.to_numeric(tidy, errors="coerce").to_numpy(np.float64, na_value=np.nan)

    def _tidied(self, links: LinkRows, directory: Directory) -> LinkRows:
        """Without zeros and self-links, and with the warnings that are due."""
        runs, rows = links.runs, links.rows()
        loops = links.columns == rows + runs.first

        def units_of(marked: np.ndarray) -> tuple[int, str]:
            return directory.listed(np.bincount(rows[marked], minlength=runs.size) > 0)

        kept = np.ones(len(rows), bool) if links.values is None else links.values != 0
        if self._meaning == "binary":
            if zeros := runs.processes.total((~kept & ~loops).sum()) // (1 if self._directed else 2):
                warn(f"Left out {counted(zeros, 'link')} whose value is 0, which means no link.")
            links = LinkRows(runs, links.starts, links.columns, None)
        if self._directed and self._flow is None and _runs_one_way(links, kept & ~loops):
            warn(
                "The edge list was read as directed but seldom or never lists a pair both ways, so it is "
                "probably undirected. If so, pass directed=False. If its links do run one way, say which "
                'with flow="target_to_source" (a unit names those that act on it) or "source_to_target".'
            )
        if links.values is not None:
            if self._meaning == "inverse":
                np.divide(1, links.values, out=links.values, where=kept)
            if (infinite := units_of(~np.isfinite(links.values)))[0]:
                raise SarscoreError(
                    f"Some weights are infinite, in the rows of units {infinite[1]}. Use 0 for no link."
                )
        if self._drops_loops and (looped := units_of(loops & kept))[0]:
            warn(
                f"Dropped {counted(looped[0], 'self-link')} (units {looped[1]}): a unit is not its own "
                'neighbour. To keep them, pass self_links="keep".'
            )
            kept &= ~loops
        if links.values is not None and (count := runs.processes.total((kept & (links.values < 0)).sum())):
            warn(
                f"Kept {counted(count, 'negative weight')} (units {units_of(kept & (links.values < 0))[1]}). "
                "Row normalisation divides by the sum of absolute values."
            )
        links = links.only(kept)
        self._warn_of_values(links)
        return links

    def _warn_of_values(self, links: LinkRows) -> None:
        runs, doubts = links.runs, self._doubts
        if links.values is not None and self._meaning is None and runs.processes.rank == 0:
            # The links among one process's units show as much as all would.
            rows = sp.csr_array((links.values, links.columns, links.starts), shape=(runs.size, runs.n))
            doubts.matrix = rows[:, : runs.size]
            judge_values(doubts)
            doubts.matrix = rows[:0]
        for message in runs.processes.shared(doubts.warnings)[0]:
            warn(message)
        if links.values is not None and self._meaning != "inverse":
            rescaled = (np.abs(links.row_sizes() - 1) > _NORMALISED_TOLERANCE) & (links.counts > 0)
            if runs.processes.total((links.values != 1).any()) and runs.processes.total(rescaled.any()):
                warn(
                    "The weights were neither 0/1 nor already normalised. Each row was rescaled to sum to 1."
                )


def _runs_one_way(links: LinkRows, eligible: np.ndarray) -> bool:
    """Whether few of a sample of the eligible links have their reverse."""
    processes = links.runs.processes
    step = max(len(eligible) // _SAMPLED_LINKS, 1)
    sample = np.flatnonzero(eligible[::step]) * step
    rows = np.searchsorted(links.starts, sample, side="right") - 1 + links.runs.first
    mutual = links.has(links.columns[sample], rows)
    return processes.total(mutual.sum()) < _FEW_MUTUAL * processes.total(len(sample))
