"""Quasi-score matching: minimise D_n, which needs no determinant (Theorem 3)."""

import numpy as np
from torch import Tensor

from sarscore.estimators import needs
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.projected import linearisation, marginal
from sarscore.estimators.search import lbfgs
from sarscore.estimators.search.concentration import ConcentratedCriteria
from sarscore.estimators.search.optimum import as_spatial, choose_minimum, describe, theta_at
from sarscore.estimators.settings import Settings
from sarscore.inference.cautions import caution
from sarscore.inference.covariance.equations import Equations
from sarscore.inference.covariance.matching import ConcentratedScore
from sarscore.inference.covariance.options import BY_GROUP
from sarscore.inference.point import Point
from sarscore.linalg.search import find_minima
from sarscore.models.base import check_trace
from sarscore.problem.problem import Problem

_CRITERION = "score-matching loss"


def estimate(problem: Problem, settings: Settings, improved: bool = False) -> Estimate:
    """Return the θ that minimises D_n, with D_n's own β and σ², or the likelihood's if `improved`."""
    if problem.projection.has_unknowns:
        return marginal.estimate(problem, settings, improved)
    # One pass over the data serves every θ only if the loss is a polynomial in θ.
    if settings.solver != "concentrated" or problem.error_law.linear.lag_matrices is None:
        return _by_lbfgs(problem, improved)
    criteria = ConcentratedCriteria(problem, with_score=True)
    minima = find_minima(criteria.score_matching_loss, problem.error_law.search_bounds)
    minimum = choose_minimum(minima, problem, _CRITERION)
    theta = theta_at(problem, minimum)
    beta, sigma2 = criteria.likelihood_fit(theta) if improved else criteria.score_matching_fit(theta)
    found = Estimate(as_spatial(problem, theta), beta, sigma2, minimum.interior, {"loss": minimum.value})
    found.score_gram = criteria.regressor_gram(theta)
    return found


def _by_lbfgs(problem: Problem, improved: bool) -> Estimate:
    check_trace(problem.model, problem.weights)

    def loss(theta: Tensor, trend: Tensor, sigma2: Tensor, typical: float) -> Tensor:
        return problem.system.loss(theta, problem.y, trend, sigma2, problem.preconditioner) * (
            typical / problem.n
        )

    found = lbfgs.minimise(problem, loss, _CRITERION)
    trend, sigma2 = (problem.X @ found.beta)[:, None], found.beta.new_tensor(found.sigma2)
    found.statistics["loss"] = float(loss(found.spatial, trend, sigma2, problem.n))
    if problem.system.lag_matrices is not None:
        _look_elsewhere(problem, found.spatial.cpu().numpy())
    if improved:
        second = lbfgs.least_squares(problem, found.spatial)
        found.beta, found.sigma2 = second.beta, second.sigma2
    return found


def _look_elsewhere(problem: Problem, point: np.ndarray) -> None:
    """Warn of what the whole interval shows, which costs one more pass. LBFGS sees one basin only."""
    bounds = problem.error_law.search_bounds
    minima = find_minima(ConcentratedCriteria(problem, with_score=True).score_matching_loss, bounds)
    best = next((minimum for minimum in minima if minimum.interior), None)
    if best is None:
        return
    if (np.abs(best.point - point) < 1e-3 * np.ptp(bounds, axis=1)).all():
        choose_minimum(minima, problem, _CRITERION)
    else:
        caution(
            f"LBFGS missed the best interior minimum of the {_CRITERION} ({describe(problem, best.point)}). "
            'solver="concentrated" finds it.'
        )


def equations(point: Point, settings: Settings, improved: bool = False) -> Equations:
    """Return D_n's equations for θ, and then its own for β and σ², or the likelihood's if `improved`."""
    exact = settings.is_exact(point.n)
    if point.problem.projection.has_unknowns:
        criterion = marginal.MarginalScoreMatching(point.problem, exact)
        return linearisation.equations(point, criterion, beta_from_criterion=not improved)
    # With equal variances, σ² of least squares follows θ by tr G, which the likelihood's score brings.
    is_robust = settings.cov in BY_GROUP
    return ConcentratedScore(point, exact).equations(
        own_beta=not improved, compared=improved and not is_robust, observed=is_robust
    )


QSM = Estimator(
    "quasi-score matching",
    estimate,
    equations,
    needs=(needs.static, needs.at_most_y_missing, needs.exact_trace),
    options={"solver": (needs.loss_of_a_module,)},
    is_score_matching=True,
    has_own_beta=True,
)
