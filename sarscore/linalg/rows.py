"""Sums over all n rows.

These and the lag (`weights.operator.Operator`) are how the numerics read across units. The rest works
row by row, or on small matrices, so rows that are spread over processes need only these replaced.
"""

import torch
from torch import Tensor

from sarscore.linalg.blocks import stored_by_columns


def cross(left: Tensor, right: Tensor) -> Tensor:
    """left' @ right."""
    return left.t() @ right


def inner(left: Tensor, right: Tensor) -> float:
    """The sum of all elementwise products of two blocks."""
    if stored_by_columns(left):
        left, right = left.T, right.T
    return float(left.reshape(-1) @ right.reshape(-1))


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    """The inner product of each column of one block with the same column of another."""
    if len(left) > 50_000 and left.shape[1] and stored_by_columns(left) and stored_by_columns(right):
        return torch.stack([a @ b for a, b in zip(left.T, right.T, strict=True)])
    return left.new_ones(len(left)) @ (left * right)


def varying_columns(block: Tensor) -> list[int]:
    """The columns that are not constant."""
    return (block != block[:1]).any(0).nonzero()[:, 0].tolist()


def column_sums(block: Tensor) -> Tensor:
    """One sum for each column of a block; one number for a vector."""
    return block.sum(0)


def column_means(block: Tensor) -> Tensor:
    return block.mean(0)
