"""Skipping the jobs of a sweep that are already done.

As it ends, a job leaves `.finished.json` in its folder: the sizes of the files that it wrote, its output and
warnings, and a fingerprint of its settings and inputs.
"""

import hashlib
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from sarscore.cli.settings import Settings, user_classes
from sarscore.errors import SarscoreError, recorded_warnings, warn
from sarscore.io.atomic import write_atomically
from sarscore.io.version import __version__

FINISHED = ".finished.json"

_OUTPUT_SUFFIXES = (".csv", ".json", ".txt", ".md", ".html", ".tex", ".png")
_SIDECARS = (".shp", ".shx", ".dbf", ".prj", ".cpg")


def input_paths(settings: Settings) -> Iterator[Path]:
    """Yield every file or folder that the settings name as input."""
    given = [settings.get(key) for key in ("predict_data", "predict_weights", "map_data")]
    given += [value.get("path") for value in settings.values() if isinstance(value, dict)]
    return (Path(item).expanduser() for item in _texts(given))


def fingerprint(settings: Settings) -> str | None:
    """Return a SHA-256 digest of the settings, the input files, the user's classes and sarscore's version.

    It is None if an input is missing or cannot be read twice, as a pipe cannot.
    """
    kept = {key: value for key, value in settings.items() if key != "progress"}
    hasher = hashlib.sha256(f"{__version__} {kept!r}".encode(errors="backslashreplace"))
    try:
        for path in [*input_paths(kept), *_user_source_files(kept)]:
            for file in _files_of(path):
                if not file.is_file():  # a pipe, or a file that the job will report as missing
                    return None
                with file.open("rb") as content:
                    hasher.update(f"{file.name!a}".encode() + hashlib.file_digest(content, "sha256").digest())
    except (OSError, ImportError, ValueError, TypeError):
        return None
    return hasher.hexdigest()


def run_unless_finished(
    folder: Path, digest: str | None, work: Callable[[], str], on_skip: Callable[[], None]
) -> str:
    """Return the output of `work()`, and record in `folder` what it wrote.

    If the folder has a complete run with the same `digest` (from `fingerprint`), call `on_skip` instead,
    repeat that run's warnings and return its output. A digest of None matches no run.
    """
    if (record := _matching_record(folder, digest)) is not None:
        on_skip()
        for message in record["warnings"]:
            warn(message)
        return record["output"]
    (folder / FINISHED).unlink(missing_ok=True)
    before, output = _files_in(folder), None
    with recorded_warnings() as warnings:
        try:
            output = work()
        finally:
            written = {
                name: state[0] for name, state in _files_in(folder).items() if before.get(name) != state
            }
            record = {
                "fingerprint": output and digest,
                "files": written,
                "warnings": warnings,
                "output": output,
            }
            with suppress(SarscoreError):  # without the record, the job only runs again
                write_atomically(folder / FINISHED, json.dumps(record, indent=1))
    return output


def last_run_wrote(folder: Path, name: str) -> bool:
    """Return whether the folder's latest run wrote this file, rather than an earlier run."""
    try:
        return name in json.loads((folder / FINISHED).read_bytes())["files"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _matching_record(folder: Path, digest: str | None) -> dict[str, Any] | None:
    """Return the folder's record if it has this digest and its files still have their sizes; else None."""
    try:
        record = json.loads((folder / FINISHED).read_bytes())
        is_whole = all((folder / name).stat().st_size == size for name, size in record["files"].items())
        is_whole &= isinstance(record["output"], str) and isinstance(record["warnings"], list)
        return record if is_whole and digest is not None and record["fingerprint"] == digest else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def _files_in(folder: Path) -> dict[str, tuple[int, int, int]]:
    """Return the size, inode and modification time of each output file in the folder, by name."""
    files = (path for path in folder.iterdir() if path.suffix in _OUTPUT_SUFFIXES)
    states = {path.name: path.stat() for path in files if path.is_file()}
    return {name: (state.st_size, state.st_ino, state.st_mtime_ns) for name, state in states.items()}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _files_of(path: Path) -> list[Path]:
    """Return the files under a folder, or a file together with the other parts of its shapefile."""
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if not file.is_dir())
    beside = (path.with_suffix(case) for suffix in _SIDECARS for case in (suffix, suffix.upper()))
    return [path, *(file for file in beside if file != path and file.exists())]


def _user_source_files(settings: Settings) -> Iterator[Path]:
    """Yield the source files of the user's classes and of their bases, outside sarscore and torch."""
    for name in user_classes(settings):
        module, _, member = name.rpartition(".")
        bases = getattr(getattr(import_module(module), member, None), "__mro__", ())
        for home in dict.fromkeys([module, *(base.__module__ for base in bases)]):
            source = getattr(sys.modules.get(home), "__file__", None)
            if source and home.partition(".")[0] not in ("sarscore", "torch"):
                yield Path(source)
