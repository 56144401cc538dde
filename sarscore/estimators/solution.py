"""From a problem to its estimate and standard errors."""

from dataclasses import dataclass, replace

from sarscore.errors import SarscoreError, warn
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.cautions import Caution, Refusal, held_cautions
from sarscore.estimators.checks import StandardErrors, standard_errors
from sarscore.estimators.combinations import advice, call_of, check_combination
from sarscore.estimators.optimum import describe
from sarscore.estimators.registry import default_estimator, estimator_for
from sarscore.estimators.settings import Settings
from sarscore.io.progress import stage
from sarscore.problem.problem import Problem

_SCORE_MATCHING = ("improved", "qsm")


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
    is_default, name = name is None, name or default_estimator(problem)
    check_combination(name, problem, settings)
    estimate, cautions = attempt(problem, name, settings)
    falls_back = is_default and name in _SCORE_MATCHING and not estimate.converged
    if falls_back and (found := _likelihood_instead(problem, settings, estimate)):
        name, (estimate, cautions) = "qmle", found
    estimator = estimator_for(name, problem)
    used = replace(settings, cov="robust") if estimator.always_robust and settings.cov else settings
    with stage("standard errors"), held_cautions() as later:
        errors = standard_errors(name, problem, estimate, used.cov, used)
    estimate.methods |= errors.methods
    for caution in cautions + later:
        others = [candidate for candidate in caution.candidates if candidate != name]
        warn(caution.text + advice(problem, settings, others))
    return Solution(name, estimator, used, estimate, errors)


def attempt(problem: Problem, name: str, settings: Settings) -> tuple[Estimate, list[Caution]]:
    """An estimate, with the warnings that are due if it is reported."""
    try:
        with stage("estimating"), held_cautions() as cautions:
            return estimator_for(name, problem).estimate(problem, settings), cautions
    except Refusal as refusal:
        raise SarscoreError(f"{refusal}{advice(problem, settings, refusal.candidates, 'Use')}") from None


def _likelihood_instead(
    problem: Problem, settings: Settings, failed: Estimate
) -> tuple[Estimate, list[Caution]] | None:
    """The QMLE, whose determinant keeps it away from the edge, if it does converge."""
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
