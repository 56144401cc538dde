"""Generalised spatial two-stage least squares (Kelejian and Prucha 1998 and 2010).

2SLS gives residuals u. Two quadratic moments in ε = u − ρMu give ρ, 2SLS is repeated on the data
filtered with it, and the moments, now efficiently weighted, give ρ again. Under unequal variances the
moments' matrices have zero diagonals, and under equal ones zero traces, so `cov` changes the estimate.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.estimators import needs, two_sls
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.moments.instruments import instrument_basis, second_stage, solve_instrumented
from sarscore.estimators.search.optimum import as_spatial, choose_minimum, warn_if_unstable
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, invert
from sarscore.inference.covariance.independent import form_moments
from sarscore.inference.covariance.options import BY_GROUP, CORRELATED, INDEPENDENT
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns, mix_columns
from sarscore.linalg.factor import span
from sarscore.linalg.rows import column_means, cross
from sarscore.linalg.search import Minimum, find_minima
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of
from sarscore.linear_quadratic.probes import ErrorMoments, Quadratics, Replicates
from sarscore.problem.problem import Problem

_EXACT_ENTRIES = 20_000_000  # of M'M; with more, the moments' covariance is probed
_SETTLED = 1e-8


class _MomentMatrices:
    """M'M and (M + M')/2 for each lag of the errors, less a diagonal; then I/2, for σ²."""

    def __init__(self, problem: Problem, unequal: bool) -> None:
        self._lags, self._unequal = problem.lags_of_errors, unequal
        self._removed: list[Tensor] = []
        self._scales: list[float] = []
        for lag in self._lags:
            squares, own = (part.to(problem.y)[:, None] for part in (lag.column_squares(), lag.diagonal()))
            if not unequal:
                squares, own = (column_means(part).expand_as(part) for part in (squares, own))
            self._removed += [squares, own]
            self._scales += [1.0 if unequal else 1 / (1 + float(squares[0]) ** 2), 1.0]

    def __len__(self) -> int:
        return len(self._scales)

    def apply(self, block: Tensor) -> list[Tensor]:
        images = []
        for lag in self._lags:
            lagged = lag.product(block)
            images += [lag.product(lagged, True), lag.product(block, True, add=lagged).div_(2)]
        return [
            image.addcmul_(removed.to(block.dtype), block, value=-1).mul_(scale)
            for image, removed, scale in zip(images, self._removed, self._scales, strict=True)
        ]

    def quadratics(self, first_row: int) -> Quadratics:
        count = len(self)
        paths = sum(np.square(np.diff(lag.sparse.to_scipy().indptr), dtype=float).sum() for lag in self._lags)
        return Quadratics(
            lambda block: [*self.apply(block), block],
            list(range(first_row, first_row + count + 1)),
            [1.0] * count + [0.5],
            torch.float32,
            [0.0] * count + [1.0] if self._unequal else None,
            self._closed_form if paths <= _EXACT_ENTRIES else None,
        )

    def _closed_form(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        whole = []
        for lag in self._lags:
            matrix, transpose = lag.sparse.to_scipy(), lag.sparse.to_scipy(transposed=True)
            whole += [transpose @ matrix, (matrix + transpose) / 2]
        matrices = [
            scale * (matrix - sp.diags_array(removed[:, 0].cpu().numpy()))
            for matrix, removed, scale in zip(whole, self._removed, self._scales, strict=True)
        ]
        matrices.append(sp.eye_array(len(variances), format="csr"))
        v = variances[:, 0].cpu().numpy()
        traces = np.zeros((len(matrices),) * 2)
        for j, k in zip(*np.triu_indices(len(matrices)), strict=True):
            traces[j, k] = traces[k, j] = v @ (matrices[j].multiply(matrices[k]) @ v)
        diagonals = np.column_stack([v * matrix.diagonal() for matrix in matrices])
        return variances.new_tensor(traces), variances.new_tensor(diagonals)


def _all_instruments(problem: Problem, powers: int) -> Tensor | None:
    """Return a basis of 2SLS's instruments and their lags by any M that is no W; None if X needs none."""
    if not problem.lags_of_y and not problem.endogenous:
        return None
    basis = instrument_basis(problem, powers)
    others = [lag for lag in problem.lags_of_errors if all(lag is not own for own in problem.lags_of_y)]
    if not problem.lags_of_y or not others:
        return basis
    return span(join_columns([basis, *(lag.product(basis) for lag in others)]))


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Return the estimate after `steps` rounds of filtered 2SLS and weighted moments."""
    if not problem.lags_of_errors:
        return two_sls.estimate(problem, settings)
    unequal, k = settings.cov in BY_GROUP, len(problem.lags_of_y)
    matrices, basis = _MomentMatrices(problem, unequal), _all_instruments(problem, settings.instrument_lags)
    found = solve_instrumented(problem, instrument_basis(problem, settings.instrument_lags))
    minima = _minima(problem, found, matrices, torch.eye(len(matrices)).to(problem.y))
    for _ in range(settings.steps):
        theta = as_spatial(problem, min(minima, key=lambda minimum: not minimum.interior).point)
        found = _filtered_fit(problem, theta, basis)
        point = Point(problem, torch.cat([found.spatial[:k], theta[k:]]), found.beta)
        form = _form(point, matrices, basis)[0]
        errors = point.moments("robust") if unequal else _uncentred_moments(point.errors)
        covariance = form_moments(form, errors, settings).replicates().actual[0]
        minima = _minima(problem, found, matrices, _weighting(covariance[k + point.p : -1, k + point.p : -1]))
        if minima and np.abs(minima[0].point - theta.cpu().numpy()).max() < _SETTLED:
            break
    minimum = choose_minimum(minima, problem, "GMM criterion")
    found = Estimate.with_mean_square(problem, as_spatial(problem, minimum.point), found.beta)
    found.converged = minimum.interior
    if found.converged:
        warn_if_unstable(problem, found.spatial)
    return found


def _weighting(covariance: Tensor) -> Tensor:
    """Return the inverse, without empty or repeated moments: in groups of one size, M'M adds nothing to M."""
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    scales = torch.where(variances > 1e-20 * variances.amax(-1, keepdim=True), variances.rsqrt(), 0)
    scales = scales[..., None] * scales[..., None, :]
    return torch.linalg.pinv(covariance * scales, rtol=1e-8, hermitian=True) * scales


