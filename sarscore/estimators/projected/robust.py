"""The robust moment estimator with absorbed effects.

A projection gives a matrix P with a zero diagonal a new one, diag(QPQ), and with it a bias. So a
diagonal matrix Δ comes off P, such that Q(P − Δ)Q has a zero diagonal again. For one factor Δ is exact,
however small the groups. What further factors, or a lag of the errors, change in Q is corrected to
first order, which serves while they have few levels.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from sarscore.estimators import robust, two_sls
from sarscore.estimators.base import Estimate
from sarscore.estimators.projected import instrumented as least_squares
from sarscore.estimators.projected.within import Within
from sarscore.estimators.settings import Settings
from sarscore.estimators.zero_diagonal import ZeroDiagonals
from sarscore.inference.covariance.equations import Equations, Product, instrumented
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns, random_signs, row_dots
from sarscore.linalg.rows import cross
from sarscore.problem.problem import Problem
from sarscore.problem.projected import ProjectedProblem, as_projected
from sarscore.weights.operator import Operator

_PROBE_ELEMENTS = 200_000


def obstacle(problem: Problem) -> str | None:
    projected = as_projected(problem)
    unknowns, leading = projected.unknowns, Within(projected.unknowns).factor
    if unknowns.outcomes.any():
        return "where y is missing, its quadratic moment cannot be kept free of the error variances"
    has_rho = bool(projected.shifts.of_errors)
    levels = sum(len(each.levels) for each in unknowns.factors.values() if has_rho or each is not leading)
    levels += int(unknowns.rows.sum()) * has_rho
    # The second-order bias is about levels²/n, against a standard deviation of about √n.
    if levels > (most := int(0.3 * problem.n**0.75)):
        which = "with a lag of the errors" if has_rho else "beyond the factor with the most"
        return f"it stays unbiased for up to {most:,} absorbed levels {which}, and there are {levels:,}"
    return None


def estimate(problem: Problem, settings: Settings) -> Estimate:
    if not problem.model.spatial_names:
        return least_squares.two_stage(problem, settings)
    found = _pilot(as_projected(problem))
    for last in (False, not as_projected(problem).shifts.of_errors, True):
        point = Point(problem, found.spatial, found.beta)
        better = robust.solve_moments(point, _instruments(point), _quadratics(point))
        found = better if last or problem.is_interior(better.spatial) else found
        if last:
            break
    return robust.with_cautions(problem, found, "2sls")


def equations(point: Point, exact: bool) -> Equations:
    if point.d == 0:
        return least_squares.two_stage_equations(point, exact)
    project = partial(point.problem.project, point.spatial)

    def projected(product: Product, block: Tensor) -> Tensor:
        return project(product(project(block)))

    products = [partial(projected, product) for product in _quadratics(point)]
    return replace(instrumented(point, _instruments(point), products), white=False)


def _pilot(problem: ProjectedProblem) -> Estimate:
    """2SLS with any ρ at zero, or failing that least squares with λ at zero too."""
    origin = problem.y.new_zeros(len(problem.model.spatial_names))
    frozen = least_squares.frozen(problem, origin, problem.y)
    try:
        basis = least_squares.instrument_basis(problem, origin, two_sls.instrument_basis(problem))
        found = two_sls.solve_instrumented(frozen, basis)
        if problem.is_interior(found.spatial):
            return found
    except two_sls.NoInstrument:
        if problem.endogenous:
            raise
    regression, p = frozen.regression, problem.X.shape[1]
    return Estimate.with_mean_square(problem, origin, regression.inverse[:p, :p] @ regression.upper[:p, -1])


def _instruments(point: Point) -> Tensor:
    """The fitted effects stay out: they hold errors, which unequal variances correlate with the rest."""
    problem, theta, system = point.problem, point.spatial, point.problem.system
    if problem.instruments is not None:
        basis = least_squares.instrument_basis(problem, theta, robust.filtered_instruments(point))
        return robust.fitted_slopes(point, basis)
    trend, regressors = (problem.X @ point.beta)[:, None], point.jacobian[:, point.d :]
    slopes = join_columns(system.error_derivatives(theta, system.expectation(theta, trend), trend))
    slopes = problem.project(theta, slopes) / point.sigma2**0.5
    return -join_columns([slopes - regressors @ cross(regressors, slopes) / point.n, regressors])


def _quadratics(point: Point) -> list[Product]:
    """The product with each spatial parameter's P − Δ."""
    problem = as_projected(point.problem)
    within, sides = Within(problem.unknowns), (problem.shifts.of_y, problem.shifts.of_errors)
    thetas = point.spatial.split([len(side) for side in sides])
    terms = [(lag, side, values.tolist()) for side, values in zip(sides, thetas, strict=True) for lag in side]
    products = []
    for product, term in zip(ZeroDiagonals(problem).at(point.spatial), terms, strict=True):
        if within.factor is not None:
            product = _less(product, _undone(within, _diagonal_after(within, *term)), problem.y)
        if len(problem.unknowns.factors) > 1 or problem.shifts.of_errors:
            product = _less(product, _undone(within, _further_diagonal(point, within, product)), problem.y)
        products.append(product)
    return products


