"""The estimators that serve a projected problem."""

from dataclasses import replace
from functools import partial

from sarscore.estimators import ols, two_sls
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.projected import instrumented, linearisation, robust, solver
from sarscore.estimators.projected.adjusted import AdjustedScore
from sarscore.estimators.projected.criterion import Criterion
from sarscore.estimators.projected.marginal import MarginalScoreMatching
from sarscore.estimators.projected.residual_tests import residual_tests, unequal_variances
from sarscore.estimators.robust import ROBUST
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, uses_exact_traces
from sarscore.inference.point import Point
from sarscore.problem.problem import Problem
from sarscore.problem.projected import as_projected


def _estimate(kind: type[Criterion], own_metric: bool, problem: Problem, settings: Settings) -> Estimate:
    criterion = kind(as_projected(problem), uses_exact_traces(problem.n, settings.traces), settings.seed)
    found, size = solver.solve(criterion)
    if kind is MarginalScoreMatching:
        found.statistics["loss"] = -size / (2 * found.sigma2)
    if not own_metric:
        found.beta, found.sigma2 = criterion.least_squares(found.spatial)
    return found


def _equations(kind: type[Criterion], own_metric: bool, point: Point, exact: bool) -> Equations:
    return linearisation.equations(point, kind(as_projected(point.problem), exact, 0), own_metric)


def _needs_only_y_missing(problem: Problem) -> str | None:
    if as_projected(problem).unknowns.only_outcomes:
        return None
    return "score matching cannot absorb effects, or marginalise regressors"


def _by_criterion(title: str, kind: type[Criterion], own_metric: bool) -> Estimator:
    estimator = Estimator(title, partial(_estimate, kind, own_metric), partial(_equations, kind, own_metric))
    return estimator if kind is AdjustedScore else replace(estimator, obstacle=_needs_only_y_missing)


_ESTIMATORS: dict[str, Estimator] = {
    "improved": _by_criterion("improved marginal score matching", MarginalScoreMatching, own_metric=False),
    "qsm": _by_criterion("marginal score matching", MarginalScoreMatching, own_metric=True),
    "qmle": _by_criterion("quasi-maximum likelihood, by the adjusted score", AdjustedScore, own_metric=True),
    "2sls": replace(
        two_sls.TWO_SLS, estimate=instrumented.two_stage, equations=instrumented.two_stage_equations
    ),
    "ols": replace(ols.OLS, estimate=instrumented.ordinary, equations=instrumented.ordinary_equations),
    "robust": replace(ROBUST, estimate=robust.estimate, equations=robust.equations, obstacle=robust.obstacle),
}
PROJECTED = {
    name: replace(estimator, tests=residual_tests, variance_test=unequal_variances)
    for name, estimator in _ESTIMATORS.items()
}
