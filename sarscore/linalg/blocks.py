"""Tall blocks of column vectors: allocation, memory layout and column-wise reductions.

A block always has the shape (n, k). Dense algebra is quickest when it is stored by columns. A sparse
product is quickest by rows: it then fetches all k values of a unit for about the price of one.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.autograd import is_differentiated
from sarscore.linalg.memory import empty
from sarscore.linalg.shards import current_shards, own_bits, place_of

_CACHED_VECTOR_BYTES = (2_000_000, 10_000_000)
_SLAB_ROWS = 1 << 17
_PANEL_COLUMNS = 8  # one cache line a unit, in float64

DENSE_LIMIT = 600
"""The largest n for which anything n × n is formed unasked."""


def empty_block(n: int, k: int, dtype: torch.dtype, device: torch.device, by_columns: bool = True) -> Tensor:
    """An uninitialised (n, k) block."""
    # torch takes one column with the strides (1, n) for a transpose, and copies it twenty times slower.
    return empty((n, k), dtype, device, by_columns and k != 1)


def stored_by_columns(block: Tensor) -> bool:
    return block.shape[1] == 1 or block.stride(0) == 1


def multiplies_by_columns(n: int, k: int, dtype: torch.dtype) -> bool:
    """A few vectors that each just fit in the cache are better lagged one at a time."""
    least, most = _CACHED_VECTOR_BYTES
    return k < 2 or (k < 6 and least < n * dtype.itemsize <= most)


def panels(block: Tensor, target: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """A few columns at a time, in the layout that multiplies fastest, with the same columns of `target`."""
    if not stored_by_columns(block) or multiplies_by_columns(len(block), block.shape[1], block.dtype):
        yield block, target
        return
    for part, place in zip(block.split(_PANEL_COLUMNS, 1), target.split(_PANEL_COLUMNS, 1), strict=True):
        yield for_products(part), place


def for_products(block: Tensor) -> Tensor:
    """A narrow block in the layout that multiplies fastest; a wide one as it is."""
    n, k = block.shape
    if k > _PANEL_COLUMNS or not stored_by_columns(block) or multiplies_by_columns(n, k, block.dtype):
        return block
    rows = empty_block(n, k, block.dtype, block.device, by_columns=False)
    return torch.stack(block.unbind(1), 1, out=rows)  # several times quicker than copy_


def empty_like(block: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    n, k = block.shape
    return empty_block(n, k, dtype or block.dtype, block.device, stored_by_columns(block))


def converted(block: Tensor, dtype: torch.dtype) -> Tensor:
    """The block itself if it has that dtype already."""
    return block if block.dtype == dtype else empty_like(block, dtype).copy_(block)


def added(first: Tensor, second: Tensor, scale: float = 1.0) -> Tensor:
    """first + scale · second, in reused memory where autograd allows it."""
    if is_differentiated(first) or is_differentiated(second):
        return torch.add(first, second, alpha=scale)
    return torch.add(first, second, alpha=scale, out=empty_like(second))


def join_columns(parts: Sequence[Tensor], dtype: torch.dtype | None = None) -> Tensor:
    """Vectors and blocks side by side, stored by columns."""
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


def mix_columns(block: Tensor, mixing: Tensor, out: Tensor | None = None) -> Tensor:
    """block @ mixing, stored by columns. An `out` of another dtype is filled a slab at a time."""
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
    product = left * right
    return product[:, 0] if product.shape[1] == 1 else product @ product.new_ones(product.shape[1])


def add_row_sums(total: Tensor, block: Tensor) -> None:
    if block.shape[1] > 2:
        total.addmv_(block, block.new_ones(block.shape[1]))
        return
    for column in block.unbind(1):
        total.add_(column)


def random_signs(
    n: int, k: int, generator: np.random.Generator, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """A block of ±1 probes, stored in the layout that multiplies fastest."""
    if (shards := current_shards()) is not None:
        own = own_bits(shards, n, k, generator, multiplies_by_columns(shards.n, k, dtype))
        return empty_block(n, k, dtype, device, by_columns=False).copy_(own).mul_(2).sub_(1)
    bits = np.unpackbits(np.frombuffer(generator.bytes(-(-n * k // 8)), np.uint8), count=n * k)
    by_columns = multiplies_by_columns(n, k, dtype)
    signs = empty_block(n, k, dtype, device, by_columns)
    source = bits.view(np.int8)
    source += source
    source -= 1
    return signs.copy_(torch.from_numpy(source.reshape(k, n).T if by_columns else source.reshape(n, k)))


def identity_blocks(n: int, like: Tensor) -> Iterator[Tensor]:
    """The columns of the identity, a few megabytes at a time."""
    first, total = place_of(n)
    width = max(1, min(total, (1 << 20) // total))
    for start in range(0, total, width):
        block = like.new_zeros(n, min(width, total - start))
        block.diagonal(first - start).fill_(1)
        yield block
