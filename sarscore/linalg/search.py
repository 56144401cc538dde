"""Find every local minimum of a cheap, smooth function of a few bounded parameters.

The objective takes a batch of points, (B, d), and returns (B,) values: inf where a point is not
allowed. Batches keep the number of calls, and so Python's share of the time, small.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

Objective = Callable[[np.ndarray], np.ndarray]

_STENCIL_NODES = 13
_GRID_POINTS = 900
_MAX_STARTS = 8


@dataclass(frozen=True)
class Minimum:
    """A local minimum: its (d,) point and its value.

    `interior` is false at a bound, beside points that are not allowed, or where the search did not converge.
    """

    point: np.ndarray
    value: float
    interior: bool


def find_minima(objective: Objective, bounds: np.ndarray, nodes: int = 81) -> list[Minimum]:
    """Return the local minima within (d, 2) bounds, those on a bound included, lowest first.

    They are sought from a grid, which has `nodes` points when d = 1.
    """
    if len(bounds) == 0:
        return [Minimum(np.empty(0), float(objective(np.empty((1, 0)))[0]), True)]
    if len(bounds) == 1:
        minima = _search_interval(objective, float(bounds[0, 0]), float(bounds[0, 1]), nodes)
    else:
        minima = _search_box(objective, bounds)
    return sorted(minima, key=lambda minimum: minimum.value)


def descend(objective: Objective, start: np.ndarray, bounds: np.ndarray) -> Minimum:
    """Return the minimum that Newton's method with a line search reaches from `start`, within the bounds."""
    point, widths = start, bounds[:, 1] - bounds[:, 0]
    fractions = 0.5 ** np.arange(16.0)[:, None]
    for _ in range(100):
        value, gradient, hessian = derivatives(objective, point, widths)
        if not np.isfinite(hessian).all():
            return Minimum(point, value, False)
        free = ~(((point <= bounds[:, 0]) & (gradient > 0)) | ((point >= bounds[:, 1]) & (gradient < 0)))
        curvatures, axes = np.linalg.eigh((hessian * np.outer(widths, widths))[np.ix_(free, free)])
        floor = max(1e-10 * np.abs(curvatures).max(initial=0), 1e-300)
        step = np.zeros_like(point)
        step[free] = -axes @ (axes.T @ (gradient * widths)[free] / np.maximum(np.abs(curvatures), floor))
        length = np.abs(step).max()
        if length < 1e-6:  # too short for values to judge, and short enough for Newton's method to be sure
            final = np.clip(point + step * widths, *bounds.T)
            return Minimum(final, value, bool(free.all() and curvatures.min() > 0))
        trials = np.clip(point + fractions * step * widths * min(1, 0.25 / length), *bounds.T)
        values = objective(trials)
        if not values.min() < value:
            return Minimum(point, value, bool(free.all() and length < 1e-4))
        point = trials[values.argmin()]
    return Minimum(point, value, False)


