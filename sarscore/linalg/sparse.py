"""A square CSR matrix that keeps its transpose, with fast and differentiable products."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.blocks import empty_block, empty_like, multiplies_by_columns, panels, stored_by_columns

_INT32_LIMIT = 2**31 - 1


def csr_tensor(row_starts: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    n = len(row_starts) - 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(row_starts, columns, values, (n, n), check_invariants=False)


def _from_scipy(matrix: sp.csr_array) -> Tensor:
    index = np.int32 if max(matrix.nnz, matrix.shape[0]) < _INT32_LIMIT else np.int64
    return csr_tensor(
        torch.from_numpy(np.ascontiguousarray(matrix.indptr, index)),
        torch.from_numpy(np.ascontiguousarray(matrix.indices, index)),
        torch.from_numpy(np.ascontiguousarray(matrix.data, np.float64)),
    )


class SparseMatrix:
    """CSR tensors of a matrix and of its transpose; torch's own transposed product is far slower.

    Products follow the dtype and device of the block they are given. `learnable` holds the stored
    values, in CSR order, when gradients should reach them.
    """

    def __init__(self, matrix: Tensor, transpose: Tensor, learnable: Tensor | None = None) -> None:
        self.matrix, self.transpose, self.learnable = matrix, transpose, learnable
        self.n = matrix.shape[0]
        self._casts: dict[tuple[bool, torch.dtype, torch.device], Tensor] = {}

    @classmethod
    def from_scipy(cls, matrix: sp.csr_array) -> "SparseMatrix":
        """Wrap, without copying, a matrix with sorted indices and no repeated entry."""
        return cls(_from_scipy(matrix), _from_scipy(matrix.T.tocsr()))

    def __deepcopy__(self, memo: dict[int, Any]) -> "SparseMatrix":
        return self  # immutable, and torch cannot deep-copy CSR tensors

    def to_scipy(self, transposed: bool = False) -> sp.csr_array:
        """A SciPy view that shares this matrix's memory."""
        csr = self.transpose if transposed else self.matrix
        parts = (csr.values(), csr.col_indices(), csr.crow_indices())
        return sp.csr_array(tuple(part.cpu().numpy() for part in parts), shape=csr.shape)

    @property
    def values(self) -> Tensor:
        return self.matrix.values() if self.learnable is None else self.learnable

    @cached_property
    def coordinates(self) -> Tensor:
        """The row and the column of each stored value, as a (2, nnz) tensor."""
        rows = torch.repeat_interleave(self.matrix.crow_indices().diff().long())
        return torch.stack([rows, self.matrix.col_indices().long()])

    @cached_property
    def transposed_order(self) -> Tensor:
        """Where each of the transpose's values stands among the matrix's."""
        return torch.argsort(self.matrix.col_indices(), stable=True)

    def squared_sums(self, transposed: bool = False) -> Tensor:
        """The sum of squares of each row, or of each column."""
        csr = self.transpose if transposed else self.matrix
        squares = csr_tensor(csr.crow_indices(), csr.col_indices(), csr.values().square())
        ones = empty_block(self.n, 1, csr.dtype, csr.device).fill_(1)[:, 0]
        return torch.addmv(ones, squares, ones, beta=0)

    def with_values(self, values: Tensor) -> "SparseMatrix":
        """The same pattern with other values, which gradients reach."""
        fixed = values.detach().to("cpu", torch.float64, copy=True)
        forward, back = self.matrix, self.transpose
        changed = SparseMatrix(
            csr_tensor(forward.crow_indices(), forward.col_indices(), fixed),
            csr_tensor(back.crow_indices(), back.col_indices(), fixed[self.transposed_order]),
            values if values.requires_grad else None,
        )
        changed.coordinates, changed.transposed_order = self.coordinates, self.transposed_order
        return changed

    def rows(self, index: Tensor, transposed: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The entries of some rows: (position in `index`, column, value)."""
        csr, wanted = self.transpose if transposed else self.matrix, index.cpu()
        starts = csr.crow_indices()[wanted].long()
        counts = csr.crow_indices()[wanted + 1] - starts
        owner = torch.repeat_interleave(counts)
        entries = torch.arange(len(owner)) + (starts - counts.cumsum(0) + counts)[owner]
        if self.learnable is None:
            values = csr.values()[entries]
        else:
            values = self.learnable[self.transposed_order[entries] if transposed else entries]
        device = index.device
        return owner.to(device), csr.col_indices()[entries].long().to(device), values.to(device)

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        """add + scale · (matrix or transpose) @ block, for an (n, k) block."""
        needs_gradient = block.requires_grad or self.learnable is not None
        if torch.is_grad_enabled() and (needs_gradient or (add is not None and add.requires_grad)):
            image = scale * _Product.apply(block, self.learnable, self, transposed)
            return image if add is None else add + image
        return self._multiply(block, transposed, scale, add, out)

    def _multiply(
        self, block: Tensor, transposed: bool, scale: float, add: Tensor | None, out: Tensor | None
    ) -> Tensor:
        csr = self._cast(transposed, block)
        out = empty_like(block) if out is None else out
        beta, start = (0, out) if add is None else (1, add)
        if not stored_by_columns(block):
            torch.addmm(start, csr, block, beta=beta, alpha=scale, out=out)
        elif multiplies_by_columns(len(block), block.shape[1], block.dtype):
            for column, initial, target in zip(block.unbind(1), start.unbind(1), out.unbind(1), strict=True):
                torch.addmv(initial, csr, column, beta=beta, alpha=scale, out=target)
        else:
            for panel, target in panels(block, out):
                target.copy_(self._multiply(panel, transposed, scale, None, None))
            if add is not None:
                out += add
        return out

    def forget_casts(self) -> None:
        """Free the copies in other dtypes and on other devices."""
        self._casts.clear()

    def _cast(self, transposed: bool, like: Tensor) -> Tensor:
        key = (transposed, like.dtype, like.device)
        if key not in self._casts:
            csr = self.transpose if transposed else self.matrix
            if (csr.dtype, csr.device) != key[1:]:
                starts, columns = csr.crow_indices().to(like.device), csr.col_indices().to(like.device)
                csr = csr_tensor(starts, columns, csr.values().to(like))
            self._casts[key] = csr
        return self._casts[key]


class _Product(torch.autograd.Function):
    """The sparse product, with a backward pass that uses the stored transpose and is differentiable."""

    @staticmethod
    def forward(
        ctx: Any, block: Tensor, values: Tensor | None, matrix: SparseMatrix, transposed: bool
    ) -> Tensor:
        ctx.matrix, ctx.transposed = matrix, transposed
        ctx.save_for_backward(None if values is None else block)
        return matrix._multiply(block.contiguous(), transposed, 1.0, None, None).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        to_block = to_values = None
        if ctx.needs_input_grad[0]:
            to_block = ctx.matrix.product(gradient.contiguous(), not ctx.transposed)
        if ctx.needs_input_grad[1]:
            (block,) = ctx.saved_tensors
            rows, columns = ctx.matrix.coordinates.to(block.device)
            left, right = (block, gradient) if ctx.transposed else (gradient, block)
            to_values = (left[rows] * right[columns]).sum(1)
        return to_block, to_values, None, None
