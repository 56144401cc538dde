"""From a solved problem to the plain record of its result."""

import numpy as np

from sarscore.data.dataset import Dataset
from sarscore.estimators.separation import separation_notes
from sarscore.estimators.solution import Solution
from sarscore.io.version import __version__
from sarscore.problem.problem import Problem
from sarscore.problem.specification import Specification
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
    model, estimate, errors = problem.model, solution.estimate, solution.errors
    is_spatial = model.spatial_names or specification.durbin
    of_weights = [text for weights in dataset.weights for text in origin_of(weights).warnings]
    periods = dataset.periods if dataset.stack is None else dataset.stack.periods.levels
    return Record(
        names=[*model.spatial_names, *problem.names, "sigma2"],
        estimates=np.array([*estimate.spatial.tolist(), *estimate.beta.tolist(), estimate.sigma2]),
        covariance=errors.covariance,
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
        estimator_title=solution.estimator.title,
        settings=solution.settings.stored() | estimate.methods | specification.stored(),
        statistics=estimate.statistics | errors.statistics,
        converged=estimate.converged,
        warnings=list(dict.fromkeys([*of_weights, *warnings])),
        notes=errors.notes + separation_notes(problem, solution),
        version=__version__,
        absorbed={name: len(groups.levels) for name, groups in dataset.absorbed.items()},
        marginalized=_marginalized(dataset),
    )


def _marginalized(dataset: Dataset) -> dict[str, int]:
    """The units with no outcome, and the further ones that have it but lack a regressor."""
    if dataset.unobserved is None and dataset.incomplete is None:
        return {}
    no_y, no_X = (
        np.zeros(len(dataset.y), bool) if marks is None else marks.cpu().numpy()
        for marks in (dataset.unobserved, dataset.incomplete)
    )
    counts = {"outcome": int(no_y.sum()), "regressors": int((no_X & ~no_y).sum())}
    return {reason: count for reason, count in counts.items() if count}
