"""Tests of a fitted model: score matching against the QMLE, unequal variances, and Moran's I."""

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from sarscore.inference.covariance.equations import Equations, invert, moments_under
from sarscore.inference.point import Point
from sarscore.inference.scores import expected_hessian
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import column_means, column_sums, cross, inner, row_count
from sarscore.linear_quadratic.form import form_of, stacked
from sarscore.linear_quadratic.probes import FormMoments, Quadratics, Replicates
from sarscore.weights.operator import Operator


@dataclass(frozen=True)
class Test:
    """A χ² statistic, or a standard normal one if `df` is NaN. `estimate` is what it measures."""

    statistic: float
    df: float
    estimate: float = math.nan

    @property
    def pvalue(self) -> float:
        if math.isnan(self.df):
            return float(2 * special.ndtr(-abs(self.statistic)))
        return float(special.chdtrc(self.df, self.statistic)) if self.df else math.nan


def estimator_gap(point: Point, moments: FormMoments) -> Test:
    """Whether score matching and the QMLE estimate the same θ, from the moments of both scores.

    The gap is that between one Newton step on each criterion, so neither needs refitting and no
    determinant is taken. Both scores are centred with the same probes, whose errors then largely
    cancel; what is left is added to the variance.
    """
    A, d, errors = point.filter, point.d, point.errors
    size = d + point.p + 1
    score, derivatives = A.expand(errors, d, transposed=True)
    matching = -cross(point.jacobian, A.apply(score))[:, 0]
    matching[:d] -= torch.cat([cross(score, derivative)[0] for derivative in derivatives])
    likelihood = -cross(point.jacobian, errors)[:, 0]
    values = torch.cat([matching, cross(score, score)[0], likelihood, cross(errors, errors)[0] / 2])
    replicates = moments.replicates()
    gaussian, actual = replicates.gaussian[0], moments.covariances()[0]
    steps = invert(torch.stack([expected_hessian(replicates, d)[0], gaussian[size:, size:]]))[:, :d]
    contrast = torch.cat([-steps[0], steps[1]], 1)
    gap = contrast @ (values - moments.mean())
    if not moments.exact:
        actual = actual + (gaussian - replicates.linear) / moments.probes
    # Where the two estimators coincide the variance is rounding error; the floor keeps that quiet.
    variance = contrast @ actual @ contrast.T + 1e-5 * steps[1][:, :d]
    return Test(float(gap @ invert(variance) @ gap), d)


def spreads(point: Point, moments: FormMoments) -> tuple[Tensor, Tensor]:
    """The standard deviations of θ by score matching and by the QMLE, were the errors normal."""
    replicates, d, size = moments.replicates(), point.d, point.d + point.p + 1
    gaussian, steps = replicates.gaussian[0], invert(expected_hessian(replicates, d)[0])[:d]
    matching = (steps @ gaussian[:size, :size] * steps).sum(1)
    return matching.sqrt(), invert(gaussian[size:, size:]).diagonal()[:d].sqrt()


def unequal_variances(point: Point) -> Test:
    """Koenker's test: n R² of the squared residuals on X and on each unit's place in the network.

    Variances that move with a unit's number of links are the ones that bias λ. In a panel a unit
    is one observation, with its sums of squares over the periods, so its errors may be correlated.
    """
    lag, problem = point.problem.first_lag, point.problem
    squares = point.errors.square()
    regressors = problem.X[:, problem.exogenous] if problem.endogenous else problem.X
    if (effects := problem.effects) is not None:
        regressors, squares = (
            effects.restore(part).square().unflatten(0, (-1, effects.periods)).sum(1)
            for part in (regressors, point.errors)
        )
    block = join_columns([regressors, *(part.to(squares) for part in network_position(lag)), squares])
    means, count = column_means(block), row_count(len(block))
    gram = cross(block.sub_(means), block)
    spread = gram.diagonal().sqrt()
    varying = spread > 1e-9 * math.sqrt(count) * means.abs()
    correlation = (gram / torch.outer(spread, spread))[varying][:, varying]
    if not varying[-1] or len(correlation) == 1:
        return Test(math.nan, 0)
    values, vectors = torch.linalg.eigh(correlation[:-1, :-1])
    kept = values > 1e-10
    explained = ((correlation[-1, :-1] @ vectors[:, kept]).square() / values[kept]).sum()
    return Test(count * float(explained), int(kept.sum()))


def serial_correlation(point: Point) -> Test:
    """Whether a panel's errors follow their own last period, judged by the spread over units.

    Removing a unit's mean makes neighbouring residuals negatively correlated, which is allowed for.
    """
    effects = point.problem.effects
    if effects is None or effects.copies < 2:
        return Test(math.nan, 0)
    errors = effects.restore(point.errors).view(-1, effects.periods)
    squares = errors.square().sum(1)
    products = (errors[:, 1:] * errors[:, :-1]).sum(1) + squares * effects.of_units / effects.periods
    total = float(column_sums(products))
    return Test(
        total / math.sqrt(inner(products[:, None], products[:, None])),
        math.nan,
        total / float(column_sums(squares)),
    )


def network_position(lag: Operator) -> tuple[Tensor, Tensor]:
    """diag(WW') and diag(W'W); with normalised 0/1 rows the first is one over the number of links."""
    return lag.sparse.squared_sums(), lag.sparse.squared_sums(transposed=True)


def residual_moran(point: Point, equations: Equations, cov: str, traces: str, seed: int) -> Test:
    """Moran's I of a spatial model's residuals, with a variance that allows for the fit.

    Fitting λ absorbs most of the residuals' autocorrelation, so the textbook variance would be far
    too large. Here η'Wη joins the estimator's equations, and its first-order change is taken off.
    """
    lag, errors = point.problem.first_lag, point.errors
    # The diagonal comes off so that the form's mean is zero; removing period effects adds −1/n to it.
    diagonal = (lag.diagonal() - lag.centred / (lag.sparse.n - 1)).to(errors)[:, None]

    def symmetric(block: Tensor) -> Tensor:
        once = lag.product(block, True, 0.5, add=-diagonal.to(block.dtype) * block)
        return lag.product(block, scale=0.5, add=once)

    lagged = symmetric(errors)
    extra = Quadratics(lambda block: [symmetric(block)], [0], [1.0], torch.float32, [0.0])
    form = stacked(equations.form, form_of(extra, torch.zeros_like(errors)))
    moments = moments_under(point, form, cov, traces, seed, equations)
    joint, covariance = moments.replicates(), moments.covariances()[0]
    own = Replicates(
        joint.gaussian[:1, :-1, :-1],
        joint.actual[:1, :-1, :-1],
        joint.by_products[:1],
        joint.linear[:-1, :-1],
    )
    influence = equations.influence(own).reshape(-1, form.d - 1)
    contrast = torch.cat([2 * cross(lagged, point.jacobian)[0] @ influence[:-1], errors.new_ones(1)])
    variance = float(contrast @ covariance @ contrast + 1e-5 * covariance[-1, -1].abs())
    statistic = float(cross(errors, lagged)) / math.sqrt(variance) if variance > 0 else math.nan
    return Test(statistic, math.nan, morans_i(errors, lag))


def morans_i(errors: Tensor, lag: Operator) -> float:
    """n/S₀ · e'We / e'e, with n the number of units that have a neighbour."""
    matrix = lag.sparse.matrix
    linked = int((matrix.crow_indices().diff() > 0).sum())
    return (
        linked
        / float(matrix.values().sum())
        * float(cross(errors, lag.product(errors)) / cross(errors, errors))
    )
