"""From a solved problem to the plain record of its result."""

import numpy as np

from sarscore.data.dataset import Dataset
from sarscore.estimators.notes.immediate import immediate_notes
from sarscore.estimators.registry import ESTIMATORS
from sarscore.estimators.solution import Solution
from sarscore.io.version import __version__
from sarscore.problem.problem import Problem
from sarscore.problem.specification import Specification
from sarscore.results.first_stage import instrument_tables
from sarscore.storage.record import Record, WeightsInfo
from sarscore.weights.weights import origin_of


def record_of(
    dataset: Dataset,
    model_name: str,
    specification: Specification,
    problem: Problem,
    solution: Solution,
    warnings: list[str],
) -> Record:
    """Return the plain record of a fit: all that its table and its saved file hold."""
    model, estimate, covariance = problem.model, solution.estimate, solution.covariance
    is_spatial = model.spatial_names or specification.durbin
    of_weights = [text for weights in dataset.weights for text in origin_of(weights).warnings]
    periods = dataset.periods if dataset.stack is None else dataset.stack.periods.levels
    methods = estimate.methods | ({"cov_detail": covariance.detail} if covariance.detail else {})
    if problem.scale is not None:  # the specification replaces this with the name of any that were given
        methods["case_weights"] = "number of neighbours"
    if problem.rows.is_panel and (dataset.has_unknown_values or dataset.has_dropped_gaps):
        methods["gaps"] = "unrecorded" if dataset.has_unknown_values else "dropped"
    return Record(
        names=[*model.spatial_names, *problem.names, "sigma2"],
        estimates=np.array([*estimate.spatial.tolist(), *estimate.beta.tolist(), estimate.sigma2]),
        covariance=covariance.matrix,
        spatial=model.describe(),
        response=dataset.response,
        formula=None if dataset.design is None else dataset.design.formula,
        nobs=problem.nobs,
        periods=None if periods is None else len(periods),
        effects=None if periods is None else specification.effects,
        weights=[WeightsInfo(w.n, w.nnz, w.n_isolates, w.normalize) for w in dataset.weights],
        dropped=dataset.dropped,
        model=model_name,
        model_title=(model.title or type(model).__name__) if is_spatial else "linear regression",
        estimator=solution.name,
        estimator_title=estimate.title or ESTIMATORS[solution.name].title,
        settings=solution.settings.stored() | methods | specification.stored(),
        statistics=estimate.statistics | covariance.statistics,
        converged=estimate.converged,
        warnings=list(dict.fromkeys([*of_weights, *warnings])),
        notes=immediate_notes(problem, solution),
        version=__version__,
        absorbed={name: len(groups.levels) for name, groups in dataset.absorbed.items()}
        | {name: len(trend.groups.levels) for name, trend in dataset.trends.items()},
        marginalized=_marginalized(dataset),
        tables=instrument_tables(problem, solution),
    )


def _marginalized(dataset: Dataset) -> dict[str, int]:
    """Return the number of units with no outcome, and of further ones that lack a regressor."""
    if dataset.unobserved is None and dataset.incomplete is None:
        return {}
    no_y, no_X = (
        np.zeros(len(dataset.y), bool) if marks is None else marks.cpu().numpy()
        for marks in (dataset.unobserved, dataset.incomplete)
    )
    counts = {"outcome": int(no_y.sum()), "regressors": int((no_X & ~no_y).sum())}
    return {reason: count for reason, count in counts.items() if count}
