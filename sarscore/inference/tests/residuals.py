"""Tests on a fit's residuals: of spatial dependence, unequal variances and serial correlation."""

import math

import numpy as np
import torch
from torch import Tensor

from sarscore.inference.covariance.equations import Equations
from sarscore.inference.covariance.moments import moments_under
from sarscore.inference.covariance.options import CovarianceOptions
from sarscore.inference.covariance.probing import probes_of_projection
from sarscore.inference.point import Point
from sarscore.inference.tests.statistic import Test
from sarscore.linalg.blocks import join_columns, row_dots
from sarscore.linalg.factor import span
from sarscore.linalg.rows import column_means, column_sums, cross, inner, row_count
from sarscore.linalg.shards import current_shards
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of, quadratics_of, stacked
from sarscore.linear_quadratic.probes import ErrorMoments, FormMoments, Quadratics
from sarscore.linear_quadratic.unequal import UnequalMoments
from sarscore.problem.rows import group_sums
from sarscore.weights.operator import Operator

_LEAST_SIZE = 0.25  # a unit of which the projection leaves less, such as a single row, has no variance
_NO_TEST = Test(math.nan, 0)


def moments_with_moran(
    point: Point, equations: Equations, options: CovarianceOptions, errors: ErrorMoments | None = None
) -> FormMoments:
    """Return the moments of an estimator's form with η'Wη as a last element, for `residual_moran`."""
    return moments_under(point, stacked(equations.form, moran_form(point)), options, equations, errors)


def residual_moran(
    point: Point, equations: Equations, moments: FormMoments, net_of_bias: bool = False
) -> Test:
    """Return the normal test of Moran's I in a spatial model's residuals, allowing for the fit.

    Fitting λ absorbs most of the residuals' autocorrelation, so the textbook variance would be far
    too large. Here η'Wη joins the estimator's equations, and its first-order change is taken off.
    Unequal variances bias some estimators, and so this test too, unless it is taken `net_of_bias`.
    """
    problem, errors, own = point.problem, point.errors, moran_form(point)
    joint, covariance = moments.replicates(), moments.covariances()[0]
    mean, variance = errors.new_zeros(1), 1e-5 * covariance[-1, -1].abs()
    if problem.projection.has_unknowns:
        mean = moments.mean()[-1:]
        variance += 0 if moments.exact else joint.gaussian[0, -1, -1] / moments.probes
    (lagged,) = quadratics_of(own).apply(errors)
    slopes = torch.cat([2 * point.along(lagged)[:, 0], -mean])
    influence = equations.influence(joint.of_first(equations.form.d)).reshape(
        -1, len(slopes), equations.form.d
    )[0]
    contrast = torch.cat([slopes @ influence, errors.new_ones(1)])
    if net_of_bias and isinstance(moments, UnequalMoments):
        bias, noise = moments.bias()
        mean, variance = mean + contrast @ bias, variance + contrast @ noise @ contrast
    statistic = (inner(errors, lagged) - mean) / (contrast @ covariance @ contrast + variance).sqrt()
    return Test(float(statistic), math.nan, morans_i(errors, problem.first_lag))


def moran_form(point: Point) -> LinearQuadraticForm:
    """Return η'QWQη as a form. Without unknowns, W's diagonal comes off so that its mean is zero."""
    lag, has_unknowns = point.problem.first_lag, point.problem.projection.has_unknowns
    diagonal = None
    if not has_unknowns and (lag.centred or lag.sparse.frozen().has_self_links):
        # Removing period effects adds −1/n to the diagonal.
        diagonal = (lag.diagonal() - lag.centred / (lag.sparse.n - 1)).to(point.errors)[:, None]

    def apply(block: Tensor) -> list[Tensor]:
        block = point.project(block)
        once = lag.product(
            block, True, 0.5, add=None if diagonal is None else -diagonal.to(block.dtype) * block
        )
        return [point.project(lag.product(block, scale=0.5, add=once))]

    quadratics = Quadratics(apply, [0], [1.0], torch.float32, None if has_unknowns else [0.0])
    return form_of(quadratics, torch.zeros_like(point.errors))


def morans_i(errors: Tensor, lag: Operator) -> float:
    """Return Moran's I = n/S₀ · e'We / e'e, with n the number of units that have a neighbour."""
    if current_shards() is not None:  # only a note asks there, and it shows the test alone
        return math.nan
    scale = np.count_nonzero(lag.sparse.row_counts) / float(lag.sparse.frozen().values.sum())
    return scale * inner(errors, lag.product(errors)) / inner(errors, errors)


