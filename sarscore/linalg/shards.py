"""Rows that are spread over several processes, each of which holds one run of them.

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
    """Every process must make the same calls in the same order. All get the same answer."""

    def summed(self, share: Tensor) -> Tensor: ...

    def stacked(self, share: Tensor) -> Tensor:
        """Every process's tensor, along a new first dimension."""


@dataclass(frozen=True)
class Shards:
    """This process's rows begin at `first`, of `n` in all."""

    processes: Collectives
    first: int
    n: int


_current: ContextVar[Shards | None] = ContextVar("shards", default=None)


def current_shards() -> Shards | None:
    return _current.get()


@contextmanager
def spread_over(shards: Shards) -> Iterator[None]:
    token = _current.set(shards)
    try:
        yield
    finally:
        _current.reset(token)


def place_of(rows: int) -> tuple[int, int]:
    """Where a block of so many rows begins, and how many rows all processes have together."""
    shards = _current.get()
    return (0, rows) if shards is None else (shards.first, shards.n)


def own_bits(shards: Shards, rows: int, k: int, generator: np.random.Generator, by_columns: bool) -> Tensor:
    """This process's rows of a random (n, k) block of bits, which is drawn by columns or by rows."""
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
