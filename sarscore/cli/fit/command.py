"""`sarscore fit`: from a config to a fit, its table and its files."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from omegaconf import DictConfig

from sarscore.cli.arguments import spelt_out, text_keys
from sarscore.cli.finished import fingerprint, unless_finished
from sarscore.cli.fit.distributed import fit_across_processes, follower_overrides
from sarscore.cli.fit.folder import forget_fit, protect_inputs, recorded_failure
from sarscore.cli.launching import torch_threads
from sarscore.cli.runner import Job, Task, in_sweep, progress_shown, run_folder, run_task
from sarscore.cli.settings import Settings, check_sources, settings_of

_log = logging.getLogger("sarscore")


def main(argv: Sequence[str]) -> int:
    """Run `sarscore fit` with these arguments."""
    with follower_overrides(argv) as overrides:
        return run_fits(task, "fit", [*argv, *overrides], resumes=["sweep"])


def task(config: DictConfig) -> str:
    return job(config, "fit", fit_across_processes if config.get("distributed") else _fit)


def run_fits(task: Task, command: str, argv: Sequence[str], resumes: list[str]) -> int:
    """Run a command whose jobs each end in a fit."""
    arguments = spelt_out(argv)
    return run_task(task, command, arguments, text_keys=text_keys(arguments), gather=_gather, resumes=resumes)


def job(config: DictConfig, command: str, work: Callable[[Settings, Path], str]) -> str:
    """Check a job's config, do its work unless a sweep has done it, and return the text for stdout."""
    folder = run_folder()
    with recorded_failure(folder):
        settings = settings_of(config, command)
        check_sources(settings)
    protect_inputs(settings, folder)
    skipped = partial(_log.info, "%s is finished, and its config and inputs are unchanged.", folder)
    mark = fingerprint(settings) if in_sweep() else None
    with progress_shown(settings["progress"]):
        return unless_finished(folder, mark, partial(_in_folder, work, settings, folder), skipped)


def _in_folder(work: Callable[[Settings, Path], str], settings: Settings, folder: Path) -> str:
    forget_fit(folder)
    with recorded_failure(folder), torch_threads(settings["threads"]):
        return work(settings, folder)


def _gather(jobs: list[Job]) -> str:
    from sarscore.cli.fit.sweep import show_jobs

    return show_jobs(jobs)


def _fit(settings: Settings, folder: Path) -> str:
    # These load torch, which --help and a mistake in the config should not wait for.
    from sarscore.api import fit
    from sarscore.cli.fit import inputs as fit_input
    from sarscore.cli.fit import outputs as fit_output
    from sarscore.cli.fit.request import OutputRequest

    request = OutputRequest.of(settings)
    options = fit_input.fit_options(settings, lenient=in_sweep())
    formula, table, weights = fit_input.read(settings)
    with fit_input.spelt_as_keys():
        result = fit(formula, table, weights, **options)
    output = fit_output.write(result, request, settings, table, folder)
    if request.writes_files and not in_sweep():
        _log.info("Files are in %s", folder)
    return output
