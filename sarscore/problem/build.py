"""From a dataset to the problem that is solved, for a fit and again for its result."""

from sarscore.data.dataset import Dataset
from sarscore.models.base import SpatialModel
from sarscore.problem.assembly import build_problem
from sarscore.problem.problem import Problem
from sarscore.problem.specification import Specification


def problem_of(dataset: Dataset, model_class: type[SpatialModel], specification: Specification) -> Problem:
    problem = build_problem(dataset, model_class, specification)
    problem.dataset = dataset
    return problem