def _uncentred_moments(errors: Tensor) -> ErrorMoments:
    """Return the moments about zero, as the estimator is defined; the residuals' mean may differ."""
    return ErrorMoments(1.0, float(column_means(errors**3)), float(column_means(errors**4)) - 3)


def _filtered_fit(problem: Problem, theta: Tensor, basis: Tensor | None) -> Estimate:
    filtered = problem.system.b(theta, problem.regression.orthonormal())
    if basis is None:
        basis = span(join_columns([filtered[:, : problem.X.shape[1]]]))
    return second_stage(problem, problem.regression, cross(basis, filtered))


def _minima(problem: Problem, fit: Estimate, matrices: _MomentMatrices, weighting: Tensor) -> list[Minimum]:
    """Return the minima over ρ of the weighted moments of a fit's disturbances."""
    k = len(problem.lags_of_y)
    disturbances = Point(problem, fit.spatial, fit.beta).errors  # its ρ is zero
    columns = join_columns(
        [disturbances, *(lag.product(disturbances, scale=-1.0) for lag in problem.lags_of_errors)]
    )
    grams = torch.stack([cross(columns, image) for image in matrices.apply(columns)]).cpu().numpy()
    weights = weighting.cpu().numpy()

    def criterion(rhos: np.ndarray) -> np.ndarray:
        terms = np.column_stack([np.ones(len(rhos)), rhos])
        moments = np.einsum("bi,rij,bj->br", terms, grams, terms)
        return (moments @ weights * moments).sum(1)

    lam = fit.spatial[:k].cpu().numpy()
    minima = find_minima(criterion, problem.error_law.search_bounds[k:])
    return [replace(minimum, point=np.concatenate([lam, minimum.point])) for minimum in minima]


def _form(
    point: Point, matrices: _MomentMatrices, basis: Tensor | None
) -> tuple[LinearQuadraticForm, Tensor]:
    """Return a form, and the (n, moments) block of the quadratic moments' gradients 2A_rη.

    The form holds the error in δ = (λ, β), the quadratic moments with δ's error in them, and η'η/2.
    """
    k, d = len(point.problem.lags_of_y), point.d
    by_delta = join_columns([point.jacobian[:, :k], point.jacobian[:, d:]])
    fitted = by_delta if basis is None else mix_columns(basis, cross(basis, by_delta))
    error = mix_columns(fitted, -invert(cross(fitted, by_delta)).T)
    slopes = 2 * join_columns(matrices.apply(point.errors))
    # Exogenous regressors move the quadratic moments by nothing, on average.
    carried = cross(by_delta, slopes) * (basis is not None)
    linear = join_columns([error, error @ carried, torch.zeros_like(point.errors)])
    return form_of(matrices.quadratics(k + point.p), linear), slopes


def equations(point: Point, settings: Settings) -> Equations:
    """Return the linear and quadratic moments, with the influence of Kelejian and Prucha (2010)."""
    problem, d, p = point.problem, point.d, point.p
    k = len(problem.lags_of_y)
    if k == d:
        return two_sls.equations(point, settings)
    basis = _all_instruments(problem, settings.instrument_lags)
    form, slopes = _form(point, _MomentMatrices(problem, settings.cov in BY_GROUP), basis)
    by_rho = join_columns(problem.error_derivatives(point.spatial, point.beta)[k:]) / point.sigma2**0.5
    jacobian = cross(slopes, by_rho)
    carried = cross(point.jacobian[:, d:], by_rho) / point.n  # a point's coordinate for ρ moves β too
    by_errors = cross(point.errors, point.jacobian)[0]

    def influence(replicates: Replicates) -> Tensor:
        weighted = jacobian.T @ _weighting(replicates.actual[:, k + p : -1, k + p : -1])
        xi = weighted.new_zeros(len(weighted), d + p + 1, form.d)
        xi[:, [*range(k), *range(d, d + p)], list(range(k + p))] = 1
        xi[:, k:d, k + p : -1] = -invert(weighted @ jacobian) @ weighted
        xi[:, d:-1] += carried @ xi[:, k:d]
        xi[:, -1] = by_errors @ xi[:, :-1] * (2 / point.n)
        xi[:, -1, -1] = 2 / point.n
        return xi

    return Equations(form, influence, white=True)


GS2SLS = Estimator(
    "generalised spatial two-stage least squares",
    estimate,
    equations,
    needs=(*needs.SIMPLE_PROBLEM, needs.linear_model, needs.no_error_lag_in_a_panel),
    options={"steps": (needs.lag_of_errors,), "instrument_lags": (needs.lagged_outcome,)},
    covariances=INDEPENDENT + CORRELATED,
    allows_unequal_variances=True,
    depends_on_cov=True,
    takes_instruments=True,
    needs_instruments=True,
)
