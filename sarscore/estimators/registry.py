"""The table of estimators."""

from dataclasses import replace
from typing import Literal

from sarscore.estimators import (
    best_two_sls,
    gmm,
    gs2sls,
    improved,
    iv,
    lse,
    needs,
    ols,
    one_step,
    preconditioned,
    qmle,
    qsm,
    robust,
    two_sls,
)
from sarscore.estimators.base import Estimator, unmet
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations
from sarscore.inference.covariance.options import BY_GROUP, CORRELATED, EQUAL_VARIANCES, INDEPENDENT
from sarscore.inference.covariance.standard_errors import Shortcut
from sarscore.inference.point import Point
from sarscore.problem.problem import Problem

EstimatorName = Literal[
    "improved",
    "preconditioned",
    "qsm",
    "qmle",
    "2sls",
    "best_2sls",
    "gmm",
    "lse",
    "one_step",
    "robust",
    "gs2sls",
    "ols",
    "iv",
]

ESTIMATORS: dict[str, Estimator] = {
    "improved": improved.IMPROVED,
    "preconditioned": preconditioned.PRECONDITIONED,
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
    "iv": iv.IV,
}


def usual_estimator(problem: Problem) -> str:
    """Return the name of the model's own default, or "qmle" where the data rule out score matching."""
    return (
        "qmle" if unmet((needs.static, needs.at_most_y_missing), problem) else problem.model.default_estimator
    )


def default_estimator(problem: Problem, cov: str | None) -> str:
    """Return the usual estimator's name, or that of the first that is valid for these instruments and `cov`.

    If none is, it is the one whose refusal says most.
    """
    usual = usual_estimator(problem)
    if problem.instruments is not None:
        names = ["2sls", "gs2sls", "robust"]
    elif cov == "cluster" and _crosses_clusters(problem):
        names = [usual, "robust", "2sls"]
    else:
        names = [usual, "2sls", "robust"] if cov in CORRELATED else [usual]
    fitting = [name for name in names if not unmet(ESTIMATORS[name].needs, problem)]
    valid = (name for name in fitting if not covariance_obstacle(name, problem, cov))
    if problem.instruments is not None and fitting:
        return next(valid, fitting[0 if cov == "hac" else -1])
    return next(valid, "robust" if "robust" in fitting and cov != "hac" else usual)


def _crosses_clusters(problem: Problem) -> bool:
    return bool(problem.rows.clusters) and any(links.nnz for links in problem.clustering.crossing_links)


def covariance_obstacle(name: str, problem: Problem, cov: str | None) -> str | None:
    """Return why an estimator whose needs are met is not valid under a `cov`, or None if it is."""
    estimator = _in_effect(name, problem)
    if cov not in CORRELATED or (estimator.always_robust and cov == "cluster" and problem.rows.clusters):
        return estimator.obstacle(problem, cov)
    # A lag of the errors is estimated from quadratic moments, and so are the parameters of their law.
    only_lags_y = len(problem.lags_of_y) == len(problem.model.spatial_names)
    drops_all = not estimator.is_spatial and len(problem.error_law.spatial_bounds) == len(problem.origin)
    if (only_lags_y or drops_all) and "hac" in estimator.covariances:
        return None
    quadratic = f'"{name}" has quadratic moments here, which errors that are correlated between linked units'
    if cov == "hac" or not problem.rows.clusters:
        return f"it needs linear moments alone, and {quadratic} would bias"
    if problem.clustering.contains_links:
        return (
            "the clusters contain links, so it needs linear moments alone, or those of the links that cross "
            f"clusters; and {quadratic} would bias"
        )
    if len(problem.rows.clusters) > 1:
        return f'"{name}" has quadratic moments here, whose variance is known only for one set of clusters'
    return estimator.obstacle(problem, cov)


def covariances_of(name: str, problem: Problem) -> tuple[str, ...]:
    """Return the kinds of standard error that an estimator has for a problem."""
    own = (kind for kind in _in_effect(name, problem).covariances if kind in INDEPENDENT)
    return tuple(kind for kind in (*own, *CORRELATED) if not covariance_obstacle(name, problem, kind))


def own_problem(name: str, problem: Problem, cov: str | None) -> Problem:
    """Return the problem in which an estimator works: the given one, unless it states its own."""
    return _in_effect(name, problem).own_problem(problem, cov)


def equations_at(name: str, settings: Settings, point: Point) -> Equations:
    """Return the equations that an estimator solved, as `under_cov` gives them."""
    return under_cov(point, _in_effect(name, point.problem).equations(point, settings), settings)


def under_cov(point: Point, equations: Equations, settings: Settings) -> Equations:
    """Return equations as a form in the errors that `settings.cov` takes to be independent."""
    if settings.cov in BY_GROUP:  # which allow for the dependence that whitening leaves within a unit
        return equations
    return replace(
        equations, form=point.problem.error_law.in_independent_errors(equations.form, point.spatial)
    )


def shortcut_for(name: str, problem: Problem, settings: Settings) -> Shortcut | None:
    """Return the estimator's quicker way to its covariance, if it has one that serves this fit."""
    serves = settings.cov in EQUAL_VARIANCES and not unmet((needs.linear_model, needs.no_unknowns), problem)
    if not serves or (shortcut := _in_effect(name, problem).shortcut) is None:
        return None
    return shortcut if own_problem(name, problem, settings.cov).preconditioner.is_diagonal else None


def _in_effect(name: str, problem: Problem) -> Estimator:
    """Return the named estimator. With no spatial parameter and no instruments, each is least squares."""
    estimator = ESTIMATORS[name]
    return estimator if problem.model.spatial_names or estimator.takes_instruments else ols.OLS
