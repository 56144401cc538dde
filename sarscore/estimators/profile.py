"""The criteria of a structured problem with β and σ² concentrated out, as functions of a batch of θ.

All work on the data is done on V = [X, the lags of y, y], in its orthonormal basis.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.rows import cross
from sarscore.models.error_laws.strata import outer_rows, with_one
from sarscore.models.error_laws.structured import Grams, PolynomialSystem
from sarscore.problem.structured import StructuredProblem


class Profile:
    """Points are in the system's search coordinates."""

    def __init__(self, problem: StructuredProblem) -> None:
        self.problem, self.system = problem, problem.structure
        self._factor, self._p = problem.regression, problem.X.shape[1]
        self.basis = self._factor.orthonormal()
        self._tail = self._factor.upper[self._p :, self._p :].cpu().numpy()

    def half_deviance(self, grams: Grams, points: np.ndarray) -> np.ndarray:
        """Minus the log-likelihood, without the determinant of shifts."""
        thetas, n = self.system.from_search(points), self.problem.n
        matrices, log_scale = grams(thetas)
        return n / 2 * (np.log(2 * np.pi / n * self.squares(matrices, thetas)) + 1) - log_scale

    def squares(self, matrices: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """The least v'Gv over β, for v = (−β, −λ, 1). It is infinite where θ is not allowed."""
        lower, failed = torch.linalg.cholesky_ex(torch.tensor(matrices))
        residual = self._fixed_part(thetas)[:, None] @ lower[:, self._p :, self._p :].numpy()
        squares, allowed = np.square(residual).sum((1, 2)), self.system.admissible(thetas)
        wrong = (failed.numpy() > 0) | np.isnan(squares)
        return np.where(wrong if allowed is None else wrong | ~allowed, np.inf, squares)

    def coefficients(self, matrix: np.ndarray, theta: np.ndarray) -> tuple[Tensor, float]:
        """The β that attains `squares`, and that least value."""
        p, fixed, inverse = self._p, self._fixed_part(theta[None])[0], self._factor.inverse
        v = np.concatenate([-np.linalg.solve(matrix[:p, :p], matrix[:p, p:] @ fixed), fixed])
        return inverse[:p] @ torch.from_numpy(-v).to(inverse.device), float(v @ matrix @ v)

    def _fixed_part(self, thetas: np.ndarray) -> np.ndarray:
        """The coordinates of Vv that β cannot change."""
        return self._tail[:, -1] - thetas[:, : self.system.split] @ self._tail[:, :-1].T


class ScoreProfile(Profile):
    """A'ε = S'PVv is a combination of a few products of V, when P is a polynomial."""

    system: PolynomialSystem

    def __init__(self, problem: StructuredProblem) -> None:
        super().__init__(problem)
        terms = self.system.terms(self.basis)
        blocks = terms + [lag.product(term, True) for lag in self.system.of_y for term in terms]
        self._parts = _cross_products(blocks)

    def matrices(self, thetas: np.ndarray) -> np.ndarray:
        batch = torch.from_numpy(thetas)
        terms = outer_rows(with_one(-batch[:, : self.system.split]), self.system.coefficients(batch))
        return np.tensordot(outer_rows(terms, terms).numpy(), self._parts, 1)

    def traces(self, thetas: np.ndarray) -> np.ndarray:
        return self.system.traces(torch.from_numpy(thetas)).numpy()

    def loss(self, points: np.ndarray) -> np.ndarray:
        """The concentrated D_n = −tr²(A'A) / (2‖A'ε‖²)."""
        thetas = self.system.from_search(points)
        squares = self.squares(self.matrices(thetas), thetas)
        return np.where(np.isinf(squares), np.inf, -np.square(self.traces(thetas)) / (2 * squares))


def _cross_products(blocks: Sequence[Tensor]) -> np.ndarray:
    count, q = len(blocks), blocks[0].shape[1]
    parts = np.empty((count, count, q, q))
    for a, b in itertools.combinations_with_replacement(range(count), 2):
        parts[a, b] = cross(blocks[a], blocks[b]).cpu().numpy()
        parts[b, a] = parts[a, b].T
    return parts.reshape(count * count, q, q)
