"""Matrices for quadratic moments whose mean is zero under any correlation within clusters."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from sarscore.inference.covariance.equations import Product
from sarscore.inference.point import Point
from sarscore.linalg.blocks import random_signs
from sarscore.linalg.rows import cross, inner
from sarscore.linalg.sparse import SparseMatrix
from sarscore.problem.problem import Problem

_MOST_ELEMENTS = 4_000_000  # of the blocks that a mean is found from
_BLOCK_ELEMENTS = 1_000_000
_FEWEST_COLUMNS = 4


class CrossingLinks:
    """For each lag W_k, the symmetric part P_k of its links between rows that share no cluster.

    ε'P_kε then has mean zero, and keeps it under a projection that never mixes two clusters' rows.
    """

    def __init__(self, problem: Problem) -> None:
        self._projection = problem.projection
        self._matrices = [SparseMatrix.from_symmetric(each) for each in problem.clustering.crossing_links]

    def at(self, theta: Tensor) -> list[Product]:
        """Return, for each spatial parameter, the function that multiplies a block by its P."""
        return [partial(self._product, matrix) for matrix in self._matrices]

    def _product(self, matrix: SparseMatrix, block: Tensor) -> Tensor:
        return self._projection.remove(matrix.product(self._projection.restore(block)))

    def means(self, point: Point) -> Tensor:
        """Return the (d,) means that the moments get from the regressors, and effects that span clusters.

        With H taking those out, and r_g the residuals of cluster g alone, each is Σ_g (Hr_g)'P(Hr_g). Where
        clusters are many, a few sums of the r_g with random signs stand for them all.
        """
        residuals, total = self._projection.restore(point.errors), point.spatial.new_zeros(point.d)
        most = max(_MOST_ELEMENTS // len(residuals), _FEWEST_COLUMNS)
        for sign, codes in point.problem.clustering.signed_ways:
            count = int(codes.max()) + 1
            if count <= most and count**2 <= _MOST_ELEMENTS:
                mixtures = torch.eye(count).to(residuals)
            else:
                width, generator = min(most, 64), np.random.default_rng(0)
                mixtures = (
                    random_signs(count, width, generator, residuals.dtype, residuals.device) / width**0.5
                )
            for chunk in mixtures.split(max(_BLOCK_ELEMENTS // len(residuals), 1), 1):
                total += sign * self._change(point, residuals * chunk[codes])
        return total

    def _change(self, point: Point, block: Tensor) -> Tensor:
        """Return what H adds to the sum of the columns' v'Pv, for each P."""
        left, regressors = point.project(self._projection.remove(block)), point.jacobian[:, point.d :]
        if not point.problem.endogenous:
            left = left - regressors @ cross(regressors, left) / point.n
        left = self._projection.restore(left)
        return block.new_tensor([inner(left - block, P.product(left + block)) for P in self._matrices])
