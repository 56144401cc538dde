"""Sums of scores over pairs that are near in space (Conley 1999), in the network, or in time.

In a panel, near units may be correlated in any two periods, unless `lags` is given too: the weight of a pair
is then the product of its weights in space and in time.
"""

import math
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.data.dataset import Columns
from sarscore.data.periods import period_steps
from sarscore.errors import SarscoreError, counted, some, warn
from sarscore.inference.covariance import kernels
from sarscore.inference.covariance.options import CovarianceOptions
from sarscore.linalg.rows import cross
from sarscore.problem.problem import Problem
from sarscore.problem.rows import Rows, group_sums
from sarscore.weights.geography import EARTH_RADIUS_KM, places_of

_WIDE_SHARE = 0.1  # of all units, in a unit's total weight
_FEW_PERIODS = 20
_ROUNDING = 1e-12  # so that a pair exactly at the bandwidth is inside it

Sum = tuple[Tensor, str, list[str]]
"""A (k, k) sum, the correlation that it allows for in words, and notes."""


def sum_over(problem: Problem, scores: Tensor, options: CovarianceOptions) -> Sum:
    """Return Σ_ij K_ij s_i s_j' for (rows, k) scores, with the kernel K that the options describe."""
    if options.hops is not None:
        return _over_links(problem, scores, options.hops, options)
    if problem.rows.coordinates:
        return _over_space(problem, problem.rows.coordinates, scores, options)
    return _over_time(problem.rows, scores, options.lags, options.kernel)


def _over_space(problem: Problem, columns: Columns, scores: Tensor, options: CovarianceOptions) -> Sum:
    bandwidth, nearest, kernel, values = options.bandwidth, options.nearest, options.kernel, columns.values
    lonlat = problem.dataset.lonlat or None if options.lonlat is None else options.lonlat
    by_unit = False
    if problem.rows.is_panel:
        units = problem.rows.panel.units.codes
        homes = values.new_empty(int(units.max()) + 1, values.shape[1]).index_copy_(0, units, values)
        if by_unit := torch.equal(homes[units], values):  # units that move keep a point for each row
            values = homes
    summed = partial(_summed, problem.rows, scores, options, by_unit)
    places = places_of(pd.DataFrame(values.cpu().numpy(), columns=columns.names), columns.names, None, lonlat)
    points, weight = places.points, kernels.KERNELS[kernel]

    def length(chords: np.ndarray) -> np.ndarray:
        diameter = 2 * EARTH_RADIUS_KM
        return diameter * np.arcsin(np.minimum(chords / diameter, 1)) if places.on_sphere else chords

    if nearest is not None:
        if nearest >= len(points):
            raise SarscoreError(f"nearest={nearest} must be less than the number of places, {len(points):,}.")
        chunks, reach = kernels.nearest(points, nearest, weight, length), f"each unit's {nearest:,} nearest"
        return summed(chunks, "nearest", f"Conley, over {reach}")
    assert bandwidth is not None
    radius, reach = bandwidth, f"{bandwidth:g} in {', '.join(columns.names)}"
    if places.on_sphere:
        radius = 2 * EARTH_RADIUS_KM * math.sin(min(bandwidth / EARTH_RADIUS_KM, math.pi) / 2)
        reach = f"{bandwidth:g} km"
    chunks = kernels.within(
        points, radius * (1 + _ROUNDING), lambda d: weight(np.minimum(length(d) / bandwidth, 1))
    )
    return summed(chunks, "bandwidth", f"Conley, within {reach}")


def _over_links(problem: Problem, scores: Tensor, hops: int, options: CovarianceOptions) -> Sum:
    matrices = [abs(lag.sparse.to_scipy()) for lag in problem.system.lags]
    links = sum(matrices[1:], matrices[0])
    if problem.rows.is_panel:
        units, rows = problem.rows.panel.units.codes.cpu().numpy(), len(scores)
        if links.shape[0] == rows:  # weights over all rows: units are linked if they ever are
            membership = sp.csr_array((np.ones(rows), (units, np.arange(rows))))
            links = membership @ links @ membership.T
    chunks, detail = kernels.linked(links, hops, kernels.KERNELS[options.kernel]), counted(hops, "link")
    by_unit = problem.rows.is_panel
    return _summed(problem.rows, scores, options, by_unit, chunks, "hops", f"within {detail} in the network")


