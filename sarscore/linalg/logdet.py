"""Exact methods for log|I − Σθ_k W_k| and its gradient, and a predictor of sparse LU's cost."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch

from sarscore.errors import SarscoreError
from sarscore.linalg.sparse import SparseMatrix

DENSE_METHOD_LIMIT = 15_000
_COMPLEX_STEP = 1e-20


class LogDeterminant(ABC):
    """log|S| as a function of θ, where S = I − Σθ_k W_k has one coefficient for each of d matrices."""

    name: str

    @abstractmethod
    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return log|S| and its (d,) gradient, whose entries are −tr(W_k S⁻¹)."""

    def errors(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the Monte Carlo standard errors of the value and the gradient: zero for an exact method."""
        return 0.0, np.zeros_like(theta)

    def refine(self, theta: np.ndarray, excess: float) -> bool:
        """Try to cut the gradient's error by the factor `excess`. Return False if no more can be done."""
        return False


class EigenLogDeterminant(LogDeterminant):
    """log|I − θW| = Σ log|1 − θω_i|, from W's eigenvalues ω_i, which are computed once (Ord 1975)."""

    name = "eigen"

    def __init__(self, matrices: Sequence[SparseMatrix]) -> None:
        if len(matrices) != 1:
            raise SarscoreError('Eigenvalues serve one matrix only. For several, use logdet="lu".')
        self._eigenvalues = torch.linalg.eigvals(_dense(matrices[0].to_scipy(), self.name))

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        shifted = 1 - float(theta[0]) * self._eigenvalues
        return float(shifted.abs().log().sum()), np.array([-float((self._eigenvalues / shifted).sum().real)])


class DenseLogDeterminant(LogDeterminant):
    """The paper's baseline: dense determinants at every step, with a numerical gradient."""

    name = "dense"

    def __init__(self, matrices: Sequence[SparseMatrix]) -> None:
        self._matrices = [matrix.to_scipy() for matrix in matrices]

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        step = 1e-6
        values = np.array(
            [[self._value(theta + s * axis) for s in (step, -step)] for axis in np.eye(len(theta))]
        )
        return float(values.mean()), (values[:, 0] - values[:, 1]) / (2 * step)

    def _value(self, theta: np.ndarray) -> float:
        return float(torch.linalg.slogdet(_dense(_shifted(self._matrices, theta), self.name)).logabsdet)


class LULogDeterminant(LogDeterminant):
    """log|S| from sparse LU. A tiny imaginary step in θ_k makes one factorisation give ∂/∂θ_k too."""

    name = "lu"

    def __init__(self, matrices: Sequence[SparseMatrix]) -> None:
        self._matrices = [matrix.to_scipy() for matrix in matrices]
        self._ordered = False

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        pivots = [self._pivots(theta + 1j * _COMPLEX_STEP * axis) for axis in np.eye(len(theta))]
        gradient = np.array([(pivot.imag / pivot.real).sum() / _COMPLEX_STEP for pivot in pivots])
        return float(np.log(np.abs(pivots[0].real)).sum()), gradient

    def _pivots(self, theta: np.ndarray) -> np.ndarray:
        """Return the (n,) diagonal of U in the LU factorisation of S', at a complex θ."""
        ordering = "NATURAL" if self._ordered else "MMD_AT_PLUS_A"
        try:
            factors = sp.linalg.splu(
                _shifted(self._matrices, theta).T,
                permc_spec=ordering,
                diag_pivot_thresh=1e-3,
                relax=1,
                panel_size=4,
                options={"SymmetricMode": True, "Equil": False},
            )
        except (RuntimeError, MemoryError) as error:
            raise SarscoreError(
                f'Sparse LU failed ({error}). Check bounds=, or use logdet="series".'
            ) from error
        if not self._ordered and theta.all():  # the fill-reducing order is the same for every θ
            order = np.argsort(factors.perm_c)
            self._matrices = [m[order][:, order].sorted_indices() for m in self._matrices]
            self._ordered = True
        return factors.U.diagonal()


def separator_size(matrices: Sequence[SparseMatrix]) -> int:
    """Return the most units on the front of a breadth-first ordering, which predicts LU's fill-in.

    LU ends on a dense block of about this size: near √n for a map, and a share of n for a random
    network.
    """
    pattern = sum(abs(matrix.to_scipy(transposed)) for matrix in matrices for transposed in (False, True))
    pattern = sp.csr_array(pattern)
    position = np.argsort(sp.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    linked = np.flatnonzero(np.diff(pattern.indptr))
    earliest = np.minimum.reduceat(position[pattern.indices], pattern.indptr[linked])
    # A unit is on the front from its earliest neighbour's position until its own.
    own, n = position[linked], len(position)
    return int(
        np.cumsum(np.bincount(np.minimum(earliest, own), minlength=n) - np.bincount(own, minlength=n)).max()
    )


def _shifted(matrices: Sequence[sp.csr_array], theta: np.ndarray) -> sp.csr_array:
    """Return I − Σθ_k W_k."""
    shifted = sp.eye_array(matrices[0].shape[0], format="csr")
    for matrix, coefficient in zip(matrices, theta, strict=True):
        shifted = shifted - coefficient * matrix
    return shifted


def _dense(matrix: sp.csr_array, method: str) -> torch.Tensor:
    if matrix.shape[0] > DENSE_METHOD_LIMIT:
        raise SarscoreError(
            f'logdet="{method}" forms a dense n × n matrix and is limited to n = {DENSE_METHOD_LIMIT:,}; '
            f'these weights have {matrix.shape[0]:,} units. Use logdet="auto".'
        )
    return torch.from_numpy(matrix.toarray())
