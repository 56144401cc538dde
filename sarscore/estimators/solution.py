"""From a problem to its estimate and covariance."""

from dataclasses import dataclass, replace

from sarscore.errors import SarscoreError, counted, warn
from sarscore.estimators.advice import advice, call_of, check_combination, warn_of_unused_options
from sarscore.estimators.base import Estimate
from sarscore.estimators.moments.identification import check_identification
from sarscore.estimators.registry import (
    ESTIMATORS,
    default_estimator,
    equations_at,
    own_problem,
    shortcut_for,
    usual_estimator,
)
from sarscore.estimators.search.optimum import describe
from sarscore.estimators.settings import Settings
from sarscore.inference.cautions import Caution, Refusal, held_cautions
from sarscore.inference.covariance.equations import Covariance, Equations
from sarscore.inference.covariance.observed import with_observed_information
from sarscore.inference.covariance.options import BY_GROUP, EQUAL_VARIANCES
from sarscore.inference.covariance.standard_errors import standard_errors
from sarscore.inference.point import Point
from sarscore.io.progress import stage
from sarscore.problem.problem import Problem


@dataclass(frozen=True)
class Solution:
    """An estimate and its covariance, with the estimator and the options that were really used."""

    name: str
    settings: Settings
    estimate: Estimate
    covariance: Covariance
    point: Point | None = None  # where the covariance was taken, if it was
    equations: Equations | None = None  # and those that it came from, unless a shortcut did without


def solve(problem: Problem, name: str | None, settings: Settings) -> Solution:
    """Return the fit by the named estimator, or by the problem's default, and give its warnings."""
    is_default, name = name is None, name or default_estimator(problem, settings.cov)
    check_combination(name, problem, settings)
    check_identification(problem, settings.instrument_lags)
    estimate, cautions = attempt(problem, name, settings)
    falls_back = is_default and ESTIMATORS[name].is_score_matching and not estimate.converged
    if falls_back and (found := _likelihood_instead(problem, settings, estimate)):
        name, (estimate, cautions) = "qmle", found
    with stage("standard errors"), held_cautions() as later:
        solution = with_covariance(problem, name, settings, estimate)
    is_expected = name == usual_estimator(problem) or (problem.instruments is not None and name != "robust")
    if is_default and not (falls_back or is_expected):
        solution.covariance.notes.insert(0, _reason_for_choice(name, settings))
    own = own_problem(name, problem, settings.cov)
    if own is not problem and (left_out := int((problem.rows.complete & ~own.rows.complete).sum())):
        solution.covariance.notes.append(
            f'estimator="{name}" leaves out {counted(left_out, "complete row")} whose equation holds an '
            "unknown value of a neighbour."
        )
    for caution in cautions + later:
        others = [candidate for candidate in caution.candidates if candidate != name]
        warn(caution.text + advice(problem, settings, others))
    warn_of_unused_options(name, problem, settings)
    return solution


def _reason_for_choice(name: str, settings: Settings) -> str:
    """Return a note on why the default is not the usual estimator."""
    if name != "robust":
        reason = "it has linear moments alone"
    elif settings.cov == "cluster":
        reason = "its quadratic moments use only the links that cross clusters"
    else:
        reason = "its moments allow unequal variances here, and those of GS2SLS do not"
    return f'With cov="{settings.cov}" the default is estimator="{name}", since {reason}.'


def attempt(problem: Problem, name: str, settings: Settings) -> tuple[Estimate, list[Caution]]:
    """Return an estimate, and the warnings that are due if it is reported."""
    try:
        with stage("estimating"), held_cautions() as cautions:
            return ESTIMATORS[name].estimate(own_problem(name, problem, settings.cov), settings), cautions
    except Refusal as refusal:
        raise SarscoreError(f"{refusal}{advice(problem, settings, refusal.candidates, 'Use')}") from None


def with_covariance(
    problem: Problem, name: str, settings: Settings, estimate: Estimate, point: Point | None = None
) -> Solution:
    """Return an estimate with the named estimator's covariance, if it converged and one is asked for.

    `point` is the estimator's own problem at the estimate, if the caller has it.
    """
    if ESTIMATORS[name].always_robust and settings.cov in EQUAL_VARIANCES:
        settings = replace(settings, cov="robust")
    if settings.cov is None or not estimate.converged:
        return Solution(name, settings, estimate, Covariance())

    own, observed = own_problem(name, problem, settings.cov), estimate.observed_covariance
    point = point or Point(own, estimate.spatial, estimate.beta, estimate.sigma2, estimate.score_gram)
    built: list[Equations] = []

    def equations(point: Point) -> Equations:
        built.append(equations_at(name, settings, point))
        return built[0] if observed is None else with_observed_information(point, built[0], observed)

    covariance = standard_errors(point, settings, equations, shortcut_for(name, problem, settings))
    if problem.dynamics is not None and settings.cov in BY_GROUP:
        covariance.notes.append(
            "These errors allow any covariance within a unit. But errors that are correlated over time are "
            "also correlated with y_lag, and no standard error repairs that bias."
        )
    return Solution(name, settings, estimate, covariance, point, *built)


def _likelihood_instead(
    problem: Problem, settings: Settings, failed: Estimate
) -> tuple[Estimate, list[Caution]] | None:
    """Return the QMLE, whose determinant keeps it away from the bounds, or None if it fails too."""
    if call_of("qmle", problem, settings, keep_cov=True) is None:
        return None
    try:
        estimate, cautions = attempt(problem, "qmle", settings)
    except SarscoreError:
        return None
    if not estimate.converged:
        return None
    text = (
        "Score matching found no minimum inside the search interval, and ran towards its edge "
        f'({describe(problem, failed.spatial.cpu().numpy())}). This is the fit of estimator="qmle" instead. '
        "A small sample, dense weights or unequal error variances can cause this."
    )
    return estimate, [Caution(text, ("robust",)), *cautions]
