"""From a problem to its estimate and standard errors."""

from dataclasses import dataclass, replace

from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.checks import StandardErrors, standard_errors
from sarscore.estimators.combinations import check_combination
from sarscore.estimators.registry import default_estimator, estimator_for
from sarscore.estimators.settings import Settings
from sarscore.problem.problem import Problem


@dataclass(frozen=True)
class Solution:
    """`name` and `settings` are the estimator and the options that were really used."""

    name: str
    estimator: Estimator
    settings: Settings
    estimate: Estimate
    errors: StandardErrors


def solve(problem: Problem, name: str | None, settings: Settings) -> Solution:
    """Fit with the named estimator, or with the problem's default."""
    name = default_estimator(problem) if name is None else name
    check_combination(name, problem, settings)
    estimator = estimator_for(name, problem)
    estimate = estimator.estimate(problem, settings)
    if estimator.always_robust and settings.cov:
        settings = replace(settings, cov="robust")
    errors = standard_errors(name, problem, estimate, settings.cov, settings)
    return Solution(name, estimator, settings, estimate, errors)
