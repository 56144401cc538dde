"""Run a task under Hydra, once or as a sweep.

    def main(argv):
        return run_task(task, "simulate", argv, text_keys=["weights.path"])

A task is a module-level function of the config. It returns the text for stdout (or None) and does not
print it, since a launcher may run it on another machine. It logs with `logging`, which goes to stderr.
"""

import argparse
import logging
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from sarscore.cli.config_errors import explain_unknown_key, unknown_key
from sarscore.cli.console import complain, emit, explain
from sarscore.cli.quoting import quote_override
from sarscore.errors import SarscoreError, SarscoreWarning

Task = Callable[[DictConfig], str | None]

_log = logging.getLogger("sarscore")


class PartlyDone(SarscoreError):
    """Raised by a task that has output worth printing, although part of its work was refused."""

    def __init__(self, message: str, output: str) -> None:
        super().__init__(message)
        self.output = output


@dataclass(frozen=True)
class Job:
    """How one run of a task ended."""

    folder: Path
    sweep_folder: Path | None
    overrides: list[str]
    config: DictConfig
    output: str | None = None
    error: str | None = None


def run_task(
    task: Task,
    config_name: str,
    argv: Sequence[str],
    *,
    text_keys: Collection[str] = (),
    gather: Callable[[list[Job]], str | None] | None = None,
) -> int:
    """Run `task` with the config of that name and the command line's overrides; return the exit status.

    Values of `text_keys` arrive exactly as typed. A job that fails does not stop a sweep. After a sweep,
    what `gather` makes of the jobs is printed in place of each job's own output.
    """
    parser = get_args_parser()
    parser.prog, parser.usage = f"sarscore {config_name}", "%(prog)s [KEY=VALUE ...] [-m] [--help]"
    args = parser.parse_intermixed_args(argv)
    if args.experimental_rerun or args.shell_completion or args.config_path:
        parser.error("that Hydra flag is not supported. To add configs of your own, use --config-dir.")
    args.config_name = args.config_name or config_name
    args.overrides = [
        quote_override(item, text_keys=text_keys, sweep=args.multirun) for item in args.overrides
    ]
    try:
        hydra = _start_hydra(config_name, args.config_dir)
        if _answered_question(hydra, parser, args):
            return 0
        jobs = _launch(hydra, partial(_run_job, task), args)
    finally:
        GlobalHydra.instance().clear()
    return _finish(jobs, gather)


def run_folder() -> Path:
    """The running job's own folder."""
    return Path(HydraConfig.get().runtime.output_dir)


def in_sweep() -> bool:
    """Whether the running job is one of a sweep."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def _start_hydra(name: str, config_dir: str | None) -> Hydra:
    # `hydra.main` reads sys.argv, prints tracebacks and discards what the jobs return, so go one level down.
    version.setbase("1.3")
    search_path = create_config_search_path("pkg://sarscore.conf")
    if config_dir is not None:
        folder = Path(config_dir).expanduser().resolve()
        if not folder.is_dir():
            raise SarscoreError(f"--config-dir {config_dir} is not a folder.")
        search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="schema"))
    return Hydra.create_main_hydra2(task_name=name, config_search_path=search_path)


def _answered_question(hydra: Hydra, parser: argparse.ArgumentParser, args: argparse.Namespace) -> bool:
    """Handle the flags that show something and run nothing."""
    if args.help or args.hydra_help:
        args.overrides = []  # help must not depend on the rest of the line being right
        (hydra.app_help if args.help else hydra.hydra_help)(args.config_name, parser, args)
    elif args.cfg:
        hydra.show_cfg(args.config_name, args.overrides, args.cfg, args.package, args.resolve)
    elif args.info:
        hydra.show_info(args.info, args.config_name, args.overrides)
    else:
        return False
    return True


def _launch(hydra: Hydra, job: Callable[[DictConfig], Job], args: argparse.Namespace) -> list[Job]:
    try:
        config = hydra.compose_config(args.config_name, args.overrides, RunMode.MULTIRUN)
        overrides = [*_log_overrides(config), *args.overrides]
        if not args.multirun and config.hydra.mode != RunMode.MULTIRUN:
            return [hydra.run(args.config_name, job, overrides).return_value]
        batches = hydra.multirun(args.config_name, job, [*overrides, "hydra.mode=MULTIRUN"])
    except ConfigCompositionException as error:
        if (key := unknown_key(error)) is None:
            raise
        groups = hydra.config_loader.list_groups("")
        choices = [item for item in args.overrides if re.split("[=@]", item.lstrip("+"))[0] in groups]
        first = [item.partition(",")[0] for item in choices]
        defaults: Any = OmegaConf.to_container(hydra.compose_config(args.config_name, first, RunMode.RUN))
        del defaults["hydra"]
        raise SarscoreError(explain_unknown_key(key, defaults)) from error
    return [ended.return_value for batch in batches or [] for ended in batch]


def _log_overrides(config: DictConfig) -> list[str]:
    """Overrides that move Hydra's console logs from stdout to stderr, in every process of a sweep."""
    keys = [f"hydra.{logs}.handlers.console.stream" for logs in ("hydra_logging", "job_logging")]
    return [f"{key}=ext://sys.stderr" for key in keys if OmegaConf.select(config, key) == "ext://sys.stdout"]


def _run_job(task: Task, config: DictConfig) -> Job:
    settings = HydraConfig.get()
    sweep_folder = Path(settings.runtime.cwd, settings.sweep.dir) if in_sweep() else None
    overrides: Any = OmegaConf.to_container(settings.overrides.task, resolve=False)
    ended = partial(Job, run_folder(), sweep_folder, overrides, config)
    with warnings.catch_warnings():
        warnings.simplefilter("default", SarscoreWarning)
        warnings.showwarning = lambda message, *_, **__: _log.warning("%s", message)
        try:
            return ended(output=task(config))
        except PartlyDone as error:
            return ended(output=error.output, error=str(error))
        except Exception as error:
            message = explain(error)
            if message is None and sweep_folder is None:
                raise
            return ended(error=message or traceback.format_exc())


def _finish(jobs: list[Job], gather: Callable[[list[Job]], str | None] | None) -> int:
    sweep_folder = jobs[0].sweep_folder if jobs else None
    outputs = [job.output for job in jobs]
    if sweep_folder is not None and gather is not None and any(job.output or not job.error for job in jobs):
        outputs = [gather(jobs)]
    if text := "\n\n".join(output.rstrip("\n") for output in outputs if output):
        emit(text)
    failed = [job for job in jobs if job.error is not None]
    for job in failed:
        varied = [item for item in job.overrides if any(item not in other.overrides for other in jobs)]
        complain(f"{' '.join(varied)}: {job.error}" if varied else str(job.error))
    if sweep_folder is not None:
        print(f"{len(jobs) - len(failed)} of {len(jobs)} jobs finished, in {sweep_folder}", file=sys.stderr)
    return 1 if failed else 0
