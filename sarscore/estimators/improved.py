"""The improved estimator: score matching's spatial parameters, then the likelihood's β and σ² (Theorem 4)."""

from dataclasses import replace
from functools import cache, partial

from torch import Tensor

from sarscore.estimators import qsm
from sarscore.estimators.projected import linearisation, marginal
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.concentrated import improved_covariance
from sarscore.inference.covariance.equations import Equations, invert
from sarscore.inference.covariance.observed import least_squares_hessian, score_matching_hessian
from sarscore.inference.point import Point
from sarscore.inference.scores import BOTH_SCORES, expected_hessian, scores_at
from sarscore.linear_quadratic.probes import Replicates


def equations(point: Point, settings: Settings) -> Equations:
    """Return both scores, with Theorem 4's Ξ: D_n's moves θ, and the likelihood's β and σ² follow it."""
    d, size, exact = point.d, point.d + point.p + 1, settings.is_exact(point.n)
    if point.problem.projection.has_unknowns:
        criterion = marginal.MarginalScoreMatching(point.problem, exact)
        return linearisation.equations(point, criterion, beta_from_criterion=False)

    def influence(hessian: Tensor, information: Tensor) -> Tensor:
        spatial, rest = invert(hessian)[:, :d], invert(information[:, d:, d:])
        xi = hessian.new_zeros(len(hessian), size, 2 * size)
        xi[:, :d, :size] = spatial
        xi[:, d:, :size] = -rest @ information[:, d:, :d] @ spatial
        xi[:, d:, size + d :] = rest
        return xi

    def expected(replicates: Replicates) -> Tensor:
        return influence(expected_hessian(replicates, d), replicates.gaussian[:, size:, size:])

    observed = cache(
        lambda: influence(score_matching_hessian(point, exact)[None], least_squares_hessian(point)[None])
    )
    return Equations(
        scores_at(point, BOTH_SCORES, exact),
        expected,
        has_both_scores=True,
        observed=lambda replicates: observed(),
    )


IMPROVED = replace(
    qsm.QSM,
    title="improved quasi-score matching",
    estimate=partial(qsm.estimate, improved=True),
    equations=equations,
    shortcut=improved_covariance,
)
