"""Preconditioned score matching: the improved estimator, with unit i's term weighted by 1/(1 + Σ_j w_ji²).

Unit i's term in D_n grows with that sum, so on a social network a few hubs make most of the plain loss.
"""

from dataclasses import replace

from sarscore.estimators import needs
from sarscore.estimators.improved import IMPROVED

PRECONDITIONED = replace(
    IMPROVED,
    title="preconditioned quasi-score matching",
    needs=(*IMPROVED.needs, needs.preconditioned_trace),
    own_problem=lambda problem, cov: problem.preconditioned(),
)