def _less(product: Product, diagonal: np.ndarray, like: Tensor) -> Product:
    column = like.new_tensor(diagonal)[:, None]
    return lambda block: product(block) - column.to(block.dtype) * block


def _diagonal_after(
    within: Within, lag: Operator, side: Sequence[Operator], values: list[float]
) -> np.ndarray:
    """diag(Q₀PQ₀), for the P of `ZeroDiagonals`. It needs the sum of each row of P over its own group."""
    assert within.factor is not None
    members, codes = within.dummies.T.tocsr(), within.factor.codes

    def own_sums(left: sp.csr_array, right: sp.csr_array) -> np.ndarray:
        """Those of left @ right less its diagonal, without forming it."""
        links = left.tocoo()
        onward = (right @ members)[links.col, codes[links.row]]
        return np.bincount(links.row, links.data * onward, len(codes)) - left.multiply(right.T).sum(axis=1)

    forward, backward = lag.sparse.to_scipy(), lag.sparse.to_scipy(transposed=True)
    identity = sp.eye_array(len(codes), format="csr")
    sums = own_sums(forward, identity) + own_sums(backward, identity)
    for other, value in zip(side, values, strict=True):
        transpose = other.sparse.to_scipy(transposed=True)
        sums += value * (own_sums(forward, other.sparse.to_scipy()) + own_sums(transpose, backward))
    sizes = within.sizes[codes]
    return ((within.dummies @ sums)[codes] / (2 * sizes**2) - sums / sizes) * within.complete


def _further_diagonal(point: Point, within: Within, product: Product) -> np.ndarray:
    """diag(QPQ − Q₀PQ₀). The difference has a small rank, so a few probes leave little error."""
    like, count = point.errors, max(4, min(128, _PROBE_ELEMENTS // point.n))
    signs = random_signs(point.n, count, np.random.default_rng(0), like.dtype, like.device)
    project = partial(point.problem.project, point.spatial)
    difference = project(product(project(signs))) - within(product(within(signs)))
    return (row_dots(signs, difference) / count).cpu().numpy()


def _undone(within: Within, diagonal: np.ndarray) -> np.ndarray:
    """The δ for which Q₀ diag(δ) Q₀ has this diagonal."""
    if within.factor is None:
        return diagonal * within.complete
    codes = within.factor.codes
    sizes, totals = within.sizes[codes], (within.dummies @ diagonal)[codes]
    large = np.maximum(sizes, 3)
    solved = np.where(sizes > 2, (diagonal - totals / (large * (large - 1))) / (1 - 2 / large), totals)
    return solved * within.complete * (sizes > 1)
