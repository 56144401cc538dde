"""Kelejian and Prucha's quadratic moments for a lag of the errors, ε'QAQε, centred to have mean zero."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.inference.covariance.options import BY_GROUP, CovarianceOptions
from sarscore.inference.covariance.probing import probes_of_projection
from sarscore.inference.point import Point
from sarscore.linalg.blocks import identity_blocks
from sarscore.linalg.rows import inner
from sarscore.linear_quadratic.probes import Quadratics
from sarscore.problem.problem import Problem
from sarscore.weights.operator import Operator

_EXACT_ENTRIES = 20_000_000  # of M'M; with more, the moments' covariance is probed


class ErrorLagMoments:
    """The matrices A: M'M and (M + M')/2 for each lag of the errors, less a diagonal.

    Under unequal variances it is their own. Under equal ones it is tr(QA)/tr Q, for the Q at θ.
    """

    def __init__(self, problem: Problem, theta: Tensor, options: CovarianceOptions) -> None:
        self._problem, self._lags = problem, problem.lags_of_errors
        self._theta, self._options = theta, options
        self._unequal = options.cov in BY_GROUP
        self._removed: list[Tensor] = []
        self._scales: list[float] = []
        for lag in self._lags:
            if self._unequal:
                squares, own = _diagonals(lag, problem.y)
            else:
                means = problem.y.new_tensor(_traces(problem, lag, theta, options)) / problem.dof
                squares, own = means[:, None, None].expand(-1, len(problem.y), 1)
            self._removed += [squares, own]
            self._scales += [1.0 if self._unequal else 1 / (1 + float(squares[0]) ** 2), 1.0]

    def at(self, theta: Tensor) -> "ErrorLagMoments":
        """Return the matrices for the Q at another θ, which are these if Q is the same."""
        if self._problem.projection.is_fixed or theta.equal(self._theta):
            return self
        return ErrorLagMoments(self._problem, theta, self._options)

    def __len__(self) -> int:
        return len(self._scales)

    def apply(self, block: Tensor) -> list[Tensor]:
        """Return each A @ block."""
        images = []
        for lag in self._lags:
            lagged = lag.product(block)
            images += [lag.product(lagged, True), lag.product(block, True, add=lagged).div_(2)]
        return [
            image.addcmul_(removed.to(block.dtype), block, value=-1).mul_(scale)
            for image, removed, scale in zip(images, self._removed, self._scales, strict=True)
        ]

    def quadratics(self, point: Point, first_row: int) -> Quadratics:
        """Return each QAQ and then Q/2, for σ², as the matrices of a form's elements from `first_row` on."""

        def apply(block: Tensor) -> list[Tensor]:
            block = point.project(block)
            return [*map(point.project, self.apply(block)), block]

        count = len(self)
        paths = sum(np.square(np.diff(lag.sparse.to_scipy().indptr), dtype=float).sum() for lag in self._lags)
        has_closed_form = is_plain_cross_section(self._problem) and paths <= _EXACT_ENTRIES
        return Quadratics(
            apply,
            list(range(first_row, first_row + count + 1)),
            [1.0] * count + [0.5],
            torch.float32,
            [0.0] * count + [1.0] if self._unequal else None,
            self._closed_form if has_closed_form else None,
        )

    def _closed_form(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        whole = []
        for lag in self._lags:
            matrix, transpose = lag.sparse.to_scipy(), lag.sparse.to_scipy(transposed=True)
            whole += [transpose @ matrix, (matrix + transpose) / 2]
        matrices = [
            scale * (matrix - sp.diags_array(removed[:, 0].cpu().numpy()))
            for matrix, removed, scale in zip(whole, self._removed, self._scales, strict=True)
        ]
        matrices.append(sp.eye_array(len(variances), format="csr"))
        v = variances[:, 0].cpu().numpy()
        traces = np.zeros((len(matrices),) * 2)
        for j, k in zip(*np.triu_indices(len(matrices)), strict=True):
            traces[j, k] = traces[k, j] = v @ (matrices[j].multiply(matrices[k]) @ v)
        diagonals = np.column_stack([v * matrix.diagonal() for matrix in matrices])
        return variances.new_tensor(traces), variances.new_tensor(diagonals)


def is_plain_cross_section(problem: Problem) -> bool:
    """Return whether the problem is the textbook's: one period, and nothing projected out."""
    return not (problem.rows.is_panel or problem.projection.has_unknowns)


def _diagonals(lag: Operator, like: Tensor) -> list[Tensor]:
    """Return diag(M'M) and diag(M), as (n, 1) blocks."""
    return [part.to(like)[:, None] for part in (lag.column_squares(), lag.diagonal())]


def _traces(problem: Problem, lag: Operator, theta: Tensor, options: CovarianceOptions) -> np.ndarray:
    """Return tr(QM'M) and tr(QM)."""
    like = problem.y
    if not problem.projection.has_unknowns:
        trace, squares = lag.trace_and_squares
        if lag.centred:  # period effects take out the constant, which M maps to itself
            sums = lag.sparse.product(like.new_ones(lag.sparse.n, 1), True)
            trace, squares = trace - 1, squares - inner(sums, sums) / lag.sparse.n
        return lag.copies * np.array([squares, trace])

    def forms(block: Tensor) -> np.ndarray:
        lagged = lag.product(block)
        return np.array([inner(lagged, lagged), inner(block, lagged)])

    project, demeaning = problem.general_projection.at(theta), problem.general_projection.demeaning
    if options.is_exact(problem.n):
        return np.sum([forms(project(block)) for block in identity_blocks(problem.n, like)], 0)
    # Demeaning has exact traces and is close to Q, so probes estimate only the difference.
    signs = probes_of_projection(like, options.seed, stream=7)
    return demeaning.traces(lag) + (forms(project(signs, 1e-6)) - forms(demeaning(signs))) / signs.shape[1]
