"""The hubs that a covariance takes exactly, and their directions.

Let w be W's column for a hub, and c its squared length. It adds a term of rank one to G, of squared size c,
and to score matching's matrix one of about c(1 + λ²c)². One probe of such a term is wrong by as much as the
term itself. What these terms act on is spanned by w and G'w, closely enough that little is left to probe.
"""

import math

import torch
from torch import Tensor

from sarscore.inference.point import Point
from sarscore.inference.scores import PROBE_ACCURACY
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import column_dots, column_sums, largest, unit_vectors
from sarscore.weights.hubs import are_hubs, column_sizes, may_have_hubs

_MOST_HUBS = 32
_BASIS_ELEMENTS = 32_000_000
_RANKED = 4 * _MOST_HUBS  # the rest add next to nothing to the probes' error
_COST_OF_A_HUB = 2.0  # in probes: its two directions and the solve that finds one, in wider blocks


def around_hubs(
    point: Point,
    linear: Tensor,
    probes: int,
    target: float,
    is_score_matching: bool,
    by_residuals: bool = False,
) -> tuple[int, Tensor | None]:
    """Return how many probes to start with, at least `probes`, and any (n, k) directions to take exactly.

    They are the cheapest pair that should leave the hubs' part of a standard error's error below `target`.
    `linear` is the linear terms of θ's equations, (n, d), which need no probes and so dilute that error.
    `by_residuals` says that the errors' variances are taken from their residuals.
    """
    lags = list(dict.fromkeys(point.problem.system.lags))
    if not point.d or not any(map(may_have_hubs, lags)):
        return probes, None
    sizes = _term_sizes(point, is_score_matching and point.problem.preconditioner.is_identity)
    if by_residuals:
        sizes = sizes * point.errors[:, 0].square().clamp_min(1)
    ranked, hubs = largest(sizes, _RANKED)
    variance = column_sums(sizes) + column_dots(linear, linear).min()
    errors = (ranked / variance).square().flip(0).cumsum(0).flip(0) / 4  # squared, of one probe
    most = min(_MOST_HUBS, max(_BASIS_ELEMENTS // (2 * point.n), 4))
    needed = (errors[: most + 1] / target**2).clamp_min(probes)
    count = int((needed + _COST_OF_A_HUB * torch.arange(len(needed), device=needed.device)).argmin())
    if needed[count] > probes:  # a jackknife adds the rest, if the guess is right
        probes = max(probes, min(4 * math.ceil(needed[count] / 4), 16))
    if not count:
        return probes, None
    A = point.filter
    units = unit_vectors(hubs[:count], point.errors.to(A.probe_dtype))
    columns = [lag.product(units) for lag in lags]
    onward = [
        A.solve(lag.product(each, True), True, PROBE_ACCURACY)
        for lag, each in zip(lags, columns, strict=True)
    ]
    return probes, point.project(join_columns(columns + onward))


def share_of_hubs(point: Point) -> float:
    """Return about what share of the plain score-matching loss's noise comes from the hubs' terms."""
    sizes, marks = (
        _term_sizes(point, in_plain_loss=True),
        [are_hubs(lag) for lag in point.problem.system.lags],
    )
    lag = point.problem.first_lag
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
