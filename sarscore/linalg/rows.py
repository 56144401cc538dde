"""Sums, extremes and tests over all n rows of a block.

These and the lag (`weights.operator.Operator`) are how the numerics read across units. The rest works
row by row, or on small matrices, so it runs unchanged on rows that are spread over processes
(`linalg.shards`). There `len(block)` counts one process's rows, and `row_count` all of them. A branch that
leads to any of these calls must depend only on their answers, which all processes share.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from sarscore.linalg.blocks import empty_block, multiplies_by_columns, stored_by_columns
from sarscore.linalg.shards import current_shards, offset_and_total

_LONGEST_SINGLE_SUM = 1 << 18
_BATCHED_ROWS = 2048
_RUN_ROWS = 64


def row_count(rows: int) -> int:
    """Return n, the rows of all processes together, for a block that has `rows` rows in this one."""
    return offset_and_total(rows)[1]


def summed(share: Tensor) -> Tensor:
    """Return the sum of `share` over all processes; in a single process, `share` itself."""
    shards = current_shards()
    return share if shards is None else shards.processes.summed(share)


def cross(left: Tensor, right: Tensor) -> Tensor:
    """Return left' @ right, summed over all rows: (k, m) for blocks of k and m columns."""
    if left.dim() == 2 == right.dim():
        entries = left.shape[1] * right.shape[1]
        if entries == 1:
            return _sum_over_rows(torch.dot, left[:, 0], right[:, 0]).view(1, 1)
        if entries and left.shape[0] >= (8 if entries > 100 else 16) * (rows := max(_BATCHED_ROWS, entries)):
            return summed(_batched_cross(left, right, rows))
    return _sum_over_rows(lambda a, b: a.t() @ b, left, right)


def _batched_cross(left: Tensor, right: Tensor, rows: int) -> Tensor:
    """Return left' @ right from pieces of `rows` rows: BLAS threads a batch, but not one long product."""
    cut = left.shape[0] // rows * rows
    first, second = (side[:cut].unflatten(0, (-1, rows)) for side in (left, right))
    return torch.addmm(torch.bmm(first.mT, second).sum(0), left[cut:].T, right[cut:])


def inner(left: Tensor, right: Tensor) -> float:
    """Return tr(left' right), the sum of all elementwise products of two blocks."""
    if not left.is_contiguous() and stored_by_columns(left):
        left, right = left.T, right.T
    return float(_sum_over_rows(torch.dot, left.reshape(-1), right.reshape(-1)))


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    """Return the (k,) inner products of each column of one block with the same column of another."""
    return _sum_over_rows(_local_column_dots, left, right)


def _local_column_dots(left: Tensor, right: Tensor) -> Tensor:
    if len(left) > 50_000 and left.shape[1] and stored_by_columns(left) and stored_by_columns(right):
        return torch.stack([a @ b for a, b in zip(left.T, right.T, strict=True)])
    return _local_column_sums(left * right)


def _local_column_sums(block: Tensor) -> Tensor:
    """Return the columns' sums by the quickest means for the block's layout."""
    n, k = block.shape
    if not k or stored_by_columns(block) or (k < 8 and (n < _RUN_ROWS**2 * 4 or not block.is_contiguous())):
        return block.new_ones(n) @ block
    if k >= 8:
        return block.sum(0)
    cut = n // _RUN_ROWS * _RUN_ROWS  # torch works through short rows slowly, so many are folded into one
    return block[:cut].view(-1, _RUN_ROWS * k).sum(0).view(-1, k).sum(0) + block[cut:].sum(0)


def _sum_over_rows(products: Callable[[Tensor, Tensor], Tensor], left: Tensor, right: Tensor) -> Tensor:
    """Return products(left, right) summed over all processes, in pieces if the rows are many and float32.

    BLAS keeps one running total, which in single precision loses 1.6% over ten million rows.
    """
    if left.shape[0] <= _LONGEST_SINGLE_SUM or left.dtype != torch.float32:
        return summed(products(left, right))
    pieces = map(products, left.split(_LONGEST_SINGLE_SUM), right.split(_LONGEST_SINGLE_SUM))
    return summed(torch.stack(list(pieces)).sum(0))


