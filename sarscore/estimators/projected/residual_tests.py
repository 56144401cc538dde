"""Tests on projected residuals, which are correlated and of unequal variance even if the errors are not."""

import math

import numpy as np
import torch
from torch import Tensor

from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, form_moments
from sarscore.inference.point import Point
from sarscore.inference.tests.residuals import Test, network_position
from sarscore.linalg.blocks import join_columns, random_signs, row_dots
from sarscore.linalg.factor import span
from sarscore.linalg.rows import column_sums, cross, inner
from sarscore.linear_quadratic.form import form_of, stacked
from sarscore.linear_quadratic.probes import Quadratics
from sarscore.problem.projected import as_projected

_PROBE_ELEMENTS = 400_000


def residual_tests(point: Point, equations: Equations, settings: Settings) -> dict[str, Test]:
    return {
        "moran": moran(point, equations, settings),
        "heteroskedasticity": unequal_variances(point, settings),
    }


def moran(point: Point, equations: Equations, settings: Settings) -> Test:
    """η'Wη less its mean tr(QW), with a variance that allows for the fit. It takes the variances as equal."""
    problem, lag, errors = point.problem, point.problem.first_lag, point.errors

    def symmetric(block: Tensor) -> Tensor:
        block = problem.project(point.spatial, block)
        return problem.project(
            point.spatial, lag.product(block, True, 0.5, add=lag.product(block, scale=0.5))
        )

    own = form_of(Quadratics(lambda block: [symmetric(block)], [0], [1.0]), torch.zeros_like(errors))
    kind = "gaussian" if settings.cov == "gaussian" else "sandwich"
    moments = form_moments(stacked(equations.form, own), point.moments(kind), settings.traces, settings.seed)
    replicates, mean, lagged = moments.replicates(), moments.mean()[-1:], symmetric(errors)
    slopes = torch.cat([2 * cross(lagged, point.jacobian)[0], -mean])
    contrast = torch.cat([slopes @ equations.influence(replicates), errors.new_ones(1)])
    probing = 0.0 if moments.exact else float(replicates.gaussian[0, -1, -1]) / moments.probes
    variance = (
        float(contrast @ replicates.actual[0] @ contrast + 1e-5 * replicates.actual[0, -1, -1]) + probing
    )
    value = inner(errors, lagged)
    return Test((value - float(mean)) / math.sqrt(variance), math.nan, value / inner(errors, errors))


def unequal_variances(point: Point, settings: Settings) -> Test:
    """Koenker's test, of η_i² against its mean Q_ii.

    The variance of x'(η∘η) has the term 2x'(Q∘Q)x, which is bounded by 2Σx_i²Q_ii. So the test is
    conservative where groups are small.
    """
    problem, like = as_projected(point.problem), point.errors
    kept = means = 1 - problem.leverage(point.spatial)[:, None]
    variances = 2 * kept + point.moments("sandwich").kurtosis * kept**4
    if not problem.directions.is_factored:
        count = max(4, min(64, _PROBE_ELEMENTS // point.n))
        signs = random_signs(
            point.n, count, np.random.default_rng([settings.seed, 5]), like.dtype, like.device
        )
        means = row_dots(signs, problem.directions.at(point.spatial)(signs, 1e-4))[:, None] / count
        variances = variances + 2 * kept * (1 - kept) / count
    places = (part.to(like) for part in network_position(problem.first_lag))
    explaining = join_columns([problem.X[:, problem.exogenous], *places])
    centres = cross(means, explaining) / column_sums(means)
    varying = (explaining - centres).norm(dim=0) > 1e-9 * explaining.norm(dim=0)
    if not varying.any():
        return Test(math.nan, 0)
    basis = span(join_columns([(explaining - centres)[:, varying]]))
    scores = cross(basis, like.square())[:, 0] * problem.dof / inner(like, like)
    inverse = torch.linalg.pinv(cross(basis, basis * variances.clamp_min(0)), 1e-8, hermitian=True)
    return Test(float(scores @ inverse @ scores), basis.shape[1])
