"""Checks one weights matrix against Assumption 2: bounded row and column sums of W and (I − λW)⁻¹."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import scipy.sparse as sp
import torch

from sarscore.errors import SarscoreError
from sarscore.linalg.solve import solve_shifted
from sarscore.linalg.sparse import SparseMatrix
from sarscore.linalg.spectrum import spectral_radius
from sarscore.weights.weights import Weights

_HUB_MULTIPLE = 10


@dataclass(frozen=True)
class WeightsCheck:
    """The largest absolute row and column sums of W and of S⁻¹ = (I − λW)⁻¹.

    The sums of S⁻¹ hold for every λ no further from zero than `lam`. They are attained if no weight is
    negative; otherwise they are upper bounds, infinite where there is none.
    """

    n: int
    lam: float
    row_sum: float
    column_sum: float
    inverse_row_sum: float
    inverse_column_sum: float
    hubs: tuple[object, ...]  # ids or positions, the largest column first
    isolates: int
    notes: tuple[str, ...]


def check_weights(weights: Weights, *, lam: float = 0.3) -> WeightsCheck:
    """Return the row and column sums that Assumption 2 bounds, and W's hubs, in O(links) time.

    A hub is a unit whose column of W sums to more than 10 times the mean, or √n times if that is less.
    """
    if not isinstance(weights, Weights):
        raise SarscoreError(f"weights must be a sarscore.Weights, not {type(weights).__name__}.")
    limit = 1 / weights.spectral_radius
    if not isinstance(lam, Real) or not abs(lam) < limit:
        raise SarscoreError(
            f"lam must lie between {-limit:.4g} and {limit:.4g} for these weights, not {lam!r}."
        )
    matrix, notes = weights.to_scipy(), []
    signed, absolute = bool((matrix.data < 0).any()), abs(matrix)
    if signed and abs(lam) * spectral_radius(absolute) >= 1:
        inverse_sums = [math.inf, math.inf]
        notes.append("W has negative weights, and at this λ its absolute values give no bound on inv(S).")
    else:
        inverse_sums = _inverse_sums(absolute, abs(lam))
        if signed:
            notes.append("W has negative weights, so the sums of inv(S) are upper bounds.")

    columns = absolute.sum(axis=0)
    large = np.flatnonzero(columns > min(_HUB_MULTIPLE, math.sqrt(weights.n)) * columns.mean())
    large = large[np.argsort(-columns[large], kind="stable")]
    hubs = (large if weights.ids is None else weights.ids[large]).tolist()
    if hubs:
        notes.append(
            f"The largest hub, unit {hubs[0]}, has {columns.max() / columns.mean():.0f} times the mean "
            f"column sum and {columns.max() / columns.sum():.1%} of all the weight. "
            "Hubs put the assumption in doubt."
        )
    sums = (float(absolute.sum(axis=1).max()), float(columns.max()), inverse_sums[0], inverse_sums[1])
    return WeightsCheck(weights.n, float(lam), *sums, tuple(hubs), weights.n_isolates, tuple(notes))


def _inverse_sums(absolute: sp.csr_array, lam: float) -> list[float]:
    """Return the largest row sum and the largest column sum of (I − λ|W|)⁻¹.

    That matrix is Σ λᵏ|W|ᵏ and has no negative entry, so one solve gives all its row sums.
    """
    matrix = SparseMatrix.from_scipy(absolute)
    ones = torch.ones(matrix.n, 1, dtype=torch.float64)

    def largest(transposed: bool) -> float:
        sums = solve_shifted(
            lambda block: matrix.product(block, transposed, lam),
            ones,
            apply_transposed=lambda block: matrix.product(block, not transposed, lam),
        )
        return float(sums.max())

    return [largest(False), largest(True)]
