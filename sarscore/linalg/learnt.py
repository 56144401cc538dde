"""A sparse matrix whose values are trainable parameters, on a fixed pattern of links."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.autograd import is_differentiated
from sarscore.linalg.sparse import SparseMatrix, traced_product


@dataclass(frozen=True, eq=False)
class LinkValues:
    """A user's tensor with one entry for each link, and how a matrix's values follow from it."""

    source: Tensor
    normalise_rows: bool
    squared: bool = False

    def now(self, pattern: SparseMatrix) -> Tensor:
        """Return the matrix's current (nnz,) values: `source`, row-normalised and then squared if so set."""
        values = self.source
        if self.normalise_rows:
            rows = pattern.coordinates[0].to(values.device)
            sums = values.new_zeros(pattern.n).index_add(0, rows, values.abs())
            values = values / torch.where(sums > 0, sums, 1.0)[rows]
        return values.square() if self.squared else values


class LearntMatrix(SparseMatrix):
    """A fixed pattern whose values are read afresh at each use, since an optimiser changes them in place.

    Take cached summaries, such as `radius` and `moments`, from `frozen()`: this object's would be stale.
    """

    is_learnt = True

    def __init__(self, pattern: SparseMatrix, values: LinkValues) -> None:
        super().__init__(pattern.to_scipy(), pattern.to_scipy(transposed=True))
        self.pattern, self._values = pattern, values
        self._latest: SparseMatrix | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "LearntMatrix":
        """Return a matrix that follows its parameter's copy if there is one, or else the same parameter."""
        source = self._values.source
        source = copy.deepcopy(source, memo) if id(source) in memo else source
        return LearntMatrix(self.pattern, replace(self._values, source=source))

    @property
    def values(self) -> Tensor:
        return self._values.now(self.pattern)

    @property
    def coordinates(self) -> Tensor:
        return self.pattern.coordinates

    @cached_property
    def squared_entries(self) -> "LearntMatrix":
        return LearntMatrix(self.pattern, replace(self._values, squared=True))

    def frozen(self) -> SparseMatrix:
        # The values are compared because a step taken through `.data` leaves a tensor's version as it was.
        values = self.values.detach().to("cpu", torch.float64)
        if self._latest is None or not torch.equal(values, self._latest.values):
            self._latest = self.pattern.with_values(values)
        return self._latest

    def to_scipy(self, transposed: bool = False) -> sp.csr_array:
        return self.frozen().to_scipy(transposed)

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        if any(part is not None and is_differentiated(part) for part in (self._values.source, block, add)):
            return traced_product(self.pattern, self.values, block, transposed, scale, add)
        return self.frozen().product(block, transposed, scale, add, out)

    def _values_at(self, entries: Tensor, transposed: bool) -> Tensor:
        places = torch.from_numpy(self.pattern.transposed_order)[entries] if transposed else entries
        return self.values[places]

    def _cast(self, transposed: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
        return self.frozen().csr(transposed, None, torch.empty(0, dtype=dtype, device=device))


def with_link_values(matrix: SparseMatrix, values: LinkValues) -> SparseMatrix:
    """Return `matrix`'s pattern with these values: tracking them if they need gradients, or else a copy."""
    pattern = matrix.pattern if isinstance(matrix, LearntMatrix) else matrix
    if values.source.requires_grad or is_differentiated(values.source):
        return LearntMatrix(pattern, values)
    return pattern.with_values(values.now(pattern))
