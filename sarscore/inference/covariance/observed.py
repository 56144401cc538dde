"""Jacobians of estimating equations as the sample shows them.

Their expected values rest on equal variances, so errors that allow unequal ones use these instead.
Each is minus the derivative of the equations in (φ, σ²): a (d + p + 1)-square matrix in a `Point`'s
coordinates.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from sarscore.inference.covariance.equations import Equations, Influence, invert
from sarscore.inference.point import Point
from sarscore.linalg.blocks import for_products, join_columns
from sarscore.linalg.rows import cross, inner
from sarscore.linear_quadratic.form import LinearQuadraticForm
from sarscore.linear_quadratic.probes import Replicates

_STEP = 1e-3  # moves the errors by this share of σ; central differences are exact for a linear model


def score_matching_hessian(point: Point, dtype: torch.dtype, regressor_gram: Tensor) -> Tensor:
    """Return the Hessian of D_n, with σ² at score matching's own value, whatever the estimator.

    `regressor_gram` is its block for β. The rest takes products with a few columns, in `dtype`.
    """
    A, d, system, P = point.filter, point.d, point.problem.system, point.problem.preconditioner
    columns = for_products(join_columns([point.errors, point.spatial_slopes()], dtype))
    filtered, by_derivatives = A.expand(columns, d, transposed=True)
    filtered = join_columns([filtered])  # the score A'η, and its derivative in each θ_j
    filtered[:, 1:] += join_columns([block[:, 0] for block in by_derivatives])
    weighted = P.times(filtered)
    images, derivatives = A.expand(for_products(weighted), d)
    pulls = point.along(join_columns([images, *(block[:, 0] for block in derivatives)], torch.float64))
    squares, mixed = cross(filtered, weighted).double(), pulls[:, d + 1 :]

    total, rising, bending = map(pulls.new_tensor, system.trace_derivatives(point.spatial, P, 2))
    variance = squares[0, 0] / total
    hessian = torch.block_diag(squares[1:, 1:] - variance * bending, regressor_gram)
    hessian[d:, :d], hessian[:d, d:] = pulls[d:, 1 : d + 1], pulls[d:, 1 : d + 1].T
    hessian[:, :d] += mixed
    hessian[:d] += mixed.T
    if not _is_linear(point):
        hessian += _curvature(point, images[:, :1].double())
        hessian[:d, :d] += _filter_curvature(point, weighted[:, :1].double())
    rising = torch.nn.functional.pad(rising, (0, point.p))
    return _bordered(
        hessian, -rising, variance * rising - 2 * torch.cat([squares[0, 1:], pulls[d:, 0]]), float(total)
    )


def least_squares_hessian(point: Point) -> Tensor:
    """Return minus the Hessian of the log-likelihood, without the log-determinant's part."""
    d, slopes = point.d, point.along(join_columns([point.spatial_slopes(), point.errors]))
    # In a point's coordinates the regressors are orthogonal, to one another and to θ's directions.
    hessian = torch.block_diag(slopes[:d, :d], point.n * torch.eye(point.p).to(slopes))
    return _bordered(
        hessian + _curvature(point, point.errors), -slopes[:, d], -slopes[:, d], point.problem.dof / 2
    )


def with_determinant(point: Point, hessian: Tensor, traces: Tensor) -> Tensor:
    """Return a batch of a linear model's `least_squares_hessian` less ∂² log|A|, from one of tr(G_j G_l)."""
    # Those traces count for two lags of y or two of the errors, and not for one of each.
    of_y = torch.arange(point.d, device=traces.device) < len(point.problem.lags_of_y)
    hessians = hessian.repeat(len(traces), 1, 1)
    hessians[:, : point.d, : point.d] += traces * (of_y[:, None] == of_y)
    return hessians


def likelihood_hessian(point: Point) -> Tensor:
    """Return minus the log-likelihood's Hessian, for a model that states its own log-determinant."""
    problem, d = point.problem, point.d

    def slopes(step: Tensor) -> Tensor:
        return torch.autograd.functional.jacobian(
            lambda theta: problem.model.log_det(theta, problem.weights), point.spatial + step[:d]
        )

    hessian = least_squares_hessian(point)
    hessian[:d, :d] -= _differences(point, slopes)
    return hessian


