"""Matrices for quadratic moments whose mean is zero whatever the error variances are.

A projection Q gives a matrix P with a zero diagonal a new one, diag(QPQ), and with it a bias. So a diagonal
matrix Δ comes off P, such that Q(P − Δ)Q has a zero diagonal again. For a balanced panel, and for one
absorbed factor, Δ is exact however small the groups. What further factors, or a lag of the errors, change in
Q is corrected to first order, which serves while they have few levels.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.inference.covariance.equations import Product
from sarscore.linalg.blocks import for_products, join_columns, mix_columns, random_signs, row_dots
from sarscore.linalg.rows import column_sums, cross
from sarscore.linalg.sparse import SparseMatrix
from sarscore.problem.problem import Problem
from sarscore.problem.projection.demeaning import Demeaning
from sarscore.weights.operator import Operator

_PROBE_ELEMENTS = 200_000


class ZeroDiagonals:
    """For each lag W_k, the symmetric part of P_k = W_k(I + Σθ_j W_j) less its diagonal, never formed.

    The sum runs over the lags of y, or over those of the errors, whichever W_k is among. P_k begins
    the series of W_k(I − Σθ_j W_j)⁻¹, which is the best matrix under equal variances.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._sides = problem, (problem.lags_of_y, problem.lags_of_errors)
        self._diagonals = [[_diagonals(lag, side).to(problem.y) for lag in side] for side in self._sides]

    def at(self, theta: Tensor) -> list[Product]:
        """Return, for each spatial parameter, the function that multiplies a block by its P − Δ at θ."""
        thetas = theta.split([len(side) for side in self._sides])
        return [
            self._matrix(theta, lag, side, values.tolist(), _mixed(parts, values))
            for side, values, diagonals in zip(self._sides, thetas, self._diagonals, strict=True)
            for lag, parts in zip(side, diagonals, strict=True)
        ]

    def form(self, theta: Tensor, block: Tensor) -> Tensor:
        """Return block' P block for a model's only lag, at half the products that `at` would take."""
        (lag,), (parts,) = self._sides[0], self._diagonals[0]
        if lag.centred:
            return cross(block, self.at(theta)[0](block))
        block, diagonal = for_products(block), _mixed(parts, theta)
        whole = cross(lag.product(block, True), lag.product(block, scale=float(theta), add=block))
        return (whole + whole.T) / 2 - cross(block, block * _each_copy(diagonal, lag))

    def _matrix(
        self, theta: Tensor, lag: Operator, side: Sequence[Operator], values: list[float], diagonal: Tensor
    ) -> Product:
        problem, whole = self._problem, partial(_symmetric, lag, side, values)
        if lag.centred:
            # Period effects put the centring matrix J on both sides, so Δ must solve diag(JΔJ) = diag(JPJ).
            within, n = problem.projection, len(diagonal)
            sums = _symmetric(lag.sparse, [other.sparse for other in side], values, torch.ones_like(diagonal))
            centred = diagonal - 2 * sums / n + column_sums(sums) / n**2
            diagonal = (centred - column_sums(centred) / (n * (n - 1))) / (1 - 2 / n)
            diagonal = diagonal.repeat_interleave(problem.rows.n_periods, 0)
            return lambda block: (
                whole(block) - within.remove(diagonal.to(block.dtype) * within.restore(block))
            )
        product = _less(whole, _each_copy(diagonal, lag))
        if not problem.projection.has_unknowns:
            return product
        unknowns = problem.general_projection.unknowns
        demeaning = problem.general_projection.demeaning
        has_further = unknowns.in_errors is not None and unknowns.in_errors.nnz > 0
        if demeaning.factors:
            left = _diagonal_after(demeaning, lag, side, values)
            product = _less(product, diagonal.new_tensor(demeaning.diagonal_giving(left))[:, None])
        if len(unknowns.factors) > len(demeaning.factors) or not problem.projection.is_fixed or has_further:
            left = _further_diagonal(partial(problem.projection, theta), demeaning, product, problem.y)
            product = _less(product, diagonal.new_tensor(demeaning.diagonal_giving(left))[:, None])
        return product


