"""Functions of a symmetric matrix that is known by its products: roots, inverses and logarithms."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy
import torch
from torch import Tensor

from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.linalg.rows import cross, inner
from sarscore.linalg.solve import SolveError

Function = Callable[[np.ndarray], np.ndarray]

_MAX_NODES = 16_384


class Symmetric:
    """A symmetric n × n matrix M with eigenvalues in [low, high], given as `product`: V ↦ M @ V.

    A function of it is a Chebyshev series on that interval, or comes from its eigenvalues when n is small.
    """

    def __init__(self, product: Callable[[Tensor], Tensor], n: int, low: float, high: float) -> None:
        self._product, self._n = product, n
        self._centre, self._reach = (high + low) / 2, max((high - low) / 2, 1e-8 * abs(high))
        self._eigen: tuple[np.ndarray, Tensor] | None = None

    def apply(self, function: Function, block: Tensor, accuracy: float) -> Tensor:
        """Return function(M) @ block, (n, k), to a relative error of about `accuracy`."""
        if self._n <= DENSE_LIMIT:
            values, vectors = self._decomposed(block)
            scales = torch.from_numpy(_finite(function, values)).to(vectors)[:, None]
            return (vectors @ (scales * (vectors.T @ block.double()))).to(block.dtype)
        image = torch.zeros_like(block)
        for coefficient, term in zip(self._series(function, accuracy), self._terms(block), strict=False):
            image.add_(term, alpha=coefficient)
        return image

    def forms(self, block: Tensor, hardest: Function, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        """Return (m,) points x_j and (m, k, k) matrices G_j for which block' f(M) block = Σ f(x_j) G_j.

        That holds, to about `accuracy`, for every f that is at least as smooth as `hardest`.
        """
        if self._n <= DENSE_LIMIT:
            values, vectors = self._decomposed(block)
            rotated = (vectors.T @ block).cpu().numpy()
            return values, rotated[:, :, None] * rotated[:, None]
        count = len(self._series(hardest, accuracy))
        return self._quadrature(self._moments(block, count, lambda a, b: cross(a, b).cpu().numpy()))

    def traces(
        self, probes: Tensor, trace: float, hardest: Function, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (m,) points x_j and (m,) weights g_j for which tr f(M) ≈ Σ f(x_j) g_j.

        `probes` is a block of ±1 and `trace` the exact tr M. f must be at least as smooth as `hardest`.
        """
        if self._n <= DENSE_LIMIT:
            return self._decomposed(probes)[0], np.ones(self._n)
        count = len(self._series(hardest, accuracy))
        moments = self._moments(probes, count, lambda a, b: np.array(inner(a, b))) / probes.shape[1]
        moments[1] = (trace - self._n * self._centre) / self._reach
        return self._quadrature(moments)

    def _decomposed(self, like: Tensor) -> tuple[np.ndarray, Tensor]:
        """Return M's eigenvalues and eigenvectors, from one dense decomposition that is cached."""
        if self._eigen is None:
            identity = torch.eye(self._n, dtype=torch.float64, device=like.device)
            values, vectors = torch.linalg.eigh(self._product(identity).detach())
            self._eigen = values.cpu().numpy(), vectors
        return self._eigen

    def _nodes(self, count: int) -> np.ndarray:
        return self._centre + self._reach * np.cos(np.pi * (np.arange(count) + 0.5) / count)

    def _series(self, function: Function, accuracy: float) -> list[float]:
        """Return enough Chebyshev coefficients for an error within `accuracy` of the function's mean size."""
        count = 32
        while count <= _MAX_NODES:
            values = _finite(function, self._nodes(count))
            coefficients = scipy.fft.dct(values) / count
            coefficients[0] /= 2
            sizes = np.abs(coefficients)
            tails = np.where(sizes > 1e-15 * np.abs(values).max(), sizes, 0)[::-1].cumsum()[::-1]
            needed = max(1, int((tails > accuracy * np.abs(values).mean()).sum()))
            if needed <= count // 2:
                return coefficients[:needed].tolist()
            count *= 4
        raise SolveError(_SINGULAR)

    def _terms(self, block: Tensor) -> Iterator[Tensor]:
        """Yield T_k(M) @ block for k = 0, 1, …: Chebyshev polynomials, with [low, high] mapped to [−1, 1]."""
        earlier, term = None, block
        while True:
            yield term
            shifted = self._product(term).sub_(term, alpha=self._centre)
            if earlier is None:
                earlier, term = term, shifted.div_(self._reach)
            else:
                earlier, term = term, shifted.mul_(2 / self._reach).sub_(earlier)

    def _moments(self, block: Tensor, count: int, pair: Callable[[Tensor, Tensor], np.ndarray]) -> np.ndarray:
        """Return pair(block, T_k(M) @ block) for at least `count` orders k, stacked.

        As 2 T_j T_k = T_(j+k) + T_(j−k), each product with M gives two orders.
        """
        terms = self._terms(block)
        earlier, term = next(terms), next(terms)
        moments = [pair(earlier, earlier), pair(earlier, term)]
        while len(moments) < count:
            earlier, term = term, next(terms)
            moments += [2 * pair(earlier, earlier) - moments[0], 2 * pair(earlier, term) - moments[1]]
        return np.array(moments)

    def _quadrature(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes and weights of the quadrature rule that has these Chebyshev moments."""
        return self._nodes(len(moments)), scipy.fft.dct(moments, type=3, axis=0) / len(moments)


def _finite(function: Function, points: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = function(points)
    if not np.isfinite(values).all():
        raise SolveError(_SINGULAR)
    return values


_SINGULAR = (
    "At these spatial parameters the errors' covariance cannot be shown to be positive definite. "
    "Check the weights' normalisation, and any bounds= that you gave."
)
