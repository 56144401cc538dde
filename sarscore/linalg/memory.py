"""Uninitialised tensors, whose CPU memory is recycled so that the first write to it is cheap.

Writing to fresh memory costs a page fault every 4 KiB, which is a third of a fit's time at n = 100,000.
"""

import math
import weakref
from collections import deque
from contextlib import suppress
from typing import Literal

import numpy as np
import torch
from torch import Tensor

_NUMPY_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}
_ORDERS: tuple[Literal["C"], Literal["F"]] = ("C", "F")
_SMALLEST_BYTES = 400_000  # below this the allocator reuses memory by itself
_SPARE_BYTES = 1 << 26
_MOST_WASTE = 1.5  # blocks of a few more columns than are wanted serve too
_spare: deque[np.ndarray] = deque(maxlen=64)  # its operations are atomic


def empty(
    shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, by_columns: bool = False
) -> Tensor:
    """Return an uninitialised tensor, like `torch.empty`. `by_columns` stores a matrix column by column."""
    size, order = math.prod(shape) * dtype.itemsize, _ORDERS[by_columns]
    if size < _SMALLEST_BYTES or device.type != "cpu" or dtype not in _NUMPY_DTYPES:
        if by_columns:
            return torch.empty_strided(shape, (1, max(shape[0], 1)), dtype=dtype, device=device)
        return torch.empty(shape, dtype=dtype, device=device)
    if size > _SPARE_BYTES // 4:  # NumPy asks for huge pages, which torch never does
        return torch.from_numpy(np.empty(shape, _NUMPY_DTYPES[dtype], order))
    buffer = _take(size)
    array = np.ndarray(shape, _NUMPY_DTYPES[dtype], buffer, order=order)
    # The tensor's storage, which all its views share, keeps `array` alive.
    weakref.finalize(array, _keep, buffer)
    return torch.from_numpy(array)


def _keep(buffer: np.ndarray) -> None:
    """Put a freed buffer in the pool, and drop the oldest ones while the pool is too large."""
    _spare.append(buffer)
    with suppress(IndexError):  # another thread took the last
        while sum(map(len, _spare.copy())) > _SPARE_BYTES:
            _spare.popleft()


def _take(size: int) -> np.ndarray:
    """Return the most recently freed buffer of at least `size` bytes and not many more, or a new one."""
    others, found = [], None
    try:
        while not size <= (buffer := _spare.pop()).size <= _MOST_WASTE * size:
            others.append(buffer)
        found = buffer
    except IndexError:
        pass
    _spare.extend(reversed(others))
    return np.empty(size, np.uint8) if found is None else found
