"""The adjusted score: the likelihood's score in what the projection leaves, centred to have mean zero.

With Q projecting off the regressors too, e = QAy and G_j = A_j A⁻¹, it solves

    e'(∂ε/∂θ_j) / σ² = tr(QG_j),        σ² = e'e / tr Q.

With only y missing that is the score of the observed outcomes' restricted likelihood.
"""

from functools import cached_property

import torch
from torch import Tensor

from sarscore.estimators.projected.criterion import Criterion, Profile
from sarscore.estimators.projected.within import Within
from sarscore.linalg.rows import cross, inner
from sarscore.problem.projected import ProjectedProblem
from sarscore.weights.operator import Operator


class AdjustedScore(Criterion):
    title = "negative adjusted likelihood"

    def profile(self, theta: Tensor) -> Profile:
        problem, regression = self.problem, self.regression(theta)
        beta, completion, regressors = self.solved(regression, regression.residuals)
        errors = completion.errors
        slopes = theta.new_tensor([inner(errors, slope) for slope in problem.slopes(theta, completion)])

        def traces(probes: Tensor, controlled: bool) -> Tensor:
            A, basis = problem.system.filter(theta), regressors.orthonormal()
            accuracy = 1e-4 if controlled else self.probe_accuracy
            projected = problem.directions.at(theta)(probes, accuracy)
            projected = projected - basis @ cross(basis, projected)
            solved = A.solve(projected, accuracy=accuracy)
            columns = [probes.new_full((probes.shape[1],), problem.dof - len(beta))]
            for j, lag in enumerate([*problem.shifts.of_y, *problem.shifts.of_errors]):
                terms = projected * A.derivative(j, solved)
                columns.append(self._controls.sums(terms, probes, lag) if controlled else terms.sum(0))
            return torch.stack(columns, 1)

        return Profile(beta, inner(errors, errors), slopes, traces)

    def size(self, profile: Profile) -> float:
        return self.problem.dof - len(profile.beta)

    def metric(self, theta: Tensor, block: Tensor, accuracy: float) -> Tensor:
        return block

    def quadratics(self, theta: Tensor, block: Tensor, accuracy: float) -> tuple[list[Tensor], Tensor]:
        projector = self.problem.directions.at(theta)
        images = self.symmetric_multipliers(theta, block, accuracy)
        return [projector(image, accuracy) for image in images], block

    @cached_property
    def _controls(self) -> "_Controls":
        return _Controls(self.problem)


class _Controls:
    """Forms that resemble z'QGQz and whose means are exact: z'Q₀WQ₀z and z'Q₀W²Q₀z."""

    def __init__(self, problem: ProjectedProblem) -> None:
        self._within = Within(problem.unknowns)
        self._means: dict[Operator, list[float]] = {}

    def sums(self, terms: Tensor, probes: Tensor, lag: Operator) -> Tensor:
        """The sum of each probe's terms, less the part of its error that the controls predict."""
        within = self._within(probes)
        once = lag.product(within)
        controls = [within * once, within * lag.product(once)]
        gram = terms.new_tensor([[inner(first, second) for second in controls] for first in controls])
        slopes = torch.linalg.pinv(gram, 1e-9) @ terms.new_tensor([inner(each, terms) for each in controls])
        errors = torch.stack([each.sum(0) for each in controls], 1) - terms.new_tensor(self._means_for(lag))
        return terms.sum(0) - errors @ slopes

    def _means_for(self, lag: Operator) -> list[float]:
        if lag not in self._means:
            within = self._within
            forward, backward = (within.dummies @ lag.sparse.to_scipy(side) for side in (False, True))
            diagonals = lag.diagonal().cpu().numpy(), lag.mutual_weights().cpu().numpy()
            self._means[lag] = [
                diagonal[within.complete].sum() - (1 / within.sizes) @ forward.multiply(other).sum(axis=1)
                for diagonal, other in zip(diagonals, (within.dummies, backward), strict=True)
            ]
        return self._means[lag]
