"""What the adjusted score and marginal score matching share: equations in θ, with β and σ² profiled out.

Each has a sum of squares, half its slope in θ, and the traces that are their means over σ². The
estimate solves

    g_j(θ) = squares · trace_j / trace_0 − slope_j = 0,        σ² = squares / trace_0.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sarscore.io.progress import advance
from sarscore.linalg.blocks import identity_blocks, join_columns, random_signs
from sarscore.linalg.factor import Factor, factor
from sarscore.linalg.rows import cross, inner
from sarscore.problem.problem import Problem
from sarscore.problem.projection.general import Completion

_PILOT_ELEMENTS = 24_000  # probes times rows: enough for a slope to about 0.5%
_MIN_ROWS_FOR_SINGLE_PRECISION = 50_000
_BLOCK_ELEMENTS = 1 << 22


@dataclass(frozen=True)
class Evaluation:
    """The data's side of the equations at one θ: β, the sum of squares, and half its slope in each θ_j.

    `traces` maps an (n, k) block of probes to k rows of (trace_0, trace_1, …). Its flag asks for control
    variates, which cut the probes' error but make it jump with θ.
    """

    beta: Tensor
    squares: float
    slopes: Tensor
    traces: Callable[[Tensor, bool], Tensor]

    def equations(self, traces: Tensor) -> Tensor:
        """Return g(θ), (..., d), for (..., d + 1) traces."""
        return self.squares * traces[..., 1:] / traces[..., :1] - self.slopes


@dataclass(frozen=True)
class ProjectedFit:
    """The regressors and Ay at one θ, with the unknowns fitted out of each, before β is chosen."""

    theta: Tensor
    start: Tensor  # a first β, which y is taken net of, so that a large mean costs no digits
    disturbances: Tensor  # the regressors' basis, then Sy − X·start
    coefficients: Tensor  # of each on the projected directions
    residuals: Tensor


class Criterion(ABC):
    """A sum of squares ε'Kε of the projected errors. Traces are exact, or from probes with this seed."""

    title: str
    is_likelihood = False  # if so, the equations' slopes are symmetric in θ and β

    def __init__(self, problem: Problem, exact: bool, seed: int = 0) -> None:
        self.problem, self.projection, self.exact = problem, problem.general_projection, exact
        self.accuracy = 1e-11 if exact else 1e-7
        self.probe_accuracy = 1e-11 if exact else 1e-5
        self._generator = np.random.default_rng([seed, 4])
        self._last: ProjectedFit | None = None

    @abstractmethod
    def evaluate(self, theta: Tensor) -> Evaluation:
        """Return the data's side of the equations at θ."""

    @abstractmethod
    def metric(self, theta: Tensor, block: Tensor, accuracy: float) -> Tensor:
        """Return K @ block, for a block that is already projected."""

    @abstractmethod
    def quadratics(self, theta: Tensor, block: Tensor, accuracy: float) -> tuple[list[Tensor], Tensor]:
        """Return a projected block's products with each slope's symmetric matrix, and with K."""

    def pilot_traces(self, evaluation: Evaluation) -> Tensor:
        """Return the (d + 1,) traces: exact, or from a few probes that are the same at every θ."""
        if not self.exact:
            return evaluation.traces(self._pilot, False).mean(0)
        n, like = self.problem.n, self.problem.y
        columns = identity_blocks(n, like)
        return torch.cat([evaluation.traces(block * n**0.5, False) for block in columns]).mean(0)

    def size(self, evaluation: Evaluation) -> float:
        """Return trace_0, which the sum of squares is divided by to give σ²."""
        return float(self.pilot_traces(evaluation)[0])

    def least_squares(self, theta: Tensor) -> tuple[Tensor, float]:
        """Return the β and σ² that maximise the observed outcomes' likelihood at θ."""
        regression = self.regression(theta)
        beta, completion, _ = self.solved(regression, regression.residuals)
        return beta, inner(completion.errors, completion.errors) / self.problem.dof

    def probe_dtype(self, theta: Tensor) -> torch.dtype:
        """Return the precision that is enough for probes which are used at this θ alone."""
        is_large = not self.exact and self.problem.n >= _MIN_ROWS_FOR_SINGLE_PRECISION
        return self.problem.system.filter(theta).probe_dtype if is_large else torch.float64

    def fresh_probes(self, count: int, dtype: torch.dtype = torch.float64) -> Iterator[Tensor]:
        """Yield blocks of ±1 probes that have not been used before, `count` columns in all."""
        like = self.problem.y
        width = max(2, min(128, _BLOCK_ELEMENTS // len(like)))
        for start in range(0, count, width):
            size = min(width, count - start)
            yield random_signs(len(like), size, self._generator, dtype, like.device).contiguous()

    @cached_property
    def _pilot(self) -> Tensor:
        return torch.cat(list(self.fresh_probes(min(-(-_PILOT_ELEMENTS // self.problem.n), 128))), 1)

    def regression(self, theta: Tensor) -> ProjectedFit:
        """Return the columns' fit on the unknowns at θ. The last one is kept."""
        if self._last is None or not self._last.theta.equal(theta):
            advance("steps")
            self._last = self._regress(theta)
        return self._last

    def _regress(self, theta: Tensor) -> ProjectedFit:
        problem, (starts, columns) = self.problem, self._columns
        p, k = len(starts), starts.shape[1] - 1
        mixing = torch.block_diag(torch.eye(p).to(theta), torch.cat([-theta[:k], theta.new_ones(1)])[:, None])
        disturbances = columns @ mixing
        errors = problem.system.b(theta, disturbances)
        coefficients, residuals = self.projection.at(theta).fit(errors, self.accuracy)
        return ProjectedFit(theta, starts @ mixing[p:, -1], disturbances, coefficients, residuals)

    def solved(self, regression: ProjectedFit, weighted: Tensor) -> tuple[Tensor, Completion, Factor]:
        """Return β by least squares on `weighted`, the completed data there, and the regressors' QR.

        `weighted` is the regression's residuals, multiplied by a root of K.
        """
        regressors = factor(join_columns([weighted[:, :-1]]))
        step = regressors.inverse @ regressors.coordinates(weighted[:, -1:])
        mixing = torch.cat([-step, step.new_ones(1, 1)])
        parts = regression.disturbances, regression.coefficients, regression.residuals
        completion = self.projection.completion(regression.theta, *(part @ mixing for part in parts))
        return regression.start + self._regressors.inverse @ step[:, 0], completion, regressors

    def symmetric_multipliers(self, theta: Tensor, block: Tensor, accuracy: float) -> list[Tensor]:
        """Return (G_j + G_j')/2 @ block for each spatial parameter, with G_j = A_j A⁻¹."""
        A = self.problem.system.filter(theta)
        solved = A.solve(block, accuracy=accuracy)
        return [
            (A.derivative(j, solved) + A.solve(A.derivative(j, block, True), True, accuracy)) / 2
            for j in range(len(theta))
        ]

    @cached_property
    def _regressors(self) -> Factor:
        return factor(self.problem.X)

    @cached_property
    def _columns(self) -> tuple[Tensor, Tensor]:
        """The coefficients on X of y's lags and y; and X's basis, followed by what they leave."""
        basis = self._regressors.orthonormal()
        outcomes = self.problem.columns[:, basis.shape[1] :]
        shares = cross(basis, outcomes)
        return self._regressors.inverse @ shares, torch.cat([basis, outcomes - basis @ shares], 1)
