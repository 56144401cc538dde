"""The adjusted score: the likelihood's score in what the projection leaves, centred to have mean zero.

With Q projecting off the regressors too, e = QAy and G_j = A_j A⁻¹, it solves

    e'(∂ε/∂θ_j) / σ² = tr(QG_j),        σ² = e'e / tr Q.

With only y missing that is the score of the observed outcomes' restricted likelihood. Where the
projection is invariant, Q leaves the regressors in, and it is the score of the projected data's likelihood.
"""

import itertools
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sarscore.estimators.base import Estimate, information_criteria, normal_log_likelihood
from sarscore.estimators.projected.criterion import Criterion, Evaluation
from sarscore.estimators.projected.solver import solve
from sarscore.estimators.search.optimum import as_spatial
from sarscore.estimators.settings import Settings
from sarscore.linalg.roots import line_integral
from sarscore.linalg.rows import cross, inner
from sarscore.problem.problem import Problem
from sarscore.problem.projection.demeaning import Demeaning
from sarscore.weights.operator import Operator


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Return the root of the adjusted score, with the log-likelihood if there is one."""
    criterion = AdjustedScore(problem, settings.is_exact(problem.n), settings.seed)
    found, _ = solve(criterion)
    found.title = "quasi-maximum likelihood, by the adjusted score"
    if problem.projection.is_invariant:

        def gradient(point: np.ndarray) -> np.ndarray:  # ∂ log|QAQ| / ∂θ_j = tr(QG_j)
            return criterion.pilot_traces(criterion.evaluate(as_spatial(problem, point)))[1:].cpu().numpy()

        # It is zero at θ = 0. The stretches shorten towards the estimate, which may lie near a pole.
        ends = np.outer([0, 0.5, 0.75, 0.88, 0.96, 1], found.spatial.cpu().numpy())
        log_determinant = sum(line_integral(gradient, start, end) for start, end in itertools.pairwise(ends))
        found.statistics |= information_criteria(
            problem, log_determinant + normal_log_likelihood(problem, found.sigma2)
        )
    return found


class AdjustedScore(Criterion):
    """The criterion with K = Q."""

    title = "negative adjusted likelihood"

    def evaluate(self, theta: Tensor) -> Evaluation:
        problem, regression = self.problem, self.regression(theta)
        beta, completion, regressors = self.solved(regression, regression.residuals)
        errors = completion.errors
        slopes = theta.new_tensor(
            [inner(errors, slope) for slope in self.projection.slopes(theta, completion)]
        )

        def traces(probes: Tensor, controlled: bool) -> Tensor:
            A, basis = problem.system.filter(theta), regressors.orthonormal()
            accuracy = 1e-4 if controlled else self.probe_accuracy
            projected = self.projection.at(theta)(probes, accuracy)
            if not self.projection.is_invariant:
                projected = projected - basis @ cross(basis, projected)
            solved = A.solve(projected, accuracy=accuracy)
            columns = [probes.new_full((probes.shape[1],), self._dof)]
            lags = [*problem.lags_of_y, *problem.lags_of_errors] if controlled else []
            for j in range(len(theta)):
                terms = projected * A.derivative(j, solved)
                columns.append(self._controls.sums(terms, probes, lags[j]) if j < len(lags) else terms.sum(0))
            return torch.stack(columns, 1)

        return Evaluation(beta, inner(errors, errors), slopes, traces)

    def size(self, evaluation: Evaluation) -> float:
        return self._dof

    @property
    def _dof(self) -> int:
        return self.problem.dof - (0 if self.projection.is_invariant else self.problem.X.shape[1])

    def metric(self, theta: Tensor, block: Tensor, accuracy: float) -> Tensor:
        return block

    def quadratics(self, theta: Tensor, block: Tensor, accuracy: float) -> tuple[list[Tensor], Tensor]:
        projector = self.projection.at(theta)
        images = self.symmetric_multipliers(theta, block, accuracy)
        return [projector(image, accuracy) for image in images], block

    @cached_property
    def _controls(self) -> "_ControlVariates":
        return _ControlVariates(Demeaning(self.projection.unknowns))


class _ControlVariates:
    """Forms that resemble z'QGQz and whose means are exact: z'Q₀WQ₀z and z'Q₀W²Q₀z."""

    def __init__(self, demeaning: Demeaning) -> None:
        self._demeaning = demeaning
        self._means: dict[Operator, list[float]] = {}

    def sums(self, terms: Tensor, probes: Tensor, lag: Operator) -> Tensor:
        """Return the sum of each probe's terms, less the part of its error that the controls predict."""
        within = self._demeaning(probes)
        once = lag.product(within)
        controls = [within * once, within * lag.product(once)]
        gram = terms.new_tensor([[inner(first, second) for second in controls] for first in controls])
        slopes = torch.linalg.pinv(gram, 1e-9) @ terms.new_tensor([inner(each, terms) for each in controls])
        errors = torch.stack([each.sum(0) for each in controls], 1) - terms.new_tensor(self._means_for(lag))
        return terms.sum(0) - errors @ slopes

    def _means_for(self, lag: Operator) -> list[float]:
        if lag not in self._means:
            within = self._demeaning
            forward, backward = (within.columns @ lag.sparse.to_scipy(side) for side in (False, True))
            diagonals = lag.diagonal().cpu().numpy(), lag.diagonal_of_product().cpu().numpy()
            self._means[lag] = [
                diagonal[within.complete].sum() - (1 / within.sizes) @ forward.multiply(other).sum(axis=1)
                for diagonal, other in zip(diagonals, (within.columns, backward), strict=True)
            ]
        return self._means[lag]