def at_sample(point: Point, form: LinearQuadraticForm, influence: Influence) -> Influence:
    """Return the influence Ξ for the same combinations of a form's elements, from their sample Jacobian.

    The form's matrices are held fixed.
    """

    @cache
    def jacobian() -> Tensor:
        images = form.images(point.errors)
        quadratic = join_columns([torch.zeros_like(point.errors) if x is None else x for x in images])
        slopes = -cross(form.linear + 2 * quadratic, point.jacobian)
        # σ² scales an equation's mean, which its value equals wherever it is solved.
        return torch.cat([slopes, cross(form.linear + quadratic, point.errors)], 1)

    def observed(replicates: Replicates) -> Tensor:
        combinations = influence(replicates)
        return invert(combinations @ jacobian()) @ combinations

    return observed


def with_observed_information(point: Point, equations: Equations, observed: np.ndarray) -> Equations:
    """Return the QMLE's equations with θ's influence stretched so that its Gaussian covariance is `observed`.

    β and σ² follow θ as the expected information says. The two informations agree in the limit. On real
    data the observed one is the safer, and the usual one. Robust errors take the whole observed Hessian.
    """
    d, target = len(observed), torch.linalg.cholesky_ex(equations.form.linear.new_tensor(observed))
    if target.info:
        return equations

    def influence(replicates: Replicates) -> Tensor:
        expected = equations.influence(replicates)  # the inverse information
        lower = torch.linalg.cholesky_ex(expected[:, :d, :d]).L
        stretch = torch.linalg.solve_triangular(lower, target.L.expand_as(lower), upper=False, left=False)
        following = expected[:, :, :d] @ torch.cholesky_inverse(lower)
        return expected + following @ (stretch @ expected[:, :d] - expected[:, :d])

    @cache
    def inverse_hessian() -> Tensor:
        # θ's own block is the one whose complement, with β and σ² concentrated out, is `observed`.
        hessian, rising = cross(point.jacobian, point.jacobian), -cross(point.errors, point.jacobian)[0]
        hessian[:d] = _differences(point, lambda step: point.slopes_at(step, point.errors_at(step))[0])
        hessian[d:, :d] = hessian[:d, d:].T
        hessian = _bordered(hessian, rising, rising, point.problem.dof / 2)
        shared = hessian[:d, d:] @ invert(hessian[d:, d:]) @ hessian[d:, :d]
        hessian[:d, :d] = torch.cholesky_inverse(target.L) + shared
        return invert(hessian)[None]

    return replace(equations, influence=influence, observed=lambda replicates: inverse_hessian())


def _bordered(matrix: Tensor, column: Tensor, row: Tensor, corner: float) -> Tensor:
    bordered = torch.nn.functional.pad(matrix, (0, 1, 0, 1), value=corner)
    bordered[:-1, -1], bordered[-1, :-1] = column, row
    return bordered


def _is_linear(point: Point) -> bool:
    """Return whether the errors are linear in all of θ and β, as they are with lags of y alone."""
    return len(point.problem.lags_of_y) == point.d


def _differences(point: Point, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the derivative along each spatial coordinate, as rows, of a function of a step in φ."""
    lengths = [
        math.sqrt(inner(column, column) / point.n) for column in point.jacobian[:, : point.d].split(1, 1)
    ]
    steps = point.spatial.new_zeros(point.d, point.d + point.p)
    steps.diagonal().copy_(_STEP / point.spatial.new_tensor(lengths))
    return torch.stack([(function(step) - function(-step)) / (2 * step.sum()) for step in steps])


def _curvature(point: Point, weights: Tensor) -> Tensor:
    """Return Σ_i weight_i ∂²η_i/∂φ²."""
    d = point.d
    curvature = point.spatial.new_zeros(d + point.p, d + point.p)
    if _is_linear(point):
        return curvature
    curvature[:d] = _differences(point, lambda step: point.slopes_at(step, weights)[0])
    curvature[d:, :d] = curvature[:d, d:].T
    return curvature


def _filter_curvature(point: Point, block: Tensor) -> Tensor:
    """Return η' (∂²A/∂θ²) block, (d, d)."""

    def slopes(step: Tensor) -> Tensor:
        moved = point.problem.system.filter(point.spatial + step[: point.d])
        return cross(point.errors, join_columns(moved.expand(block, point.d)[1]))[0]

    return _differences(point, slopes)
