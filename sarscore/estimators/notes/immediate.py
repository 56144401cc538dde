"""Notes that cost next to nothing once the covariance is known."""

import math

from sarscore.estimators.advice import call_of
from sarscore.estimators.solution import Solution
from sarscore.formula.endogenous import left_exogenous
from sarscore.inference.tests.statistic import Test
from sarscore.problem.problem import Problem

NOTE_LEVEL = 0.01
"""The level of the tests behind notes. Two tests at 5% would put a note on one sound fit in ten."""
_TIGHT_CORRELATION = 0.9


def immediate_notes(problem: Problem, solution: Solution) -> list[str]:
    """Return the notes that a fit's record starts with."""
    return solution.covariance.notes + _separation_notes(problem, solution) + _exogenous_relatives(problem)


def shown(test: Test) -> str:
    """Return a test's p-value as a note gives it."""
    return "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"


def _exogenous_relatives(problem: Problem) -> list[str]:
    """Return a note if terms were named one by one in `endog`, and others with their variables were not."""
    design = problem.dataset.design
    found = left_exogenous(design.regressors, design.endogenous) if design and design.endogenous else {}
    if not found:
        return []
    others = dict.fromkeys(other for each in found.values() for other in each)
    return [
        f"Taken as exogenous, though made from the same variables as the endogenous {', '.join(found)}: "
        f"{', '.join(others)}. If a variable is endogenous, name it alone in endog=, which then stands for "
        "every term that uses it."
    ]


def _separation_notes(problem: Problem, solution: Solution) -> list[str]:
    """Return a note if λ and ρ are hard to tell apart.

    With one matrix for both, (I − ρW)(I − λW) is symmetric in them, and only the regressors say which is
    which. With opposite signs they also nearly cancel, which leaves every criterion a long, flat valley.
    """
    covariance, of_y = solution.covariance.matrix, [lag.sparse for lag in problem.lags_of_y]
    if covariance is None or len(of_y) != 1 or [lag.sparse for lag in problem.lags_of_errors] != of_y:
        return []
    lam, rho = solution.estimate.spatial[:2].tolist()
    errors = math.sqrt(covariance[0, 0]), math.sqrt(covariance[1, 1])
    correlation = covariance[0, 1] / errors[0] / errors[1]
    if lam * rho < 0 and min(abs(lam) / errors[0], abs(rho) / errors[1]) > 2:
        reason = "their opposite signs partly cancel"
    elif abs(correlation) > _TIGHT_CORRELATION:
        reason = f"their estimates have a correlation of {correlation:.2f}"
    else:
        return []
    other = call_of("qmle", problem, solution.settings) if solution.name != "qmle" else None
    return [
        f"lambda and rho are hard to tell apart: they share one matrix, and {reason}. A small fault in the "
        "model, such as a missing lag of a regressor, can move both by many standard errors. Compare this "
        f'fit with {other + ", and with " if other else ""}model="sdm" or "sdem".'
    ]
