"""Runs the replications of one design and estimator: in order, in shards, or resuming an earlier run."""

import inspect
import json
import math
import os
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sarscore.api import fit_arrays
from sarscore.errors import SarscoreError, SarscoreWarning, check_choice, check_count, recorded_warnings
from sarscore.estimators.options.choice import Choice
from sarscore.estimators.registry import ESTIMATORS
from sarscore.simulation.arguments import replication_seed
from sarscore.simulation.samples import SimulationDesign, as_design
from sarscore.simulation.store import Cell, Replication, batch_files, read_cells, write_batch
from sarscore.simulation.study import Study

FIT_OPTIONS = ("solver", "cov", "logdet", "traces", "steps", "bounds")
Progress = Callable[[int, int], object]


def run_study(
    n: int,
    *,
    estimator: str | None = None,
    replications: int = 1000,
    seed: int = 0,
    fit_options: Mapping[str, Any] | None = None,
    folder: str | os.PathLike[str] | None = None,
    shard: int = 0,
    shards: int = 1,
    progress: Progress | None = None,
    **design: Any,
) -> Study:
    """Return the `Study` of drawing a sample and fitting it, `replications` times.

    `design` is as in `draw_sample`. Whatever the estimator, replication i is
    `draw_sample(n, seed=replication_seed(seed, i), **design)`.

    Args:
        fit_options: any of solver, cov, logdet, traces, steps and bounds, as in `fit`.
        folder: where to store replications as they finish. Those already there are not run again.
        shard, shards: run only the replications whose index leaves the remainder `shard` on division.
        progress: called with the replications done and wanted, at the start and after each.
    """
    check_count("replications", replications, 1)
    check_count("shards", shards, 1)
    check_count("shard", shard, 0)
    if not shard < shards <= replications:
        raise SarscoreError(
            f"shard={shard} and shards={shards} do not fit: shard runs from 0 to shards − 1, and there "
            f"cannot be more shards than the {replications:,} replications."
        )
    plan, root = as_design(design), None if folder is None else Path(folder).expanduser()
    cell = _empty_cell(plan, n, estimator, _complete_fit_options(fit_options or {}), seed, replications)
    if root is not None:
        _resume(cell, root)
    wanted = range(shard, replications, shards)
    missing = [number for number in wanted if number not in cell.replications]
    report = progress or (lambda done, total: None)
    report(len(wanted) - len(missing), len(wanted))

    batch: list[Replication] = []
    started = saved = time.monotonic()
    try:
        for done, number in enumerate(missing, start=len(wanted) - len(missing) + 1):
            cell.replications[number] = _replicate(plan, cell, number)
            batch.append(cell.replications[number])
            # A killed run loses a tenth of its work at most, and a long one leaves few files.
            now = time.monotonic()
            if root is not None and now - saved >= min(max((now - started) / 10, 1), 60):
                write_batch(root, cell, batch)
                batch, saved = [], now
            report(done, len(wanted))
    finally:
        if root is not None and batch:
            write_batch(root, cell, batch)
    return Study([cell.first(replications)])


def _complete_fit_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return every fit option, given or default, as JSON would read it back: tuples and arrays as lists."""
    for name in given:
        check_choice("a fit option", name, FIT_OPTIONS)
    defaults = inspect.signature(fit_arrays).parameters
    options = {name: given.get(name, defaults[name].default) for name in FIT_OPTIONS}
    return json.loads(json.dumps(options, default=lambda value: np.asarray(value).tolist()))


def _empty_cell(
    design: SimulationDesign,
    n: int,
    estimator: str | None,
    fit_options: dict[str, Any],
    seed: int,
    planned: int,
) -> Cell:
    """Return the cell of these settings, with no replications yet.

    A bad design or option is refused here, so that it is not stored as a thousand failures.
    """
    population, _ = design.draw_population(n, replication_seed(seed, 0))
    choice = Choice.of({"model": design.model, "estimator": estimator, **fit_options})
    estimator = choice.estimator or choice.model.default_estimator
    unestimated = [] if ESTIMATORS[estimator].is_spatial else population.model.spatial_names
    names = [name for name in population.truth.index if name not in unestimated]
    own = {"n": int(n), "estimator": estimator, "seed": int(seed), "fit_options": fit_options}
    return Cell(design.settings(population.model) | own, planned, names)


def _resume(cell: Cell, root: Path) -> None:
    """Load into `cell` the replications already stored for it under `root`."""
    for stored in read_cells(batch_files(cell.folder(root))):
        if stored.key != cell.key or stored.names != cell.names:
            raise SarscoreError(
                f"{cell.folder(root)} holds replications of other settings or parameters. "
                "Move them away, or use a new folder."
            )
        cell.replications, cell.versions = stored.replications, stored.versions


def _replicate(design: SimulationDesign, cell: Cell, number: int) -> Replication:
    """Return one replication's draw and fit. A fit that raises or does not converge is marked as failed."""
    settings = cell.settings
    seed = replication_seed(settings["seed"], number)
    y, X, weights, truth = design.draw(settings["n"], seed)
    options = {"model": design.model, "estimator": settings["estimator"], **settings["fit_options"]}
    estimates = std_errors = [math.nan] * len(cell.names)
    failure = None
    with warnings.catch_warnings(), recorded_warnings() as messages:
        warnings.simplefilter("ignore", SarscoreWarning)
        started = time.perf_counter()
        try:
            result = fit_arrays(y, X, weights, seed=seed, **options, **design.covariates(X))
        except (ValueError, ArithmeticError, torch.linalg.LinAlgError) as error:  # type: ignore[attr-defined]
            failure = str(error) or type(error).__name__
        seconds = time.perf_counter() - started
    if failure is None:
        estimates, std_errors = result.params[cell.names].tolist(), result.std_errors[cell.names].tolist()
        if not (result.converged and np.isfinite(estimates).all()):
            failure = " ".join(messages) or "The fit did not converge."
    return Replication(number, truth[cell.names].tolist(), estimates, std_errors, seconds, failure, messages)
