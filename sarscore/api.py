"""`fit` and `fit_arrays`."""

from functools import cache, partial
from typing import Unpack

import torch

from sarscore.data.arrays import prepare_arrays
from sarscore.data.dataset import Dataset
from sarscore.data.options import Array, ArrayOptions, Roles, TableOptions
from sarscore.data.prepare import prepare
from sarscore.estimators.options.choice import Choice, FitOptions
from sarscore.estimators.options.keywords import spelt_out
from sarscore.estimators.solution import solve
from sarscore.io.progress import stage
from sarscore.io.tables.read import TableSource, as_frame
from sarscore.models.registry import model_name
from sarscore.problem.assembly import fitted_class, resolved
from sarscore.problem.build import problem_of
from sarscore.problem.checks import checked
from sarscore.results.gaps import fit_with_gaps
from sarscore.results.recording import record_of
from sarscore.results.result import Result, with_notes_pending
from sarscore.results.trained.result import trained_result
from sarscore.weights.read import as_list
from sarscore.weights.weights import WeightsSource


class _ForTables(TableOptions, FitOptions):
    pass


class _ForArrays(ArrayOptions, FitOptions):
    pass


@spelt_out(prepare, TableOptions, Roles)
def fit(formula: str, table: TableSource, weights: WeightsSource, **options: Unpack[_ForTables]) -> Result:
    """Fit a spatial model to a table, and return its `Result`.

    Args:
        formula: a formulaic formula, such as "log(price) ~ age + C(year)".
        table: a data frame, or the path of one.
        weights: `Weights`, a path, or anything `Weights` takes. A list gives each matrix its own
            λ (or ρ); for "sac" the last lags the errors.
    """
    choice, sources = Choice.of(options), as_list(weights)
    # A panel with gaps may be prepared twice, and a stream can be read only once.
    read = cache(lambda: as_frame(table) if options.get("time") else table)
    return fit_with_gaps(lambda **data: prepare(formula, read(), sources, **data), _fit, choice, default=None)


@spelt_out(prepare_arrays, ArrayOptions, Roles)
def fit_arrays(y: Array, X: Array | None, weights: WeightsSource, **options: Unpack[_ForArrays]) -> Result:
    """Fit a spatial model to NumPy arrays or torch tensors in the weights' order, and return its `Result`.

    An option that names columns in `fit` takes their values here.

    Args:
        y: the response.
        X: the regressors, used as given: include a column of ones for an intercept. None means none.
        weights: as in `fit`.
    """
    choice = Choice.of(options)
    return fit_with_gaps(partial(prepare_arrays, y, X, as_list(weights)), _fit, choice, default="raise")


@torch.no_grad()
def _fit(dataset: Dataset, choice: Choice, warnings: list[str]) -> Result:
    if choice.trained is not None:
        return trained_result(choice.trained, dataset, choice, warnings)
    with stage("building the model"):
        specification = resolved(choice.specification, dataset, choice.model)
        problem = checked(problem_of(dataset, fitted_class(choice.model, choice.is_spatial), specification))
    solution = solve(problem, choice.estimator, choice.settings)
    record = record_of(dataset, model_name(choice.model), specification, problem, solution, warnings)
    return with_notes_pending(Result(record, dataset, dataset.design, choice.model), problem, solution)
