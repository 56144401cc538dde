"""From a solved problem to the plain record of its result."""

import numpy as np

from sarscore.data.dataset import Dataset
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
    return Record(
        names=[*model.spatial_names, *problem.names, "sigma2"],
        estimates=np.array([*estimate.spatial.tolist(), *estimate.beta.tolist(), estimate.sigma2]),
        covariance=errors.covariance,
        spatial=model.describe(),
        response=dataset.response,
        formula=None if dataset.design is None else dataset.design.formula,
        nobs=len(dataset.y),
        periods=None if dataset.periods is None else len(dataset.periods),
        effects=None if dataset.periods is None else specification.effects,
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
        notes=errors.notes,
        version=__version__,
    )
