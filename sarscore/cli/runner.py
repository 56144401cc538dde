"""Run a task under Hydra, once or as a sweep.

    def main(argv):
        return run_task(task, "simulate", argv, text_keys=["weights.path"])

A task is a module-level function of the config. It returns the text for stdout (or None) and does not
print it, since a launcher may run it on another machine. It logs with `logging`, which goes to stderr.
"""

import argparse
import gc
import logging
import os
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, chdir, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import ConfigCompositionException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from sarscore.cli import launching
from sarscore.cli.config_errors import explain_unknown_key, refuse_model_synonym, unknown_key
from sarscore.cli.console import complain, emit, explain, say
from sarscore.cli.folders import resumed_folder, separate_jobs
from sarscore.cli.quoting import quote_override
from sarscore.cli.user_configs import UserConfigs, unread_configs
from sarscore.errors import SarscoreError, SarscoreWarning
from sarscore.io.progress import show_progress

Task = Callable[[DictConfig], str | None]

_LOG_STREAMS = [f"hydra.{logs}.handlers.console.stream" for logs in ("hydra_logging", "job_logging")]
_CHANGING_HYDRA = ("hydra", "launcher", "experiment")
_RAY_ADDRESS = "hydra.launcher.ray.init.address"

_log = logging.getLogger("sarscore")


class PartlyDone(SarscoreError):
    """Raised by a task that has `output` worth printing, although part of its work failed."""

    def __init__(self, message: str, output: str) -> None:
        super().__init__(message)
        self.output = output


@dataclass(frozen=True)
class Job:
    """One finished run of a task: its folder and config, its text for stdout, and any error message."""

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
    resumes: Collection[str] = (),
) -> int:
    """Run `task` with the config of that name and the command line's overrides; return the exit status.

    Values of `text_keys` arrive exactly as typed. A job that fails does not stop a sweep. After a sweep,
    `gather(jobs)` is printed in place of each job's own output. `resumes` lists the modes, "run" or "sweep",
    in which repeating an interrupted command goes back to its folder.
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
        with ExitStack() as stack:
            if launching.override_value(argv, "launcher") == "ray":  # before Hydra loads its plugins
                address = launching.override_value(argv, _RAY_ADDRESS)
                stack.enter_context(launching.environment(launching.ray_environment(address)))
            hydra = _start_hydra(config_name, args)
            with _clearer_config_errors(hydra, args):
                if _showed_information(hydra, parser, args):
                    return 0
                jobs = _launch(hydra, task, config_name, args, resumes, stack)
    except launching.Terminated as signal:
        complain("terminated.")
        return signal.status
    finally:
        GlobalHydra.instance().clear()
    return _finish(jobs, gather)


def run_folder() -> Path:
    """Return the output folder of the running job."""
    return Path(HydraConfig.get().runtime.output_dir)


def in_sweep() -> bool:
    """Return whether the running job is part of a sweep."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def progress_shown(wanted: bool) -> AbstractContextManager[None]:
    """Return a context that shows the job's progress, if stderr is a terminal and jobs run one at a time."""
    is_alone = HydraConfig.get().runtime.choices["hydra/launcher"] == "basic"
    return show_progress() if wanted and is_alone and sys.stderr.isatty() else nullcontext()


def _start_hydra(name: str, args: argparse.Namespace) -> Hydra:
    # `hydra.main` reads sys.argv, prints tracebacks and discards what the jobs return, so go one level down.
    version.setbase("1.3")
    launching.register_resolvers()
    search_path = create_config_search_path("pkg://sarscore.conf")
    if args.config_dir is not None:
        folder = Path(args.config_dir).expanduser().resolve()
        if not folder.is_dir():
            raise SarscoreError(f"--config-dir {args.config_dir} is not a folder.")
        search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="schema"))
    hydra = Hydra.create_main_hydra2(task_name=name, config_search_path=search_path)
    assert isinstance(hydra.config_loader, ConfigLoaderImpl)
    chosen = [item.partition("=")[0].lstrip("+") for item in args.overrides]
    hydra.config_loader.repository = UserConfigs(search_path, name, args.config_name, chosen)
    return hydra


def _showed_information(hydra: Hydra, parser: argparse.ArgumentParser, args: argparse.Namespace) -> bool:
    """Handle --help, --hydra-help, --cfg and --info, which run nothing; return whether one was given."""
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


@contextmanager
def _clearer_config_errors(hydra: Hydra, args: argparse.Namespace) -> Iterator[None]:
    """Reword Hydra's errors for a missing launcher, another package's name for a model, an unknown key."""
    try:
        yield
    except MissingConfigException as error:
        group, _, choice = (error.missing_cfg_file or "").rpartition("/")
        if group == "hydra/launcher":
            launching.require_plugin(choice)
        if group == "model":
            refuse_model_synonym(choice)
        raise
    except ConfigCompositionException as error:
        if (key := unknown_key(error)) is None:
            raise
        groups = hydra.config_loader.list_groups("")
        choices = [item for item in args.overrides if re.split("[=@]", item.lstrip("+"))[0] in groups]
        first = [item.partition(",")[0] for item in choices]
        defaults: Any = OmegaConf.to_container(hydra.compose_config(args.config_name, first, RunMode.RUN))
        del defaults["hydra"]
        raise SarscoreError(explain_unknown_key(key, defaults)) from error


