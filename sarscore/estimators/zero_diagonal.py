"""Matrices for quadratic moments whose mean is zero whatever the error variances are."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from sarscore.inference.covariance.equations import Product
from sarscore.linalg.blocks import for_products, join_columns, mix_columns
from sarscore.linalg.rows import column_sums, cross
from sarscore.linalg.sparse import SparseMatrix
from sarscore.problem.problem import Problem
from sarscore.weights.operator import Operator


class ZeroDiagonals:
    """For each lag W_k, the symmetric part of P_k = W_k(I + Σθ_j W_j) less its diagonal, never formed.

    The sum runs over the lags of y, or over those of the errors, whichever W_k is among. P_k begins
    the series of W_k(I − Σθ_j W_j)⁻¹, which is the best matrix under equal variances.
    """

    def __init__(self, problem: Problem) -> None:
        shifts = problem.system.shifts
        assert shifts is not None
        self._effects, self._sides = problem.effects, (shifts.of_y, shifts.of_errors)
        self._diagonals = [[_diagonals(lag, side).to(problem.y) for lag in side] for side in self._sides]

    def at(self, theta: Tensor) -> list[Product]:
        """The product with each spatial parameter's matrix."""
        thetas = theta.split([len(side) for side in self._sides])
        return [
            self._matrix(lag, side, values.tolist(), _mixed(parts, values))
            for side, values, diagonals in zip(self._sides, thetas, self._diagonals, strict=True)
            for lag, parts in zip(side, diagonals, strict=True)
        ]

    def form(self, theta: Tensor, block: Tensor) -> Tensor:
        """block' P block for a model's only lag. One side's products can be moved to the other."""
        (lag,), (parts,) = self._sides[0], self._diagonals[0]
        if lag.centred:
            return cross(block, self.at(theta)[0](block))
        block, diagonal = for_products(block), _mixed(parts, theta)
        whole = cross(lag.product(block, True), lag.product(block, scale=float(theta), add=block))
        return (whole + whole.T) / 2 - cross(block, block * _each_copy(diagonal, lag))

    def _matrix(
        self, lag: Operator, side: Sequence[Operator], values: list[float], diagonal: Tensor
    ) -> Product:
        whole = partial(_symmetric, lag, side, values)
        if not lag.centred:
            diagonal = _each_copy(diagonal, lag)
            return lambda block: whole(block).addcmul_(diagonal.to(block.dtype), block, value=-1)
        # Period effects put the centring matrix J on both sides, so D must solve diag(JDJ) = diag(JPJ).
        effects, n = self._effects, len(diagonal)
        assert effects is not None
        sums = _symmetric(lag.sparse, [other.sparse for other in side], values, torch.ones_like(diagonal))
        centred = diagonal - 2 * sums / n + column_sums(sums) / n**2
        diagonal = (centred - column_sums(centred) / (n * (n - 1))) / (1 - 2 / n)
        diagonal = diagonal.repeat_interleave(effects.periods, 0)
        return lambda block: whole(block) - effects.remove(diagonal.to(block.dtype) * effects.restore(block))


def _mixed(diagonals: Tensor, values: Tensor) -> Tensor:
    return mix_columns(diagonals, torch.cat([values.new_ones(1), values])[:, None])


def _each_copy(diagonal: Tensor, lag: Operator) -> Tensor:
    return diagonal if lag.copies == 1 else diagonal.repeat_interleave(lag.copies, 0)


def _symmetric(
    lag: Operator | SparseMatrix, side: Sequence[Operator | SparseMatrix], values: list[float], block: Tensor
) -> Tensor:
    """(P + P')/2 @ block, with the diagonal left in."""

    def widened(part: Tensor, transposed: bool) -> Tensor:
        image = part
        for other, value in zip(side, values, strict=True):
            image = other.product(part, transposed, value, add=image)
        return image

    return lag.product(widened(block, False), scale=0.5, add=widened(lag.product(block, True, 0.5), True))


def _diagonals(lag: Operator, side: Sequence[Operator]) -> Tensor:
    """The diagonals of one cross-section's W_k and of each W_k W_j, as columns."""
    products = [lag.mutual_weights(other) for other in side]
    if not lag.sparse.frozen().has_self_links:
        return join_columns([torch.zeros_like(products[0]), *products])
    return join_columns([torch.from_numpy(lag.sparse.to_scipy().diagonal()), *products])
