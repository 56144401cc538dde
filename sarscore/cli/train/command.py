"""`sarscore train`: from a config to a trained module, its table and its files."""

import inspect
import logging
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from sarscore.cli.finished import fingerprint
from sarscore.cli.fit.command import run_fit_job, run_fits
from sarscore.cli.fit.folder import TRAINING
from sarscore.cli.folders import is_default_folder
from sarscore.cli.runner import in_sweep
from sarscore.cli.settings import Settings, schema_of
from sarscore.io.atomic import write_atomically

_log = logging.getLogger("sarscore")


def main(argv: Sequence[str]) -> int:
    """Run `sarscore train` with these arguments, and return the exit status."""
    return run_fits(task, "train", argv, resumes=["run", "sweep"])


def task(config: DictConfig) -> str:
    """Train one module, write its files, and return the text for stdout."""
    return run_fit_job(config, "train", _train)


def _train(settings: Settings, folder: Path) -> str:
    # These load torch, which --help and a mistake in the config should not wait for.
    import pandas as pd

    from sarscore.api import fit
    from sarscore.cli.fit import inputs, outputs
    from sarscore.cli.fit.request import OutputRequest
    from sarscore.cli.train.setup import factory_of, set_up
    from sarscore.training import train
    from sarscore.training.checkpoint import FILE_NAME

    request = OutputRequest.of(settings)
    options = inputs.fit_options(settings, lenient=in_sweep())
    formula, table, weights = inputs.read(settings)
    setup = set_up(settings, formula, table, weights, options)
    keys = inspect.signature(train).parameters.keys() & schema_of("train").keys.keys()
    train_options = {key: settings[key] for key in keys}
    if is_default_folder(folder):
        _set_aside_stale_checkpoint(folder / FILE_NAME, fingerprint(settings))
    optimizer = factory_of("optimizer", settings["optimizer"])
    run = train(*setup, optimizer=optimizer, folder=folder, **train_options)
    # The module has these already.
    options = {name: value for name, value in options.items() if name not in ("durbin", "bounds")}
    options |= {"model": run.model, "estimator": run.estimator}
    result = fit(formula, table, weights, **options)
    summary = {
        "epochs": len(run.history) - 1,
        "best_epoch": run.best_epoch,
        "validation_rmse": run.validation_rmse,
    }
    further = {TRAINING: pd.DataFrame([summary], index=pd.Index(["run"], name="training"))}
    output = outputs.write(result, request, settings, table, folder, further)
    if not in_sweep():
        _log.info("The metrics and the checkpoint are in %s", folder)
    return output


def _set_aside_stale_checkpoint(checkpoint: Path, digest: str | None) -> None:
    """Rename a checkpoint that was made with other settings or inputs, so that training starts afresh."""
    started = checkpoint.with_name(".started")
    if checkpoint.exists() and started.exists() and started.read_text() != str(digest):
        earlier = checkpoint.replace(checkpoint.with_stem("earlier_checkpoint"))
        _log.info("The config or the inputs have changed, so training starts afresh. See %s", earlier)
    write_atomically(started, str(digest))
