"""Generalised spatial two-stage least squares (Kelejian and Prucha 1998 and 2010).

2SLS gives residuals u. Two quadratic moments in ε = u − ρMu give ρ, 2SLS is repeated on the data
filtered with it, and the moments, now efficiently weighted, give ρ again. Under unequal variances the
moments' matrices have zero diagonals, and under equal ones zero traces, so `cov` changes the estimate.

With effects or missing values, ε is what the projection leaves. That depends on λ and ρ, so each stage is
repeated at its own last value until it settles.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sarscore.estimators import needs, two_sls
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.moments.error_lags import ErrorLagMoments, is_plain_cross_section
from sarscore.estimators.moments.instruments import (
    MOST_ROUNDS,
    instrument_basis,
    projected_basis,
    solve_instrumented,
)
from sarscore.estimators.search.optimum import as_spatial, choose_minimum, warn_if_unstable
from sarscore.estimators.settings import Settings
from sarscore.inference.cautions import caution
from sarscore.inference.covariance.equations import Equations, invert
from sarscore.inference.covariance.moments import form_moments
from sarscore.inference.covariance.options import BY_GROUP, CORRELATED, INDEPENDENT
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns, mix_columns
from sarscore.linalg.factor import span
from sarscore.linalg.rows import column_means, cross
from sarscore.linalg.search import Minimum, find_minima
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of
from sarscore.linear_quadratic.probes import ErrorMoments, Replicates
from sarscore.problem.problem import Problem

_SETTLED = 1e-8
_SETTLED_WITH_PROBES = 1e-5


def _all_instruments(problem: Problem, powers: int) -> Tensor | None:
    """Return a basis of 2SLS's instruments and their lags by any M that is no W; None if X needs none."""
    if not problem.lags_of_y and not problem.endogenous:
        return None
    basis = instrument_basis(problem, powers)
    others = [lag for lag in problem.lags_of_errors if all(lag is not own for own in problem.lags_of_y)]
    if problem.lags_of_y and others:
        basis = span(join_columns([basis, *(lag.product(basis) for lag in others)]))
    # They are not filtered, so Q at another ρ would leave the groups' means in them.
    return projected_basis(problem, problem.origin, basis)


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Return the estimate after `steps` rounds of filtered 2SLS and weighted moments."""
    if not problem.lags_of_errors:
        return two_sls.estimate(problem, settings)
    basis, k = _all_instruments(problem, settings.instrument_lags), len(problem.lags_of_y)
    found = solve_instrumented(problem, instrument_basis(problem, settings.instrument_lags))
    matrices = ErrorLagMoments(problem, found.spatial, settings)
    minima, is_settled = _settled_minima(problem, found, settings, matrices, None)
    for _ in range(settings.steps):
        theta = as_spatial(problem, _best(minima).point)
        own = span(join_columns([problem.system.b(theta, problem.X)])) if basis is None else basis
        found = solve_instrumented(problem, own, theta)
        point = Point(problem, found.spatial, found.beta)
        matrices = matrices.at(point.spatial)
        moments = form_moments(
            point, _form(point, matrices, basis)[0], _error_moments(point, settings), settings
        )
        covariance = moments.replicates().actual[0, k + point.p : -1, k + point.p : -1]
        minima, is_settled = _settled_minima(problem, found, settings, matrices, _weighting(covariance))
        if minima and np.abs(minima[0].point - theta.cpu().numpy()).max() < _SETTLED:
            break
    minimum, is_settled = choose_minimum(minima, problem, "GMM criterion"), is_settled and found.converged
    found = Estimate.with_mean_square(problem, as_spatial(problem, minimum.point), found.beta)
    found.converged = minimum.interior and is_settled
    if found.converged:
        warn_if_unstable(problem, found.spatial)
    elif minimum.interior:
        caution(
            "The fit did not converge: the estimates and the unknown values that they imply do not settle.",
            "robust",
            "qmle",
        )
    return found


def _best(minima: list[Minimum]) -> Minimum:
    """Return the lowest interior minimum, or else the lowest."""
    return min(minima, key=lambda minimum: not minimum.interior)


def _weighting(covariance: Tensor) -> Tensor:
    """Return the inverse, without empty or repeated moments: in groups of one size, M'M adds nothing to M."""
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    scales = torch.where(variances > 1e-20 * variances.amax(-1, keepdim=True), variances.rsqrt(), 0)
    scales = scales[..., None] * scales[..., None, :]
    return torch.linalg.pinv(covariance * scales, rtol=1e-8, hermitian=True) * scales


def _error_moments(point: Point, settings: Settings) -> ErrorMoments:
    """Return the moments that weight the criterion. The textbook takes them about zero, and not the mean."""
    if settings.cov in BY_GROUP or not is_plain_cross_section(point.problem):
        return point.moments("robust" if settings.cov in BY_GROUP else "sandwich")
    return ErrorMoments(1.0, float(column_means(point.errors**3)), float(column_means(point.errors**4)) - 3)


