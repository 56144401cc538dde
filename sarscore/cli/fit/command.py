"""`sarscore fit`: from a config to a fit, its table and its files."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from omegaconf import DictConfig

from sarscore.cli.arguments import expand_short_forms, text_keys
from sarscore.cli.finished import fingerprint, run_unless_finished
from sarscore.cli.fit.distributed import fit_across_processes, rank_overrides
from sarscore.cli.fit.folder import clear_results, protect_inputs, recorded_failure
from sarscore.cli.launching import torch_threads
from sarscore.cli.runner import Job, Task, in_sweep, progress_shown, run_folder, run_task
from sarscore.cli.settings import Settings, check_sources, settings_of

_log = logging.getLogger("sarscore")


def main(argv: Sequence[str]) -> int:
    """Run `sarscore fit` with these arguments, and return the exit status."""
    with rank_overrides(argv) as overrides:
        return run_fits(task, "fit", [*argv, *overrides], resumes=["sweep"])


def task(config: DictConfig) -> str:
    """Run one fit, in this process or across torchrun's, and return the text for stdout."""
    return run_fit_job(config, "fit", fit_across_processes if config.get("distributed") else _fit)


def run_fits(task: Task, command: str, argv: Sequence[str], resumes: list[str]) -> int:
    """Run `fit` or `train`, whose sweeps end in one table of all the fits, and return the exit status."""
    arguments = expand_short_forms(argv)
    return run_task(task, command, arguments, text_keys=text_keys(arguments), gather=_gather, resumes=resumes)


def run_fit_job(config: DictConfig, command: str, work: Callable[[Settings, Path], str]) -> str:
    """Check a job's config and return `work(settings, folder)`, the text for stdout.

    In a sweep, a job that has already finished with the same settings and inputs returns its stored text.
    """
    folder = run_folder()
    with recorded_failure(folder):
        settings = settings_of(config, command)
        check_sources(settings)
    protect_inputs(settings, folder)
    on_skip = partial(_log.info, "%s is finished, and its config and inputs are unchanged.", folder)
    digest = fingerprint(settings) if in_sweep() else None
    with progress_shown(settings["progress"]):
        return run_unless_finished(folder, digest, partial(_in_folder, work, settings, folder), on_skip)


def _in_folder(work: Callable[[Settings, Path], str], settings: Settings, folder: Path) -> str:
    clear_results(folder)
    with recorded_failure(folder), torch_threads(settings["threads"]):
        return work(settings, folder)


def _gather(jobs: list[Job]) -> str:
    from sarscore.cli.fit.sweep import show_jobs

    return show_jobs(jobs)


def _fit(settings: Settings, folder: Path) -> str:
    # These load torch, which --help and a mistake in the config should not wait for.
    from sarscore.api import fit
    from sarscore.cli.fit import inputs, outputs
    from sarscore.cli.fit.request import OutputRequest

    request = OutputRequest.of(settings)
    options = inputs.fit_options(settings, lenient=in_sweep())
    formula, table, weights = inputs.read(settings)
    with inputs.errors_with_config_keys():
        result = fit(formula, table, weights, **options)
    output = outputs.write(result, request, settings, table, folder)
    if request.writes_files and not in_sweep():
        _log.info("Files are in %s", folder)
    return output
