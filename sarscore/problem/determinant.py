"""log|det A(θ)| of a linear model: one term for its lags of y, and one for its lags of the errors."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.linalg.logdet import (
    DENSE_METHOD_LIMIT,
    DenseLogDeterminant,
    EigenLogDeterminant,
    LogDeterminant,
    LULogDeterminant,
    separator_size,
)
from sarscore.linalg.symmetric_series import AutoSeries
from sarscore.problem.problem import Problem
from sarscore.weights.operator import Operator

LogdetMethod = Literal["auto", "exact", "eigen", "lu", "series", "dense"]

_AUTO_LU_UNITS = 60_000
_AUTO_LU_SEPARATOR = 300
_POLE_MARGIN = 1e-3
_MANY_LINKS = 200  # of the average unit


class Determinant:
    """The log-determinant of the A of a problem's linear model, as a function of θ = (λ, ρ).

    `regular_bounds` are the search bounds, less what lies below a λ at which A is singular. `is_expensive`
    marks a series on weights so dense that the thousands of powers it needs near a bound would take minutes.
    """

    def __init__(self, problem: Problem, method: str, seed: int) -> None:
        of_y, of_errors, bounds = problem.lags_of_y, problem.lags_of_errors, problem.error_law.spatial_bounds
        self._parts: list[tuple[slice, Sequence[Operator], LogDeterminant]] = []
        for part, lags in ((slice(0, len(of_y)), of_y), (slice(len(of_y), None), of_errors)):
            if self._parts and list(lags) == list(of_y):
                self._parts.append((part, lags, self._parts[0][2]))
            elif lags:
                reach = np.abs(bounds[part]).max(1) * [lag.spectral_radius for lag in lags]
                self._parts.append((part, lags, _choose(lags, method, seed, reach.max() <= 1)))
        self._copies, self._centred = problem.first_lag.copies, problem.first_lag.centred
        self.name = "+".join(dict.fromkeys(term.name for *_, term in self._parts))
        self._lags = [*of_y, *of_errors]
        is_dense = any(lag.sparse.nnz > _MANY_LINKS * lag.sparse.n for lag in self._lags)
        self.is_expensive = is_dense and "series" in self.name
        self._links_both_ways = np.array([_mutual_weight(lag) for lag in self._lags])
        self._radii = np.array([lag.spectral_radius for lag in self._lags])
        self._lowest = -self._radii
        self.regular_bounds = problem.error_law.search_bounds.copy()
        lower, upper = self.regular_bounds[: len(self._lags)].T
        if (lower * self._radii < -1).any():
            self.find_lower_poles()
            poles = (1 - _POLE_MARGIN) / self._lowest
            np.maximum(lower, poles, out=lower, where=poles < upper)

    def find_lower_poles(self) -> None:
        """Give `rough_values` each W's most negative eigenvalue, which is slow to find."""
        self._lowest = np.minimum([lag.lowest_eigenvalue for lag in self._lags], -1e-3 * self._radii)

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return log|A(θ)| and its (d,) gradient."""
        total, gradient = 0.0, np.zeros_like(theta)
        for part, _, term in self._parts:
            value, gradient[part] = term.evaluate(theta[part])
            total += value
            if self._centred:  # period effects take away the eigenvalue 1
                total -= np.log(abs(1 - theta[part].sum()))
                gradient[part] += 1 / (1 - theta[part].sum())
        return self._copies * total, self._copies * gradient

    def errors(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the Monte Carlo errors of the value and the gradient; zero for exact methods."""
        total, gradient = 0.0, np.zeros_like(theta)
        for part, _, term in self._parts:
            value, gradient[part] = term.errors(theta[part])
            total += value
        return self._copies * total, self._copies * gradient

    def refine(self, theta: np.ndarray, allowed: np.ndarray) -> bool:
        """Add probes until the gradient's errors are within `allowed`. Return whether any were added."""
        changed = False
        for part, _, term in self._parts:
            while (excess := float((self._copies * term.errors(theta[part])[1] / allowed[part]).max())) > 1:
                if not term.refine(theta[part], excess):
                    break
                changed = True
        return changed

    def secant_update(self, step: np.ndarray, miss: np.ndarray) -> np.ndarray:
        """Return the least symmetric change to a (d, d) Hessian that adds `miss` along `step`.

        The terms of y and of the errors share no parameter, so each is changed on its own.
        """
        change = np.zeros((len(step), len(step)))
        for part, _, _ in self._parts:
            along, wanted = step[part], miss[part]
            if (length := along @ along) > 1e-20:
                both = np.outer(wanted, along) + np.outer(along, wanted)
                change[part, part] = both / length - (wanted @ along) * np.outer(along, along) / length**2
        return change

    def rough_values(self, thetas: np.ndarray) -> np.ndarray:
        """Return a cheap approximation for each row of a (batch, d) array of θ.

        It would be exact if each of W's eigenvalues were 0, the spectral radius or the lowest one.
        """
        total, thetas = np.zeros(len(thetas)), thetas[:, : len(self._lags)]
        for own, other in ((self._radii, self._lowest), (self._lowest, self._radii)):
            counts = self._links_both_ways / (own * (own - other))  # they give tr W = 0, and tr W²
            total += np.log1p(-np.minimum(thetas * own, 1 - 5e-5)) @ counts
        return self._copies * total


def _mutual_weight(lag: Operator) -> float:
    """Return tr W², from a sample of rows when W is large."""
    matrix, transpose = lag.sparse.to_scipy(), lag.sparse.to_scipy(transposed=True)
    stride = max(1, matrix.shape[0] // 20_000)
    if stride > 1:
        matrix, transpose = matrix[::stride], transpose[::stride]
    return stride * max(float(matrix.multiply(transpose).sum()), 0.0)


def _choose(lags: Sequence[Operator], method: str, seed: int, series_converges: bool) -> LogDeterminant:
    matrices, n = [lag.sparse for lag in lags], lags[0].sparse.n
    if method == "auto" and not series_converges:
        method = "exact"
    if method == "auto":
        quick = n <= DENSE_LIMIT or (n <= _AUTO_LU_UNITS and separator_size(matrices) <= _AUTO_LU_SEPARATOR)
        method = "lu" if quick else "series"
    elif (
        method in ("exact", "lu")
        and n > DENSE_METHOD_LIMIT
        and (size := separator_size(matrices)) > DENSE_METHOD_LIMIT
    ):
        remedy = 'Use logdet="series", which reports its own error.'
        if not series_converges:
            remedy = "The series that replaces it needs bounds= within ±1/r, for W's spectral radius r."
        raise SarscoreError(
            f"An exact determinant of these weights would fill in to a dense block of about {size:,} rows, "
            f"and the limit is {DENSE_METHOD_LIMIT:,}. {remedy}"
        )
    if method == "series":
        return AutoSeries(matrices, [lag.spectral_radius for lag in lags], seed)
    if method == "eigen":
        return EigenLogDeterminant(matrices)
    return DenseLogDeterminant(matrices) if method == "dense" else LULogDeterminant(matrices)
