"""Which folders a command's jobs get: one each, and the same ones again after an interruption."""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict

from sarscore.cli.console import say
from sarscore.cli.quoting import quoted

# The default folders. They are named for the time, so a repeated command would get a new one.
_DATED = re.compile(r"(outputs|multirun)/\$\{now:%Y-%m-%d\}/\$\{now:%H-%M-%S-%f\}")
_MARKER = ".unfinished-"


def separate_jobs(loader: ConfigLoader, config: DictConfig) -> list[str]:
    """Return an override that numbers the jobs' folders, or [] if hydra.sweep.subdir tells them apart."""
    subdir = _as_written(config, "sweep", "subdir")
    if re.search(r"job\.(num|id)\b", subdir):
        return []
    folders = [_folder_of(loader, config, job) for job in _jobs(loader, config)]
    if len(set(folders)) == len(folders):
        return []
    say("WARNING: Several jobs have the same hydra.sweep.subdir, so each gets a numbered folder inside it.")
    return [f"hydra.sweep.subdir={quoted((subdir or '.') + '/${hydra.job.num}')}"]


def _jobs(loader: ConfigLoader, config: DictConfig) -> list[list[str]]:
    """Return the overrides of each job in the sweep."""
    listed = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
    given = OmegaConf.to_container(config.hydra.overrides.task, resolve=False)
    overrides = OverridesParser.create(loader).parse_overrides([*listed, *map(str, given or ())])
    return BasicSweeper.split_arguments(overrides, None)[0]


def _folder_of(loader: ConfigLoader, config: DictConfig, overrides: list[str]) -> str:
    job = loader.load_sweep_config(config, overrides)
    with open_dict(job):
        job.hydra.job.num = job.hydra.job.id = 0
    folder = Path(str(job.hydra.sweep.dir), str(job.hydra.sweep.subdir or ""))
    return str(folder.resolve()).casefold()  # some file systems ignore case


def _as_written(config: DictConfig, mode: str, key: str) -> str:
    """Return `hydra.MODE.KEY` as text, with any ${...} left unexpanded."""
    settings = OmegaConf.to_container(config.hydra[mode], resolve=False)
    assert isinstance(settings, dict)
    return "" if settings[key] is None else str(settings[key])


@contextmanager
def resumed_folder(config: DictConfig, mode: str, command: Sequence[str]) -> Iterator[list[str]]:
    """Yield the override that sets a command's folder: that of its interrupted run, or else a new one.

    `mode` is "run" or "sweep". If the user has named a folder, yield no override.

    A marker file, named for the command, stays in the folder until the command has run to its end. It is
    locked meanwhile, so that a second copy of the command does not mistake a live run for an interrupted one.
    """
    dated = _DATED.fullmatch(_as_written(config, mode, "dir"))
    if dated is None:
        yield []
        return
    name = f"{_MARKER}{hashlib.sha256(json.dumps(sorted(command)).encode()).hexdigest()[:16]}"
    earlier = sorted(Path(dated[1]).glob(f"*/*/{name}"), reverse=True)
    for marker in [*earlier, Path(config.hydra[mode].dir, name)]:
        marker.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(f"{marker}.lock")
        try:
            with suppress(NotImplementedError):  # a file system without locks
                lock.acquire(blocking=False)
        except Timeout:
            continue
        break
    if marker in earlier:
        say(f"Resuming the interrupted run in {marker.parent}")
    marker.touch()
    try:
        yield [f"hydra.{mode}.dir={quoted(marker.parent.as_posix())}"]
        marker.unlink(missing_ok=True)
    finally:
        lock.release()
        Path(lock.lock_file).unlink(missing_ok=True)


def is_default_folder(folder: Path) -> bool:
    """Return whether `resumed_folder` picked a running job's folder, rather than the user naming it."""
    return any(marker for place in (folder, folder.parent) for marker in place.glob(f"{_MARKER}*"))
