"""A folder of Parquet or CSV parts, of which each process streams its own share.

Programs write such parts, so the layout is found once, from the largest, and every part must then keep to it.
"""

import hashlib
import io
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias
from urllib.parse import unquote

import pandas as pd

from sarscore.distributed.processes import Processes
from sarscore.errors import SarscoreError, import_extra, some
from sarscore.io.cells import decimal_marks
from sarscore.io.tables import sniff
from sarscore.io.tables.delimited import TextOptions
from sarscore.io.tables.read import TABLE_SUFFIXES
from sarscore.io.text import existing_file, reading

ArrowArray: TypeAlias = Any
"""A pyarrow array. pyarrow is optional, and has no type annotations."""
Name: TypeAlias = str | int

TEXT_OPTIONS = ("separator", "decimal", "encoding", "header", "skip_rows")

_BATCH_ROWS = 1 << 20
_BATCH_BYTES = 1 << 23
_HEAD_BYTES = 1 << 20
_HEAD_ROWS = 5000
_TEXT_SUFFIXES = ("", ".csv", ".tsv", ".txt")
_COMPRESSIONS = (".gz", ".bz2", ".zst", ".lz4")
_NO_PARTITION = ("__HIVE_DEFAULT_PARTITION__", "NULL")
_UNSAFE_FOLDERS = {
    "_temporary": "the job that writes it has not finished. Wait for it, or run it again",
    "_delta_log": "it is a Delta table, whose files include deleted rows. Export it as plain Parquet",
}


def arrow(module: str = "") -> ModuleType:
    """Return pyarrow, or its submodule `module`, or raise an error that says how to install it."""
    return import_extra(f"pyarrow.{module}".rstrip("."), "io", "A fit across processes")


@dataclass(frozen=True)
class Batch:
    """Some consecutive rows of a part. Every cell of a CSV part is text."""

    path: Path
    cells: dict[Name, ArrowArray]


