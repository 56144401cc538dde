"""A moment estimator that stays consistent under unequal variances (after Lin and Lee 2010).

For a lag of y it solves X'ε = 0 and ε'(G̃Xβ̃ + Pε) = 0, with P = W + λ̃W² less its diagonal. A zero
diagonal makes E ε'Pε = 0 whatever the variances are, and in a panel whatever the correlation within
a unit. Each further lag, of y or of the errors, adds one such equation.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sarscore.estimators import lbfgs, two_sls
from sarscore.estimators.base import Estimate, Estimator, needs_shifts
from sarscore.estimators.cautions import caution
from sarscore.estimators.optimum import warn_if_unstable
from sarscore.estimators.settings import Settings
from sarscore.estimators.zero_diagonal import ZeroDiagonals
from sarscore.inference.covariance.equations import Equations, Product, instrumented, invert
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns, mix_columns
from sarscore.linalg.factor import span
from sarscore.linalg.rows import column_dots, cross, inner
from sarscore.problem.problem import Problem

_NEWTON_STEPS = 50
_ACCURACY = 1e-6  # of an instrument, which moves the estimate by about that share of a standard error
_SOLVED = 1e-10  # the sum of the squared moments, each in units of its standard deviation


def estimate(problem: Problem, settings: Settings) -> Estimate:
    if not problem.model.spatial_names:
        return two_sls.estimate(problem, settings)
    matrices = ZeroDiagonals(problem)
    solve_from = _root_of_quadratic if _has_one_lag_of_y(problem) else _root_by_newton
    found, rounds = _pilot(problem, matrices)
    for _ in range(rounds):
        # Any P with a zero diagonal is consistent; a better pilot only makes the estimate more precise.
        better = solve_from(Point(problem, found.spatial, found.beta), matrices)
        found = better if problem.is_interior(better.spatial) else found
    found = solve_from(Point(problem, found.spatial, found.beta), matrices)
    return with_cautions(problem, found, "2sls" if len(problem.lags_of_y) == len(found.spatial) else "gs2sls")


def with_cautions(problem: Problem, found: Estimate, linear_estimator: str) -> Estimate:
    if not found.converged:
        caution(
            "The fit did not converge: nothing solves the robust moment equations, and the values shown "
            "only come closest.",
            linear_estimator,
            "qmle",
        )
    warn_if_unstable(problem, found.spatial)
    return found


def _has_one_lag_of_y(problem: Problem) -> bool:
    return len(problem.lags_of_y) == len(problem.model.spatial_names) == 1 and problem.instruments is None


def _pilot(problem: Problem, matrices: ZeroDiagonals) -> tuple[Estimate, int]:
    """A starting point, and how many rounds should improve it before the last."""
    d, lags = len(problem.model.spatial_names), len(problem.lags_of_y)
    first = two_sls.pilot(problem)
    if first is None:
        if problem.endogenous:
            two_sls.solve_instrumented(problem, two_sls.instrument_basis(problem))  # refuses if too few
        return lbfgs.least_squares(problem, problem.y.new_zeros(d)), 1 + (lags < d)
    if lags == d:
        return first, 0
    # 2SLS keeps its own equations while the errors' lags are found from theirs.
    point = Point(problem, first.spatial, first.beta)
    found = solve_moments(point, _first_stage(point), [None] * lags + matrices.at(first.spatial)[lags:])
    return found if problem.is_interior(found.spatial) else first, 1


def _instruments(point: Point, accuracy: float) -> Tensor:
    """Minus the expected derivatives of the errors, or with outside instruments their first-stage fits."""
    if point.problem.instruments is None:
        return point.expected_jacobian(accuracy).neg_()
    return _first_stage(point)


def _first_stage(point: Point) -> Tensor:
    return fitted_slopes(point, filtered_instruments(point))


def filtered_instruments(point: Point) -> Tensor:
    problem = point.problem
    return span(join_columns([problem.system.b(point.spatial, two_sls.instrument_basis(problem))]))


def fitted_slopes(point: Point, basis: Tensor) -> Tensor:
    """Minus the errors' derivatives within an orthonormal basis; zero for the lags of the errors."""
    fitted = mix_columns(basis, -cross(basis, point.jacobian))
    fitted[:, len(point.problem.lags_of_y) : point.d] = 0
    return fitted


def _root_of_quadratic(point: Point, matrices: ZeroDiagonals) -> Estimate:
    """With β at its least-squares value, the one equation left is a quadratic in λ."""
    regressors, columns = point.jacobian[:, 1:], join_columns([point.errors, point.jacobian[:, :1]])
    columns[:, 0].addmv_(regressors, cross(regressors, point.errors)[:, 0], alpha=-1 / point.n)
    (q00, q01), (_, q11) = matrices.form(point.spatial, columns).tolist()
    l0, l1 = cross(_instruments(point, _ACCURACY)[:, :1], columns)[0].tolist()
    constant, slope = q00 + l0, 2 * q01 + l1
    discriminant = slope**2 - 4 * q11 * constant
    # Of the two roots, the consistent one is where the moment falls as λ grows.
    step = 2 * constant / (math.sqrt(discriminant) - slope) if discriminant > 0 else -slope / (2 * q11)
    found = lbfgs.least_squares(point.problem, point.spatial + step)
    found.converged = discriminant > 0
    return found


def _root_by_newton(point: Point, matrices: ZeroDiagonals) -> Estimate:
    return solve_moments(point, _instruments(point, _ACCURACY), matrices.at(point.spatial))


def solve_moments(point: Point, instruments: Tensor, quadratics: Sequence[Product | None]) -> Estimate:
    """Damped Newton steps on H'η + η'Pη = 0, with H and P held at the pilot."""

    def evaluate(step: Tensor) -> tuple[Tensor, Tensor]:
        errors, slopes = point.errors_at(step), instruments.clone()
        moments = cross(instruments, errors)[:, 0]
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


def equations(point: Point, exact: bool) -> Equations:
    if point.d == 0:
        return two_sls.equations(point, exact)
    instruments = _instruments(point, 1e-10 if exact else 1e-3)
    found = instrumented(point, instruments, ZeroDiagonals(point.problem).at(point.spatial))
    return replace(found, white=_has_one_lag_of_y(point.problem))


ROBUST = Estimator(
    "heteroskedasticity-robust moments",
    estimate,
    equations,
    needs_shifts,
    allows_unequal_variances=True,
    always_robust=True,
    takes_instruments=True,
    covariances=("sandwich", "robust"),
)