def _launch(
    hydra: Hydra,
    task: Task,
    command: str,
    args: argparse.Namespace,
    resumes: Collection[str],
    stack: ExitStack,
) -> list[Job]:
    """Run the single job, or every job of the sweep, and return them."""
    if _is_one_packaged_run(args, command) and "run" not in resumes:
        # Composing a config takes longer than a small fit, so skip the extra one below: its result is known.
        overrides = [*(f"{key}=ext://sys.stderr" for key in _LOG_STREAMS), *args.overrides]
        return [hydra.run(args.config_name, partial(_run_job, task, None), overrides).return_value]
    config = hydra.compose_config(args.config_name, args.overrides, RunMode.MULTIRUN)
    for message in unread_configs(hydra.config_loader, config):
        say(f"WARNING: {message}")
    mode = "sweep" if args.multirun or config.hydra.mode == RunMode.MULTIRUN else "run"
    overrides = [*_log_overrides(config), *args.overrides]
    if mode == "sweep":
        overrides += [*separate_jobs(hydra.config_loader, config), "hydra.mode=MULTIRUN"]
    if mode in resumes:
        words = [config.hydra.job.name, args.config_name, str(args.config_dir), *args.overrides]
        overrides += stack.enter_context(resumed_folder(config, mode, words))
    if mode == "run":
        return [hydra.run(args.config_name, partial(_run_job, task, None), overrides).return_value]

    launcher = config.hydra.runtime.choices["hydra/launcher"]
    if launcher != "basic":
        ray = launching.ray_environment(OmegaConf.select(config, _RAY_ADDRESS)) if launcher == "ray" else {}
        stack.enter_context(launching.environment(launching.ONE_THREAD | ray))
        launching.require_plugin(launcher)
        stack.enter_context(launching.unwinding_on_signals())
        if config.get("threads") is None:
            overrides.append("++threads=1")
    job = partial(_run_job, task, os.getpid() if launcher in launching.LOCAL_LAUNCHERS else None)
    batches = hydra.multirun(args.config_name, job, overrides)
    return [ended.return_value for batch in batches or [] for ended in batch]


def _is_one_packaged_run(args: argparse.Namespace, command: str) -> bool:
    """Return whether this is a single run of sarscore's own config, with Hydra's settings unchanged."""
    if args.multirun or args.config_dir is not None or args.config_name != command:
        return False
    return not any(item.lstrip("+~").startswith(_CHANGING_HYDRA) for item in args.overrides)


def _log_overrides(config: DictConfig) -> list[str]:
    """Return the overrides that move Hydra's console logs from stdout to stderr, in every process."""
    on_stdout = [key for key in _LOG_STREAMS if OmegaConf.select(config, key) == "ext://sys.stdout"]
    return [f"{key}=ext://sys.stderr" for key in on_stdout]


def _run_job(task: Task, command_process: int | None, config: DictConfig) -> Job:
    """Run the task once and return its `Job`. A local worker exits if `command_process` does."""
    if command_process is not None:
        launching.exit_with_process(command_process)
        gc.collect(0)  # the last job's tensors, since `sarscore fit` seldom collects by itself
    settings = HydraConfig.get()
    sweep_folder = Path(settings.runtime.cwd, settings.sweep.dir) if in_sweep() else None
    overrides: Any = OmegaConf.to_container(settings.overrides.task, resolve=False)
    ended = partial(Job, run_folder(), sweep_folder, overrides, config)
    # Under hydra.job.chdir, relative paths still mean what they meant where the command was typed.
    with warnings.catch_warnings(), chdir(settings.runtime.cwd) if settings.job.chdir else nullcontext():
        warnings.simplefilter("default", SarscoreWarning)
        warnings.showwarning = lambda message, *_, **__: _show_warning(str(message))
        try:
            return ended(output=task(config))
        except PartlyDone as error:
            return ended(output=error.output, error=str(error))
        except Exception as error:
            message = explain(error)
            if message is None and sweep_folder is None:
                raise
            return ended(error=message or traceback.format_exc())


def _show_warning(message: str) -> None:
    with tqdm.external_write_mode(file=sys.stderr):  # lifts a progress bar out of the way
        if not _log.disabled:
            _log.warning("%s", message)
        else:  # turning the logs off must not hide a warning about the results
            say(f"WARNING: {message}")


def _finish(jobs: list[Job], gather: Callable[[list[Job]], str | None] | None) -> int:
    """Print the jobs' output and errors, and return the exit status: 1 if any job failed."""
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
        say(f"{len(jobs) - len(failed)} of {len(jobs)} jobs finished, in {sweep_folder}")
    return 1 if failed else 0
