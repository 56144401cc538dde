"""The one-step estimator (Gupta 2023): Newton steps on the Gaussian likelihood, from 2SLS."""

import numpy as np
import torch

from sarscore.errors import warn
from sarscore.estimators import needs, qmle, qsm
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.moments.instruments import pilot
from sarscore.estimators.search.likelihood import TARGET_ERROR
from sarscore.estimators.search.optimum import describe
from sarscore.estimators.settings import Settings
from sarscore.inference.cautions import caution
from sarscore.inference.point import Point
from sarscore.linalg.rows import cross
from sarscore.problem.determinant import Determinant
from sarscore.problem.problem import Problem


def starting_point(problem: Problem, settings: Settings) -> Point:
    """Return the 2SLS pilot, or score matching's estimate where 2SLS fails."""
    first = pilot(problem, settings.instrument_lags)
    if first is None:
        warn(
            "2SLS gives no usable pilot here (its instruments are absent or weak), "
            "so score matching is the pilot."
        )
        first = qsm.estimate(problem, settings, improved=True)
    return Point(problem, first.spatial, first.beta)


def determinant_slope(determinant: Determinant, point: Point) -> float:
    """Return ∂ log|S| / ∂λ = −tr G, to a small share of the score's standard deviation."""
    theta = point.spatial.cpu().numpy()
    determinant.refine(theta, np.array([TARGET_ERROR * float(point.jacobian[:, 0].norm())]))
    return float(determinant.evaluate(theta)[1][0])


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Return the point after `steps` Newton steps in λ and β, with σ² concentrated out."""
    point = starting_point(problem, settings)
    determinant = Determinant(problem, settings.logdet, settings.seed)
    spacing = 1e-5 / problem.first_lag.spectral_radius
    for _ in range(settings.steps):
        slope = determinant_slope(determinant, point)
        nearby = [determinant.evaluate(point.spatial.cpu().numpy() + h)[1][0] for h in (spacing, -spacing)]
        gradient = -cross(point.jacobian, point.errors)[:, 0]
        information = cross(point.jacobian, point.jacobian)
        information[0, 0] -= (nearby[0] - nearby[1]) / (2 * spacing)
        curvature = information - 2 / point.n * torch.outer(gradient, gradient)
        if torch.linalg.cholesky_ex(curvature).info:  # far from the optimum; hold σ² fixed for this step
            curvature = information
        gradient[0] += slope
        point = Point(problem, *point.moved(torch.linalg.solve(curvature, gradient)))
        if not problem.is_interior(point.spatial):
            caution(
                "The fit did not converge: a Newton step left the stable interval "
                f"({describe(problem, point.spatial.cpu().numpy())}).",
                "qmle",
            )
            break
    converged = problem.is_interior(point.spatial)
    return Estimate(point.spatial, point.beta, point.sigma2, converged, methods={"logdet": determinant.name})


ONE_STEP = Estimator(
    "one-step likelihood",
    estimate,
    qmle.equations,
    needs=(*needs.SIMPLE_PROBLEM, needs.one_lag_of_y),
    options={"logdet": (), "steps": (), "instrument_lags": ()},
)
