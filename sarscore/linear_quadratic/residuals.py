"""Residuals, and the independent units whose variances they stand for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sarscore.linalg.blocks import (
    converted,
    empty_like,
    scaled_rows,
)


@dataclass(frozen=True)
class Grouping:
    """How the errors of a form relate to the data's rows, and to the independent units that hold them."""

    codes: Tensor  # (rows,): each row's unit
    dimensions: Tensor  # (units, 1): how many of a unit's rows are left once its effect is taken out
    remove: Callable[[Tensor], Tensor]  # an orthonormal map from the rows to the errors
    restore: Callable[[Tensor], Tensor]  # its transpose
    unit_sums: Callable[[Tensor], Tensor]  # from a (rows, k) block to a (units, k) one


@dataclass(frozen=True)
class Residuals:
    """Residuals as a (rows, 1) block. Each row is an independent unit, unless `groups` groups them."""

    values: Tensor
    groups: Grouping | None = None

    def flipped(self, signs: Tensor) -> Tensor:
        """Return the (n, k) residuals with each unit's sign flipped as in a (units, k) block of signs."""
        values = self._in(signs.dtype)
        if self.groups is None:
            return scaled_rows(signs, values)
        return self.groups.remove(values * signs[self.groups.codes])

    def by_unit(self, left: Tensor, right: Tensor) -> Tensor:
        """Return each unit's share, (units, k), of the inner products of two (n, k) blocks' columns."""
        if self.groups is None:
            return torch.mul(left, right, out=empty_like(right))
        return self.groups.unit_sums(self.groups.restore(left) * self.groups.restore(right))

    def times(self, block: Tensor) -> Tensor:
        """Return each unit's share, (units, k), of the residuals' inner products with an (n, k) block."""
        values = self._in(block.dtype)
        if self.groups is None:
            return scaled_rows(block, values)
        return self.groups.unit_sums(self.groups.restore(block) * values)

    def _in(self, dtype: torch.dtype) -> Tensor:
        return self._single if dtype == torch.float32 else self.values

    @cached_property
    def _single(self) -> Tensor:
        return converted(self.values, torch.float32)
