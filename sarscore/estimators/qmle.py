"""The Gaussian quasi-maximum likelihood estimator (Lee 2004)."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from sarscore.estimators import lbfgs
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.cautions import caution
from sarscore.estimators.optimum import as_spatial, choose_minimum
from sarscore.estimators.qsm import is_concentrated
from sarscore.estimators.reduction import Reduction
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, invert, solved_by_first
from sarscore.inference.covariance.observed import least_squares_hessian, likelihood_hessian
from sarscore.inference.point import Point
from sarscore.inference.scores import LIKELIHOOD, scores
from sarscore.io.progress import advance
from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.linalg.search import Minimum, derivatives, descend, find_minima
from sarscore.linear_quadratic.probes import Replicates
from sarscore.models.base import SpatialModel
from sarscore.problem.determinant import Determinant
from sarscore.problem.problem import Problem

_CRITERION = "negative log-likelihood"
TARGET_ERROR = 0.012
"""The Monte Carlo error that a probed determinant may leave in an estimate, in standard errors."""
_TOLERABLE_ERROR = 0.05


def estimate(problem: Problem, settings: Settings) -> Estimate:
    if not is_concentrated(problem, settings):
        return _descend(problem, settings)
    reduction = Reduction(problem, with_score=False)
    determinant = Determinant(problem, settings.logdet, settings.seed)
    climbs = _climbs(reduction, determinant, determinant.regular_bounds)
    if climbs and not climbs[0][0].interior and (climbs[0][0].point < 0).any():
        # The sketch may have put a pole at −1/r that W does not have.
        determinant.find_lower_poles()
        climbs = _climbs(reduction, determinant, problem.search_bounds)
    minimum = choose_minimum([found for found, _ in climbs], problem, _CRITERION)
    statistics: dict[str, float] = {}
    if len(minimum.point) and minimum.interior:
        surrogate = next(surrogate for found, surrogate in climbs if found is minimum)
        minimum, statistics = _settle(surrogate, minimum, problem)
    beta, squares = reduction.coefficients(minimum.point, score=False)
    if minimum.interior or not determinant.is_dear:  # otherwise the value may be only the sketch's
        statistics |= information_criteria(problem, -minimum.value)
    methods = {"logdet": determinant.name} if determinant.name else {}
    return Estimate(
        as_spatial(problem, minimum.point), beta, squares / problem.n, minimum.interior, statistics, methods
    )


def information_criteria(problem: Problem, loglik: float) -> dict[str, float]:
    loglik += problem.log_jacobian
    count = len(problem.model.spatial_names) + problem.X.shape[1] + 1
    return {"loglik": loglik, "aic": 2 * count - 2 * loglik, "bic": count * math.log(problem.n) - 2 * loglik}


@dataclass
class _Surrogate:
    """Minus the log-likelihood, with a cheap sketch of the determinant that is corrected near one point.

    A determinant is dear and the rest is free, so each evaluation is made to count: the correction
    matches its value and gradient, and learns its curvature from the gradients seen.
    """

    reduction: Reduction
    determinant: Determinant
    anchor: np.ndarray | None = None
    offset: float = 0.0
    slope: np.ndarray | None = None
    curvature: np.ndarray | None = None

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        values = self.reduction.half_deviance(thetas) - self.determinant.sketch(thetas)
        if self.anchor is None:
            return values
        away = thetas - self.anchor
        return values - self.offset - away @ self.slope - (away @ self.curvature * away).sum(1) / 2

    def correct_at(self, theta: np.ndarray, widths: np.ndarray, learn: bool = True) -> float:
        """Take the determinant at θ, and return the true objective there."""
        advance("determinants")
        value, gradient = self.determinant.evaluate(theta)
        rough, rough_gradient, _ = derivatives(self.determinant.sketch, theta, widths)
        slope = gradient - rough_gradient
        if self.curvature is None:
            self.curvature = np.zeros((len(theta), len(theta)))
        elif learn and self.anchor is not None and (step := theta - self.anchor).any():
            miss = slope - self.slope - self.curvature @ step
            self.curvature += self.determinant.secant_update(step, miss)
        self.anchor, self.offset, self.slope = theta, value - rough, slope
        return float(self(theta[None])[0])


def _climbs(
    reduction: Reduction, determinant: Determinant, bounds: np.ndarray
) -> list[tuple[Minimum, _Surrogate]]:
    """The distinct optima that the sketch's own lead to, best first."""
    rough = _Surrogate(reduction, determinant)
    minima = find_minima(rough, bounds)
    if not len(bounds):
        return [(minima[0], rough)]
    if determinant.is_dear and minima and (minima[0].point < bounds[:, 0] / 4).any():
        determinant.find_lower_poles()
        minima = find_minima(rough, bounds)
        if not any(minimum.interior for minimum in minima):
            return [(minimum, rough) for minimum in minima[:1]]
    starts = [minimum for minimum in minima if minimum.interior][:3] or minima[:1]
    climbs = [_climb(_Surrogate(reduction, determinant), start.point, bounds) for start in starts]
    distinct: list[tuple[Minimum, _Surrogate]] = []
    for found, surrogate in sorted(climbs, key=lambda climb: climb[0].value):
        if all(np.abs(found.point - other.point).max() > 1e-3 for other, _ in distinct):
            distinct.append((found, surrogate))
    return distinct


