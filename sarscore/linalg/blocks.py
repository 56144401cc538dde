"""Tall blocks of column vectors: allocation, memory layout and column-wise reductions.

A block is an (n, k) tensor: k vectors with one row for each unit. Dense algebra is quickest when it is
stored by columns. A sparse product is quickest by rows: it then fetches all k values of a unit for about
the price of one.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.autograd import is_differentiated
from sarscore.linalg.memory import empty
from sarscore.linalg.shards import current_shards, local_random_bits, offset_and_total

_CACHED_VECTOR_BYTES = (2_000_000, 10_000_000)
_FOLDED_ROWS = 64
_SLAB_ROWS = 1 << 17
_CHUNK_COLUMNS = 8  # one cache line a unit, in float64

DENSE_LIMIT = 600
"""The largest n for which an n × n matrix is formed by default."""


def empty_block(n: int, k: int, dtype: torch.dtype, device: torch.device, by_columns: bool = True) -> Tensor:
    """Return an uninitialised (n, k) block, stored by columns or by rows."""
    # torch takes one column with the strides (1, n) for a transpose, and copies it twenty times slower.
    return empty((n, k), dtype, device, by_columns and k != 1)


def stored_by_columns(block: Tensor) -> bool:
    """Return whether each column of a block is contiguous in memory. A single column always counts."""
    return block.shape[1] == 1 or block.stride(0) == 1


def multiplies_by_columns(n: int, k: int, dtype: torch.dtype) -> bool:
    """Return whether W @ block is quicker one column at a time than with the block stored by rows.

    It is for a single column, and for a few columns that each just fit in the CPU's cache.
    """
    least, most = _CACHED_VECTOR_BYTES
    return k < 2 or (k < 6 and least < n * dtype.itemsize <= most)


def column_chunks(block: Tensor, target: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield pairs of matching columns of `block` and `target`, with the first laid out for W @ block.

    A block whose layout is already the fastest is yielded whole, and any other eight columns at a time.
    """
    if not stored_by_columns(block) or multiplies_by_columns(len(block), block.shape[1], block.dtype):
        yield block, target
        return
    for part, place in zip(block.split(_CHUNK_COLUMNS, 1), target.split(_CHUNK_COLUMNS, 1), strict=True):
        yield for_products(part), place


def for_products(block: Tensor) -> Tensor:
    """Return a block of up to eight columns in the fastest layout for W @ block; a wider one as it is."""
    n, k = block.shape
    if k > _CHUNK_COLUMNS or not stored_by_columns(block) or multiplies_by_columns(n, k, block.dtype):
        return block
    rows = empty_block(n, k, block.dtype, block.device, by_columns=False)
    return torch.stack(block.unbind(1), 1, out=rows)  # several times quicker than copy_


def laid_out(block: Tensor) -> Tensor:
    """Return a block of any width in the fastest layout for W @ block, with no gaps between its rows."""
    if multiplies_by_columns(len(block), block.shape[1], block.dtype):
        return block if stored_by_columns(block) else join_columns([block])
    return for_products(block).contiguous()


