"""The hubs that a covariance takes exactly, and their directions.

Let w be W's column for a hub, and c its squared length. It adds a term of rank one to G, of squared size c,
and to score matching's matrix one of about c(1 + λ²c)². One probe of such a term is wrong by as much as the
term itself. What these terms act on is spanned by w and G'w, closely enough that little is left to probe.
"""

import math

import torch
from torch import Tensor

from sarscore.inference.point import Point
from sarscore.linalg.blocks import converted, side_by_side
from sarscore.linalg.rows import column_dots, column_sums, largest, unit_vectors
from sarscore.linear_quadratic.sampling import FirstRound
from sarscore.weights.hubs import are_hubs, column_sizes, may_have_hubs

_MOST_HUBS = 32
_BASIS_ELEMENTS = 32_000_000
_RANKED = 4 * _MOST_HUBS  # the rest add next to nothing to the probes' error
# About what one probe adds to a standard error's relative error, over the hub's share of the variance.
_ERROR_OF_A_TERM, _ERROR_BY_RESIDUALS = 0.25, 0.7
_ACCURACY = 0.01  # of a direction, whose square is the share of a term that is left to probe

COST_OF_A_HUB = 2.0
"""In probes: its two directions and the solve that finds one, in wider blocks than probes have."""


def around_hubs(
    point: Point,
    linear: Tensor,
    probes: int,
    target: float,
    is_score_matching: bool,
    by_residuals: bool = False,
) -> FirstRound:
    """Return how many probes to start with, at least `probes`, and any (n, k) directions to take exactly.

    They are the cheapest pair that should leave the hubs' part of a standard error's error below `target`.
    `linear` is the linear terms of θ's equations, (n, d), which need no probes and so dilute that error.
    `by_residuals` says that the errors' variances are taken from their residuals.
    """
    if not (most := most_hubs(point)):
        return FirstRound(probes)
    sizes = _term_sizes(point, is_score_matching and point.problem.preconditioner.is_identity)
    if by_residuals:
        sizes = sizes * point.errors[:, 0].square().clamp_min(1)
    ranked, hubs = largest(sizes, _RANKED)
    shares = ranked / (column_sums(sizes) + column_dots(linear, linear).min())
    errors = shares * (_ERROR_BY_RESIDUALS if by_residuals else _ERROR_OF_A_TERM) / target
    needed = errors.square().flip(0).cumsum(0).flip(0)[: most + 1].clamp_min(probes)
    count = int((needed + COST_OF_A_HUB * torch.arange(len(needed), device=needed.device)).argmin())
    if needed[count] > probes:  # a jackknife adds the rest, if this guess is right
        probes = max(probes, min(4 * math.ceil(needed[count] / 4), 16))
    return FirstRound(probes, _directions(point, hubs[:count]) if count else None)


def most_hubs(point: Point) -> int:
    """Return how many hubs a covariance may take exactly: none if there is no θ, or no unit can be one."""
    if not point.d or not any(map(may_have_hubs, point.problem.system.lags)):
        return 0
    return min(_MOST_HUBS, max(_BASIS_ELEMENTS // (2 * point.n), 4))


def all_directions(point: Point) -> Tensor:
    """Return the directions of that many hubs. Any that share followers weigh more than they seem to."""
    return _directions(point, largest(_term_sizes(point, in_plain_loss=False), most_hubs(point))[1])


def _directions(point: Point, hubs: Tensor) -> Tensor:
    """Return w and G'w for each of these units and each matrix, as the errors' projection leaves them."""
    A, lags = point.filter, dict.fromkeys(point.problem.system.lags)
    units = unit_vectors(hubs, converted(point.errors, A.probe_dtype))
    columns = [lag.product(units) for lag in lags]
    onward = [
        A.solve(lag.product(each, True), True, _ACCURACY) for lag, each in zip(lags, columns, strict=True)
    ]
    return point.project(side_by_side(columns + onward))


def share_of_hubs(point: Point) -> float:
    """Return about what share of the plain score-matching loss's noise comes from the hubs' terms."""
    sizes, lag = _term_sizes(point, in_plain_loss=True), point.problem.first_lag
    marks = [are_hubs(each) for each in point.problem.system.lags]
    hubs = torch.stack(marks).any(0)[int(lag.centred) :].repeat_interleave(lag.copies).to(sizes.device)
    return float(column_sums(sizes * hubs) / column_sums(sizes))


def _term_sizes(point: Point, in_plain_loss: bool) -> Tensor:
    """Return the (n,) squared size of each unit's term: in G, or in plain score matching's matrix."""
    sizes = column_sizes(list(dict.fromkeys(point.problem.system.lags))).to(point.errors)
    return sizes * (1 + _strength(point) ** 2 * sizes).square() if in_plain_loss else sizes


def _strength(point: Point) -> float:
    """Return about what multiplies a hub's column of W in A, where W's spectral radius is 1."""
    lags = [*point.problem.lags_of_y, *point.problem.lags_of_errors]
    if not lags:
        return 0.5
    return sum(
        abs(value) * lag.spectral_radius for value, lag in zip(point.spatial.tolist(), lags, strict=False)
    )
