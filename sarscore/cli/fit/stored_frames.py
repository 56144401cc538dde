"""The tables that a job left beside its estimates, read back for `sarscore report`."""

from pathlib import Path
from typing import Any

import pandas as pd

from sarscore.cli.finished import last_run_wrote
from sarscore.cli.fit.folder import IMPACTS, TRAINING
from sarscore.errors import SarscoreError, warn
from sarscore.report.frames import read_impacts
from sarscore.results.load import load


def impacts_in(folder: Path, wanted: bool | str | None) -> dict[str, pd.DataFrame]:
    """Return a job's tables of impacts by file name, or {} if it has none of the kind wanted.

    `wanted` is "term" or "variable", True for either, or None for whatever is stored. Impacts that are wanted
    but not stored are computed from result.json, if the job saved one.
    """
    try:
        names = [name for name in IMPACTS.values() if last_run_wrote(folder, f"{name}.csv")]
        frames = {name: read_impacts(folder / f"{name}.csv") for name in names}
        if isinstance(wanted, str):
            frames = {name: frame for name, frame in frames.items() if frame.index.name == wanted}
        if wanted and not frames and last_run_wrote(folder, "result.json"):
            by: Any = "term" if wanted is True else wanted
            return {IMPACTS["short"]: load(folder / "result.json").impacts(by=by)}
    except SarscoreError as error:
        warn(f"{folder}: {error}")
        return {}
    return frames


def training_in(folder: Path) -> pd.DataFrame | None:
    """Return a job's epochs, best epoch and validation RMSE as one row; None if it has no readable record."""
    if not last_run_wrote(folder, f"{TRAINING}.csv"):
        return None
    try:
        run = pd.read_csv(folder / f"{TRAINING}.csv", index_col=0)
        return run[["epochs", "best_epoch", "validation_rmse"]].apply(pd.to_numeric).iloc[[0]]
    except (OSError, ValueError, LookupError) as error:
        warn(f"Cannot read {folder / TRAINING}.csv: {error}")
        return None