def empty_like(block: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return an uninitialised block with the same shape, layout, device and, by default, dtype."""
    n, k = block.shape
    return empty_block(n, k, dtype or block.dtype, block.device, stored_by_columns(block))


def converted(block: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a copy of the block in `dtype`, or the block itself if it has that dtype already."""
    return block if block.dtype == dtype else empty_like(block, dtype).copy_(block)


def added(first: Tensor, second: Tensor, scale: float = 1.0) -> Tensor:
    """Return first + scale · second as a new block, in recycled memory where autograd allows it."""
    if is_differentiated(first) or is_differentiated(second):
        return torch.add(first, second, alpha=scale)
    return torch.add(first, second, alpha=scale, out=empty_like(second))


def scaled_rows(block: Tensor, factors: Tensor) -> Tensor:
    """Return a new block whose rows are those of `block` times the (n, 1) `factors`, in the same layout."""
    return block * factors if is_differentiated(block) else torch.mul(block, factors, out=empty_like(block))


def add_scaled_columns(total: Tensor, block: Tensor, factors: Tensor) -> Tensor:
    """Add each column of `block`, times its entry of the (k,) `factors`, to `total`, and return that."""
    n, k = block.shape
    if n < _FOLDED_ROWS**2 or not (
        1 < k < _CHUNK_COLUMNS and total.is_contiguous() and block.is_contiguous()
    ):
        return total.addcmul_(block, factors)
    # torch works through short rows slowly, so many are folded into one.
    cut, width = n // _FOLDED_ROWS * _FOLDED_ROWS, _FOLDED_ROWS * k
    total[:cut].view(-1, width).addcmul_(block[:cut].view(-1, width), factors.repeat(_FOLDED_ROWS))
    total[cut:].addcmul_(block[cut:], factors)
    return total


def join_columns(parts: Sequence[Tensor], dtype: torch.dtype | None = None) -> Tensor:
    """Return (n,) vectors and (n, k) blocks side by side in one new block, stored by columns."""
    blocks = [part[:, None] if part.dim() == 1 else part for part in parts]
    first = blocks[0]
    joined = empty_block(
        len(first), sum(block.shape[1] for block in blocks), dtype or first.dtype, first.device
    )
    start = 0
    for block in blocks:
        joined[:, start : start + block.shape[1]].squeeze(1).copy_(block.squeeze(1))  # see `empty_block`
        start += block.shape[1]
    return joined


def side_by_side(parts: Sequence[Tensor]) -> Tensor:
    """Return vectors and blocks in one new block, which is in the fastest layout for W @ block."""
    blocks = [part[:, None] if part.dim() == 1 else part for part in parts]
    first, width = blocks[0], sum(block.shape[1] for block in blocks)
    if multiplies_by_columns(len(first), width, first.dtype):
        return join_columns(blocks)
    rows = empty_block(len(first), width, first.dtype, first.device, by_columns=False)
    if all(map(stored_by_columns, blocks)):
        return torch.stack([column for block in blocks for column in block.unbind(1)], 1, out=rows)
    return torch.cat(blocks, 1, out=rows)


def mix_columns(block: Tensor, mixing: Tensor, out: Tensor | None = None) -> Tensor:
    """Return block @ mixing, (n, m) for a (k, m) `mixing`, in `out` or in a new block stored by columns.

    An `out` of another dtype is filled some rows at a time, which avoids a full-size temporary.
    """
    n = block.shape[0]
    out = empty_block(n, mixing.shape[1], block.dtype, block.device) if out is None else out
    if out.dtype != block.dtype:
        for start in range(0, n, _SLAB_ROWS):
            out[start : start + _SLAB_ROWS] = mix_columns(block[start : start + _SLAB_ROWS], mixing)
    elif mixing.shape[1] == 1 and block.shape[1]:
        torch.mv(block, mixing[:, 0], out=out[:, 0])
    else:
        torch.mm(mixing.T, block.T, out=out.T)
    return out


def row_dots(left: Tensor, right: Tensor) -> Tensor:
    """Return the (n,) inner products of each row of one block with the same row of another."""
    product = left * right
    return product[:, 0] if product.shape[1] == 1 else product @ product.new_ones(product.shape[1])


def add_row_sums(total: Tensor, block: Tensor) -> None:
    """Add the sum of each row of an (n, k) block to the (n,) vector `total`, in place."""
    if block.shape[1] > 2:
        total.addmv_(block, block.new_ones(block.shape[1]))
        return
    for column in block.unbind(1):
        total.add_(column)


def random_signs(
    n: int, k: int, generator: np.random.Generator, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Return an (n, k) block of random ±1 probes, in the fastest layout for W @ block.

    Probes z estimate traces, since E z'Mz = tr M. In a fit across processes, n counts this process's rows.
    """
    if (shards := current_shards()) is not None:
        own = local_random_bits(shards, n, k, generator, multiplies_by_columns(shards.n, k, dtype))
        return empty_block(n, k, dtype, device, by_columns=False).copy_(own).mul_(2).sub_(1)
    bits = np.unpackbits(np.frombuffer(generator.bytes(-(-n * k // 8)), np.uint8), count=n * k)
    by_columns = multiplies_by_columns(n, k, dtype)
    signs = empty_block(n, k, dtype, device, by_columns)
    source = bits.view(np.int8)
    source += source
    source -= 1
    return signs.copy_(torch.from_numpy(source.reshape(k, n).T if by_columns else source.reshape(n, k)))


def identity_blocks(n: int, like: Tensor) -> Iterator[Tensor]:
    """Yield the columns of the identity as (n, k) blocks of a few megabytes, in the dtype of `like`."""
    first, total = offset_and_total(n)
    width = max(1, min(total, (1 << 20) // total))
    for start in range(0, total, width):
        block = like.new_zeros(n, min(width, total - start))
        block.diagonal(first - start).fill_(1)
        yield block
