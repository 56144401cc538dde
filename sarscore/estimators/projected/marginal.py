"""Marginal score matching: D_n of the observed outcomes' density, where only y is missing.

With Q projecting off A's columns for the missing units, and o the others, their precision is
A_o'QA_o/σ². So, for e = Qε,

    D_n = −‖QA_o‖²_F / σ² + ‖A'e‖² / (2σ⁴),

which needs no determinant and no solve with A. A preconditioner P weights each unit's part of both terms.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.estimators.base import Estimate
from sarscore.estimators.projected.criterion import Criterion, Evaluation
from sarscore.estimators.projected.solver import solve
from sarscore.estimators.settings import Settings
from sarscore.linalg.blocks import converted
from sarscore.linalg.rows import column_dots, inner
from sarscore.problem.problem import Problem


def estimate(problem: Problem, settings: Settings, improved: bool) -> Estimate:
    """Return the θ that minimises the marginal D_n, with its β and σ², or the likelihood's if `improved`."""
    criterion = MarginalScoreMatching(problem, settings.is_exact(problem.n), settings.seed)
    found, trace = solve(criterion)
    kind = "improved " * improved if problem.preconditioner.is_identity else "preconditioned "
    found.title = f"{kind}marginal score matching"
    found.statistics["loss"] = -trace / (2 * found.sigma2)
    if improved:
        found.beta, found.sigma2 = criterion.least_squares(found.spatial)
    return found


class MarginalScoreMatching(Criterion):
    """The criterion with K = QAPA'Q."""

    title = "score-matching loss"

    def evaluate(self, theta: Tensor) -> Evaluation:
        problem, regression, d = self.problem, self.regression(theta), len(theta)
        A, projector = problem.system.filter(theta), self.projection.at(theta)
        preconditioner = problem.preconditioner
        beta, completion, _ = self.solved(
            regression, preconditioner.root(A.apply(regression.residuals, True))
        )
        unweighted, by_derivatives = A.expand(completion.errors, d, transposed=True)
        score = preconditioner.times(unweighted)
        # Q moves with θ too. Refilling the score as if it were y accounts for that.
        coefficients, image = projector.fit(A.apply(score), self.accuracy)
        refilled = projector.refilled(score, coefficients)
        slopes = [
            inner(by_derivative, refilled) + inner(image, slope)
            for by_derivative, slope in zip(
                by_derivatives, self.projection.slopes(theta, completion), strict=True
            )
        ]

        def traces(probes: Tensor, controlled: bool) -> Tensor:
            # ‖A_o‖²_F and its slope are exact, and only what Q takes from them is probed.
            observed = preconditioner.root(probes * self._observed.to(probes.dtype))
            whole, derivatives = A.expand(observed, d)
            coefficients, left = projector.fit(whole, 1e-4 if controlled else self.probe_accuracy)
            coefficients, left = (converted(each, probes.dtype) for each in (coefficients, left))
            moved = A.expand(projector.refilled(observed, coefficients), d)[1]
            columns = [
                column_dots(left, after) - column_dots(whole, before)
                for after, before in zip([left, *moved], [whole, *derivatives], strict=True)
            ]
            totals = torch.stack(columns, 1) + self._unprojected_traces(theta)
            return torch.cat([totals[:, :1], 2 * totals[:, 1:]], 1)

        return Evaluation(beta, inner(score, unweighted), theta.new_tensor(slopes), traces)

    def metric(self, theta: Tensor, block: Tensor, accuracy: float) -> Tensor:
        return self.projection.at(theta)(self._squared(theta, block), accuracy)

    def quadratics(self, theta: Tensor, block: Tensor, accuracy: float) -> tuple[list[Tensor], Tensor]:
        """Return (HK + KH) @ block for each H = Q(G_j + G_j')Q/2, and K @ block."""
        projector, by_K = self.projection.at(theta), self.metric(theta, block, accuracy)
        firsts, seconds = (self.symmetric_multipliers(theta, each, accuracy) for each in (block, by_K))
        images = [
            projector(second + self._squared(theta, projector(first, accuracy)), accuracy)
            for first, second in zip(firsts, seconds, strict=True)
        ]
        return images, by_K

    def _squared(self, theta: Tensor, block: Tensor) -> Tensor:
        A = self.problem.system.filter(theta)
        return A.apply(self.problem.preconditioner.times(A.apply(block, True)))

    def _unprojected_traces(self, theta: Tensor) -> Tensor:
        """Return ‖A_o‖²_F, and half its derivative in each θ_j."""
        split, one = len(self.projection.lag_matrices.of_y), theta.new_ones(1)
        inner_terms, outer_terms = torch.cat([one, -theta[:split]]), torch.cat([one, -theta[split:]])
        image = (self._gram @ torch.kron(inner_terms, outer_terms)).view(len(inner_terms), -1)
        by_inner, by_outer = image @ outer_terms, inner_terms @ image
        return torch.cat([(inner_terms @ by_inner)[None], -by_inner[1:], -by_outer[1:]])

    @cached_property
    def _gram(self) -> Tensor:
        """`LagMatrices.gram` over the observed units' columns."""
        lag_matrices, missing = self.projection.lag_matrices, self.projection.unknowns.missing_y
        preconditioner = self.problem.preconditioner
        roots = preconditioner.root(torch.ones_like(self.problem.y))[:, 0].cpu().numpy()
        units = sp.diags_array(roots, format="csr")[missing]
        words = [units, *(units @ lag.sparse.to_scipy(transposed=True) for lag in lag_matrices.of_y)]
        outer = [lag.sparse.to_scipy(transposed=True) for lag in lag_matrices.of_errors]
        words = [product for word in words for product in (word, *(word @ matrix for matrix in outer))]
        lost = np.array([[a.data @ a.data if a is b else a.multiply(b).sum() for b in words] for a in words])
        return (lag_matrices.gram(preconditioner) - torch.from_numpy(lost)).to(self.problem.y)

    @cached_property
    def _observed(self) -> Tensor:
        return torch.from_numpy(~self.projection.unknowns.missing_y).to(self.problem.y)[:, None]
