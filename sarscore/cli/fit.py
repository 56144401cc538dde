"""`sarscore fit`: from a config to a fit, its table and its files."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from omegaconf import DictConfig

from sarscore.cli.arguments import spelt_out, text_keys
from sarscore.cli.finished import fingerprint, unless_finished
from sarscore.cli.fit_folder import forget_fit, protect_inputs, recorded_failure
from sarscore.cli.launching import torch_threads
from sarscore.cli.runner import Job, in_sweep, progress_shown, run_folder, run_task
from sarscore.cli.settings import Settings, check_sources, settings_of

_log = logging.getLogger("sarscore")


def main(argv: Sequence[str]) -> int:
    """Run `sarscore fit` with these arguments."""
    arguments = spelt_out(argv)
    return run_task(task, "fit", arguments, text_keys=text_keys(arguments), gather=gather, resumes=["sweep"])


def task(config: DictConfig) -> str:
    """Fit one model, write what the config asks for, and return the text for stdout."""
    folder = run_folder()
    with recorded_failure(folder):
        settings = settings_of(config, "fit")
        check_sources(settings)
    protect_inputs(settings, folder)
    skipped = partial(_log.info, "%s is finished, and its config and inputs are unchanged.", folder)
    mark = fingerprint(settings) if in_sweep() else None
    with progress_shown(settings["progress"]):
        return unless_finished(folder, mark, partial(_fit, settings, folder), skipped)


def gather(jobs: list[Job]) -> str:
    from sarscore.cli.fit_sweep import show_jobs

    return show_jobs(jobs)


def _fit(settings: Settings, folder: Path) -> str:
    # These load torch, which --help and a mistake in the config should not wait for.
    from sarscore.api import fit
    from sarscore.cli import fit_input, fit_output
    from sarscore.cli.fit_request import Request

    forget_fit(folder)
    with ExitStack() as stack:
        with recorded_failure(folder):
            stack.enter_context(torch_threads(settings["threads"]))
            request = Request.of(settings)
            options = fit_input.fit_options(settings, lenient=in_sweep())
            formula, table, weights = fit_input.read(settings)
            with fit_input.spelt_as_keys():
                result = fit(formula, table, weights, **options)
        output = fit_output.write(result, request, settings, table, folder)
    if request.writes_files and not in_sweep():
        _log.info("Files are in %s", folder)
    return output
