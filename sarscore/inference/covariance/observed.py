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
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import cross, inner
from sarscore.linear_quadratic.form import LinearQuadraticForm
from sarscore.linear_quadratic.probes import Replicates

_STEP = 1e-3  # moves the errors by this share of σ; central differences are exact for a linear model


def score_matching_hessian(point: Point, exact: bool) -> Tensor:
    """Return the Hessian of D_n, with σ² at score matching's own value, whatever the estimator."""
    A, d, problem = point.filter, point.d, point.problem
    # A product costs little more for a few columns than for one, and less in single precision.
    columns = join_columns([point.errors, point.jacobian], torch.float64 if exact else A.probe_dtype)
    filtered, by_derivatives = A.expand(columns, d, transposed=True)
    filtered = join_columns([filtered], torch.float64)
    score, slopes = filtered[:, :1], filtered[:, 1:]
    mixed = torch.cat([cross(score, block.double()[:, 1:]) for block in by_derivatives])
    slopes[:, :d] += join_columns([block[:, 0] for block in by_derivatives])

    def trace(theta: Tensor) -> Tensor:
        return problem.model.trace_AtA(theta, problem.weights)

    total = float(trace(point.spatial))
    variance = inner(score, score) / total
    hessian = cross(slopes, slopes)
    hessian[:d] += mixed
    hessian[:, :d] += mixed.T
    hessian[:d, :d] -= variance * torch.autograd.functional.hessian(trace, point.spatial)
    if not _is_linear(point):
        hessian += _curvature(point, A.apply(score))
        hessian[:d, :d] += _filter_curvature(point, score)
    rising = torch.zeros_like(hessian[0])
    rising[:d] = torch.autograd.functional.jacobian(trace, point.spatial)
    return _bordered(hessian, -rising, variance * rising - 2 * cross(score, slopes)[0], total)


def least_squares_hessian(point: Point) -> Tensor:
    """Return minus the Hessian of the log-likelihood, without the log-determinant's part."""
    hessian = cross(point.jacobian, point.jacobian) + _curvature(point, point.errors)
    rising = -cross(point.errors, point.jacobian)[0]
    return _bordered(hessian, rising, rising, point.problem.dof / 2)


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
