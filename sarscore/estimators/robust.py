"""A moment estimator that stays consistent under unequal variances (after Lin and Lee 2010).

For a lag of y it solves X'ε = 0 and ε'(G̃Xβ̃ + Pε) = 0, with P = W + λ̃W² less its diagonal. A zero
diagonal makes E ε'Pε = 0 whatever the variances are, and in a panel whatever the correlation within
a unit. Each further lag, of y or of the errors, adds one such equation. Under cov="cluster", P holds the
links that cross clusters instead.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from sarscore.estimators import needs, two_sls
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.moments import independence
from sarscore.estimators.moments.crossing_links import CrossingLinks
from sarscore.estimators.moments.instruments import filtered_basis, instrument_basis, pilot
from sarscore.estimators.moments.zero_diagonal import ZeroDiagonals
from sarscore.estimators.search import lbfgs
from sarscore.estimators.search.optimum import warn_if_unstable
from sarscore.estimators.settings import Settings
from sarscore.inference.cautions import caution
from sarscore.inference.covariance.equations import Equations, Product, instrumented, invert
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns, mix_columns, side_by_side
from sarscore.linalg.rows import column_dots, cross, inner
from sarscore.problem.problem import Problem

_NEWTON_STEPS = 50
_MOST_ROUNDS = 12
_SETTLED = 1e-6
_SOLVED = 1e-10  # the sum of the squared moments, each in units of its standard deviation


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Return the root of the moment equations, whose instruments and matrices come from a pilot fit."""
    if not problem.model.spatial_names:
        return two_sls.estimate(problem, settings)
    by_cluster = independence.uses_crossing_links(problem, settings.cov)
    found = (_by_crossing_links if by_cluster else _by_zero_diagonals)(problem, settings)
    if not found.converged:
        caution(
            "The fit did not converge: nothing solves the robust moment equations, and the values shown "
            "only come closest.",
            "gs2sls" if problem.lags_of_errors else "2sls",
            "qmle",
        )
    warn_if_unstable(problem, found.spatial)
    return found


def _by_zero_diagonals(problem: Problem, settings: Settings) -> Estimate:
    matrices = ZeroDiagonals(problem)
    solve_from = _root_of_quadratic if _has_one_lag_of_y(problem) else _root_by_newton
    found, rounds = _pilot(problem, matrices, settings.instrument_lags)
    for _ in range(rounds):
        # Any P with a zero diagonal is consistent; a better pilot only makes the estimate more precise.
        better = solve_from(Point(problem, found.spatial, found.beta), matrices, settings)
        found = better if problem.is_interior(better.spatial) else found
    return solve_from(Point(problem, found.spatial, found.beta), matrices, settings)


def _by_crossing_links(problem: Problem, settings: Settings) -> Estimate:
    """Return the root once it no longer moves the instruments and means that are taken at the last one."""
    links, powers = CrossingLinks(problem), settings.instrument_lags
    found = pilot(problem, powers) or lbfgs.least_squares(problem, problem.origin)
    for _ in range(_MOST_ROUNDS):
        point = Point(problem, found.spatial, found.beta)
        instruments = _instruments(point, powers, 1e-9)
        found = _solve_moments(point, instruments, links.at(point.spatial), links.means(point))
        if not problem.is_interior(found.spatial) or (found.spatial - point.spatial).abs().max() < _SETTLED:
            break
    found.title = "cluster-robust moments, from the links that cross clusters"
    return found


def _has_one_lag_of_y(problem: Problem) -> bool:
    return problem.is_plain_regression and len(problem.lags_of_y) == 1 and problem.instruments is None


def _pilot(problem: Problem, matrices: ZeroDiagonals, powers: int) -> tuple[Estimate, int]:
    """Return a starting point, and how many rounds should improve it before the last."""
    first, lags = pilot(problem, powers), len(problem.lags_of_y)
    if first is None or not problem.projection.is_invariant:
        return first or lbfgs.least_squares(problem, problem.origin), 1 + bool(problem.lags_of_errors)
    if not problem.lags_of_errors:
        return first, 0
    # 2SLS keeps its own equations while the errors' lags are found from theirs.
    point = Point(problem, first.spatial, first.beta)
    quadratics = [None] * lags + matrices.at(first.spatial)[lags:]
    found = _solve_moments(point, _first_stage(point, powers), quadratics)
    return found if problem.is_interior(found.spatial) else first, 1


def _instruments(point: Point, powers: int, accuracy: float) -> Tensor:
    """Return minus the errors' expected derivatives, (n, d + p), or their fits on any outside instruments."""
    problem, theta, system = point.problem, point.spatial, point.problem.system
    if problem.instruments is not None:
        return _first_stage(point, powers)
    if not problem.projection.has_unknowns:
        return point.expected_jacobian(accuracy).neg_()
    # The fitted effects stay out: they hold errors, which unequal variances correlate with the rest.
    trend, regressors = (problem.X @ point.beta)[:, None], point.jacobian[:, point.d :]
    slopes = join_columns(system.error_derivatives(theta, system.expectation(theta, trend), trend))
    slopes = point.project(slopes) / point.sigma2**0.5
    return -join_columns([slopes - regressors @ cross(regressors, slopes) / point.n, regressors])


