"""The least squares estimator (Huang, Lan, Zhang and Wang 2019): minimise ‖diag(S'S)⁻¹ S'(Sy − Xβ)‖²."""

import numpy as np
import torch
from torch import Tensor

from sarscore.estimators import needs
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.search.optimum import as_spatial, choose_minimum
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, solved_by_first
from sarscore.inference.covariance.observed import at_sample
from sarscore.inference.point import Point
from sarscore.inference.scores import PROBE_ACCURACY, likelihood_score
from sarscore.linalg.blocks import empty_like, join_columns
from sarscore.linalg.rows import cross
from sarscore.linalg.search import find_minima
from sarscore.linear_quadratic.form import form_of, quadratics_of, stacked
from sarscore.linear_quadratic.probes import Quadratics
from sarscore.problem.problem import Problem

_GRID_NODES = 21  # each costs a pass over the data, since the diagonal is no polynomial's inverse


def _precision_terms(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return a and b in diag(S'S) = 1 + λa + λ²b, as (n, 1) blocks."""
    lag = problem.first_lag
    return -2 * lag.diagonal().to(problem.y)[:, None], lag.column_squares().to(problem.y)[:, None]


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Return the criterion's best interior minimum in λ, with β concentrated out."""
    regression, p = problem.regression, problem.X.shape[1]
    basis = regression.orthonormal()
    lagged, scaled = problem.first_lag.product(basis, transposed=True), empty_like(basis)
    linear, quadratic = _precision_terms(problem)

    def profile(lam: float) -> tuple[float, Tensor]:
        torch.sub(basis, lagged, alpha=lam, out=scaled).div_(1 + lam * linear + lam**2 * quadratic)
        gram, fixed = cross(scaled, scaled), regression.upper[p:, -1] - lam * regression.upper[p:, -2]
        coordinates = torch.cat([-torch.linalg.solve(gram[:p, :p], gram[:p, p:] @ fixed), fixed])
        return float(coordinates @ gram @ coordinates), -regression.inverse[:p] @ coordinates

    def objective(thetas: np.ndarray) -> np.ndarray:
        return np.array([profile(lam)[0] for lam in thetas[:, 0].tolist()])

    minimum = choose_minimum(
        find_minima(objective, problem.error_law.search_bounds, _GRID_NODES), problem, "LSE criterion"
    )
    found = Estimate.with_mean_square(
        problem, as_spatial(problem, minimum.point), profile(minimum.point.item())[1]
    )
    found.converged = minimum.interior
    return found


def equations(point: Point, settings: Settings) -> Equations:
    """Return the criterion's gradient, followed by the likelihood's score.

    With D = diag(S'S), the gradient in λ is η'S D⁻²((H − D_λ D⁻¹S')η + S'c), and in β it is η'S D⁻²S'c.
    """
    S, lam, size = point.filter, float(point.spatial), point.p + 2
    linear, quadratic = _precision_terms(point.problem)
    diagonal = 1 + lam * linear + lam**2 * quadratic
    weight, drift = diagonal**-2, (linear + 2 * lam * quadratic) / diagonal
    exact = settings.is_exact(point.n)
    accuracy = 1e-10 if exact else PROBE_ACCURACY

    def apply(block: Tensor) -> list[Tensor]:
        weights, drifts = weight.to(block.dtype), drift.to(block.dtype)
        by_St, (by_derivative,) = S.expand(block, 1, transposed=True)
        by_H = by_derivative + S.apply(S.derivative(0, S.solve(block, accuracy=accuracy)), True)
        forward = S.apply(weights * (by_H - 2 * drifts * by_St))
        by_S, (backward,) = S.expand(weights * by_St, 1)
        return [forward + backward + S.solve(S.derivative(0, by_S, True), True, accuracy), block]

    expected = point.expected_jacobian(1e-10 if exact else 1e-3)
    likelihood = likelihood_score(S, expected, 1, exact=exact)
    own = form_of(
        Quadratics(apply, [0, size - 1], [0.5, 0.5], quadratics_of(likelihood).probe_dtype),
        join_columns([S.apply(weight * S.apply(expected, True)), torch.zeros_like(point.errors)]),
    )
    form, influence = stacked(own, likelihood), solved_by_first(size)
    return Equations(form, influence, observed=at_sample(point, form, influence))


LSE = Estimator(
    "least squares estimator",
    estimate,
    equations,
    needs=(*needs.SIMPLE_PROBLEM, needs.one_lag_of_y, needs.cross_section),
)