def _settled_minima(
    problem: Problem, fit: Estimate, settings: Settings, matrices: ErrorLagMoments, weighting: Tensor | None
) -> tuple[list[Minimum], bool]:
    """Return the minima over ρ at a fit's λ and β, and whether the best is the ρ at which Q was taken."""
    theta = fit.spatial
    tolerance = _SETTLED if settings.is_exact(problem.n) else _SETTLED_WITH_PROBES
    for _ in range(MOST_ROUNDS):
        minima = _minima(Point(problem, theta, fit.beta), matrices.at(theta), weighting)
        if problem.projection.is_fixed or not (minima and _best(minima).interior):
            return minima, True
        last, theta = theta, as_spatial(problem, _best(minima).point)
        if (theta - last).abs().max() < tolerance:
            return minima, True
    return minima, False


def _minima(point: Point, matrices: ErrorLagMoments, weighting: Tensor | None) -> list[Minimum]:
    """Return the minima over ρ of the weighted moments, in which the errors are linear while Q is held."""
    problem, k = point.problem, len(point.problem.lags_of_y)
    slopes = _slopes_in_rho(point)
    columns = join_columns([point.errors - slopes @ point.spatial[k:, None], slopes])
    grams = torch.stack([cross(columns, image) for image in matrices.apply(columns)]).cpu().numpy()
    weights = np.eye(len(matrices)) if weighting is None else weighting.cpu().numpy()

    def criterion(rhos: np.ndarray) -> np.ndarray:
        terms = np.column_stack([np.ones(len(rhos)), rhos])
        moments = np.einsum("bi,rij,bj->br", terms, grams, terms)
        return (moments @ weights * moments).sum(1)

    lam = point.spatial[:k].cpu().numpy()
    minima = find_minima(criterion, problem.error_law.search_bounds[k:])
    return [replace(minimum, point=np.concatenate([lam, minimum.point])) for minimum in minima]


def _slopes_in_rho(point: Point) -> Tensor:
    """Return Q ∂η/∂ρ, with a column for each lag of the errors."""
    slopes = point.problem.error_derivatives(point.spatial, point.beta)[len(point.problem.lags_of_y) :]
    return join_columns(slopes) / point.sigma2**0.5


def _form(
    point: Point, matrices: ErrorLagMoments, basis: Tensor | None
) -> tuple[LinearQuadraticForm, Tensor]:
    """Return a form, and the (n, moments) block of the quadratic moments' gradients 2A_rη.

    The form holds the error in δ = (λ, β), the quadratic moments with δ's error in them, and η'η/2.
    """
    k, d = len(point.problem.lags_of_y), point.d
    by_delta = join_columns([point.jacobian[:, :k], point.jacobian[:, d:]])
    basis = None if basis is None else projected_basis(point.problem, point.spatial, basis)
    fitted = by_delta if basis is None else mix_columns(basis, cross(basis, by_delta))
    error = mix_columns(fitted, -invert(cross(fitted, by_delta)).T)
    slopes = 2 * point.project(join_columns(matrices.apply(point.errors)))
    # Exogenous regressors move the quadratic moments by nothing, on average.
    carried = cross(by_delta, slopes) * (basis is not None)
    linear = join_columns([error, error @ carried, torch.zeros_like(point.errors)])
    return form_of(matrices.quadratics(point, k + point.p), linear), slopes


def equations(point: Point, settings: Settings) -> Equations:
    """Return the linear and quadratic moments, with the influence of Kelejian and Prucha (2010)."""
    problem, d, p = point.problem, point.d, point.p
    k = len(problem.lags_of_y)
    if k == d:
        return two_sls.equations(point, settings)
    basis = _all_instruments(problem, settings.instrument_lags)
    form, slopes = _form(point, ErrorLagMoments(problem, point.spatial, settings), basis)
    by_rho = _slopes_in_rho(point)
    jacobian = cross(slopes, by_rho)
    carried = cross(point.jacobian[:, d:], by_rho) / point.n  # a point's coordinate for ρ moves β too
    by_errors = cross(point.errors, point.jacobian)[0]

    def influence(replicates: Replicates) -> Tensor:
        weighted = jacobian.T @ _weighting(replicates.actual[:, k + p : -1, k + p : -1])
        xi = weighted.new_zeros(len(weighted), d + p + 1, form.d)
        xi[:, [*range(k), *range(d, d + p)], list(range(k + p))] = 1
        xi[:, k:d, k + p : -1] = -invert(weighted @ jacobian) @ weighted
        xi[:, d:-1] += carried @ xi[:, k:d]
        xi[:, -1] = by_errors @ xi[:, :-1] * (2 / problem.dof)
        xi[:, -1, -1] = 2 / problem.dof
        return xi

    return Equations(form, influence, white=True)


def _obstacle(problem: Problem, cov: str | None) -> str | None:
    if cov in BY_GROUP and problem.lags_of_errors and not is_plain_cross_section(problem):
        return (
            "in a panel, or with effects or missing values, its moments for ρ need errors of equal variance"
        )
    return None


GS2SLS = Estimator(
    "generalised spatial two-stage least squares",
    estimate,
    equations,
    needs=(needs.one_machine, needs.static, needs.independent_errors, needs.linear_model),
    obstacle=_obstacle,
    options={"steps": (needs.lag_of_errors,), "instrument_lags": (needs.lagged_outcome,)},
    covariances=INDEPENDENT + CORRELATED,
    allows_unequal_variances=True,
    depends_on_cov=True,
    takes_instruments=True,
    needs_instruments=True,
)
