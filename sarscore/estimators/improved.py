"""The improved estimator: score matching's spatial parameters, then the likelihood's β and σ² (Theorem 4)."""

from dataclasses import replace
from functools import cache

from torch import Tensor

from sarscore.estimators import lbfgs, qsm
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.optimum import as_spatial
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.concentrated import improved_covariance
from sarscore.inference.covariance.equations import Equations, invert
from sarscore.inference.covariance.observed import least_squares_hessian, score_matching_hessian
from sarscore.inference.point import Point
from sarscore.inference.scores import expected_hessian
from sarscore.linear_quadratic.probes import Replicates
from sarscore.problem.problem import Problem


def estimate(problem: Problem, settings: Settings) -> Estimate:
    if not qsm.is_concentrated(problem, settings):
        first = qsm.estimate(problem, settings)
        second = lbfgs.least_squares(problem, first.spatial)
        return replace(first, beta=second.beta, sigma2=second.sigma2)
    reduction, minimum = qsm.search(problem)
    beta, squares = reduction.coefficients(minimum.point, score=False)
    spatial = as_spatial(problem, minimum.point)
    return Estimate(spatial, beta, squares / problem.n, minimum.interior, {"loss": minimum.value})


def equations(point: Point, exact: bool) -> Equations:
    d, size = point.d, point.d + point.p + 1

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
        qsm.both_scores(point, exact), expected, has_both_scores=True, observed=lambda replicates: observed()
    )


IMPROVED = Estimator(
    "improved quasi-score matching",
    estimate,
    equations,
    qsm.obstacle,
    takes_solver=True,
    shortcut=improved_covariance,
)
