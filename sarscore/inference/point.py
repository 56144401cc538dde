"""A problem linearised at one value of its parameters, in well-conditioned coordinates.

Raw data can make an information matrix nearly singular (a y near 10⁶ makes Wy look like the
intercept). So inference works with standardised errors η = ε/σ and coordinates φ in which the
regressors are orthonormal and the spatial parameters' directions are orthogonal to them. The
order is that of the parameters: spatial, β, σ².
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.blocks import converted, empty_block, empty_like, join_columns, mix_columns
from sarscore.linalg.factor import factor
from sarscore.linalg.rows import cross, inner
from sarscore.linear_quadratic.probes import ErrorMoments
from sarscore.models.core.filters import Filter
from sarscore.problem.errors.moments import (
    kurtosis_before_demeaning,
    moments_before_projecting,
    skewness_and_kurtosis,
)
from sarscore.problem.problem import Problem


class Point:
    """A problem at θ = `spatial`, β and σ², with n rows, d spatial parameters and p regressors.

    `errors` is η as an (n, 1) block. Without `sigma2`, the residuals' mean square stands for it.
    `score_gram` is an `Estimate`'s.
    """

    def __init__(
        self,
        problem: Problem,
        spatial: Tensor,
        beta: Tensor,
        sigma2: float | None = None,
        score_gram: np.ndarray | None = None,
    ) -> None:
        self.problem, self.spatial, self.beta, self.score_gram = problem, spatial, beta, score_gram
        self.n, self.d, self.p = problem.n, len(spatial), len(beta)
        residuals = problem.errors(spatial, beta)
        self.sigma2 = inner(residuals, residuals) / problem.dof if sigma2 is None else sigma2
        self.errors = torch.mul(residuals, 1 / math.sqrt(self.sigma2), out=empty_like(residuals))
        self._expected: tuple[float, Tensor] | None = None  # an accuracy, and the slopes
        self.shared: dict[object, Any] = {}  # work that a covariance leaves for the notes

    @cached_property
    def filter(self) -> Filter:
        """A(θ), as an operator."""
        return self.problem.projection.restricted(self.spatial, self.problem.system.filter(self.spatial))

    def project(self, block: Tensor) -> Tensor:
        """Return Q @ block at this θ."""
        return self.problem.projection(self.spatial, block)

    @cached_property
    def jacobian(self) -> Tensor:
        """∂η/∂φ for the spatial parameters and β, (n, d + p). β's columns are orthogonal, of length √n."""
        if self.problem.is_plain_regression:
            return mix_columns(self.problem.regression.basis, self._from_regression[0])
        return self._coordinates[0]

    @property
    def to_parameters(self) -> Tensor:
        """The (d + p + 1)-square matrix that turns a step in φ into a step in (θ, β, σ²)."""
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
        """`jacobian` and `to_parameters`, for any model."""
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

    def along(self, block: Tensor) -> Tensor:
        """Return jacobian' @ block, (d + p, k). A plain regression does that without forming the Jacobian."""
        block = converted(block, self.errors.dtype)
        if self.problem.is_plain_regression:
            return self._from_regression[0].T @ cross(self.problem.regression.basis, block)
        return cross(self.jacobian, block)

    def combined(self, steps: Tensor) -> Tensor:
        """Return jacobian @ steps, (n, k), likewise."""
        if self.problem.is_plain_regression:
            return mix_columns(self.problem.regression.basis, self._from_regression[0] @ steps)
        return mix_columns(self.jacobian, steps)

    def least_squares_errors(self) -> Tensor:
        """Return the (n, 1) errors at this θ with β at its least-squares value, as a new block."""
        steps = self.along(self.errors) / -self.n
        steps[: self.d] = 0
        return self.combined(steps).add_(self.errors)

    def spatial_slopes(self) -> Tensor:
        """Return the Jacobian's first d columns, as a new block."""
        return self.combined(torch.eye(self.d + self.p, self.d).to(self.errors))

    def expected_slopes(self, accuracy: float) -> Tensor:
        """Return the (n, d) columns c_j = G_j b − b_j = E ∂ε/∂θ_j, in these coordinates. They are kept.

        They are found as ∂η/∂φ_j − G_j η. That solve is for the residuals, so its error stays small beside σ
        however large Xβ is.
        """
        if self._expected is None or self._expected[0] > accuracy:
            errors = converted(self.errors, self.filter.probe_dtype) if accuracy >= 1e-3 else self.errors
            expected = self.spatial_slopes()
            for j, image in enumerate(self.filter.times_G(errors, self.d, accuracy)):
                expected[:, j : j + 1].sub_(converted(self.project(image), expected.dtype))
            self._expected = accuracy, expected
        return self._expected[1]

    def expected_jacobian(self, accuracy: float = 1e-4) -> Tensor:
        """Return `expected_slopes` followed by the Jacobian's columns for β, (n, d + p)."""
        if self.d == 0:
            return self.jacobian
        return join_columns([self.expected_slopes(accuracy), self.jacobian[:, self.d :]])

    def moved(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """Return θ and β after a step in the first d + p coordinates."""
        change = self.to_parameters[:-1, :-1] @ step
        return self.spatial + change[: self.d], self.beta + change[self.d :]

    def errors_at(self, step: Tensor) -> Tensor:
        """Return η after a step, (n, 1), still in units of this point's σ."""
        return self.problem.errors(*self.moved(step)) / math.sqrt(self.sigma2)

    def slopes_at(self, step: Tensor, weights: Tensor) -> Tensor:
        """Return weights' ∂η/∂φ after a step, (k, d + p), for an (n, k) block of weights."""
        spatial, beta = self.moved(step)
        by_spatial = [cross(weights, column) for column in self.problem.error_derivatives(spatial, beta)]
        raw = torch.cat([*by_spatial, -cross(weights, self.problem.regressors(spatial))], 1)
        return raw @ self.to_parameters[:-1, :-1] / math.sqrt(self.sigma2)

    def moments(self, cov: str | None) -> ErrorMoments:
        """Return the variance, skewness and excess kurtosis that a kind of covariance assumes of η."""
        problem, errors = self.problem, self.errors[:, 0]
        if cov == "gaussian":
            return ErrorMoments()
        if cov == "robust":
            # White's plug-in: E η_i² = η_i², E η_i³ = η_i³, and Var η_i² = (η_i² − 1)².
            squares = errors.square().clamp_min(1e-12)
            return ErrorMoments(squares, errors.sign(), (1 - 1 / squares).square() - 2)
        if (own := problem.error_law.moments(self.errors, self.spatial, problem.rows)) is not None:
            return own
        if not problem.projection.is_invariant:
            kept = 1 - problem.general_projection.at(self.spatial).leverage()
            return ErrorMoments(1.0, *moments_before_projecting(errors, kept))
        skewness, kurtosis = skewness_and_kurtosis(problem.projection.restore(errors))
        if not problem.rows.has_unit_effects:
            return ErrorMoments(1.0, skewness, kurtosis)
        # Linear terms sum to zero over a unit's periods and diagonals are constant, so skewness cancels.
        # Kurtosis enters through diagonals, which in T − 1 cross-sections overstate those of T periods.
        T = problem.rows.n_periods
        overstated = 1 if problem.projection.has_unknowns else T / (T - 1)
        return ErrorMoments(1.0, 0.0, kurtosis_before_demeaning(kurtosis, T) / overstated)
