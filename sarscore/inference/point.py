"""A problem linearised at one value of its parameters, in well-conditioned coordinates.

Raw data can make an information matrix nearly singular (a y near 10⁶ makes Wy look like the
intercept). So inference works with standardised errors η = ε/σ and coordinates φ in which the
regressors are orthonormal and the spatial parameters' directions are orthogonal to them. The
order is that of the parameters: spatial, β, σ².
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.blocks import converted, empty_block, empty_like, mix_columns, row_dots
from sarscore.linalg.factor import factor
from sarscore.linalg.rows import column_means, column_sums, cross, inner, row_count
from sarscore.linear_quadratic.probes import ErrorMoments
from sarscore.linear_quadratic.unequal import Residuals
from sarscore.models.core.filters import Filter
from sarscore.problem.problem import Problem

_LEAST_KEPT = 0.02  # a row of which a projection keeps less says nothing of its own variance


class Point:
    """`errors` is η as an (n, 1) block. Without `sigma2`, the residuals' mean square stands for it."""

    def __init__(self, problem: Problem, spatial: Tensor, beta: Tensor, sigma2: float | None = None) -> None:
        self.problem, self.spatial, self.beta = problem, spatial, beta
        self.n, self.d, self.p = problem.n, len(spatial), len(beta)
        residuals = problem.errors(spatial, beta)
        self.sigma2 = inner(residuals, residuals) / problem.dof if sigma2 is None else sigma2
        self.errors = torch.mul(residuals, 1 / math.sqrt(self.sigma2), out=empty_like(residuals))

    @cached_property
    def filter(self) -> Filter:
        return self.problem.system.filter(self.spatial)

    @cached_property
    def jacobian(self) -> Tensor:
        """∂η/∂φ for the spatial parameters and β: (n, d + p)."""
        if self.problem.is_plain_regression:
            return mix_columns(self.problem.regression.basis, self._from_regression[0])
        return self._coordinates[0]

    @property
    def to_parameters(self) -> Tensor:
        """The matrix that turns a step in φ into a step in (θ, β, σ²)."""
        return (self._from_regression if self.problem.is_plain_regression else self._coordinates)[1]

    @cached_property
    def _from_regression(self) -> tuple[Tensor, Tensor]:
        """The Jacobian in the basis of the problem's own factorisation, and `to_parameters`."""
        regression, d, p, sigma = self.problem.regression, self.d, self.p, math.sqrt(self.sigma2)
        upper, inverse, to_orthonormal = (
            part.cpu().numpy() for part in (regression.upper, regression.inverse, regression.to_orthonormal)
        )
        of_lags = to_orthonormal[:, p:] @ upper[p:, p:-1] / -sigma
        mixing = np.concatenate([of_lags, to_orthonormal[:, :p] * -math.sqrt(self.n)], 1)
        transform = np.eye(d + p + 1)
        transform[d:-1, :d] = -inverse[:p, :p] @ upper[:p, p:-1]
        transform[d:-1, d:-1] = inverse[:p, :p] * (sigma * math.sqrt(self.n))
        transform[-1, -1] = self.sigma2
        return torch.from_numpy(mixing).to(self.errors.device), torch.from_numpy(transform).to(
            self.errors.device
        )

    @cached_property
    def _coordinates(self) -> tuple[Tensor, Tensor]:
        problem, n, d, p, sigma = self.problem, self.n, self.d, self.p, math.sqrt(self.sigma2)
        derivatives = problem.error_derivatives(self.spatial, self.beta)
        regressors = factor(problem.regressors(self.spatial))
        jacobian = empty_block(len(self.errors), d + p, problem.y.dtype, problem.y.device)
        torch.mm(regressors.to_orthonormal.T * -math.sqrt(n), regressors.basis.T, out=jacobian[:, d:].T)
        transform = torch.eye(d + p + 1, dtype=jacobian.dtype, device=jacobian.device)
        transform[d:-1, d:-1] = regressors.inverse * (sigma * math.sqrt(n))
        transform[-1, -1] = self.sigma2
        for j, derivative in enumerate(derivatives):
            overlap = cross(jacobian[:, d:], derivative)[:, 0] / n
            torch.addmv(
                derivative[:, 0],
                jacobian[:, d:],
                overlap,
                beta=1 / sigma,
                alpha=-1 / sigma,
                out=jacobian[:, j],
            )
            transform[d:-1, j] = regressors.inverse @ overlap * -math.sqrt(n)
        return jacobian, transform

    def expected_jacobian(self, accuracy: float = 1e-4, out: Tensor | None = None) -> Tensor:
        """The columns c_j = G_j b − b_j = E ∂ε/∂θ_j, in these coordinates.

        They are found as ∂η/∂φ_j − G_j η. That solve is for the residuals, so its error stays small
        beside σ however large Xβ is.
        """
        if self.d == 0 and out is None:
            return self.jacobian
        errors = converted(self.errors, self.filter.probe_dtype) if accuracy >= 1e-3 else self.errors
        if out is not None and self.problem.is_plain_regression:
            expected = mix_columns(self.problem.regression.basis, self._from_regression[0], out)
        else:
            expected = (empty_like(self.jacobian) if out is None else out).copy_(self.jacobian)
        for j, image in enumerate(self.filter.ratios(errors, self.d, accuracy)):
            expected[:, j : j + 1].sub_(converted(self.problem.project(self.spatial, image), expected.dtype))
        return expected

    def moved(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """θ and β after a step in the first d + p coordinates."""
        change = self.to_parameters[:-1, :-1] @ step
        return self.spatial + change[: self.d], self.beta + change[self.d :]

    def errors_at(self, step: Tensor) -> Tensor:
        """η after a step, still in units of this point's σ."""
        return self.problem.errors(*self.moved(step)) / math.sqrt(self.sigma2)

    def slopes_at(self, step: Tensor, weights: Tensor) -> Tensor:
        """weights' ∂η/∂φ after a step."""
        spatial, beta = self.moved(step)
        by_spatial = [cross(weights, column) for column in self.problem.error_derivatives(spatial, beta)]
        raw = torch.cat([*by_spatial, -cross(weights, self.problem.regressors(spatial))], 1)
        return raw @ self.to_parameters[:-1, :-1] / math.sqrt(self.sigma2)

    def moments(self, cov: str) -> ErrorMoments:
        """What each kind of covariance assumes about η."""
        errors, effects = self.errors[:, 0], self.problem.effects
        if cov == "gaussian":
            return ErrorMoments()
        if cov == "robust":
            # White's plug-in: E η_i² = η_i², E η_i³ = η_i³, and Var η_i² = (η_i² − 1)².
            squares = errors.square().clamp_min(1e-12)
            return ErrorMoments(squares, errors.sign(), (1 - 1 / squares).square() - 2)
        if (own := self.problem.error_moments(self.spatial, self.beta, self.sigma2)) is not None:
            return own
        if (leverage := self.problem.leverage(self.spatial)) is not None:
            return _projected_moments(errors, 1 - leverage)
        errors = errors if effects is None else effects.restore(errors)
        errors = errors if effects is not None and effects.of_units else errors - column_means(errors)
        squares = errors.square()
        count = row_count(len(errors))
        variance = inner(errors, errors) / count
        kurtosis = inner(squares, squares) / count / variance**2 - 3
        if effects is not None and effects.of_units:
            # Linear terms sum to zero over a unit's periods and diagonals are constant: skewness cancels.
            return ErrorMoments(1.0, 0.0, effects.effective_kurtosis(kurtosis))
        return ErrorMoments(1.0, inner(squares, errors) / count / variance**1.5, kurtosis)

    def residuals(self) -> Residuals:
        """η as it would be had each unit been left out of the fit of β: divided by one less its leverage."""
        problem, errors, regressors = self.problem, self.errors, self.jacobian[:, self.d :]
        if not problem.endogenous:
            errors = errors - regressors @ cross(regressors, errors) / self.n
        if (effects := problem.effects) is not None:
            shares = (
                row_dots(*(effects.restore(regressors),) * 2).view(-1, effects.periods).sum(1, keepdim=True)
            )
            errors = effects.restore(errors).view(-1, effects.periods)
            return Residuals(errors / (1 - shares / (self.n * effects.copies)).clamp_min(1e-6), effects)
        shares = row_dots(regressors, regressors)[:, None] / self.n
        if (leverage := problem.leverage(self.spatial)) is None:
            return Residuals(errors / (1 - shares).clamp_min(1e-6))
        kept = (1 - leverage)[:, None]
        errors = errors / kept.sqrt() / (1 - shares / kept).clamp_min(_LEAST_KEPT)
        return Residuals(torch.where(kept > _LEAST_KEPT, errors, 1.0))


def _projected_moments(errors: Tensor, kept: Tensor) -> ErrorMoments:
    """The errors' moments, from what a projection with the diagonal `kept` leaves of them."""
    second, third, fourth = (float(column_sums(errors**power)) for power in (2, 3, 4))
    totals = [float(column_sums(kept**power)) for power in (1, 2, 3, 4)]
    variance = second / totals[0]
    kurtosis = (fourth / variance**2 - 3 * totals[1]) / totals[3]
    return ErrorMoments(1.0, third / totals[2] / variance**1.5, max(kurtosis, -2.0))