def derivatives(
    objective: Objective, point: np.ndarray, widths: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the value, (d,) gradient and (d, d) Hessian at a point, by finite differences in one batch.

    Each parameter's step is in proportion to its entry of `widths`, the width of its interval.
    """
    d, spacing = len(point), 5e-5 * widths
    steps = np.diag(spacing)
    pairs = list(itertools.combinations(range(d), 2))
    corners = [sign * (steps[i] + steps[j]) for i, j in pairs for sign in (1, -1)]
    values = objective(point + np.vstack([np.zeros(d), steps, -steps, 2 * steps, -2 * steps, *corners]))
    with np.errstate(invalid="ignore"):
        rises = values[1:] - values[0]
        up, down, far_up, far_down = rises[: 4 * d].reshape(4, d)
        gradient = (8 * (up - down) - (far_up - far_down)) / (12 * spacing)
        second_differences = np.diag(up + down)
        for (i, j), corner in zip(pairs, rises[4 * d :].reshape(-1, 2).sum(1), strict=True):
            second_differences[i, j] = second_differences[j, i] = (
                corner - second_differences[i, i] - second_differences[j, j]
            ) / 2
    return float(values[0]), gradient, second_differences / np.outer(spacing, spacing)


@cache
def _chebyshev_nodes(count: int) -> np.ndarray:
    """Return rising nodes in [−1, 1] that crowd towards the ends, where these objectives curve most."""
    return -np.cos(np.linspace(0, np.pi, count))


@cache
def _to_polynomial() -> np.ndarray:
    """Return the matrix from values at the stencil's nodes to polynomial coefficients, highest first."""
    return np.linalg.inv(np.vander(_chebyshev_nodes(_STENCIL_NODES)))


def _search_interval(objective: Objective, lower: float, upper: float, nodes: int) -> list[Minimum]:
    """Return the local minima in one parameter: those of a grid, with the interior ones polished."""
    grid = (lower + upper) / 2 + (upper - lower) / 2 * _chebyshev_nodes(nodes)
    values = objective(grid[:, None])
    padded = np.concatenate([[np.inf], values, [np.inf]])
    minima = []
    for index in np.flatnonzero((values < padded[:-2]) & (values <= padded[2:])).tolist():
        if padded[index] == np.inf or padded[index + 2] == np.inf:
            minima.append(Minimum(grid[index : index + 1], float(values[index]), False))
        else:
            minima.append(_polish(objective, float(grid[index - 1]), float(grid[index + 1])))
    return minima


def _polish(objective: Objective, lower: float, upper: float) -> Minimum:
    """Return the minimum in a bracket, which is narrowed until an interpolating polynomial is accurate."""
    nodes = _chebyshev_nodes(_STENCIL_NODES)
    for _ in range(4):
        centre, reach = (lower + upper) / 2, (upper - lower) / 2
        values = objective(centre + reach * nodes[:, None])
        lowest = int(values.argmin())
        if not np.isfinite(values).all():
            return Minimum(centre + reach * nodes[lowest : lowest + 1], float(values[lowest]), False)
        coefficients = (_to_polynomial() @ (values - values[lowest])).tolist()
        left, right = nodes[max(lowest - 1, 0)], nodes[min(lowest + 1, _STENCIL_NODES - 1)]
        position = float(nodes[lowest])
        for _ in range(6):
            rise = slope = curvature = 0.0
            for coefficient in coefficients:  # Horner's rule, with two derivatives
                curvature = curvature * position + 2 * slope
                slope = slope * position + rise
                rise = rise * position + coefficient
            if curvature > 0:
                position = min(max(position - slope / curvature, left), right)
        if abs(coefficients[0]) + abs(coefficients[1]) < 1e-7 * curvature:
            break
        lower, upper = centre + reach * left, centre + reach * right
    return Minimum(np.array([centre + reach * position]), float(values[lowest]) + rise, True)


def _search_box(objective: Objective, bounds: np.ndarray) -> list[Minimum]:
    """Return the distinct minima in several parameters, from the centre and from a grid's lowest minima."""
    d, widths = len(bounds), bounds[:, 1] - bounds[:, 0]
    starts = [bounds.mean(1)]
    count = round(_GRID_POINTS ** (1 / d))
    if count >= 5:
        axes = bounds.mean(1)[:, None] + widths[:, None] / 2 * _chebyshev_nodes(count)
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, d)
        values = objective(grid)
        padded = np.pad(values.reshape((count,) * d), 1, constant_values=np.inf)
        nearby = np.lib.stride_tricks.sliding_window_view(padded, (3,) * d).reshape(len(grid), -1).min(1)
        lowest = np.flatnonzero((values == nearby) & np.isfinite(values))
        starts += list(grid[lowest[np.argsort(values[lowest])][:_MAX_STARTS]])
    minima: list[Minimum] = []
    for start in starts:
        found = descend(objective, start, bounds)
        if all((np.abs(found.point - known.point) > 1e-3 * widths).any() for known in minima):
            minima.append(found)
    return minima
