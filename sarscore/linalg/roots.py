"""Solves score(θ) = 0 for a few bounded parameters, where each evaluation of the score is expensive."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Score = Callable[[np.ndarray], np.ndarray]
"""Maps (d,) parameters to a (d,) score. It points uphill, like a log-likelihood's gradient, but need not be
the gradient of anything."""

_MAX_STEPS = 60


@dataclass(frozen=True)
class Root:
    """The last point of `find_root`, (d,), and the score's (d, d) Jacobian J there.

    Unless `found`, it is no root: the search reached a bound, did not converge, or met a non-finite score.
    """

    point: np.ndarray
    jacobian: np.ndarray
    found: bool

    @property
    def std_errors(self) -> np.ndarray:
        """Return √diag(−J⁻¹), (d,): the parameters' standard errors, if the score were a likelihood's."""
        return np.sqrt(np.abs(np.linalg.inv(_negative_definite(self.jacobian)).diagonal()))


def find_root(
    score: Score,
    start: np.ndarray,
    bounds: np.ndarray,
    allowed: Callable[[np.ndarray], bool],
    tolerance: float,
    jacobian: np.ndarray | None = None,
) -> Root:
    """Return a root of the score that acts as a maximum, by quasi-Newton steps from `start`.

    The search stays inside the (d, 2) `bounds` and at points that are `allowed`. It ends when the Jacobian is
    negative definite and a step is shorter than `tolerance` standard errors. `jacobian` is a first guess.
    """
    widths, reach = bounds[:, 1] - bounds[:, 0], 0.25
    point, value = start, score(start)
    slope = _numerical_jacobian(score, point, value, bounds) if jacobian is None else jacobian
    for _ in range(_MAX_STEPS):
        if not (np.isfinite(value).all() and np.isfinite(slope).all() and slope.any()):
            return Root(point, -np.eye(len(point)), False)
        definite = _negative_definite(slope)
        step = -np.linalg.solve(definite, value)
        if definite is slope and step @ value < tolerance**2:
            inside = ((bounds[:, 0] < point + step) & (point + step < bounds[:, 1])).all()
            return Root(point + step, slope, True) if inside else Root(point, slope, False)
        # Near a bound the score bends sharply and its solves are slow, so close in by stages.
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
        if value @ step < -0.8 * abs(previous @ step):  # the step went far past the root
            reach = length / 2
        if len(point) > 1 and length > 0.01:
            slope = _numerical_jacobian(score, point, value, bounds)
        else:
            slope = slope + np.outer(value - previous - slope @ step, step) / (step @ step)
    return Root(point, slope, False)


def line_integral(score: Score, start: np.ndarray, end: np.ndarray) -> float:
    """Return ∫ score(θ)'dθ on the line from `start` to `end`: for a likelihood, ℓ(end) − ℓ(start)."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    values = np.array([score(start + (node + 1) / 2 * (end - start)) for node in nodes])
    return float(weights @ values @ (end - start)) / 2


def _numerical_jacobian(score: Score, point: np.ndarray, value: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return the (d, d) Jacobian by forward differences, each stepping away from the nearer bound."""
    inwards = np.where(point < bounds.mean(1), 1, -1) * 0.01 * np.abs(point[:, None] - bounds).min(1)
    inwards = np.copysign(np.maximum(np.abs(inwards), 1e-6 * (bounds[:, 1] - bounds[:, 0])), inwards)
    return np.column_stack([score(point + step) - value for step in np.diag(inwards)]) / inwards


def _negative_definite(jacobian: np.ndarray) -> np.ndarray:
    """Return the Jacobian itself if it is negative definite, or else a similar matrix that is."""
    curvatures, axes = np.linalg.eigh((jacobian + jacobian.T) / 2)
    if curvatures.max() < -1e-12 * np.abs(curvatures).max():
        return jacobian
    return -axes * np.maximum(np.abs(curvatures), 1e-3 * np.abs(curvatures).max()) @ axes.T