def _mixed(diagonals: Tensor, values: Tensor) -> Tensor:
    return mix_columns(diagonals, torch.cat([values.new_ones(1), values])[:, None])


def _each_copy(diagonal: Tensor, lag: Operator) -> Tensor:
    return diagonal if lag.copies == 1 else diagonal.repeat_interleave(lag.copies, 0)


def _symmetric(
    lag: Operator | SparseMatrix, side: Sequence[Operator | SparseMatrix], values: list[float], block: Tensor
) -> Tensor:
    """Return (P + P')/2 @ block, with the diagonal left in."""

    def widened(part: Tensor, transposed: bool) -> Tensor:
        image = part
        for other, value in zip(side, values, strict=True):
            image = other.product(part, transposed, value, add=image)
        return image

    return lag.product(widened(block, False), scale=0.5, add=widened(lag.product(block, True, 0.5), True))


def _diagonals(lag: Operator, side: Sequence[Operator]) -> Tensor:
    """Return the diagonals of one cross-section's W_k and of each W_k W_j, as columns."""
    products = [lag.diagonal_of_product(other) for other in side]
    if not lag.sparse.frozen().has_self_links:
        return join_columns([torch.zeros_like(products[0]), *products])
    return join_columns([torch.from_numpy(lag.sparse.to_scipy().diagonal()), *products])


def _less(product: Product, diagonal: Tensor) -> Product:
    return lambda block: product(block).addcmul_(diagonal.to(block.dtype), block, value=-1)


def _diagonal_after(
    demeaning: Demeaning, lag: Operator, side: Sequence[Operator], values: list[float]
) -> np.ndarray:
    """Return diag(Q₀PQ₀), which needs each row of P times each column of that row's own group."""
    factor, basis = demeaning.factors[0], demeaning.basis()
    codes = factor.codes.clip(min=0)
    forward, backward = lag.sparse.to_scipy(), lag.sparse.to_scipy(transposed=True)
    identity = sp.eye_array(len(codes), format="csr")

    def own_sums(left: sp.csr_array, right: sp.csr_array, entries: np.ndarray) -> np.ndarray:
        """Return those products for left @ right less its diagonal, without forming it."""
        links, members = left.tocoo(), sp.csr_array((entries, codes, np.arange(len(codes) + 1)))
        onward = (right @ members)[links.col, codes[links.row]]
        own = left.multiply(right.T).sum(axis=1) * entries
        return np.bincount(links.row, links.data * onward, len(codes)) - own

    def image(entries: np.ndarray) -> np.ndarray:
        sums = own_sums(forward, identity, entries) + own_sums(backward, identity, entries)
        for other, value in zip(side, values, strict=True):
            matrix, transpose = other.sparse.to_scipy(), other.sparse.to_scipy(transposed=True)
            sums += value * (own_sums(forward, matrix, entries) + own_sums(transpose, backward, entries))
        return sums / 2

    diagonal = np.zeros(len(codes))
    for entries, sums in zip(basis, map(image, basis), strict=True):
        diagonal += entries * (sum(other * factor.sums(other * sums)[codes] for other in basis) - 2 * sums)
    return diagonal


def _further_diagonal(project: Product, demeaning: Demeaning, product: Product, like: Tensor) -> np.ndarray:
    """Return diag(QPQ − Q₀PQ₀). The difference has a small rank, so a few probes leave little error."""
    count = max(4, min(128, _PROBE_ELEMENTS // len(like)))
    signs = random_signs(len(like), count, np.random.default_rng(0), like.dtype, like.device)
    difference = project(product(project(signs))) - demeaning(product(demeaning(signs)))
    return (row_dots(signs, difference) / count).cpu().numpy()