def column_sums(block: Tensor) -> Tensor:
    """Return the (k,) sums of a block's columns, or a vector's scalar sum."""
    return summed(block.sum(0))


def sums_by_group(block: Tensor, groups: int) -> Tensor:
    """Return each column's sum within each of `groups` groups of rows, as (k, groups).

    Short runs of rows are dealt out in turn, so that every group is drawn from all over the network. The few
    rows that are left over are shared equally.
    """
    (n, k), deal = block.shape, groups * _RUN_ROWS
    if groups == 1:
        return summed(_local_column_sums(block))[:, None]
    dealt = block[: n // deal * deal]
    if stored_by_columns(block):
        sums = dealt.T.reshape(k, n // deal, deal).sum(1)
    else:
        sums = dealt.reshape(n // deal, deal * k).sum(0).view(deal, k).T
    return summed(
        sums.unflatten(1, (groups, _RUN_ROWS)).sum(2) + block[len(dealt) :].sum(0)[:, None] / groups
    )


def column_means(block: Tensor) -> Tensor:
    """Return the (k,) means of a block's columns, or a vector's scalar mean.

    The block may be a single row that stands for every unit, which is then its own mean.
    """
    if current_shards() is None:
        return block.mean(0)
    return column_sums(block) / int(summed(torch.tensor(len(block))))


def in_every_row(marks: Tensor) -> Tensor:
    """Return whether each column of a boolean block is true in all rows: (k,), or a scalar for a vector."""
    return _from_all_processes(marks.all(0)).all(0)


def extremes(vector: Tensor) -> tuple[Tensor, Tensor]:
    """Return a vector's minimum and maximum over all rows."""
    low, high = torch.aminmax(vector)
    return _from_all_processes(low).min(), _from_all_processes(high).max()


def largest(vector: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the `count` largest values over all rows, falling, and the positions of their rows among all."""
    first, total = offset_and_total(len(vector))
    values, rows = vector.topk(min(count, len(vector)))
    if current_shards() is not None:
        padding = (0, count - len(values))
        values = _from_all_processes(torch.nn.functional.pad(values, padding, value=-torch.inf)).flatten()
        rows = _from_all_processes(torch.nn.functional.pad(rows + first, padding)).flatten()
    # Ties go by position, however the rows are shared out.
    order = rows.argsort(stable=True)
    order = order[values[order].argsort(descending=True, stable=True)][: min(count, total)]
    return values[order], rows[order]


def unit_vectors(rows: Tensor, like: Tensor) -> Tensor:
    """Return the identity's columns for these positions among all rows, with the rows and dtype of `like`."""
    local = rows - offset_and_total(len(like))[0]
    is_own = (local >= 0) & (local < len(like))
    by_columns = multiplies_by_columns(len(like), len(rows), like.dtype)
    block = empty_block(len(like), len(rows), like.dtype, like.device, by_columns).zero_()
    block[local[is_own], is_own.nonzero()[:, 0]] = 1
    return block


def varying_columns(block: Tensor) -> list[int]:
    """Return the positions of a block's columns that are not constant."""
    if not block.shape[1]:
        return []
    ends = torch.stack([torch.stack(torch.aminmax(column)) for column in block.unbind(1)])
    lows, highs = _from_all_processes(ends).unbind(2)
    return (lows.amin(0) != highs.amax(0)).nonzero()[:, 0].tolist()


def is_constant(vector: Tensor) -> bool:
    """Return whether a vector has the same value in all rows."""
    if current_shards() is None and vector[0].item() != vector[-1].item():
        return False
    return not varying_columns(vector[:, None])


def merged_r_factor(upper: Tensor) -> Tensor:
    """Return the R of a whole block's QR factorisation, given the R of this process's rows."""
    if current_shards() is None:
        return upper
    square = torch.nn.functional.pad(upper, (0, 0, 0, upper.shape[1] - len(upper)))
    return torch.linalg.qr(_from_all_processes(square).flatten(0, 1), mode="r").R


def _from_all_processes(share: Tensor) -> Tensor:
    """Return every process's `share`, stacked along a new first dimension."""
    shards = current_shards()
    return share[None] if shards is None else shards.processes.stacked(share)