class Parts:
    """A folder of parts that together hold a table or, if `links`, an edge list.

    `options` are those of `read_table`. `head` holds the first rows of the largest part that has any,
    `is_typed` says that the parts are Parquet, and `decimal` is the decimal mark, if it is known.
    """

    def __init__(
        self, processes: Processes, path: str | os.PathLike[str], options: Mapping[str, Any], links: bool
    ) -> None:
        self._processes, self._links = processes, links
        with processes.together():
            self._encoding = options.get("encoding") or "utf-8"
            self._text = TextOptions(
                **{name: options[name] for name in TEXT_OPTIONS if name in options and name != "encoding"}
            )
            self.decimal, self._separator, self._has_header = self._text.decimal, "", True
            self._root, self._sizes = _listed(path)
            self.is_typed = _is_parquet(next(iter(self._sizes)))
            self._kind = "a Parquet part" if self.is_typed else "a CSV part"
            self._spellings: dict[Name, str] = {}
            self.head = self._find_layout()
        listing = [(str(part.relative_to(self._root)), size) for part, size in self._sizes.items()]
        if len(set(processes.shared(hashlib.sha256(ascii(listing).encode()).hexdigest()))) > 1:
            raise SarscoreError(
                f"The processes see different files for the {'edge list' if links else 'table'}. Each needs "
                "the whole folder, as on a shared file system, and nothing may write to it meanwhile."
            )

    def batches(self, names: Sequence[Name]) -> Iterator[Batch]:
        """Yield the named columns of this process's share of the rows, a few megabytes at a time."""
        pa = arrow()
        for path, turns in self._share():
            constants = self._partition(path)
            stored = [name for name in names if name not in constants]
            if absent := [name for name in stored if name not in self._spellings]:
                raise SarscoreError(f"{path} is not in a folder such as {absent[0]}=..., as other parts are.")
            with reading(path, self._kind):
                for rows in self._parquet(path, stored, turns) if self.is_typed else self._csv(path, stored):
                    cells = dict(zip(stored, rows.columns, strict=True))
                    for name in set(names) - set(stored):
                        cells[name] = pa.repeat(pa.scalar(constants[name], pa.string()), len(rows))
                    if len(rows):
                        yield Batch(path, cells)
        pa.default_memory_pool().release_unused()

    def _share(self) -> Iterator[tuple[Path, slice]]:
        """Yield each part that this process reads, with the slice of its row groups to read.

        A part goes to the process with the fewest bytes so far. All processes share a large Parquet part.
        """
        rank, count = self._processes.rank, self._processes.count
        loads, large = [0] * count, sum(self._sizes.values()) / count / 2
        for position, (path, size) in enumerate(self._sizes.items()):
            if size > large and self.is_typed:
                yield path, slice((rank + position) % count, None, count)
                continue
            taker = loads.index(min(loads))
            loads[taker] += size
            if taker == rank:
                yield path, slice(None)

    def _partition(self, path: Path) -> dict[Name, str | None]:
        """Return the constant columns that a part's folders, such as year=2020, stand for."""
        pairs = (folder.partition("=") for folder in path.relative_to(self._root).parts[:-1])
        return {
            unquote(name): None if value in _NO_PARTITION else unquote(value)
            for name, equals, value in pairs
            if equals
        }

    def _find_layout(self) -> pd.DataFrame:
        """Return the first rows of the largest part that has any, and record its columns and format."""
        heads = ((path, self._head_of(path)) for path in self._sizes)
        path, head = next(((path, head) for path, head in heads if head is not None), (None, None))
        if path is None or head is None:
            raise SarscoreError(f"The parts in {self._root} have no rows.")
        return head.assign(**{str(name): value for name, value in self._partition(path).items()})

    def _head_of(self, path: Path) -> pd.DataFrame | None:
        if not self.is_typed:
            with reading(path, self._kind):
                return self._csv_head(path)
        with reading(path, self._kind), arrow("parquet").ParquetFile(path) as file:
            stored = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
            self._spellings = {name.strip(): name for name in stored}
            rows = next(file.iter_batches(_HEAD_ROWS, columns=stored, use_threads=False), None)
            return None if rows is None else self._as_frame(rows)

    def _as_frame(self, rows: Any) -> pd.DataFrame:
        return rows.to_pandas(ignore_metadata=True).set_axis(list(self._spellings), axis=1)

    def _first_lines(self, path: Path) -> bytes:
        """Return the start of a CSV part as UTF-8, without the skipped lines or a line that is cut short."""
        with arrow().input_stream(path) as stream:
            data = stream.read(_HEAD_BYTES)
        lines = (
            data.decode(self._encoding, "replace").removeprefix("\ufeff").replace("\r\n", "\n").split("\n")
        )
        return "\n".join(lines[self._text.skip_rows : -1 if len(data) == _HEAD_BYTES else None]).encode()

    def _csv_head(self, path: Path) -> pd.DataFrame | None:
        """Return a CSV part's first rows, or None, and record its separator, header and decimal mark."""
        data, text, csv = self._first_lines(path), self._text, arrow("csv")
        if not data.strip():
            return None
        self._separator = sniff.named_separator(text.separator or sniff.find_separator(data))
        sample = sniff.sample_of(data, self._separator)
        start, has_header = sniff.find_start(sample, self._links) if text.header is None else (0, text.header)
        if start or sample[0].cells[0].startswith(("#", "%")):
            raise SarscoreError(f"{path} has titles or comments above its rows. Pass skip_rows=.")
        if text.header is None and not (has_header or self._links):
            raise SarscoreError(
                f"{path} seems to have no header. Write the parts with one (header=True in Spark), or pass "
                "header=False to call the columns column1, column2, ..."
            )
        marks = decimal_marks(cell for row in sample for cell in row.cells)
        self._has_header, self.decimal = (
            has_header,
            text.decimal or (marks.pop() if len(marks) == 1 else None),
        )
        rows = csv.read_csv(
            io.BytesIO(data + b"\n"),
            csv.ReadOptions(use_threads=False, autogenerate_column_names=not has_header),
            self._parsing(invalid_row_handler=lambda row: "skip"),
            csv.ConvertOptions(decimal_point="," if self.decimal == "," != self._separator else "."),
        )
        self._spellings = {
            self._name(position, name): name for position, name in enumerate(rows.column_names)
        }
        if len(self._spellings) < rows.num_columns:
            raise SarscoreError(
                f"{path} has two columns of one name ({some(rows.column_names)}). Rename one."
            )
        return self._as_frame(rows) if len(rows) else None

    def _name(self, position: int, spelling: str) -> Name:
        if self._has_header:
            return spelling.strip() or f"Unnamed: {position}"
        return position if self._links else f"column{position + 1}"

    def _parsing(self, **options: object) -> object:
        return arrow("csv").ParseOptions(
            delimiter=self._separator, newlines_in_values=not self._links, **options
        )

    def _parquet(self, path: Path, names: Sequence[Name], turns: slice) -> Iterator[Any]:
        wanted = [self._spellings[name] for name in names]
        with arrow("parquet").ParquetFile(path, pre_buffer=False, page_checksum_verification=True) as file:
            groups = list(range(file.num_row_groups)[turns]) if file.metadata.num_rows else []
            if groups and (absent := set(wanted) - set(file.schema_arrow.names)):
                raise SarscoreError(f"{path} lacks columns that other parts have ({some(sorted(absent))}).")
            for rows in file.iter_batches(_BATCH_ROWS, groups, wanted, use_threads=False) if groups else ():
                yield rows.select(wanted)

    def _csv(self, path: Path, names: Sequence[Name]) -> Iterator[Any]:
        csv, wanted = arrow("csv"), [self._spellings[name] for name in names]
        sample = sniff.sample_of(self._first_lines(path), self._separator)
        if sample and self._has_header:
            if absent := {name.strip() for name in wanted} - set(sample.pop(0).cells):
                raise SarscoreError(
                    f"The header of {path} lacks columns that other parts have ({some(sorted(absent))})."
                )
        elif sample and len(sample[0].cells) != len(self._spellings):
            raise SarscoreError(
                f"{path} has {len(sample[0].cells)} columns, and other parts have {len(self._spellings)}."
            )
        if sample:
            layout = {"skip_rows": self._text.skip_rows, "autogenerate_column_names": not self._has_header}
            yield from csv.open_csv(
                path,
                csv.ReadOptions(
                    use_threads=False, block_size=_BATCH_BYTES, encoding=self._encoding, **layout
                ),
                self._parsing(),
                csv.ConvertOptions(column_types=dict.fromkeys(wanted, "string"), include_columns=wanted),
            )


