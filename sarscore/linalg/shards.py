"""Rows that are spread over several processes, each of which holds a contiguous range of them.

Inside `spread_over`, a block holds this process's rows alone. `linalg.rows` then completes each sum with
the other processes' shares, and probes are this process's rows of those that one machine would draw.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

_DRAWN_BYTES = 1 << 24  # a multiple of 4, so that drawing in steps gives the bytes that one draw would


class Collectives(Protocol):
    """Communication between processes. All must make the same calls in order, and get the same answers."""

    def summed(self, share: Tensor) -> Tensor:
        """Return the sum of every process's tensor."""

    def stacked(self, share: Tensor) -> Tensor:
        """Return every process's tensor, stacked along a new first dimension."""


@dataclass(frozen=True)
class Shards:
    """How the rows are split: this process's begin at row `first`, of `n` in all."""

    processes: Collectives
    first: int
    n: int


_current: ContextVar[Shards | None] = ContextVar("shards", default=None)


def current_shards() -> Shards | None:
    """Return the split that the enclosing `spread_over` set, or None outside one."""
    return _current.get()


@contextmanager
def spread_over(shards: Shards) -> Iterator[None]:
    """Within this context, treat every block as this process's rows of a block split as `shards` says."""
    token = _current.set(shards)
    try:
        yield
    finally:
        _current.reset(token)


def offset_and_total(rows: int) -> tuple[int, int]:
    """Return this process's first row and the rows of all processes together; unsplit, (0, rows)."""
    shards = _current.get()
    return (0, rows) if shards is None else (shards.first, shards.n)


def local_random_bits(
    shards: Shards, rows: int, k: int, generator: np.random.Generator, by_columns: bool
) -> Tensor:
    """Return this process's (rows, k) part of the random (n, k) block of bits that one machine would draw.

    `by_columns` says whether the generator's bits fill that block column by column, or row by row.
    """
    runs, length = (k, rows) if by_columns else (1, rows * k)
    starts = [run * shards.n + shards.first * (1 if by_columns else k) for run in range(runs)]
    bits, size = np.empty((runs, length), np.uint8), -(-shards.n * k // 8)
    for at in range(0, size, _DRAWN_BYTES):
        drawn = np.frombuffer(generator.bytes(min(_DRAWN_BYTES, size - at)), np.uint8)
        for run, start in zip(bits, starts, strict=True):
            low, high = max(start, 8 * at), min(start + length, 8 * (at + len(drawn)))
            if low < high:
                unpacked = np.unpackbits(drawn[low // 8 - at : -(-high // 8) - at])
                run[low - start : high - start] = unpacked[low % 8 :][: high - low]
    return torch.from_numpy(bits.T if by_columns else bits.reshape(rows, k))
