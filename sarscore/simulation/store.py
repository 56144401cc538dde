"""Replications on disk.

A cell is one combination of settings. It has a folder named for them, so changed settings never meet old
results, and every batch of replications is a new file there, so jobs never write to the same one:

    FOLDER/cells/sar-improved-bernoulli-normal-n500-1f0c52a9d3b4/replications-000000-000212-8a41c07e.json
"""

import hashlib
import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from sarscore.errors import SarscoreError
from sarscore.io.atomic import write_atomically
from sarscore.io.version import __version__

FORMAT, FORMAT_VERSION = "sarscore-replications", 1
_PATTERN = "replications-*.json"


class Replication(NamedTuple):
    """One sample and its fit. The lists follow the cell's parameter names, with NaN for what is missing."""

    number: int
    truth: list[float]
    estimates: list[float]
    std_errors: list[float]
    seconds: float
    failure: str | None
    warnings: list[str]


@dataclass
class Cell:
    """The replications of one combination of settings."""

    settings: dict[str, Any]
    planned: int
    names: list[str] = field(default_factory=list)
    replications: dict[int, Replication] = field(default_factory=dict)
    versions: set[str] = field(default_factory=set)  # of sarscore, for the stored replications

    @property
    def key(self) -> str:
        """Return the hash of the settings, which identifies the cell."""
        return digest(self.settings)

    def folder(self, root: Path) -> Path:
        """Return the cell's folder under a study's `root`, named for its main settings and its key."""
        words = [self.settings[name] for name in ("model", "estimator", "network", "errors")]
        readable = re.sub(r"[^A-Za-z0-9_-]", "_", "-".join(words))[:100]
        return root / "cells" / f"{readable}-n{self.settings['n']}-{self.key[:12]}"

    def first(self, count: int) -> "Cell":
        """Return the cell with only the replications numbered below `count`, and that many planned."""
        kept = {number: row for number, row in self.replications.items() if number < count}
        return Cell(self.settings, count, self.names, kept, self.versions)


def digest(value: Any) -> str:
    """Return the hexadecimal SHA-256 of a value's JSON, with sorted keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def write_batch(root: Path, cell: Cell, batch: list[Replication]) -> None:
    """Write some of a cell's replications to a new file in its folder under `root`."""
    numbers = [row.number for row in batch]
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "sarscore_version": __version__,
        "settings": cell.settings,
        "planned": cell.planned,
        "names": cell.names,
        "replications": [{name: _encode(value) for name, value in row._asdict().items()} for row in batch],
    }
    name = f"replications-{numbers[0]:06d}-{numbers[-1]:06d}-{digest(numbers)[:8]}.json"
    write_atomically(cell.folder(root) / name, json.dumps(content, allow_nan=False) + "\n")


def batch_files(folder: Path) -> list[Path]:
    """Return the sorted paths of all files of replications under a folder, at any depth."""
    return sorted(folder.rglob(_PATTERN))


def read_cells(files: Iterable[Path]) -> list[Cell]:
    """Return the cells that these files hold. A replication that was run twice counts once."""
    cells: dict[str, Cell] = {}
    for path in files:
        batch = _read_batch(path)
        cell = cells.setdefault(batch.key, batch)
        if batch.names != cell.names:
            raise SarscoreError(
                f"{path} has the parameters {batch.names}, but other files with its settings have "
                f"{cell.names}. If the model has changed, run it in a new folder."
            )
        cell.planned = max(cell.planned, batch.planned)
        cell.versions |= batch.versions
        for number, row in batch.replications.items():
            cell.replications.setdefault(number, row)
    return list(cells.values())


def _encode(value: Any) -> Any:
    """Return the value with None for each NaN or infinity, which JSON lacks."""
    if isinstance(value, list):
        return [_encode(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _read_batch(path: Path) -> Cell:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] != FORMAT:
            raise ValueError(f"its format is {content['format']!r}")
        version = _typed(content["format_version"], int)
        if version <= FORMAT_VERSION:
            return _version_1(content)
    except OSError as error:
        raise SarscoreError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise SarscoreError(
            f"{path} is damaged or is not a file of replications: {cause}. "
            "Remove it and repeat the run, which computes only what is missing."
        ) from error
    raise SarscoreError(
        f"{path} has format version {version}, and this sarscore reads up to {FORMAT_VERSION}. "
        "Upgrade sarscore to open it."
    )


def _version_1(content: dict[str, Any]) -> Cell:
    """Return the cell that a file of format version 1 holds, checking each field."""
    settings = _typed(content["settings"], dict)
    for name in ("model", "estimator", "network", "errors"):
        _typed(settings[name], str)
    _typed(settings["n"], int)
    names = [_typed(name, str) for name in _typed(content["names"], list)]

    def numbers(values: Any) -> list[float]:
        if len(_typed(values, list)) != len(names):
            raise ValueError(f"{values} does not have one value for each of {names}")
        return [math.nan if value is None else float(_typed(value, int, float)) for value in values]

    rows = [
        Replication(
            _typed(row["number"], int),
            numbers(row["truth"]),
            numbers(row["estimates"]),
            numbers(row["std_errors"]),
            float(_typed(row["seconds"], int, float)),
            _typed(row["failure"], str, type(None)),
            [_typed(message, str) for message in _typed(row["warnings"], list)],
        )
        for row in _typed(content["replications"], list)
    ]
    if not rows or not names:
        raise ValueError("it holds no estimates")
    if any(row.failure is None and not math.isfinite(sum(row.estimates + row.truth)) for row in rows):
        raise ValueError("a replication that did not fail lacks a value")
    planned, version = _typed(content["planned"], int), _typed(content["sarscore_version"], str)
    return Cell(settings, planned, names, {row.number: row for row in rows}, {version})


def _typed(value: Any, *types: type) -> Any:
    """Return the value if it has exactly one of these types, and otherwise raise TypeError."""
    if type(value) not in types:
        raise TypeError(f"{value!r:.40} is not of type {types[0].__name__}")
    return value
