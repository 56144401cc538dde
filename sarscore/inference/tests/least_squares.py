"""Tests on least-squares residuals that guide the choice of a spatial model."""

import math

from sarscore.inference.covariance.moments import form_moments
from sarscore.inference.covariance.options import CovarianceOptions
from sarscore.inference.point import Point
from sarscore.inference.tests.residuals import moran_form, morans_i
from sarscore.inference.tests.statistic import Test
from sarscore.linalg.rows import cross, inner
from sarscore.weights.traces import product_gram


def dependence_tests(point: Point, options: CovarianceOptions) -> dict[str, Test]:
    """Return Moran's I (Cliff and Ord 1972) and the five LM tests (Anselin, Bera, Florax and Yoon 1996)."""
    problem, n, p = point.problem, point.problem.dof, point.p
    lag, basis = problem.first_lag, point.jacobian / math.sqrt(point.n)
    errors = point.errors / math.sqrt(inner(point.errors, point.errors) / n)
    sigma = math.sqrt(point.sigma2 * inner(point.errors, point.errors) / n)
    # tr W, and tr W'W + tr W², within what the projection leaves.
    if problem.projection.has_unknowns:
        moments = form_moments(point, moran_form(point), point.moments("gaussian"), options)
        trace, both_traces = float(moments.mean()), float(moments.covariances()[0])
    else:
        _, trace, _, squares = product_gram([lag], [], lag).flatten().tolist()
        both_traces = squares + lag.copies * (float(lag.diagonal_of_product().sum()) - lag.centred)

    # The exact mean and variance of e'We / e'e under normal errors, with M = I − QQ'.
    symmetric = point.project(lag.product(basis, add=lag.product(basis, True)))
    projected = cross(basis, symmetric)
    mean = (trace - float(projected.trace()) / 2) / (n - p)
    spread = both_traces - inner(symmetric, symmetric) + float(projected.square().sum()) / 2
    variance = (spread + (mean * (n - p)) ** 2) / ((n - p) * (n - p + 2)) - mean**2
    autocorrelation = inner(errors, lag.product(errors))
    moran = Test((autocorrelation / n - mean) / math.sqrt(variance), math.nan, morans_i(errors, lag))

    lagged_trend = point.project(lag.product((problem.X @ point.beta)[:, None])) / sigma
    lagged_trend = lagged_trend - basis @ cross(basis, lagged_trend)
    signal, noise = inner(lagged_trend, lagged_trend), both_traces - 2 * trace**2 / n
    error_score = autocorrelation - trace
    lag_score = error_score + inner(errors, lagged_trend)
    lm_error = error_score**2 / noise
    robust_lag = robust_error = math.nan
    if signal > 1e-10 * noise:  # otherwise WXβ lies in X, and the two alternatives cannot be told apart
        share = noise / (signal + noise)
        robust_lag = (lag_score - error_score) ** 2 / signal
        robust_error = (error_score - share * lag_score) ** 2 / (noise * (1 - share))
    return {
        "moran": moran,
        "lm_error": Test(lm_error, 1),
        "lm_lag": Test(lag_score**2 / (signal + noise), 1),
        "robust_lm_error": Test(robust_error, 1),
        "robust_lm_lag": Test(robust_lag, 1),
        "lm_sarma": Test(lm_error + robust_lag, 2),
    }
