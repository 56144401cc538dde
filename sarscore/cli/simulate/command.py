"""`sarscore simulate`: one cell of a Monte Carlo study (one design and estimator), or a sweep of cells."""

import hashlib
import json
import logging
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from sarscore.cli.arguments import expand_model_class
from sarscore.cli.launching import ONE_THREAD, environment, override_value, torch_threads
from sarscore.cli.runner import Job, in_sweep, run_folder, run_task
from sarscore.cli.settings import settings_of
from sarscore.cli.simulate import jobs
from sarscore.errors import SarscoreError, check_choice

if TYPE_CHECKING:
    from sarscore.simulation.study import Study

_log = logging.getLogger("sarscore")
# These change how much is run, where and how it is shown, but no replication's estimates.
_RUN_KEYS = ("replications", "shard", "shards", "threads", "launcher", "format", "level", "progress", "hydra")


def main(argv: Sequence[str]) -> int:
    """Run `sarscore simulate` with these arguments, and return the exit status."""
    arguments = [expand_model_class(argument) for argument in argv]
    if override_value(arguments, "folder") in (None, "null"):
        arguments.append(f"folder={default_folder(arguments)}")
    with environment(ONE_THREAD):
        return run_task(
            task, "simulate", arguments, text_keys=["folder", *jobs.WEIGHTS_TEXT_KEYS], gather=gather
        )


def default_folder(argv: Sequence[str]) -> str:
    """Return a folder name that depends only on what is simulated, so that repeating a command resumes it."""
    overrides = [item for item in argv if "=" in item and not item.startswith("-")]
    keys = [item.partition("=")[0].lstrip("+~").replace("/", ".").partition(".")[0] for item in overrides]
    what = sorted(item for item, key in zip(overrides, keys, strict=True) if key not in _RUN_KEYS)
    return f"multirun/simulate-{hashlib.sha256(json.dumps(what).encode()).hexdigest()[:8]}"


def task(config: DictConfig) -> str:
    """Run one cell, or one shard of it, and return its table; in a sweep, JSON for `gather` instead."""
    from sarscore.simulation.arguments import check_number
    from sarscore.simulation.study import labelled_cells
    from sarscore.simulation.study_table import STUDY_FORMATS, render_study

    values = settings_of(config, "simulate")
    check_choice("format", values["format"], STUDY_FORMATS)
    check_number("level", values["level"], above=0, below=1)
    folder = _study_folder()
    study = _run(values, folder)
    if in_sweep():
        shown = {key: values[key] for key in ("format", "level", "replications")}
        [(_, cell)] = labelled_cells(study)
        return json.dumps({"cell": str(cell.folder(folder)), **shown})
    _log.info("The replications are in %s", folder)
    return render_study(study, values["format"], values["level"])


def gather(finished: list[Job]) -> str:
    """Return one table of this sweep's cells, leaving out any others in their folder."""
    from sarscore.simulation.store import batch_files, read_cells
    from sarscore.simulation.study import Study
    from sarscore.simulation.study_table import render_study

    outputs = [json.loads(job.output) for job in finished if job.output is not None]
    counts = {output["cell"]: output["replications"] for output in sorted(outputs, key=_replications)}
    cells = [
        cell.first(count) for path, count in counts.items() for cell in read_cells(batch_files(Path(path)))
    ]
    if len(cells) < len(counts):
        raise SarscoreError(
            "The jobs finished, but their replications are not on this machine. "
            "Set folder= to a file system that every node shares."
        )
    return render_study(Study(cells), outputs[0]["format"], outputs[0]["level"])


def _replications(output: dict[str, Any]) -> int:
    return output["replications"]


def _study_folder() -> Path:
    """Return the folder for the replications. A sweep's jobs share one, so that shards and reruns add up."""
    from hydra.core.hydra_config import HydraConfig

    settings = HydraConfig.get()
    return Path(settings.runtime.cwd, settings.sweep.dir) if in_sweep() else run_folder()


def _run(values: dict[str, Any], folder: Path) -> "Study":
    from sarscore.simulation.monte_carlo import FIT_OPTIONS, run_study

    model = dict(values["model"])
    design = jobs.design_arguments(values)
    design["model"] = model.pop("name")
    if given := [f"model.{key}" for key, value in model.items() if value is not None]:
        raise SarscoreError(f"{given[0]} does not apply to a simulation, which uses every slope of X.")
    if given := [key for key, value in values["estimator"].items() if key != "name" and value is not None]:
        raise SarscoreError(f"estimator.{given[0]} does not apply to a simulation. Use the top-level keys.")
    n = getattr(design["network"], "n", 1000) if values["n"] is None else values["n"]
    estimator = values["estimator"]["name"]
    label = " ".join(filter(None, [design["model"], estimator, design["errors"], f"n={n}"]))
    with ExitStack() as stack:
        stack.enter_context(torch_threads(values["threads"]))
        bar = None

        def progress(done: int, total: int) -> None:
            nonlocal bar
            if bar is None:
                if done:
                    _log.info("Resuming: %s of %s replications are already in %s", done, total, folder)
                bar = stack.enter_context(jobs.progress_bar(label, values["progress"], total, done))
            bar.update(done - bar.n)

        return run_study(
            n,
            estimator=estimator,
            fit_options={key: values[key] for key in FIT_OPTIONS},
            folder=folder,
            progress=progress,
            **{key: values[key] for key in ("replications", "seed", "shard", "shards")},
            **design,
        )
