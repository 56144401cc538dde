"""The root of a score in a few bounded parameters, where each evaluation is dear."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Score = Callable[[np.ndarray], np.ndarray]
"""Points uphill, like the gradient of a log-likelihood, though it need not be a gradient."""

_MOST_STEPS = 60


@dataclass(frozen=True)
class Root:
    """Where the climb ended. Unless `found`, that is at an edge, or where the steps ran out."""

    point: np.ndarray
    jacobian: np.ndarray
    found: bool

    @property
    def deviations(self) -> np.ndarray:
        """The parameters' standard errors, if the score were a likelihood's."""
        return np.sqrt(np.abs(np.linalg.inv(_falling(self.jacobian)).diagonal()))


def climb(
    score: Score,
    start: np.ndarray,
    bounds: np.ndarray,
    allowed: Callable[[np.ndarray], bool],
    tolerance: float,
    jacobian: np.ndarray | None = None,
) -> Root:
    """Quasi-Newton steps to a root at which the score falls, within `tolerance` standard errors."""
    widths, reach = bounds[:, 1] - bounds[:, 0], 0.25
    point, value = start, score(start)
    slope = _differences(score, point, value, bounds) if jacobian is None else jacobian
    for _ in range(_MOST_STEPS):
        if not (np.isfinite(value).all() and np.isfinite(slope).all() and slope.any()):
            return Root(point, -np.eye(len(point)), False)
        falling = _falling(slope)
        step = -np.linalg.solve(falling, value)
        if falling is slope and step @ value < tolerance**2:
            inside = ((bounds[:, 0] < point + step) & (point + step < bounds[:, 1])).all()
            return Root(point + step, slope, True) if inside else Root(point, slope, False)
        # Near an edge the score bends sharply and its solves are slow, so close in by stages.
        room = np.where(step > 0, bounds[:, 1] - point, point - bounds[:, 0])
        if (room < 1e-6 * widths).any():
            break
        limit = np.minimum(reach * widths, np.where(room > 2e-3 * widths, 0.75 * room, room))
        step = step / max((np.abs(step) / limit).max(), 1)
        while not allowed(point + step):
            step = step / 2
        length = np.abs(step / widths).max()
        if length < 1e-14:
            break
        point, previous = point + step, value
        value = score(point)
        if value @ step < -0.8 * abs(previous @ step):  # far beyond the top
            reach = length / 2
        if len(point) > 1 and length > 0.01:
            slope = _differences(score, point, value, bounds)
        else:
            slope = slope + np.outer(value - previous - slope @ step, step) / (step @ step)
    return Root(point, slope, False)


def rise(score: Score, start: np.ndarray, end: np.ndarray) -> float:
    """The score's integral along a line: how much higher the end is."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    values = np.array([score(start + (node + 1) / 2 * (end - start)) for node in nodes])
    return float(weights @ values @ (end - start)) / 2


def _differences(score: Score, point: np.ndarray, value: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    inwards = np.where(point < bounds.mean(1), 1, -1) * 0.01 * np.abs(point[:, None] - bounds).min(1)
    inwards = np.copysign(np.maximum(np.abs(inwards), 1e-6 * (bounds[:, 1] - bounds[:, 0])), inwards)
    return np.column_stack([score(point + step) - value for step in np.diag(inwards)]) / inwards


def _falling(jacobian: np.ndarray) -> np.ndarray:
    """The Jacobian itself if the score falls in every direction, or else one like it that does."""
    curvatures, axes = np.linalg.eigh((jacobian + jacobian.T) / 2)
    if curvatures.max() < -1e-12 * np.abs(curvatures).max():
        return jacobian
    return -axes * np.maximum(np.abs(curvatures), 1e-3 * np.abs(curvatures).max()) @ axes.T