def unequal_variances(point: Point, options: CovarianceOptions) -> Test:
    """Return Koenker's test: n R² of the squared residuals on X and on each unit's place in the network.

    Variances that move with a unit's number of links are the ones that bias λ. In a panel a unit
    is one observation, with its sums of squares over the periods, so its errors may be correlated.
    """
    problem, rows, lag = point.problem, point.problem.rows, point.problem.first_lag
    # diag(WW') and diag(W'W). With normalised 0/1 rows, the first is one over the number of links.
    places = join_columns([lag.sparse.squared_sums(side).to(point.errors) for side in (False, True)])
    if not (rows.is_panel or problem.projection.is_invariant):
        return _unequal_after_projecting(point, join_columns([problem.exogenous, places]), options.seed)
    block, sizes = (
        _sums_by_unit(point, places, options.seed)
        if rows.is_panel
        else (join_columns([problem.exogenous, places, point.errors.square()]), places.new_ones(1, 1))
    )
    # A unit counts in proportion to its size, with which its sums' means and variances both grow.
    means, count = column_means(block) / sizes.mean(), row_count(len(block))
    gram = cross(block.sub_(sizes * means).div_(sizes.sqrt()), block)
    spread = gram.diagonal().sqrt()
    varying = spread > 1e-9 * math.sqrt(count) * means.abs()
    correlation = (gram / torch.outer(spread, spread))[varying][:, varying]
    if not varying[-1] or len(correlation) == 1:
        return _NO_TEST
    values, vectors = torch.linalg.eigh(correlation[:-1, :-1])
    kept = values > 1e-10
    explained = ((correlation[-1, :-1] @ vectors[:, kept]).square() / values[kept]).sum()
    return Test(count * float(explained), int(kept.sum()))


def _sums_by_unit(point: Point, places: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Return each unit's sums of X², of its places and of η², and its size: the sum of its Q_ii."""
    problem, rows = point.problem, point.problem.rows
    regressors, errors = map(problem.projection.restore, (point.project(problem.exogenous), point.errors))
    kept = means = torch.ones_like(errors)
    if not problem.projection.is_invariant:
        kept, means, _ = _diagonal_of_projection(point, seed)
    places = places[rows.panel.units.codes] if len(places) < len(errors) else places
    sums = rows.unit_sums(
        join_columns([regressors.square(), places * kept, errors.square() - means + kept, kept])
    )
    sums = sums[sums[:, -1] > _LEAST_SIZE]
    return sums[:, :-1], sums[:, -1:]


def _diagonal_of_projection(point: Point, seed: int) -> tuple[Tensor, Tensor, Tensor | float]:
    """Return diag(Q) roughly and without bias, as (n, 1) blocks, and the variance of the second's probes."""
    projector = point.problem.general_projection.at(point.spatial)
    kept = 1 - projector.leverage()[:, None]
    if projector.is_factored:
        return kept, kept, 0.0
    signs = probes_of_projection(point.errors, seed, stream=5)
    count = signs.shape[1]
    return kept, row_dots(signs, projector(signs, 1e-4))[:, None] / count, 2 * kept * (1 - kept) / count


def _unequal_after_projecting(point: Point, explaining: Tensor, seed: int) -> Test:
    """Return Koenker's test of η_i² against its mean Q_ii, which differs from row to row.

    The variance of x'(η∘η) has the term 2x'(Q∘Q)x, which is bounded by 2Σx_i²Q_ii. So the test is
    conservative where groups are small.
    """
    errors, (kept, means, noise) = point.errors, _diagonal_of_projection(point, seed)
    variances = 2 * kept + point.moments("sandwich").kurtosis * kept**4 + noise
    centres = cross(means, explaining) / column_sums(means)
    varying = (explaining - centres).norm(dim=0) > 1e-9 * explaining.norm(dim=0)
    if not varying.any():
        return _NO_TEST
    basis = span(join_columns([(explaining - centres)[:, varying]]))
    scores = cross(basis, errors.square())[:, 0] * point.problem.dof / inner(errors, errors)
    inverse = torch.linalg.pinv(cross(basis, basis * variances.clamp_min(0)), 1e-8, hermitian=True)
    return Test(float(scores @ inverse @ scores), basis.shape[1])


def serial_correlation(point: Point) -> Test:
    """Return the normal test that a panel's errors do not follow their own last period.

    The variance comes from the spread over units. Removing a unit's mean gives any two of its T residuals
    the covariance −σ²/T, which is allowed for. Further absorbed effects add covariances that are not.
    """
    rows = point.problem.rows
    if (
        not rows.is_panel
        or rows.trends
        or len(rows.fixed_effects) > rows.has_unit_effects + rows.has_period_effects
    ):
        return _NO_TEST
    units, periods = (groups.codes[rows.complete] for groups in (rows.panel.units, rows.panel.periods))
    moments, order = (units * (rows.n_periods + 1) + periods).sort()
    units, errors = units[order], point.problem.projection.restore(point.errors)[rows.complete][order]
    follows = torch.nn.functional.pad(moments.diff() == 1, (1, 0))[:, None].to(errors)
    by_row = [follows * errors * errors.roll(1, 0), errors.square(), follows, torch.ones_like(errors)]
    products, squares, pairs, sizes = group_sums(torch.cat(by_row, 1), units).unbind(1)
    if not (pairs * (sizes > 1 + rows.has_unit_effects)).any():
        return _NO_TEST
    products = products + rows.has_unit_effects * squares * pairs / (sizes * (sizes - 1)).clamp_min(1)
    return Test(float(products.sum() / products.norm()), math.nan, float(products.sum() / squares.sum()))
