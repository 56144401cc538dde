"""One pass over the data, after which a linear model's criteria cost nothing that depends on n.

With V = [X, the lags of y, y] and R = I − Σρ_l M_l, the errors are ε = RVv for v = (−β, −λ, 1), and
A'ε is a combination of a few products of V with the M, M' and W'. Their cross-products are kept in
the orthonormal basis of V, so that raw, badly scaled data loses no precision.
"""

import itertools
import math
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.blocks import for_products
from sarscore.linalg.rows import cross
from sarscore.problem.problem import Problem

_FEW_COLUMNS = 16  # NumPy starts quicker than torch, but on more its threads would compete with torch's
_RIDGE = 1e-14  # keeps the Cholesky factor alive where A nearly annihilates the intercept


class Reduction:
    """Least squares in β of ε, and of A'ε if `with_score`, for batches of spatial parameters."""

    def __init__(self, problem: Problem, with_score: bool) -> None:
        shifts = problem.system.shifts
        assert shifts is not None
        self._problem, self._p, self._k = problem, problem.X.shape[1], len(shifts.of_y)
        self._factor = factor = problem.regression
        of_y, of_errors = shifts.of_y, shifts.of_errors
        stages = [(of_errors, False), *([(of_errors, True), (of_y, True)] if with_score else [])]
        blocks = [for_products(factor.basis) if of_errors or with_score else factor.basis]
        for lags, transposed in stages:
            blocks += [lag.product(block, transposed) for lag in lags for block in blocks]
        count, q = len(blocks), blocks[0].shape[1]
        gram = np.zeros((count, count, q, q))
        for a, b in list(itertools.combinations_with_replacement(range(count), 2))[1:]:
            gram[a, b] = cross(blocks[a], blocks[b]).cpu().numpy()
            if a != b:
                gram[b, a] = gram[a, b].T
        mixing = factor.to_orthonormal.cpu().numpy()
        gram = mixing.T @ gram @ mixing
        gram[0, 0] = np.eye(q) * (1 + _RIDGE)
        self._gram, self._q = gram.reshape(count, count, q * q), q
        self._tail = factor.upper.cpu().numpy()[self._p :, self._p :]
        self._traces = shifts.gram().cpu().numpy() if with_score else np.empty(0)

    def score_matching_loss(self, thetas: np.ndarray) -> np.ndarray:
        """The concentrated D_n = −tr²(A'A) / (2‖A'ε‖²)."""
        return self._allowed(thetas, -np.square(self.trace(thetas)) / (2 * self.squares(thetas, score=True)))

    def half_deviance(self, thetas: np.ndarray) -> np.ndarray:
        """Minus the concentrated log-likelihood, without the log-determinant."""
        n = self._problem.n
        return self._allowed(thetas, n / 2 * (np.log(2 * np.pi / n * self.squares(thetas, score=False)) + 1))

    def trace(self, thetas: np.ndarray) -> np.ndarray:
        """tr(A'A)."""
        terms = _expand([thetas[:, self._k :], thetas[:, : self._k]])
        return (terms @ self._traces * terms).sum(1)

    def squares(self, thetas: np.ndarray, score: bool) -> np.ndarray:
        """The least ‖A'ε‖², or ‖ε‖², over β."""
        lower = self._cholesky(thetas, score)
        residual = self._fixed_part(thetas)[:, None] @ lower[:, self._p :, self._p :]
        return np.square(residual).sum((1, 2))

    def coefficients(self, theta: np.ndarray, score: bool) -> tuple[Tensor, float]:
        """The β that attains `squares`, and that least value."""
        p, fixed, inverse = self._p, self._fixed_part(theta[None])[0], self._factor.inverse
        if score or len(theta) > self._k:
            lower = self._cholesky(theta[None], score)[0]
            free, left = np.linalg.solve(lower[:p, :p].T, -fixed @ lower[p:, :p]), fixed @ lower[p:, p:]
        else:  # the basis is orthonormal already
            free, left = np.zeros(p), fixed
        beta = inverse.cpu().numpy()[:p] @ -np.concatenate([free, fixed])
        return torch.from_numpy(beta).to(inverse.device), float(left @ left)

    def _fixed_part(self, thetas: np.ndarray) -> np.ndarray:
        """The coordinates of Vv that β cannot change."""
        return self._tail[:, -1] - thetas[:, : self._k] @ self._tail[:, :-1].T

    def _cholesky(self, thetas: np.ndarray, score: bool) -> np.ndarray:
        """NaN where there is no factor."""
        rho, lam = thetas[:, self._k :], thetas[:, : self._k]
        terms = _expand([rho, rho, lam] if score else [rho])
        count, q = terms.shape[1], self._q
        pairs = (terms[:, :, None] * terms[:, None]).reshape(-1, count * count)
        parts = self._gram[:count, :count].reshape(count * count, -1)
        if q <= _FEW_COLUMNS:
            with suppress(np.linalg.LinAlgError):
                return np.linalg.cholesky((pairs @ parts).reshape(-1, q, q))
        grams = torch.from_numpy(pairs) @ torch.from_numpy(parts)
        lower, failed = torch.linalg.cholesky_ex(grams.view(-1, q, q))
        return lower.masked_fill_(failed[:, None, None] > 0, torch.nan).numpy()

    def _allowed(self, thetas: np.ndarray, values: np.ndarray) -> np.ndarray:
        allowed = self._problem.system.admissible(thetas)
        values[np.isnan(values) if allowed is None else np.isnan(values) | ~allowed] = np.inf
        return values


def _expand(factors: list[np.ndarray]) -> np.ndarray:
    """The coefficients of a product of factors I − Σθ_k T_k, in the order that blocks are built."""
    terms, filled = np.empty((len(factors[0]), math.prod([1 + each.shape[1] for each in factors]))), 1
    terms[:, 0] = 1
    for factor in factors:
        earlier = terms[:, :filled]
        for column in range(factor.shape[1]):
            np.multiply(earlier, -factor[:, column, None], out=terms[:, filled : filled + earlier.shape[1]])
            filled += earlier.shape[1]
    return terms
