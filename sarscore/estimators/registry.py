"""The table of estimators."""

from dataclasses import replace
from typing import Literal

from sarscore.estimators import (
    best_two_sls,
    gmm,
    gs2sls,
    improved,
    lse,
    needs,
    ols,
    one_step,
    qmle,
    qsm,
    robust,
    two_sls,
)
from sarscore.estimators.base import Estimator, unmet
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations
from sarscore.inference.covariance.options import CORRELATED, EQUAL_VARIANCES
from sarscore.inference.covariance.standard_errors import Shortcut
from sarscore.inference.point import Point
from sarscore.problem.problem import Problem

EstimatorName = Literal[
    "improved", "qsm", "qmle", "2sls", "best_2sls", "gmm", "lse", "one_step", "robust", "gs2sls", "ols"
]

ESTIMATORS: dict[str, Estimator] = {
    "improved": improved.IMPROVED,
    "qsm": qsm.QSM,
    "qmle": qmle.QMLE,
    "2sls": two_sls.TWO_SLS,
    "best_2sls": best_two_sls.BEST_TWO_SLS,
    "gmm": gmm.GMM,
    "lse": lse.LSE,
    "one_step": one_step.ONE_STEP,
    "robust": robust.ROBUST,
    "gs2sls": gs2sls.GS2SLS,
    "ols": ols.OLS,
}


def default_estimator(problem: Problem) -> str:
    """Return the name of the model's own default, or "qmle" where the data rule out score matching."""
    return (
        "qmle" if unmet((needs.static, needs.at_most_y_missing), problem) else problem.model.default_estimator
    )


def covariances_of(name: str, problem: Problem) -> tuple[str, ...]:
    """Return the kinds of standard error that an estimator has for a problem."""
    if unmet((needs.static, needs.independent_errors), problem):
        return EQUAL_VARIANCES
    # A lag of the errors is estimated from quadratic moments, which correlated errors would bias.
    estimator = _in_effect(name, problem)
    is_linear = len(problem.lags_of_y) == len(problem.model.spatial_names) or not estimator.is_spatial
    return tuple(kind for kind in estimator.covariances if is_linear or kind not in CORRELATED)


def equations_at(name: str, settings: Settings, point: Point) -> Equations:
    """Return the equations that an estimator solved, as a form in errors that are independent."""
    equations = _in_effect(name, point.problem).equations(point, settings)
    return replace(
        equations, form=point.problem.error_law.in_independent_errors(equations.form, point.spatial)
    )


def shortcut_for(name: str, problem: Problem, settings: Settings) -> Shortcut | None:
    """Return the estimator's quicker way to its covariance, if it has one that serves this fit."""
    serves = settings.cov in EQUAL_VARIANCES and not unmet((needs.linear_model, needs.no_unknowns), problem)
    return _in_effect(name, problem).shortcut if serves else None


def _in_effect(name: str, problem: Problem) -> Estimator:
    """Return the named estimator. With no spatial parameter and no instruments, each is least squares."""
    estimator = ESTIMATORS[name]
    return estimator if problem.model.spatial_names or estimator.takes_instruments else ols.OLS