def _over_time(rows: Rows, scores: Tensor, lags: int | None, kernel: str) -> Sum:
    """Return Newey and West's sum over each period's total score (Driscoll and Kraay 1998)."""
    periods = rows.n_periods
    lags = int(4 * (periods / 100) ** (2 / 9)) if lags is None else lags
    if periods < 3 or lags > periods - 2:
        raise SarscoreError(
            f"Driscoll–Kraay errors with lags={lags} need at least {max(lags + 2, 3)} periods, and there are "
            f'{periods}. In a short panel, use cov="robust" and no lags=, which clusters by unit.'
        )
    totals = group_sums(scores, rows.panel.periods.codes)
    weights = totals.new_tensor(_weights_in_time(rows, lags, kernel))
    notes = [
        f"Driscoll–Kraay errors rest on the number of periods, and there are {periods}. With fewer than "
        f"about {_FEW_PERIODS} they tend to be too small."
    ]
    detail = f"Driscoll–Kraay, {counted(lags, 'lag')}, {kernel} kernel"
    return cross(totals, weights @ totals), detail, notes if periods < _FEW_PERIODS else []


def _weights_in_time(rows: Rows, lags: int, kernel: str) -> np.ndarray:
    """Return the (periods, periods) kernel, by how many steps apart two periods truly lie."""
    periods = rows.panel.periods.levels
    steps = period_steps(periods) if lags else np.arange(len(periods))
    if steps is None:
        raise SarscoreError(
            f"The labels of {periods.name} ({some(periods)}) do not tell which period follows which, and "
            "errors that are correlated over time need that. Use numbers, dates or an ordered category, or "
            "lags=0."
        )
    apart = np.abs(steps[:, None] - steps) / (lags + 1)
    return np.where(apart < 1, kernels.KERNELS[kernel](apart), 0)


def _times_weights_in_time(
    chunks: kernels.Chunks, weights: np.ndarray, periods: np.ndarray
) -> kernels.Chunks:
    """Yield a kernel over a panel's rows, times the weight of each pair's periods."""
    for rows, kernel in chunks:
        pairs = kernel.tocoo()
        pairs.data = pairs.data * weights[periods[rows][pairs.row], periods[pairs.col]]
        yield rows, pairs


def _summed(
    rows: Rows,
    scores: Tensor,
    options: CovarianceOptions,
    by_unit: bool,
    chunks: kernels.Chunks,
    option: str,
    detail: str,
) -> Sum:
    """Return the sum for a kernel in space, which is over a panel's units if `by_unit`, or else over rows."""
    left = right = (rows.unit_sums(scores) if by_unit else scores).cpu().numpy()[:, None]
    share_in_time = 1.0
    if options.lags is not None:
        in_time = _weights_in_time(rows, options.lags, options.kernel)
        units, periods = (axis.codes.cpu().numpy() for axis in (rows.panel.units, rows.panel.periods))
        detail += f" and {counted(options.lags, 'period')}"
        if by_unit:
            left = np.zeros((len(left), len(in_time), scores.shape[1]))
            left[units, periods] = scores.cpu().numpy()
            right, share_in_time = in_time @ left, float(in_time.mean())
        else:
            chunks = _times_weights_in_time(chunks, in_time, periods)
    total, weight = kernels.weighted_sum(left, right, chunks)
    detail += f", {options.kernel} kernel"
    if weight < 1e-3 and option == "bandwidth":
        warn(
            f"Almost no unit has another within reach ({detail}), so these errors allow for no spatial "
            "correlation. Check the unit of bandwidth=."
        )
    if weight * share_in_time > _WIDE_SHARE * len(left):
        share = weight * share_in_time / (len(left) - 1)
        warn(
            f"A unit is taken to be correlated with {share:.0%} of the others ({detail}). HAC errors shrink "
            f"to zero as that share grows, so these are likely too small. Lower {option}=."
        )
    return scores.new_tensor(total), detail, []
