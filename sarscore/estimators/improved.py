"""The improved estimator: score matching's spatial parameters, then the likelihood's β and σ² (Theorem 4)."""

from dataclasses import replace

import torch
from torch import Tensor

from sarscore.estimators import lbfgs, qsm
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.optimum import as_spatial
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance import Equations, invert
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

    def influence(replicates: Replicates) -> Tensor:
        gaussian = replicates.gaussian
        spatial = invert(expected_hessian(replicates, d))[:, :d]
        information = gaussian[:, size + d :, size:]
        rest = invert(information[:, :, d:])
        xi = torch.zeros_like(gaussian[:, :size])
        xi[:, :d, :size] = spatial
        xi[:, d:, :size] = -rest @ information[:, :, :d] @ spatial
        xi[:, d:, size + d :] = rest
        return xi

    return Equations(qsm.both_scores(point, exact), influence, has_both_scores=True)


IMPROVED = Estimator("improved quasi-score matching", estimate, equations, qsm.obstacle, takes_solver=True)