def _first_stage(point: Point, powers: int) -> Tensor:
    """Return minus the errors' derivatives as the filtered instruments fit them, and zero for each ρ."""
    problem = point.problem
    basis = filtered_basis(point, instrument_basis(problem, powers))
    fitted = mix_columns(basis, -cross(basis, point.jacobian))
    fitted[:, len(problem.lags_of_y) : point.d] = 0
    return fitted


def _root_of_quadratic(point: Point, matrices: ZeroDiagonals, settings: Settings) -> Estimate:
    """Return the root for one lag of y. With β at least squares, its equation is a quadratic in λ."""
    columns = side_by_side([point.least_squares_errors(), point.spatial_slopes()])
    (q00, q01), (_, q11) = matrices.form(point.spatial, columns).tolist()
    l0, l1 = (-cross(point.expected_slopes(_accuracy(settings)), columns)[0]).tolist()
    constant, slope = q00 + l0, 2 * q01 + l1
    discriminant = slope**2 - 4 * q11 * constant
    # Of the two roots, the consistent one is where the moment falls as λ grows.
    step = 2 * constant / (math.sqrt(discriminant) - slope) if discriminant > 0 else -slope / (2 * q11)
    found = lbfgs.least_squares(point.problem, point.spatial + step)
    found.converged = discriminant > 0
    return found


def _root_by_newton(point: Point, matrices: ZeroDiagonals, settings: Settings) -> Estimate:
    instruments = _instruments(point, settings.instrument_lags, _accuracy(settings))
    return _solve_moments(point, instruments, matrices.at(point.spatial))


def _accuracy(settings: Settings) -> float:
    """Return an instrument's relative error, which moves the estimate by that share of its own error."""
    return 1e-3 if settings.rough else 1e-6


def _solve_moments(
    point: Point, instruments: Tensor, quadratics: Sequence[Product | None], means: Tensor | float = 0.0
) -> Estimate:
    """Return the root of H'η + η'Pη = its mean, by damped Newton steps, with H and P held at the pilot."""

    def evaluate(step: Tensor) -> tuple[Tensor, Tensor]:
        errors, slopes = point.errors_at(step), instruments.clone()
        moments = cross(instruments, errors)[:, 0]
        moments[: point.d] -= means
        for row, quadratic in enumerate(quadratics):
            if quadratic is not None:
                image = quadratic(errors)
                moments[row] += inner(errors, image)
                slopes[:, row : row + 1] += 2 * image
        return moments, slopes

    step = point.spatial.new_zeros(point.d + point.p)
    moments, slopes = evaluate(step)
    variances, converged = column_dots(slopes, slopes), False
    for _ in range(_NEWTON_STEPS):
        jacobian = point.slopes_at(step, slopes)
        move, distance = -invert(jacobian) @ moments, float((moments.square() / variances).sum())
        if not move.isfinite().all():
            break
        if distance < _SOLVED:
            # As with one lag, the consistent root is one at which the moments fall.
            step, converged = step + move, bool(torch.linalg.slogdet(-jacobian).sign > 0)
            break
        for shrink in 0.5 ** torch.arange(12.0):
            moments, slopes = evaluate(step + shrink * move)
            if (moments.square() / variances).sum() < distance:
                step = step + shrink * move
                break
        else:
            break
    found = Estimate.with_mean_square(point.problem, *point.moved(step))
    found.converged = converged
    return found


def equations(point: Point, settings: Settings) -> Equations:
    """Return H'η + η'QP_jQη = 0 for each spatial parameter, and X'η = 0."""
    if point.d == 0:
        return two_sls.equations(point, settings)

    def projected(product: Product, block: Tensor) -> Tensor:
        return point.project(product(point.project(block)))

    instruments = _instruments(point, settings.instrument_lags, 1e-10 if settings.is_exact(point.n) else 1e-3)
    problem = point.problem
    by_cluster = independence.uses_crossing_links(problem, settings.cov)
    matrices = CrossingLinks(problem) if by_cluster else ZeroDiagonals(problem)
    products = [partial(projected, product) for product in matrices.at(point.spatial)]
    found = instrumented(point, settings, instruments, products, are_crossing_links=by_cluster)
    return replace(found, white=_has_one_lag_of_y(problem))


ROBUST = Estimator(
    "heteroskedasticity-robust moments",
    estimate,
    equations,
    needs=(needs.static, needs.independent_errors, needs.linear_model),
    options={"instrument_lags": (needs.lagged_outcome,)},
    covariances=("sandwich", "robust", "cluster"),
    own_problem=independence.own_problem,
    obstacle=independence.obstacle,
    depends_on_cov=True,
    allows_unequal_variances=True,
    always_robust=True,
    takes_instruments=True,
)
