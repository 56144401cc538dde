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
from sarscore.linalg.blocks import converted, mix_columns
from sarscore.linalg.factor import Factor
from sarscore.linalg.roots import line_integral
from sarscore.linalg.rows import column_sums, cross, inner
from sarscore.problem.problem import Problem
from sarscore.problem.projection.demeaning import Demeaning
from sarscore.problem.rows import Rows
from sarscore.problem.separation import lies_within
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
    is_likelihood = True
    _last_probes: tuple[Tensor, Tensor] | None = None

    def evaluate(self, theta: Tensor) -> Evaluation:
        problem = self.problem
        of_the_data = self._in_closed_form if problem.has_fixed_unknowns else self._solved
        beta, squares, slopes, basis = of_the_data(theta)

        def traces(probes: Tensor, controlled: bool) -> Tensor:
            A = problem.system.filter(theta)
            accuracy = 1e-4 if controlled else self.probe_accuracy
            projected = converted(self._projected(theta, probes, accuracy), self.probe_dtype(theta))
            if not self.projection.is_invariant:
                regressors = converted(basis, projected.dtype)
                projected = torch.addmm(projected, regressors, cross(regressors, projected), alpha=-1)
            solved = A.solve(projected, accuracy=accuracy)
            columns = [theta.new_full((probes.shape[1],), self._dof)]
            lags = [*problem.lags_of_y, *problem.lags_of_errors] if controlled else []
            for j in range(len(theta)):
                terms = projected * A.derivative(j, solved)
                columns.append(
                    self._controls.sums(terms, probes, lags[j]) if j < len(lags) else column_sums(terms)
                )
            return torch.stack(columns, 1)

        return Evaluation(beta, squares, slopes, traces)

    def _solved(self, theta: Tensor) -> tuple[Tensor, float, Tensor, Tensor]:
        """Return β, the sum of squares, half its slopes, and an orthonormal basis of the regressors."""
        regression = self.regression(theta)
        beta, completion, regressors = self.solved(regression, regression.residuals)
        errors = completion.errors
        slopes = [inner(errors, slope) for slope in self.projection.slopes(theta, completion)]
        return beta, inner(errors, errors), theta.new_tensor(slopes), regressors.orthonormal()

    def _in_closed_form(self, theta: Tensor) -> tuple[Tensor, float, Tensor, Tensor]:
        """Return the same from one factorisation of the projected columns, which serves every θ."""
        (regression, basis), p = self._factored, self.problem.X.shape[1]
        coordinates = regression.upper[:, p:] @ torch.cat([-theta, theta.new_ones(1)])
        errors = coordinates[p:]
        beta = regression.inverse[:p, :p] @ coordinates[:p]
        return beta, float(errors @ errors), -errors @ regression.upper[p:, p:-1], basis

    @cached_property
    def _factored(self) -> tuple[Factor, Tensor]:
        problem = self.problem
        regression = problem.projected_regression(problem.origin)
        return regression, mix_columns(regression.basis, regression.to_orthonormal[:, : problem.X.shape[1]])

    def _projected(self, theta: Tensor, probes: Tensor, accuracy: float) -> Tensor:
        """Return Q @ probes. A search asks for the same ones at every θ, so a fixed Q's last are kept."""
        if not self.projection.is_fixed or self._last_probes is None or self._last_probes[0] is not probes:
            self._last_probes = probes, self.projection.at(theta)(probes, accuracy)
        return self._last_probes[1]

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
        return _ControlVariates(self.projection.demeaning, self.problem.rows)


class _ControlVariates:
    """Forms that resemble z'QGQz and whose means are exact: z'Q₀WQ₀z and z'Q₀W²Q₀z."""

    def __init__(self, demeaning: Demeaning, rows: Rows) -> None:
        self._demeaning = demeaning
        # No path of links joins two periods of a unit, so if Q₀ mixes only those, diagonals are enough.
        factors = demeaning.factors
        self._is_by_unit = rows.is_panel and bool(factors) and lies_within(factors[0], rows.panel.units.codes)
        self._means: dict[Operator, list[float]] = {}

    def sums(self, terms: Tensor, probes: Tensor, lag: Operator) -> Tensor:
        """Return the sum of each probe's terms, less the part of its error that the controls predict."""
        within = self._demeaning(probes)
        once = lag.product(within)
        controls = [within * once, within * lag.product(once)]
        gram = torch.tensor(
            [[inner(a, b) for b in [*controls, terms]] for a in controls], dtype=torch.float64
        )
        slopes = (torch.linalg.pinv(gram[:, :2], 1e-9) @ gram[:, 2]).to(terms.device)
        errors = torch.stack([*map(column_sums, controls)], 1).double() - slopes.new_tensor(
            self._means_for(lag)
        )
        return column_sums(terms) - errors @ slopes

    def _means_for(self, lag: Operator) -> list[float]:
        if lag not in self._means:
            within = self._demeaning
            diagonals = [each.cpu().numpy() for each in (lag.diagonal(), lag.diagonal_of_product())]
            if self._is_by_unit:
                kept = within.complete - sum(entries**2 for entries in within.basis())
                self._means[lag] = [diagonal @ kept for diagonal in diagonals]
                return self._means[lag]
            forward, backward = (within.columns @ lag.sparse.to_scipy(side) for side in (False, True))
            self._means[lag] = [
                within.trace(diagonal, forward, other)
                for diagonal, other in zip(diagonals, (within.columns, backward), strict=True)
            ]
        return self._means[lag]
