"""Tests that choose between models: of a panel's effects, and of an error model against least squares."""

import math

import torch
from torch import Tensor

from sarscore.inference.point import Point
from sarscore.inference.tests.statistic import Test
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.factor import factor, span
from sarscore.linalg.rows import column_dots, cross, inner
from sarscore.models.error_laws.random_effects import EffectsSystem

_NEGLIGIBLE = 1e-12  # of a column's sum of squares


def pooled_tests(point: Point, lm_error: Test) -> dict[str, Test]:
    """Return two LM tests that follow pooled least squares.

    One is of no unit effects (Breusch and Pagan 1980), and the other of neither those nor spatial errors
    (Baltagi, Song and Koh 2003).
    """
    periods, errors = point.problem.rows.n_periods, point.errors
    totals = point.problem.rows.unit_sums(errors)
    statistic = point.n / (2 * (periods - 1)) * (inner(totals, totals) / inner(errors, errors) - 1) ** 2
    return {"lm_random_effects": Test(statistic, 1), "lm_joint": Test(statistic + lm_error.statistic, 2)}


def dependence_given_effects(point: Point, system: EffectsSystem, lagged: bool) -> dict[str, Test]:
    """Return LM tests of ρ and of λ that allow random effects. If `lagged`, ρ acts on those too."""
    problem, lag, errors = point.problem, point.problem.first_lag, point.errors
    T, (trace, squares) = system.periods, lag.trace_and_squares
    spread = squares + float(lag.diagonal_of_product().sum()) - 2 * trace**2 / system.units
    share = 1.0 if lagged else 1 / (1 + T * float(point.spatial[-1]))  # of the means' variance that ρ acts on
    within, between = (
        inner(part, lag.product(part)) - trace * inner(part, part) / system.units
        for part in (system.project(0, errors), system.project(1, errors))
    )
    trend = lag.product(system.b(point.spatial, (problem.X @ point.beta)[:, None])) / math.sqrt(point.sigma2)
    regressors = point.jacobian[:, point.d :]
    trend = trend - regressors @ cross(regressors, trend) / point.n
    of_errors, of_y = within + share * between, within + between + inner(errors, trend)
    ee, ey, yy = (T - 1 + share**2) * spread, (T - 1 + share) * spread, T * spread + inner(trend, trend)
    robust_lag = robust_error = math.nan
    if ee * yy - ey**2 > 1e-10 * ee * yy:
        robust_lag = (of_y - ey / ee * of_errors) ** 2 / (yy - ey**2 / ee)
        robust_error = (of_errors - ey / yy * of_y) ** 2 / (ee - ey**2 / yy)
    return {
        "lm_error": Test(of_errors**2 / ee, 1),
        "lm_lag": Test(of_y**2 / yy, 1),
        "robust_lm_error": Test(robust_error, 1),
        "robust_lm_lag": Test(robust_lag, 1),
        "lm_sarma": Test(of_errors**2 / ee + robust_lag, 2),
    }


def hausman_of_effects(point: Point, system: EffectsSystem) -> Test:
    """Return the test of random against fixed effects: whether the regressors' means add anything.

    This is Mundlak's (1978) form. Unlike the contrast of two fits, its statistic cannot be negative.
    """
    moves_mean = system.mean_parameters() + [True] * point.p
    problem = point.problem
    # Each unit's weighted mean over its complete rows, on the problem's scale.
    weights, basis = problem.constant * problem.rows.complete[:, None], factor(problem.X).orthonormal()
    means = system.sums(weights * basis) / system.sums(weights.square()).clamp_min(1e-300)
    means = point.project(system.b(point.spatial, problem.constant * system.spread(means, basis)))
    return _explained(point, means, span(join_columns([point.expected_jacobian(1e-8)[:, moves_mean]])))


def hausman_of_errors(point: Point, robust: bool) -> Test:
    """Return Pace and LeSage's (2008) test that least squares and an error model have the same β.

    Their difference is X'A⁻¹ε up to a fixed matrix, once the model's own regressors are projected out.
    """
    directions = point.filter.solve(factor(point.project(point.problem.X)).orthonormal(), transposed=True)
    return _explained(point, directions, point.jacobian[:, point.d :] / math.sqrt(point.n), robust)


def _explained(point: Point, columns: Tensor, fitted: Tensor, robust: bool = False) -> Test:
    """Return the χ² test that the errors have no part in `columns`, beyond the orthonormal `fitted`."""
    size = float(column_dots(columns, columns).max())
    rest = columns - fitted @ cross(fitted, columns)
    values, vectors = torch.linalg.eigh(cross(rest, rest))
    kept = values > _NEGLIGIBLE * size
    if not kept.any():
        return Test(math.nan, 0)
    basis = rest @ (vectors[:, kept] / values[kept].sqrt())
    score = cross(basis, point.errors)[:, 0]
    weighted = torch.linalg.solve(cross(basis * point.errors.square(), basis), score) if robust else score
    return Test(float(score @ weighted), len(score))
