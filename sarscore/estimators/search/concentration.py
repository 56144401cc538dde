"""The criteria with β and σ² concentrated out. After one pass over the data, their cost does not depend on n.

With V = [X, the lags of y, y], the disturbances are Vv for v = (−β, −λ, 1). Both criteria are then quadratic
forms v'Gv: the likelihood's ‖ε‖² has G = V'PV for the errors' precision P, and score matching's ‖A'ε‖² has
G = B'B for B = S'PV, whose rows a preconditioner scales. Each G is kept in an orthonormal basis of V, so that
raw data lose no precision.
"""

import itertools
from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.blocks import for_products
from sarscore.linalg.rows import cross
from sarscore.models.error_laws.structured import Grams
from sarscore.problem.errors.independent import filter_coefficients
from sarscore.problem.problem import Problem

_FEW_COLUMNS = 16  # NumPy starts quicker than torch, but on more its threads would compete with torch's
_RIDGE = 1e-14  # keeps the Cholesky factor alive where A nearly annihilates the intercept


class ConcentratedCriteria:
    """The likelihood, and score matching too if `with_score`, for any law of the errors.

    `points` is a (batch, d) array in the law's search coordinates, and `theta` one θ. A criterion is
    infinite where θ is not allowed.
    """

    def __init__(self, problem: Problem, with_score: bool) -> None:
        self._problem, self._law, self._factor = problem, problem.error_law, problem.regression
        self._p, self._k, self._with_score = problem.X.shape[1], len(problem.lags_of_y), with_score
        self._tail = self._factor.upper.cpu().numpy()[self._p :, self._p :]
        # A stated precision is evaluated in torch, whose start is then paid for already.
        self._uses_numpy = len(self._factor.upper) <= _FEW_COLUMNS and self._law.structure is None

    @cached_property
    def basis(self) -> Tensor:
        """The orthonormal basis of V."""
        return self._factor.orthonormal()

    @cached_property
    def grams(self) -> Grams:
        """The function from a batch of θ to V'PV, and to the part of log|A| that needs no determinant."""
        if self._law.structure is not None:
            return self._law.structure.grams(self.basis)
        return lambda thetas: (
            self._gram_of(self._error_products, filter_coefficients(thetas[:, self._k :])),
            np.zeros(len(thetas)),
        )

    def score_matching_loss(self, points: np.ndarray) -> np.ndarray:
        """Return the concentrated D_n = −tr²(A'A) / (2‖A'ε‖²) at each point."""
        thetas = self._law.from_search(points)
        squares = self._least_squares(thetas, self._score_grams(thetas))
        return self._allowed(thetas, -np.square(self._traces(thetas)) / (2 * squares))

    def half_deviance(self, points: np.ndarray, grams: Grams) -> np.ndarray:
        """Return minus the concentrated log-likelihood at each point, without the log-determinant."""
        thetas, n = self._law.from_search(points), self._problem.n
        matrices, log_scale = grams(thetas)
        squares = self._least_squares(thetas, matrices)
        return self._allowed(thetas, n / 2 * (np.log(2 * np.pi / n * squares) + 1) - log_scale)

    def score_matching_fit(self, theta: np.ndarray) -> tuple[Tensor, float]:
        """Return the β and σ² that minimise D_n at θ."""
        beta, squares = self._coefficients(theta, self._score_grams(theta[None]))
        return beta, squares / float(self._traces(theta[None])[0])

    def regressor_gram(self, theta: np.ndarray) -> np.ndarray:
        """Return score matching's G at θ for the orthonormal basis of X alone, (p, p)."""
        return self._score_grams(theta[None])[0, : self._p, : self._p]

    def _traces(self, thetas: np.ndarray) -> np.ndarray:
        return self._law.traces(thetas, self._problem.preconditioner)

    def likelihood_fit(self, theta: np.ndarray, grams: Grams | None = None) -> tuple[Tensor, float]:
        """Return the β and σ² that maximise the likelihood at θ: those of generalised least squares."""
        is_ordinary = self._problem.is_plain_regression
        beta, squares = self._coefficients(
            theta, None if is_ordinary else (grams or self.grams)(theta[None])[0]
        )
        return beta, squares / self._problem.n

    @cached_property
    def _score_products(self) -> np.ndarray:
        """The `_cross_products` of B's terms. This is score matching's pass over the data."""
        problem, basis = self._problem, for_products(self._factor.basis)
        terms = self._law.precision_terms(basis)
        terms += [lag.product(term, True) for lag in problem.lags_of_y for term in terms]
        return self._cross_products(basis, [problem.preconditioner.root(term) for term in terms])

    @cached_property
    def _error_products(self) -> np.ndarray:
        """Those of RV's terms, which the terms of S'R'RV start with, unless they are weighted."""
        problem, basis = self._problem, self._factor.basis
        if self._with_score and problem.preconditioner.is_identity:
            return self._score_products
        basis = for_products(basis) if problem.lags_of_errors else basis
        return self._cross_products(basis, [basis, *(lag.product(basis) for lag in problem.lags_of_errors)])

    def _cross_products(self, basis: Tensor, terms: list[Tensor]) -> np.ndarray:
        """Return B_a'B_b for each pair of terms, as (terms, terms, q, q), in V's orthonormal basis."""
        count, q, starts_with_basis = len(terms), basis.shape[1], terms[0] is basis
        products = np.zeros((count, count, q, q))
        for a, b in list(itertools.combinations_with_replacement(range(count), 2))[starts_with_basis:]:
            products[a, b] = cross(terms[a], terms[b]).cpu().numpy()
            products[b, a] = products[a, b].T
        mixing = self._factor.to_orthonormal.cpu().numpy()
        products = mixing.T @ products @ mixing
        if starts_with_basis:
            products[0, 0] = np.eye(q) * (1 + _RIDGE)
        return products

    def _gram_of(self, products: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return B'B, (batch, q, q), for B = Σ c_a B_a and (batch, terms) coefficients of the first terms."""
        count, q = coefficients.shape[1], products.shape[-1]
        pairs = (coefficients[:, :, None] * coefficients[:, None]).reshape(-1, count * count)
        parts = products[:count, :count].reshape(count * count, -1)
        grams = (
            pairs @ parts if self._uses_numpy else (torch.from_numpy(pairs) @ torch.from_numpy(parts)).numpy()
        )
        return grams.reshape(-1, q, q)

    def _score_grams(self, thetas: np.ndarray) -> np.ndarray:
        of_precision = self._law.precision_coefficients(thetas)
        return self._gram_of(
            self._score_products, filter_coefficients(thetas[:, : self._k], start=of_precision)
        )

    def _least_squares(self, thetas: np.ndarray, grams: np.ndarray) -> np.ndarray:
        """Return the least v'Gv over β, for each θ and its G."""
        residual = self._fixed_part(thetas)[:, None] @ self._cholesky(grams)[:, self._p :, self._p :]
        return np.square(residual).sum((1, 2))

    def _coefficients(self, theta: np.ndarray, grams: np.ndarray | None) -> tuple[Tensor, float]:
        """Return the β that attains that least value, and the value, for one θ. No `grams` means G = I."""
        p, fixed = self._p, self._fixed_part(theta[None])[0]
        free, left = np.zeros(p), fixed
        if grams is not None:
            lower = self._cholesky(grams)[0]
            free, left = np.linalg.solve(lower[:p, :p].T, -fixed @ lower[p:, :p]), fixed @ lower[p:, p:]
        beta = self._factor.inverse.cpu().numpy()[:p] @ -np.concatenate([free, fixed])
        return torch.from_numpy(beta).to(self._factor.inverse.device), float(left @ left)

    def _cholesky(self, grams: np.ndarray) -> np.ndarray:
        """Return a batch of lower Cholesky factors, with NaN where there is none."""
        if self._uses_numpy:
            with suppress(np.linalg.LinAlgError):
                return np.linalg.cholesky(grams)
        lower, failed = torch.linalg.cholesky_ex(torch.tensor(grams))
        return lower.masked_fill_(failed[:, None, None] > 0, torch.nan).numpy()

    def _fixed_part(self, thetas: np.ndarray) -> np.ndarray:
        """Return the coordinates of Vv that β cannot change."""
        return self._tail[:, -1] - thetas[:, : self._k] @ self._tail[:, :-1].T

    def _allowed(self, thetas: np.ndarray, values: np.ndarray) -> np.ndarray:
        allowed = self._problem.system.admissible(thetas)
        values[np.isnan(values) if allowed is None else np.isnan(values) | ~allowed] = np.inf
        return values
