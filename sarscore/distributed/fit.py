"""`fit_distributed`: the flow of `api.fit`, on each process's share of the rows."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from contextvars import Context
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch

from sarscore.data.dataset import Dataset
from sarscore.data.selection import Rules
from sarscore.distributed import supported
from sarscore.distributed.dataset import dataset_of
from sarscore.distributed.edges import EdgeList
from sarscore.distributed.ids import decoded
from sarscore.distributed.parts import Parts
from sarscore.distributed.processes import Processes, UnitRanges
from sarscore.distributed.sample import read_sample
from sarscore.distributed.table import TableReader
from sarscore.errors import SarscoreError, recorded_warnings, warn
from sarscore.estimators.notes.checked import CheckedFit
from sarscore.estimators.notes.deferred import deferred_notes
from sarscore.estimators.notes.instruments import FirstStage
from sarscore.estimators.notes.model import RowNamer
from sarscore.estimators.options.choice import Choice
from sarscore.estimators.solution import solve
from sarscore.formula.design import Design
from sarscore.io.tables.read import column_of
from sarscore.linalg.shards import Shards, spread_over
from sarscore.models.registry import model_name
from sarscore.problem.assembly import resolved
from sarscore.problem.build import problem_of
from sarscore.problem.checks import checked
from sarscore.results.first_stage import with_first_stage
from sarscore.results.fitted import Fitted
from sarscore.results.impacts.tables import with_impacts
from sarscore.results.recording import record_of
from sarscore.results.result import Result
from sarscore.storage.record import Record

_Source: TypeAlias = tuple[str | os.PathLike[str], Mapping[str, Any]]
"""A folder, and the options for reading it."""


def fit_distributed(
    formula: str,
    table: str | os.PathLike[str],
    weights: str | os.PathLike[str],
    *,
    id: str,
    table_options: Mapping[str, Any] | None = None,
    weights_options: Mapping[str, Any] | None = None,
    impacts: bool = True,
    group: "torch.distributed.ProcessGroup | None" = None,
    **options: Any,
) -> Result:
    """Fit one model to data that is too large for one machine. Every process of a group makes this call.

    Each returns the same `Result`, which holds no data, or raises the same error. Rank 0 gives the warnings.

    Args:
        formula: as in `fit`.
        table: a folder of Parquet or CSV parts with one row per unit, which all processes can read.
        weights: such a folder with one row per link.
        id: the table's column that the links' ids refer to.
        table_options: options of `read_table`, such as {"na_values": [-999]}.
        weights_options: options of `read_weights`, such as {"directed": False}.
        impacts: whether to compute what `result.impacts()` shows. They need the data, so it is now or never.
        group: a torch.distributed process group; by default all processes. With NCCL the fit runs on the
            current CUDA device.
        **options: those of `fit`. The models are "sar", "sdm" and "sem", the estimators "improved",
            "preconditioned", "qsm", "2sls" and "robust", and `cov` may be "sandwich", "gaussian", "robust"
            or None. What is not supported is refused by name.
    """
    processes, options = Processes(group), {**options, "id": id}
    of_table, of_weights = dict(table_options or {}), dict(weights_options or {})
    call = [formula, impacts, *(sorted(each.items()) for each in (options, of_table, of_weights))]
    if len(set(processes.shared(repr(call)))) > 1:
        raise SarscoreError(
            "The processes were given different formulas or options. All must make the same call."
        )
    supported.check_fit_options(options)
    supported.check_reading_options(of_table, of_weights)
    choice, messages = Choice.of(options), list[str]()
    chosen = {name: options[name] for name in ("unmatched", "isolates") if name in options}
    rules = Rules(id.strip(), None, options.get("missing"), **chosen)
    _check_formula(formula)
    try:
        # Warnings wait for the end: a filter that made one an error in one process would strand the rest.
        with recorded_warnings() as messages, warnings.catch_warnings(action="ignore"), torch.no_grad():
            dataset, keys = _read(processes, formula, (table, of_table), (weights, of_weights), rules)
            record = _record(processes, dataset, keys, choice, impacts, messages)
    finally:
        for message in messages if processes.rank == 0 else ():
            warn(message)
    return Result(record, None, dataset.design, choice.model)


def _check_formula(formula: str) -> None:
    """Before any file is opened, unless the formula cannot be parsed without the table's columns."""
    design = None
    with suppress(SarscoreError), warnings.catch_warnings(action="ignore"):
        design = Context().run(Design.parse, formula, [], None, None, {})
    if design is not None:
        supported.check_design(design)


def _read(
    processes: Processes, formula: str, table: _Source, weights: _Source, rules: Rules
) -> tuple[Dataset, np.ndarray]:
    """Return this process's rows, and the keys that stand for their ids."""
    nodes = Parts(processes, *table, links=False)
    design = Design.parse(formula, list(nodes.head.columns), rules.id, None, {})
    supported.check_design(design)
    usage = design.usage(design.response, design.regressors)
    column_of(nodes.head, rules.id, "id")
    for name in usage.columns:
        column_of(nodes.head, name, "the formula")
    edges = EdgeList(Parts(processes, *weights, links=True), weights[1])
    reader = TableReader(processes, nodes, usage, table[1].get("na_values"))
    sample = read_sample(processes, reader, edges, rules)
    return dataset_of(processes, sample, design), sample.keys


def _record(
    processes: Processes,
    dataset: Dataset,
    keys: np.ndarray,
    choice: Choice,
    impacts: bool,
    messages: list[str],
) -> Record:
    runs, read = UnitRanges(processes, len(dataset.y)), processes.total(processes.sent)
    with spread_over(Shards(processes, runs.first, runs.n)):
        record = _estimated(dataset, choice, messages, partial(_ids_of, runs, keys))
        if impacts and record.converged:
            record = with_impacts(Fitted(record, dataset, dataset.design, choice.model))
    # This last exchange also shows that no process was lost on the way.
    sent = {"bytes_sent_reading": read, "bytes_sent_fitting": processes.total(processes.sent) - read}
    return replace(
        record,
        weights=[replace(record.weights[0], units=runs.n)],
        statistics=record.statistics | {"processes": processes.count, **sent},
    )


def _ids_of(runs: UnitRanges, keys: np.ndarray, rows: Sequence[int]) -> list[str]:
    """Return the ids of some rows, whichever processes hold them."""
    own = [row for row in rows if 0 <= row - runs.first < len(keys)]
    ids = decoded(keys[np.array(own, int) - runs.first])
    found = runs.processes.shared([[row, str(id)] for row, id in zip(own, ids, strict=True)])
    by_row = dict(pair for pairs in found for pair in pairs)
    return [by_row[row] for row in rows]


def _estimated(dataset: Dataset, choice: Choice, messages: list[str], names_of: RowNamer) -> Record:
    """Return the fit's record, with the notes that one machine defers, since they need every process."""
    specification = resolved(choice.specification, dataset, choice.model)
    problem = checked(problem_of(dataset, choice.model, specification))
    solution = solve(problem, choice.estimator, choice.settings)
    record = record_of(dataset, model_name(choice.model), specification, problem, solution, messages)
    if (covariance := record.covariance) is None or (point := solution.point) is None:
        return record
    if "instruments" in record.tables:
        record = with_first_stage(record, FirstStage(point, solution.name, solution.settings))
    notes = deferred_notes(
        CheckedFit(point, solution.name, solution.settings, covariance, solution.equations), names_of
    )
    return replace(record, notes=record.notes + notes)
