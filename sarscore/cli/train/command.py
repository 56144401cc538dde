"""`sarscore train`: from a config to a trained module, its table and its files."""

import inspect
import logging
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from sarscore.cli.finished import fingerprint
from sarscore.cli.fit.command import job, run_fits
from sarscore.cli.fit.folder import TRAINING
from sarscore.cli.folders import is_chosen_for_the_user
from sarscore.cli.runner import in_sweep
from sarscore.cli.settings import Settings, schema_of
from sarscore.io.atomic import write_atomically

_log = logging.getLogger("sarscore")


def main(argv: Sequence[str]) -> int:
    """Run `sarscore train` with these arguments."""
    return run_fits(task, "train", argv, resumes=["run", "sweep"])


def task(config: DictConfig) -> str:
    return job(config, "train", _train)


def _train(settings: Settings, folder: Path) -> str:
    # These load torch, which --help and a mistake in the config should not wait for.
    import pandas as pd

    from sarscore.api import fit
    from sarscore.cli.fit import inputs as fit_input
    from sarscore.cli.fit import outputs as fit_output
    from sarscore.cli.fit.request import OutputRequest
    from sarscore.cli.train.setup import built, set_up
    from sarscore.training import train
    from sarscore.training.checkpoint import FILE_NAME

    request = OutputRequest.of(settings)
    options = fit_input.fit_options(settings, lenient=in_sweep())
    formula, table, weights = fit_input.read(settings)
    setup = set_up(settings, formula, table, weights, options)
    keys = inspect.signature(train).parameters.keys() & schema_of("train").keys.keys()
    how = {key: settings[key] for key in keys}
    if is_chosen_for_the_user(folder):
        _set_aside_another_run(folder / FILE_NAME, fingerprint(settings))
    run = train(*setup, optimizer=built("optimizer", settings["optimizer"]), folder=folder, **how)
    # The module has these already.
    options = {name: value for name, value in options.items() if name not in ("durbin", "bounds")}
    options |= {"model": run.model, "estimator": run.estimator}
    result = fit(formula, table, weights, **options)
    course = {
        "epochs": len(run.history) - 1,
        "best_epoch": run.best_epoch,
        "validation_rmse": run.validation_rmse,
    }
    further = {TRAINING: pd.DataFrame([course], index=pd.Index(["run"], name="training"))}
    output = fit_output.write(result, request, settings, table, folder, further)
    if not in_sweep():
        _log.info("The metrics and the checkpoint are in %s", folder)
    return output


def _set_aside_another_run(checkpoint: Path, mark: str | None) -> None:
    """Someone who interrupts a run, mends its data and repeats the command wants a fresh start."""
    started = checkpoint.with_name(".started")
    if checkpoint.exists() and started.exists() and started.read_text() != str(mark):
        earlier = checkpoint.replace(checkpoint.with_stem("earlier_checkpoint"))
        _log.info("The config or the inputs have changed, so training starts afresh. See %s", earlier)
    write_atomically(started, str(mark))