def _climb(surrogate: _Surrogate, start: np.ndarray, bounds: np.ndarray) -> tuple[Minimum, _Surrogate]:
    widths = bounds[:, 1] - bounds[:, 0]
    best, best_value = start, surrogate.correct_at(start, widths, learn=False)
    for _ in range(60):
        # Near an edge the determinant bends sharply, and a series for it is slow: close in by stages.
        near = np.column_stack(
            [bounds[:, 0] + (best - bounds[:, 0]) / 4, bounds[:, 1] - (bounds[:, 1] - best) / 4]
        )
        found = descend(surrogate, best, near)
        if (np.abs(found.point - best) < 1e-6 * widths).all():
            inside = (np.abs(found.point[:, None] - bounds) > 1e-5 * widths[:, None]).all()
            return Minimum(found.point, found.value, found.interior and bool(inside)), surrogate
        trial = found.point
        for _ in range(8):
            value = surrogate.correct_at(trial, widths)
            if value <= best_value + 1e-3:
                break
            trial = (trial + best) / 2
        best, best_value = trial, value
    return Minimum(best, best_value, False), surrogate


def _settle(surrogate: _Surrogate, minimum: Minimum, problem: Problem) -> tuple[Minimum, dict[str, float]]:
    """Refine a probed determinant until its error is a small share of a standard error."""
    determinant, bounds = surrogate.determinant, problem.search_bounds
    if not determinant.errors(minimum.point)[1].any():
        return minimum, {}
    inverse = np.linalg.inv(derivatives(surrogate, minimum.point, bounds[:, 1] - bounds[:, 0])[2])
    deviations = np.sqrt(np.abs(inverse.diagonal()))
    if determinant.refine(minimum.point, TARGET_ERROR / deviations):
        minimum, _ = _climb(surrogate, minimum.point, bounds)
    of_value, of_gradient = determinant.errors(minimum.point)
    errors = np.sqrt(np.square(inverse) @ np.square(of_gradient))
    if (share := float((errors / deviations).max())) > _TOLERABLE_ERROR:
        caution(
            f"The probed log-determinant leaves a Monte Carlo error of about {share:.2f} standard errors in "
            'the spatial parameters. logdet="lu" is exact, if these weights allow it.'
        )
    names = (f"{name}_mc_error" for name in problem.model.spatial_names)
    return minimum, {**dict(zip(names, errors.tolist(), strict=True)), "loglik_mc_error": of_value}


def _descend(problem: Problem, settings: Settings) -> Estimate:
    model, n = problem.model, problem.n
    determinant = (
        Determinant(problem, settings.logdet, settings.seed) if problem.system.shifts is not None else None
    )

    def log_det(theta: Tensor) -> Tensor:
        if determinant is None:
            return model.log_det(theta, problem.weights)
        value, gradient = determinant.evaluate(theta.detach().cpu().numpy().clip(*problem.search_bounds.T))
        return value + torch.from_numpy(gradient).to(theta) @ (theta - theta.detach())

    def loss(theta: Tensor, trend: Tensor, sigma2: Tensor, typical: float) -> Tensor:
        squares = problem.system.errors(theta, problem.y, trend).square().mean()
        return (torch.log(sigma2 / typical) + squares / sigma2) / 2 - log_det(theta) / n

    found = lbfgs.minimise(problem, loss, _CRITERION)
    if determinant is not None and found.converged and len(found.spatial):
        # LBFGS cannot refine a probed determinant or measure its error, so its answer is finished here.
        surrogate = _Surrogate(Reduction(problem, with_score=False), determinant)
        minimum, _ = _climb(surrogate, found.spatial.cpu().numpy(), problem.search_bounds)
        minimum, found.statistics = _settle(surrogate, minimum, problem)
        found.spatial, found.methods["logdet"] = as_spatial(problem, minimum.point), determinant.name
    polished = lbfgs.least_squares(problem, found.spatial)
    found.beta, found.sigma2 = polished.beta, polished.sigma2
    loglik = float(log_det(found.spatial)) - n / 2 * (math.log(2 * math.pi * found.sigma2) + 1)
    found.statistics |= information_criteria(problem, loglik)
    return found


def equations(point: Point, exact: bool) -> Equations:
    expected = point.expected_jacobian(1e-10 if exact else 1e-3)
    form = scores(point.filter, expected, point.d, [LIKELIHOOD], exact=exact)
    influence, shifts, d = solved_by_first(form.d), point.problem.system.shifts, point.d
    if shifts is None or len(shifts.of_y) + len(shifts.of_errors) != d:
        inverse = cache(lambda: invert(likelihood_hessian(point))[None])
        return Equations(form, influence, observed=lambda replicates: inverse())
    without_determinant = cache(lambda: least_squares_hessian(point))

    def observed(replicates: Replicates) -> Tensor:
        """−∂² log|A| is tr(G_j G_l) for two lags of y or two of the errors, and zero for one of each."""
        traces = (replicates.gaussian - replicates.linear)[:, :d, :d] - replicates.by_products
        of_y = torch.arange(d, device=traces.device) < len(shifts.of_y)
        hessians = without_determinant().repeat(len(traces), 1, 1)
        hessians[:, :d, :d] += traces * (of_y[:, None] == of_y)
        return invert(hessians)

    return Equations(form, influence, observed=observed)


def obstacle(problem: Problem) -> str | None:
    if (
        type(problem.model).log_det is SpatialModel.log_det
        and problem.system.shifts is None
        and problem.n > DENSE_LIMIT
    ):
        return (
            f"a model with no log_det method needs a dense determinant, which is limited to n = {DENSE_LIMIT}"
        )
    return None


QMLE = Estimator("quasi-maximum likelihood", estimate, equations, obstacle, takes_solver=True)
