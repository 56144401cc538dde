"""Notes that cost next to nothing once the covariance is known."""

import math

from sarscore.estimators.advice import advice, call_of
from sarscore.estimators.settings import Settings
from sarscore.estimators.solution import Solution
from sarscore.formula.endogenous import left_exogenous
from sarscore.inference.point import Point
from sarscore.inference.tests.disagreement import estimator_gap, spreads
from sarscore.inference.tests.statistic import Test
from sarscore.linear_quadratic.probes import FormMoments
from sarscore.problem.problem import Problem

NOTE_LEVEL = 0.01
"""The level of the tests behind notes. Two tests at 5% would put a note on one sound fit in ten."""
_WEAK_RATIO = 2.0  # of score matching's standard error to the QMLE's
_WEAK_SPREAD = 0.25  # of 1/r: a 95% interval then spans half of the stable one
_TIGHT_CORRELATION = 0.9


def immediate_notes(problem: Problem, solution: Solution) -> list[str]:
    """Return the notes that a fit's record starts with."""
    estimate, notes = solution.estimate, solution.covariance.notes
    if (moments := solution.covariance.both_scores) is not None:
        point = Point(problem, estimate.spatial, estimate.beta, estimate.sigma2)
        notes = notes + score_matching_notes(point, moments, solution.settings)
    return notes + _separation_notes(problem, solution) + _exogenous_relatives(problem)


def score_matching_notes(point: Point, moments: FormMoments, settings: Settings) -> list[str]:
    """Return notes if score matching disagrees with the QMLE or is weak, from both scores' moments."""
    problem, notes = point.problem, []
    gap = estimator_gap(point, moments)
    if gap.pvalue < NOTE_LEVEL:
        name = problem.model.spatial_names[0] if point.d == 1 else "the spatial parameters"
        notes.append(
            f"Score matching and the QMLE disagree on {name} ({shown(gap)})."
            + advice(problem, settings, ["qmle"], "Compare this fit with")
        )
    if weakness := _weakness(point, moments):
        notes.append(
            f"Score matching is weak here: {weakness}. That happens in small samples, with dense weights and "
            "near the edge, and its intervals then cover too rarely."
            + advice(problem, settings, ["qmle"], "Use")
        )
    return notes


def _weakness(point: Point, moments: FormMoments) -> str | None:
    matching, likelihood = spreads(point, moments)
    names, lag_matrices = point.problem.model.spatial_names, point.problem.system.lag_matrices
    if (ratios := matching / likelihood).max() > _WEAK_RATIO:
        return f"its spread in {names[int(ratios.argmax())]} is {ratios.max():.1f} times the QMLE's"
    lags = [] if lag_matrices is None else [*lag_matrices.of_y, *lag_matrices.of_errors]
    for name, lag, spread in zip(names, lags, matching.tolist(), strict=False):
        if spread * lag.spectral_radius > _WEAK_SPREAD:
            return f"the data place {name} only to within ±{1.96 * spread:.2g}"
    return None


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
