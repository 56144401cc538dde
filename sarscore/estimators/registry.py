"""Estimators by name."""

from dataclasses import replace
from typing import Literal

from sarscore.estimators import (
    best_two_sls,
    gmm,
    gs2sls,
    improved,
    lse,
    ols,
    one_step,
    qmle,
    qsm,
    robust,
    two_sls,
)
from sarscore.estimators.base import Estimator
from sarscore.estimators.dynamic import DYNAMIC
from sarscore.estimators.projected.family import PROJECTED
from sarscore.estimators.structured import RANDOM_EFFECTS, STRUCTURED
from sarscore.inference.covariance.equations import Equations, uses_exact_traces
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

FAMILIES: dict[str, dict[str, Estimator]] = {
    "plain": ESTIMATORS,
    "projected": PROJECTED,
    "structured": STRUCTURED,
    "random_effects": RANDOM_EFFECTS,
    "dynamic": DYNAMIC,
    "sharded": {name: ESTIMATORS[name] for name in ("improved", "qsm", "2sls", "robust")},
}
"""The estimators of each `Problem.family`."""


def estimator_for(name: str, problem: Problem) -> Estimator:
    """The named estimator as it serves this kind of problem. If it does not, its obstacle says so."""
    family = FAMILIES[problem.family]
    if name in family:
        return family[name]
    return replace(ESTIMATORS[name], obstacle=lambda _: f"it does not fit {problem.description}")


def default_estimator(problem: Problem) -> str:
    return problem.default_estimator


def equations_at(name: str, point: Point, traces: str) -> Equations:
    estimator = estimator_for(name, point.problem)
    if point.d == 0 and not estimator.takes_instruments:
        estimator = estimator_for(
            "ols", point.problem
        )  # without a spatial parameter they all are least squares
    return estimator.equations(point, uses_exact_traces(point.n, traces))
