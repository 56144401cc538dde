"""A matrix-free log-determinant: log|I − B| = −Σ tr(Bᵏ)/k, with B = Σθ_j W_j.

The first traces are exact, and the rest are means of z'Bᵏz over random ±1 probes z. The error that this
puts in an estimate, measured in standard errors, does not shrink with n, so it is tracked and can be refined.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import random_signs
from sarscore.linalg.logdet import LogDeterminant
from sarscore.linalg.rows import column_dots, inner
from sarscore.linalg.sparse import SparseMatrix

_MAX_POWERS = 20_000
_MAX_PROBES = 2048
_PROBE_ELEMENTS = 64_000_000
_PROBE_LINKS = 1_000_000_000
_BLOCK_ELEMENTS = 1 << 21
_REGRESSION_PROBES = 32
MAX_SPARSE_WORK = 40_000_000  # the entries that one product of sparse matrices may touch
DIVERGES = (
    "The series for the log-determinant does not converge at these spatial parameters. "
    'Use logdet="lu", or narrower bounds=.'
)


def affordable_probes(rows: int, links: int) -> int:
    """Return the most probes that one task may use. A probe's work grows with the rows and the links."""
    return min(_MAX_PROBES, _PROBE_ELEMENTS // rows, _PROBE_LINKS // max(links, 1))


def probe_count_range(matrices: Sequence[SparseMatrix]) -> tuple[int, int]:
    """Return how many probes a series starts with, and the most that refining may raise that to."""
    n, links = matrices[0].n, max(matrix.nnz for matrix in matrices)
    first = 32 if n <= 30_000 else 8
    return first, max(first, affordable_probes(n, links) // 8 * 8)


def tail_tolerance(matrices: Sequence[SparseMatrix]) -> float:
    """Return the truncation error allowed in a series: 0.001 min ‖W_j‖_F.

    ‖W_j‖_F is about the smallest standard deviation that the score of θ_j can have.
    """
    return 1e-3 * min(math.sqrt(matrix.frozen().moments[1]) for matrix in matrices)


class SeriesLogDeterminant(LogDeterminant):
    """log|I − B| by its power series. `radii` are the matrices' spectral radii.

    With one matrix, B is a multiple of it, so one set of traces serves every θ.
    """

    name = "series"

    def __init__(self, matrices: Sequence[SparseMatrix], radii: Sequence[float], seed: int) -> None:
        self._matrices, self._radii, self._seed = matrices, np.array(radii), seed
        self._probes, self._most_probes = probe_count_range(matrices)
        self._depth, self._tail_tolerance = 1, tail_tolerance(matrices)
        self._powers: _PowerTraces | None = None

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        means, _ = self._estimate(theta)
        return float(means[0]), means[1:]

    def errors(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        _, errors = self._estimate(theta)
        return float(errors[0]), errors[1:]

    def refine(self, theta: np.ndarray, excess: float) -> bool:
        """Double the exact powers or add probes, whichever is cheaper. Return False if both cost too much."""
        powers, _ = self._powers_at(theta)
        cost, n = powers.doubling_cost(self._depth), self._matrices[0].n
        wanted = min(self._most_probes, 8 * math.ceil(self._probes * min(1.2 * excess**2, 8) / 8))
        # An entry of a sparse product costs about as much as a hundred probe values do.
        probing_cost = (self._probes * excess**2 - self._probes) * n * powers.count / 100
        if self._depth < 4 and cost <= MAX_SPARSE_WORK and (cost <= probing_cost or wanted <= self._probes):
            self._depth *= 2
        elif wanted > self._probes:
            self._probes = wanted
        else:
            return False
        return True

    def _powers_at(self, theta: np.ndarray) -> tuple["_PowerTraces", float]:
        """Return the traces of the powers of a base matrix C, and the number t for which B = tC."""
        if len(theta) == 1:
            mixture, multiple = 1 / self._radii, float(theta[0] * self._radii[0])
        else:
            multiple = max(float(np.abs(theta) @ self._radii), 1e-12)
            mixture = theta / multiple
        if self._powers is None or not np.array_equal(self._powers.mixture, mixture):
            self._powers = _PowerTraces(self._matrices, mixture, self._seed)
        return self._powers, multiple

    def _estimate(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value followed by the gradient, (1 + d,), and their Monte Carlo standard errors."""
        powers, multiple = self._powers_at(theta)
        exact = powers.exact(self._depth)
        known = exact.shape[1]
        probed = powers.probed(self._probes, abs(multiple), self._tail_tolerance, known + 1)
        controls = (probed[:, :known] - exact[:, :, None]).reshape(-1, self._probes).T
        probed[:, :known] = exact[:, :, None]
        orders = np.arange(probed.shape[1])
        value = -np.einsum("j,k,jkr->r", theta, multiple**orders / (orders + 1), probed)
        samples = np.column_stack([value, -np.einsum("k,jkr->rj", multiple**orders, probed)])
        # Control variates: each probe's error in the exact traces is known, and predicts that in the rest.
        design = np.ones((self._probes, 1))
        if self._probes >= max(_REGRESSION_PROBES, 4 * controls.shape[1]):
            informative = np.linalg.norm(controls - controls.mean(0), axis=0) > self._tail_tolerance
            design = np.column_stack([design, controls[:, informative]])
        solver = np.linalg.pinv(design)
        coefficients = solver @ samples
        variances = np.square(samples - design @ coefficients).sum(0) / (self._probes - design.shape[1])
        return coefficients[0], np.sqrt(variances * (solver[0] @ solver[0]))


class _PowerTraces:
    """tr(W_j Cᵏ) for k = 0, 1, … and C = Σ mixture_j W_j, computed as far as they are asked for."""

    def __init__(self, matrices: Sequence[SparseMatrix], mixture: np.ndarray, seed: int) -> None:
        self.mixture, self._matrices = mixture, matrices
        self._generator = np.random.default_rng([seed, 2])
        self._exact: list[list[float]] = []
        self._lefts = [matrix.to_scipy() for matrix in matrices]  # W_j Cᵃ
        self._right: sp.csr_array | None = None  # (Cᵇ)'
        # The constant is taken exactly and the probes are centred: for normalised rows it is the
        # eigenvector that never dies away, and would otherwise dominate the error near λ = 1.
        n = matrices[0].n
        self._constant = _PowerSequence(matrices, mixture, torch.full((n, 1), n**-0.5, dtype=torch.float64))
        self._sequences: list[_PowerSequence] = []

    @property
    def count(self) -> int:
        return len(self._constant.traces)

    def _base(self, transposed: bool) -> sp.csr_array:
        terms = [
            share * m.to_scipy(transposed) for share, m in zip(self.mixture, self._matrices, strict=True)
        ]
        return sum(terms[1:], terms[0])

    def exact(self, depth: int) -> np.ndarray:
        """Return the exact tr(W_j Cᵏ) for k < 2 · depth, as (matrix, power).

        They come from sparse products of at most `depth` matrices.
        """
        while len(self._exact) < 2 * depth:
            power = len(self._exact)
            if power == 0:
                self._exact.append([left.trace() for left in self._lefts])
                continue
            if power % 2:
                base = self._base(transposed=True)
                self._right = base if self._right is None else self._right @ base
            else:
                base = self._base(transposed=False)
                self._lefts = [left @ base for left in self._lefts]
            self._exact.append([left.multiply(self._right).sum() for left in self._lefts])
        return np.array(self._exact).T

    def doubling_cost(self, depth: int) -> float:
        """Return about how many entries the products for twice the depth would touch; many, with hubs."""
        degrees = sum(np.diff(matrix.to_scipy().indptr) for matrix in self._matrices)
        paths = sum(float(np.asarray(degrees)[left.indices].sum()) for left in self._lefts)
        return paths if depth == 1 else paths * paths / max(sum(left.nnz for left in self._lefts), 1)

    def probed(self, probes: int, multiple: float, tolerance: float, at_least: int) -> np.ndarray:
        """Return each probe's estimate of tr(W_j Cᵏ), as (matrix, power, probe).

        There are `at_least` powers, and enough to leave a tail below `tolerance` when B = ±multiple · C.
        """
        n = self._matrices[0].n
        while (missing := probes - sum(sequence.width for sequence in self._sequences)) > 0:
            width = min(missing, 64, max(8, _BLOCK_ELEMENTS // n // 8 * 8))
            signs = random_signs(n, width, self._generator, torch.float32, torch.device("cpu"))
            self._sequences.append(_PowerSequence(self._matrices, self.mixture, signs.sub_(signs.mean(0))))
        count = max(at_least, self.count)
        while self._tail(count, multiple) > tolerance:
            count += 1
        for sequence in self._sequences:
            sequence.extend(count)
        probed = np.concatenate([np.array(sequence.traces[:count]) for sequence in self._sequences], 2)
        return (probed + np.array(self._constant.traces[:count])).transpose(1, 0, 2)

    def _tail(self, count: int, multiple: float) -> float:
        """Return an estimated bound on what the powers from `count` on add, from |tr Cᵏ| ≤ ‖C^(k/2)‖²_F."""
        first = self._sequences[0]
        first.extend(count)
        self._constant.extend(count)
        sizes = [first.sizes[k] / first.width + self._constant.sizes[k] for k in (count // 2 - 1, count // 2)]
        # Lags of mixed sign can decay although their coefficients add up to more than 1.
        ratio = multiple if multiple < 1 else multiple * math.sqrt(sizes[1] / max(sizes[0], 1e-300))
        if count > (_MAX_POWERS if multiple < 1 else 200):
            raise SarscoreError(DIVERGES)
        return sizes[1] * multiple**count / (1 - ratio) if ratio < 1 else math.inf


class _PowerSequence:
    """The products CᵏZ of one block of probes: `traces` holds each z'W_j Cᵏz so far, and `sizes` ‖CᵏZ‖²_F."""

    def __init__(self, matrices: Sequence[SparseMatrix], mixture: np.ndarray, block: Tensor) -> None:
        self._matrices, self._mixture = matrices, mixture.tolist()
        self._start = self._current = block
        self.width = block.shape[1]
        self.traces: list[list[np.ndarray]] = []
        self.sizes = [inner(block, block)]

    def extend(self, count: int) -> None:
        """Multiply by C until `traces` has `count` powers."""
        while len(self.traces) < count:
            images = [matrix.product(self._current) for matrix in self._matrices]
            self.traces.append([column_dots(self._start, image).double().numpy() for image in images])
            self._current = images[0] if self._mixture[0] == 1 else images[0].mul_(self._mixture[0])
            for share, image in zip(self._mixture[1:], images[1:], strict=True):
                self._current.add_(image, alpha=share)
            self.sizes.append(inner(self._current, self._current))
            if self.sizes[-1] < 1e-40:  # denormal numbers are slow, and this is as good as zero
                self._current.zero_()