def _is_parquet(path: Path) -> bool:
    if path.suffix:
        return path.suffix.lower()[1:] in TABLE_SUFFIXES["parquet"]
    with reading(path, "a part"), path.open("rb") as file:  # Hive and Trino give no suffix
        return file.read(4) == b"PAR1"


def _listed(path: str | os.PathLike[str]) -> tuple[Path, dict[Path, int]]:
    """Return the folder and each part's size in bytes, largest first. A single file is the only part."""
    if not isinstance(path, str | os.PathLike):
        raise SarscoreError(
            f"A fit across processes reads its own input. Give a folder's path, not a {type(path).__name__}."
        )
    root = Path(path).expanduser()
    with reading(root, "a folder"):
        root, paths = (root, list(_walk(root))) if root.is_dir() else (root.parent, [existing_file(path)])
        sizes = {part: part.stat().st_size for part in paths}
    for part in paths:
        inner = part.with_suffix("") if part.suffix in _COMPRESSIONS else part
        if not _is_parquet(part) and inner.suffix.lower() not in _TEXT_SUFFIXES:
            raise SarscoreError(
                f"{part} is neither a Parquet nor a CSV part, and a fit across processes reads only those. "
                'To have a file in the folder skipped, start its name with "_".'
            )
    if not paths:
        raise SarscoreError(f"The folder {root} has no parts.")
    if len(set(map(_is_parquet, paths))) > 1:
        raise SarscoreError(f"{root} mixes Parquet and CSV parts. Keep one kind in the folder.")
    return root, dict(sorted(sizes.items(), key=lambda item: (-item[1], item[0])))


def _walk(folder: Path) -> Iterator[Path]:
    """Yield the files below a folder, less those that start with "_" or ".", such as _SUCCESS."""
    for entry in folder.iterdir():
        if entry.name in _UNSAFE_FOLDERS:
            raise SarscoreError(f"{folder} holds {entry.name}, so {_UNSAFE_FOLDERS[entry.name]}.")
        if not entry.name.startswith(("_", ".")) or (entry.is_dir() and "=" in entry.name):
            yield from _walk(entry) if entry.is_dir() else [entry]
