"""The improved estimator: score matching's spatial parameters, then the likelihood's β and σ² (Theorem 4)."""

from dataclasses import replace
from functools import partial

from sarscore.estimators import qsm
from sarscore.inference.covariance.concentrated import improved_covariance

IMPROVED = replace(
    qsm.QSM,
    title="improved quasi-score matching",
    estimate=partial(qsm.estimate, improved=True),
    equations=partial(qsm.equations, improved=True),
    has_own_beta=False,
    shortcut=improved_covariance,
)
