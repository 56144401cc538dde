"""A matrix-free log|I − θW| for a W that is similar to a symmetric matrix, as a map's usually is.

With S that matrix over its radius r, t = θr and a = t / (1 + √(1 − t²)),

    log|I − tS| = −n log(1 + a²) − 2 Σ aᵏ tr T_k(S) / k

for the Chebyshev polynomials T_k. Each product gives two terms, so at t = 0.9 this takes 17 products where
the power series takes 100. The first traces are exact, and serve as control variates for the probed ones.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from numpy.polynomial.chebyshev import cheb2poly
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import random_signs
from sarscore.linalg.logdet import LogDeterminant
from sarscore.linalg.rows import cross
from sarscore.linalg.series import (
    DIVERGES,
    MAX_SPARSE_WORK,
    SeriesLogDeterminant,
    probe_count_range,
    tail_tolerance,
)
from sarscore.linalg.sparse import SparseMatrix
from sarscore.linalg.spectrum import symmetric_form

_MIN_T = 0.6  # the least t = θr; below it the power series is short enough
_NEAR_A_POLE = 0.97
_MAX_DEGREE = 32  # on average; with more links, most eigenvalues are near 0, which suits powers
_MAX_TERMS = 20_000
_MAX_EXACT_POWERS = 5
_BLOCK_PROBES = 8


class AutoSeries(LogDeterminant):
    """log|I − Σθ_k W_k| by the Chebyshev series or the power series, whichever suits the first θ asked for.

    That series then serves every θ, so that the function stays smooth. The one exception is a search that
    goes on towards a pole, where the power series takes thousands of terms and the other a hundred.
    """

    name = SeriesLogDeterminant.name

    def __init__(self, matrices: Sequence[SparseMatrix], radii: Sequence[float], seed: int) -> None:
        self._matrices, self._radii, self._seed = matrices, radii, seed
        self._chosen: LogDeterminant | None = None
        self._may_change = len(matrices) == 1

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        return self._series(theta).evaluate(theta)

    def errors(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        return self._series(theta).errors(theta)

    def refine(self, theta: np.ndarray, excess: float) -> bool:
        return self._series(theta).refine(theta, excess)

    def _series(self, theta: np.ndarray) -> LogDeterminant:
        matrix, t = self._matrices[0], theta[0] * self._radii[0]
        suits = self._chosen is None and _MIN_T <= t < 1 and matrix.nnz <= _MAX_DEGREE * matrix.n
        if self._may_change and (suits or (self._chosen is not None and _NEAR_A_POLE <= abs(t) < 1)):
            self._chosen, self._may_change = self._symmetric() or self._chosen, False
        if self._chosen is None:
            self._chosen = SeriesLogDeterminant(self._matrices, self._radii, self._seed)
        return self._chosen

    def _symmetric(self) -> LogDeterminant | None:
        """Return the Chebyshev series if the one W is at least 0 and has a symmetric form, or else None."""
        matrix, radius = self._matrices[0], self._radii[0]
        found = symmetric_form(matrix.to_scipy(), matrix.to_scipy(transposed=True))
        if found is None or found[0].data.min() < 0:
            return None
        return SymmetricLogDeterminant(found[0] / radius, found[1], radius, self._seed)


class SymmetricLogDeterminant(LogDeterminant):
    """log|I − θW| by the Chebyshev series, given `symmetric`, S = D W D⁻¹ / r, and `log_scales`, log diag(D).

    With normalised rows, diag(D) is S's leading eigenvector.
    """

    name = SeriesLogDeterminant.name

    def __init__(self, symmetric: sp.csr_array, log_scales: np.ndarray, radius: float, seed: int) -> None:
        self._matrix, self._radius = SparseMatrix.from_symmetric(symmetric), radius
        self._generator, self._n = np.random.default_rng([seed, 2]), symmetric.shape[0]
        self._probes, self._most_probes = probe_count_range([self._matrix])
        self._tolerance = tail_tolerance([self._matrix])
        self._power, self._exact = symmetric, [self._n, *self._matrix.moments]  # Sᵐ, and tr Sᵏ up to 2m
        # The leading eigenvector would dominate the error near t = 1, so it is projected out of the probes.
        scales = np.exp(log_scales - log_scales.max())
        self._leading = torch.from_numpy(scales / math.sqrt(np.square(scales).sum()))[:, None].float()
        self._recurrences = [_ChebyshevRecurrence(self._matrix, self._leading.clone())]

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        means = self._samples(theta).mean(1)
        return float(means[0]), means[1:]

    def errors(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        errors = self._samples(theta).std(1, ddof=1) / math.sqrt(self._probes)
        return float(errors[0]), errors[1:]

    def refine(self, theta: np.ndarray, excess: float) -> bool:
        """Add two exact traces or more probes, whichever is cheaper. Return False if both cost too much."""
        base = self._matrix.to_scipy()
        wanted = min(self._most_probes, 8 * math.ceil(self._probes * min(1.2 * excess**2, 8) / 8))
        entries = float(np.diff(base.indptr)[self._power.indices].sum())
        # An entry of a sparse product costs about as much as twenty terms of a probe's value do.
        probing = (max(self._probes * excess**2, wanted) - self._probes) * self._n * self._n_terms(theta) / 20
        can_multiply = len(self._exact) <= 2 * _MAX_EXACT_POWERS and entries <= MAX_SPARSE_WORK
        if can_multiply and (entries <= probing or wanted <= self._probes):
            lower, self._power = self._power, self._power @ base
            self._exact += [lower.multiply(self._power).sum(), np.square(self._power.data).sum()]
        elif wanted > self._probes:
            self._probes = wanted
        else:
            return False
        return True

    def _ratio(self, theta: np.ndarray) -> tuple[float, float]:
        """Return a = t / (1 + √(1 − t²)) and da/dt."""
        t = float(theta[0]) * self._radius
        if not abs(t) < 1:
            raise SarscoreError(DIVERGES)
        root = math.sqrt(1 - t * t)
        return t / (1 + root), 1 / (root * (1 + root))

    def _n_terms(self, theta: np.ndarray) -> int:
        """Return how many terms keep the gradient's truncation error within tolerance, as |tr T_k| ≤ n."""
        a, slope = self._ratio(theta)
        needed = math.log(self._tolerance * (1 - abs(a)) / (2 * self._n * slope)) / math.log(
            max(abs(a), 0.01)
        )
        if needed > _MAX_TERMS:
            raise SarscoreError(DIVERGES)
        return max(math.ceil(needed) + 1, len(self._exact))

    def _samples(self, theta: np.ndarray) -> np.ndarray:
        """Return each probe's estimate of the value and of the derivative in θ, as (2, probes)."""
        (a, slope), traces = self._ratio(theta), self._traces(self._n_terms(theta))
        orders = np.arange(1, len(traces))
        value = -self._n * math.log1p(a * a) - 2 * (a**orders / orders) @ traces[1:]
        by_a = -2 * self._n * a / (1 + a * a) - 2 * a ** (orders - 1) @ traces[1:]
        return np.stack([value, by_a * slope * self._radius])

    def _traces(self, count: int) -> np.ndarray:
        """Return each probe's estimate of tr T_k(S), as (count, probes).

        Each is corrected by its regression on that probe's errors in the traces that are known exactly.
        """
        while 1 + self._probes > sum(recurrence.width for recurrence in self._recurrences):
            signs = random_signs(self._n, _BLOCK_PROBES, self._generator, torch.float32, self._leading.device)
            signs.addmm_(self._leading, self._leading.T @ signs, alpha=-1)
            self._recurrences.append(_ChebyshevRecurrence(self._matrix, signs))
        known = len(self._exact)
        leading, *others = (recurrence.forms(count + known) for recurrence in self._recurrences)
        forms = np.concatenate(others, 1)
        means, high, low = forms.mean(1), np.arange(count)[:, None], np.arange(known)
        overlaps = means[high + low] + means[np.abs(high - low)]  # 2 T_j T_k = T_(j+k) + T_|j−k|
        shares = overlaps @ np.linalg.pinv(overlaps[:known], 1e-5, hermitian=True)
        shares[:known] = np.eye(known)
        exact = [cheb2poly([0] * order + [1]) @ self._exact[: order + 1] for order in range(known)]
        traces = (forms + leading)[:count]
        return traces - shares @ (traces[:known] - np.array(exact)[:, None])


class _ChebyshevRecurrence:
    """The products T_k(S)Z of one block of probes, which it overwrites, and each z'T_k(S)z so far."""

    def __init__(self, matrix: SparseMatrix, block: Tensor) -> None:
        self._matrix, self.width = matrix, block.shape[1]
        self._earlier, self._current = block, matrix.product(block)
        self._forms = [self._dots(block), self._dots(self._current)]

    def forms(self, count: int) -> np.ndarray:
        """Return z'T_k(S)z for each k < count and each probe z, as (count, width)."""
        while len(self._forms) < count:
            # T_(k+1) = 2 S T_k − T_(k−1) adds in place if the blocks take the signs + + − − in turn.
            turn = (-1.0) ** (len(self._forms) // 2)
            image = self._matrix.product(self._current, scale=2 * turn, add=self._earlier, out=self._earlier)
            self._earlier, self._current = self._current, image
            self._forms.append(2 * self._dots(self._earlier) - self._forms[0])
            self._forms.append(2 * turn * self._dots(image) - self._forms[1])
        return np.array(self._forms[:count])

    def _dots(self, other: Tensor) -> np.ndarray:
        return cross(self._earlier, other).diagonal().double().numpy()
