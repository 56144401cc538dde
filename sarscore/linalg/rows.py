"""Sums over all n rows.

These and the lag (`weights.operator.Operator`) are how the numerics read across units. The rest works
row by row, or on small matrices, so it runs unchanged on rows that are spread over processes
(`linalg.shards`). There `len(block)` counts one process's rows, and `row_count` all of them. A branch that
leads to any of these calls must depend only on their answers, which all processes share.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from sarscore.linalg.blocks import stored_by_columns
from sarscore.linalg.shards import current_shards, place_of

_LONGEST_SINGLE_SUM = 1 << 18
_PIECE_ROWS = 1 << 16
_BATCHED_ROWS = 2048
_RUN_ROWS = 64


def row_count(rows: int) -> int:
    """The n of a block that has so many rows here."""
    return place_of(rows)[1]


def summed(share: Tensor) -> Tensor:
    """A sum over all rows, from that over the rows that are here."""
    shards = current_shards()
    return share if shards is None else shards.processes.summed(share)


def cross(left: Tensor, right: Tensor) -> Tensor:
    """left' @ right."""
    if left.dim() == 2 == right.dim():
        entries = left.shape[1] * right.shape[1]
        if entries == 1:
            return _added_up(torch.dot, left[:, 0], right[:, 0]).view(1, 1)
        if entries and left.shape[0] >= 16 * (rows := max(_BATCHED_ROWS, entries)):
            return summed(_batched_cross(left, right, rows))
    return _added_up(lambda a, b: a.t() @ b, left, right)


def _batched_cross(left: Tensor, right: Tensor, rows: int) -> Tensor:
    """BLAS shares a batch of short products between its threads, but not one long product."""
    cut = left.shape[0] // rows * rows
    first, second = (side[:cut].unflatten(0, (-1, rows)) for side in (left, right))
    return torch.addmm(torch.bmm(first.mT, second).sum(0), left[cut:].T, right[cut:])


def inner(left: Tensor, right: Tensor) -> float:
    """The sum of all elementwise products of two blocks."""
    if not left.is_contiguous() and stored_by_columns(left):
        left, right = left.T, right.T
    return float(_added_up(torch.dot, left.reshape(-1), right.reshape(-1)))


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    """The inner product of each column of one block with the same column of another."""
    return _added_up(_own_dots, left, right)


def _own_dots(left: Tensor, right: Tensor) -> Tensor:
    if len(left) > 50_000 and left.shape[1] and stored_by_columns(left) and stored_by_columns(right):
        return torch.stack([a @ b for a, b in zip(left.T, right.T, strict=True)])
    return left.new_ones(len(left)) @ (left * right)


def _added_up(products: Callable[[Tensor, Tensor], Tensor], left: Tensor, right: Tensor) -> Tensor:
    """BLAS keeps one running total, which in single precision loses 1.6% over ten million rows."""
    if left.shape[0] <= _LONGEST_SINGLE_SUM or left.dtype != torch.float32:
        return summed(products(left, right))
    pieces = map(products, left.split(_PIECE_ROWS), right.split(_PIECE_ROWS))
    return summed(torch.stack(list(pieces)).sum(0))


def column_sums(block: Tensor) -> Tensor:
    """One sum for each column of a block; one number for a vector."""
    return summed(block.sum(0))


def sums_by_group(block: Tensor, groups: int) -> Tensor:
    """Each column's sum within groups of rows, as (columns, groups).

    Short runs of rows are dealt out in turn, so that every group is drawn from all over the network. The few
    rows that are left over are shared equally.
    """
    (n, k), deal = block.shape, groups * _RUN_ROWS
    if groups == 1:
        return summed(block.new_ones(n) @ block)[:, None]
    dealt = block[: n // deal * deal]
    if stored_by_columns(block):
        sums = dealt.T.reshape(k, n // deal, deal).sum(1)
    else:
        sums = dealt.reshape(n // deal, deal * k).sum(0).view(deal, k).T
    return summed(
        sums.unflatten(1, (groups, _RUN_ROWS)).sum(2) + block[len(dealt) :].sum(0)[:, None] / groups
    )


def column_means(block: Tensor) -> Tensor:
    """A single row that holds for every unit is its own mean."""
    if current_shards() is None:
        return block.mean(0)
    return column_sums(block) / int(summed(torch.tensor(len(block))))


def in_every_row(marks: Tensor) -> Tensor:
    """Whether each column of truth values holds throughout; one answer for a vector."""
    return _from_each(marks.all(0)).all(0)


def extremes(vector: Tensor) -> tuple[Tensor, Tensor]:
    """The least value and the greatest."""
    low, high = torch.aminmax(vector)
    return _from_each(low).min(), _from_each(high).max()


def varying_columns(block: Tensor) -> list[int]:
    """The columns that are not constant."""
    if not block.shape[1]:
        return []
    ends = torch.stack([torch.stack(torch.aminmax(column)) for column in block.unbind(1)])
    lows, highs = _from_each(ends).unbind(2)
    return (lows.amin(0) != highs.amax(0)).nonzero()[:, 0].tolist()


def is_constant(vector: Tensor) -> bool:
    if current_shards() is None and vector[0].item() != vector[-1].item():
        return False
    return not varying_columns(vector[:, None])


def merged_triangle(upper: Tensor) -> Tensor:
    """The R of a block's QR factorisation, from that of the rows that are here."""
    if current_shards() is None:
        return upper
    square = torch.nn.functional.pad(upper, (0, 0, 0, upper.shape[1] - len(upper)))
    return torch.linalg.qr(_from_each(square).flatten(0, 1), mode="r").R


def _from_each(share: Tensor) -> Tensor:
    shards = current_shards()
    return share[None] if shards is None else shards.processes.stacked(share)
