"""A note for when λ and ρ are hard to tell apart.

With one matrix for both, (I − ρW)(I − λW) is symmetric in them, and only the regressors say which is
which. With opposite signs they also nearly cancel, which leaves every criterion a long, flat valley.
"""

import math

from sarscore.estimators.combinations import call_of
from sarscore.estimators.solution import Solution
from sarscore.problem.problem import Problem
from sarscore.problem.structured import StructuredProblem

_TIGHT_CORRELATION = 0.9


def separation_notes(problem: Problem, solution: Solution) -> list[str]:
    shifts = (problem.plain if isinstance(problem, StructuredProblem) else problem).system.shifts
    covariance = solution.errors.covariance
    if covariance is None or shifts is None or len(shifts.of_y) != 1:
        return []
    if [lag.sparse for lag in shifts.of_errors] != [shifts.of_y[0].sparse]:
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
