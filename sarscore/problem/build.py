"""From a dataset to the problem that is solved, for a fit and again for its result."""

from sarscore.data.dataset import Dataset
from sarscore.models.base import SpatialModel
from sarscore.problem.absorption import check_unknowns, warn_of_dummies, with_unknowns
from sarscore.problem.assembly import build_problem
from sarscore.problem.problem import Problem
from sarscore.problem.projected import ProjectedProblem
from sarscore.problem.specification import Specification


def problem_of(dataset: Dataset, model_class: type[SpatialModel], specification: Specification) -> Problem:
    problem = build_problem(dataset, model_class, specification)
    problem.dataset = dataset
    return with_unknowns(problem, dataset, specification)


def checked(problem: Problem) -> Problem:
    """With the refusals and warnings that belong to the fit alone."""
    if isinstance(problem, ProjectedProblem):
        check_unknowns(problem)
    warn_of_dummies(problem)
    return problem
