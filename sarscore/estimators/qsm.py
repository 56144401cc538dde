"""Quasi-score matching: minimise D_n, which needs no determinant (Theorem 3)."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from sarscore.estimators import lbfgs
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.cautions import caution
from sarscore.estimators.optimum import as_spatial, choose_minimum, describe
from sarscore.estimators.reduction import Reduction
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, invert
from sarscore.inference.covariance.observed import score_matching_hessian
from sarscore.inference.point import Point
from sarscore.inference.scores import LIKELIHOOD, SCORE_MATCHING, expected_hessian, scores
from sarscore.linalg.search import Minimum, find_minima
from sarscore.linear_quadratic.form import LinearQuadraticForm
from sarscore.models.base import check_trace
from sarscore.problem.problem import Problem

_CRITERION = "score-matching loss"


def is_concentrated(problem: Problem, settings: Settings) -> bool:
    """The one-pass path needs a loss that is a polynomial in the spatial parameters."""
    return settings.solver == "concentrated" and problem.system.shifts is not None


def search(problem: Problem) -> tuple[Reduction, Minimum]:
    reduction = Reduction(problem, with_score=True)
    minima = find_minima(reduction.score_matching_loss, problem.search_bounds)
    return reduction, choose_minimum(minima, problem, _CRITERION)


def estimate(problem: Problem, settings: Settings) -> Estimate:
    if not is_concentrated(problem, settings):
        return _descend(problem)
    reduction, minimum = search(problem)
    beta, squares = reduction.coefficients(minimum.point, score=True)
    sigma2 = squares / float(reduction.trace(minimum.point[None])[0])
    return Estimate(
        as_spatial(problem, minimum.point), beta, sigma2, minimum.interior, {"loss": minimum.value}
    )


def _descend(problem: Problem) -> Estimate:
    check_trace(problem.model, problem.weights)

    def loss(theta: Tensor, trend: Tensor, sigma2: Tensor, typical: float) -> Tensor:
        return problem.system.loss(theta, problem.y, trend, sigma2) * (typical / problem.n)

    found = lbfgs.minimise(problem, loss, _CRITERION)
    trend, sigma2 = (problem.X @ found.beta)[:, None], found.beta.new_tensor(found.sigma2)
    found.statistics["loss"] = float(loss(found.spatial, trend, sigma2, problem.n))
    if problem.system.shifts is not None:
        _look_elsewhere(problem, found.spatial.cpu().numpy())
    return found


def _look_elsewhere(problem: Problem, point: np.ndarray) -> None:
    """LBFGS sees one basin only; the whole interval costs one more pass, and may call for a warning."""
    minima = find_minima(Reduction(problem, with_score=True).score_matching_loss, problem.search_bounds)
    best = next((minimum for minimum in minima if minimum.interior), None)
    if best is None:
        return
    if (np.abs(best.point - point) < 1e-3 * np.ptp(problem.search_bounds, axis=1)).all():
        choose_minimum(minima, problem, _CRITERION)
    else:
        caution(
            f"LBFGS missed the best interior minimum of the {_CRITERION} ({describe(problem, best.point)}). "
            'solver="concentrated" finds it.'
        )


def both_scores(point: Point, exact: bool) -> LinearQuadraticForm:
    expected = point.expected_jacobian(1e-10 if exact else 1e-3)
    return scores(point.filter, expected, point.d, (SCORE_MATCHING, LIKELIHOOD), exact=exact)


def equations(point: Point, exact: bool) -> Equations:
    def influence(hessian: Tensor) -> Tensor:
        return torch.cat([invert(hessian), torch.zeros_like(hessian)], 2)

    observed = cache(lambda: influence(score_matching_hessian(point, exact)[None]))
    return Equations(
        both_scores(point, exact),
        lambda replicates: influence(expected_hessian(replicates, point.d)),
        has_both_scores=True,
        observed=lambda replicates: observed(),
    )


def obstacle(problem: Problem) -> str | None:
    return None if problem.model.has_exact_loss else "this model's tr(A'A) has no closed form"


QSM = Estimator("quasi-score matching", estimate, equations, obstacle, takes_solver=True)
