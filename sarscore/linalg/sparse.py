"""A square CSR matrix that keeps its transpose, with fast and differentiable products.

What is kept between calls is a NumPy array wherever it can be. A tensor would remember the mode it was
made in (`inference_mode`, a `torch.func` transform, a default device), and spoil later calls.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.autograd import is_differentiated
from sarscore.linalg.blocks import (
    column_chunks,
    empty_block,
    empty_like,
    multiplies_by_columns,
    stored_by_columns,
)
from sarscore.linalg.memory import empty
from sarscore.linalg.spectrum import lowest_real_eigenvalue, refilled, spectral_radius

_INT32_LIMIT = 2**31 - 1
_CPU = torch.device("cpu")
_HAS_MKL = torch.backends.mkl.is_available()
_shared: ContextVar[tuple[Tensor | None, dict[object, Tensor]]] = ContextVar("shared", default=(None, {}))


@contextmanager
def sharing_products(block: Tensor) -> Iterator[None]:
    """Within this context, take each matrix's product with this very block once. It must not be changed."""
    token = _shared.set((block, {}))
    try:
        yield
    finally:
        _shared.reset(token)


def csr_tensor(pattern: sp.csr_array, values: Tensor) -> Tensor:
    """Return a torch CSR tensor with a SciPy matrix's pattern and these (nnz,) values, on their device."""
    starts, columns = (torch.from_numpy(part).to(values.device) for part in (pattern.indptr, pattern.indices))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, columns, values, pattern.shape, device=values.device, check_invariants=False
        )


def row_sums(pattern: sp.csr_array, values: np.ndarray) -> np.ndarray:
    """Return each row's sum of these (nnz,) values. With all in one column, no vector is read at random."""
    one_column = (values, np.zeros_like(pattern.indices), pattern.indptr)
    return sp.csr_array(one_column, shape=(pattern.shape[0], 1)) @ np.ones(1)


def sums_of_squares(matrix: sp.csr_array) -> np.ndarray:
    """Return the sum of the squared entries of each row."""
    return row_sums(matrix, np.square(matrix.data))


def _compact(matrix: sp.csr_array) -> sp.csr_array:
    """Return the matrix with contiguous float64 values, and int32 indices where they fit."""
    index = np.int32 if max(matrix.nnz, matrix.shape[0]) < _INT32_LIMIT else np.int64
    parts = zip((matrix.data, matrix.indices, matrix.indptr), (np.float64, index, index), strict=True)
    return sp.csr_array(tuple(np.ascontiguousarray(*part) for part in parts), shape=matrix.shape)


class SparseMatrix:
    """An n × n matrix W and its transpose, both in CSR form; torch's own transposed product is far slower.

    Products follow the dtype and device of the block they are given.
    """

    is_learnt = False

    def __init__(self, matrix: sp.csr_array, transpose: sp.csr_array) -> None:
        self._sides = (matrix, transpose)
        self.n, self.nnz = matrix.shape[0], int(matrix.nnz)
        self.token = object()  # stands for this matrix in a cache, without keeping it alive
        self._casts: dict[tuple[bool, torch.dtype, torch.device], Tensor] = {}
        self._squared_sums: dict[bool, np.ndarray] = {}

    @classmethod
    def from_scipy(cls, matrix: sp.csr_array) -> "SparseMatrix":
        """Return the wrapper of a matrix with sorted indices and no repeated entry, sharing its arrays."""
        return cls(_compact(matrix), _compact(matrix.T.tocsr()))

    @classmethod
    def from_symmetric(cls, matrix: sp.csr_array) -> "SparseMatrix":
        """Return the wrapper of a symmetric matrix, whose arrays serve as its transpose too."""
        return cls(*(_compact(matrix),) * 2)

    def __deepcopy__(self, memo: dict[int, Any]) -> "SparseMatrix":
        return self  # immutable

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_casts": {}}

    def frozen(self) -> "SparseMatrix":
        """Return a matrix with the current values, which gradients and optimisers do not reach."""
        return self

    def to_scipy(self, transposed: bool = False) -> sp.csr_array:
        """Return W, or W', as a SciPy matrix that shares this one's memory."""
        side = self._sides[transposed]
        return refilled(side, side.data)

    @property
    def matrix(self) -> Tensor:
        """Return W as a float64 CSR tensor on the CPU."""
        return self._cast(False, torch.float64, _CPU)

    @property
    def transpose(self) -> Tensor:
        """Return W' as a float64 CSR tensor on the CPU."""
        return self._cast(True, torch.float64, _CPU)

    @property
    def values(self) -> Tensor:
        """Return the (nnz,) stored values, in CSR order."""
        return torch.from_numpy(self._sides[0].data)

    @property
    def row_counts(self) -> np.ndarray:
        """Return the (n,) numbers of stored entries in each row."""
        return np.diff(self._sides[0].indptr)

    @property
    def column_counts(self) -> np.ndarray:
        """Return the (n,) numbers of stored entries in each column: each unit's number of followers."""
        return np.diff(self._sides[1].indptr)

    @property
    def coordinates(self) -> Tensor:
        """Return the row and the column of each stored value, as a (2, nnz) tensor."""
        return torch.from_numpy(self._coordinates)

    @cached_property
    def _coordinates(self) -> np.ndarray:
        return np.stack([np.repeat(np.arange(self.n), self.row_counts), self._sides[0].indices])

    @cached_property
    def transposed_order(self) -> np.ndarray:
        """Return the (nnz,) index that puts `values` in the CSR order of W'."""
        return refilled(self._sides[0], np.arange(self.nnz)).T.tocsr().data

    @cached_property
    def moments(self) -> tuple[float, float]:
        """Return tr W and the sum of squared entries, ‖W‖²_F."""
        matrix = self._sides[0]
        trace = float(matrix.diagonal().sum()) if self.has_self_links else 0.0
        return trace, float(np.einsum("i,i->", matrix.data, matrix.data))

    @cached_property
    def has_self_links(self) -> bool:
        """Return whether any diagonal entry is not zero."""
        return bool(self.to_scipy().diagonal().any())

    @cached_property
    def radius(self) -> float:
        """Return W's spectral radius, the largest modulus of an eigenvalue."""
        return spectral_radius(self.to_scipy())

    @cached_property
    def lowest_eigenvalue(self) -> float | None:
        """Return W's most negative real eigenvalue: 0 if there is none, and None if it cannot be found."""
        return lowest_real_eigenvalue(self.to_scipy())

    @cached_property
    def squared_entries(self) -> "SparseMatrix":
        """Return W∘W, the matrix of squared entries."""
        matrix, transpose = (refilled(side, np.square(side.data)) for side in self._sides)
        return SparseMatrix(matrix, transpose)

    def squared_sums(self, transposed: bool = False) -> Tensor:
        """Return the (n,) sums of squares of each row, or with `transposed` of each column."""
        if self.is_learnt:
            return self.frozen().squared_sums(transposed)
        if transposed not in self._squared_sums:
            self._squared_sums[transposed] = sums_of_squares(self._sides[transposed])
        return torch.from_numpy(self._squared_sums[transposed].copy())

    def with_values(self, values: Tensor) -> "SparseMatrix":
        """Return a matrix with the same pattern and a detached copy of these (nnz,) values."""
        fixed = values.detach().to(_CPU, torch.float64, copy=True).numpy()
        matrix, transpose = self._sides
        return SparseMatrix(refilled(matrix, fixed), refilled(transpose, fixed[self.transposed_order]))

    def padded(self, n: int) -> "SparseMatrix":
        """Return an n × n matrix with the same links, not copied, followed by units that have none."""
        matrix, transpose = (
            sp.csr_array((side.data, side.indices, np.pad(side.indptr, (0, n - self.n), "edge")), (n, n))
            for side in self._sides
        )
        return SparseMatrix(matrix, transpose)

    def rows(self, index: Tensor, transposed: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Return the entries in rows `index` of W or W', as vectors: position in `index`, column, value."""
        side, wanted = self._sides[transposed], index.cpu()
        row_starts = torch.from_numpy(side.indptr)
        starts = row_starts[wanted].long()
        counts = row_starts[wanted + 1] - starts
        owner = torch.repeat_interleave(counts)
        entries = torch.arange(len(owner), device=_CPU) + (starts - counts.cumsum(0) + counts)[owner]
        columns, device = torch.from_numpy(side.indices)[entries].long(), index.device
        return owner.to(device), columns.to(device), self._values_at(entries, transposed).to(device)

    def _values_at(self, entries: Tensor, transposed: bool) -> Tensor:
        return torch.from_numpy(self._sides[transposed].data)[entries]

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        """Return add + scale · W @ block for an (n, k) block, with W' if `transposed`.

        The result is written to `out`, which may be `add`, unless it is being differentiated.
        """
        if is_differentiated(block) or (add is not None and is_differentiated(add)):
            return traced_product(self, None, block, transposed, scale, add)
        csr, (shared, images) = self._cast(transposed, block.dtype, block.device), _shared.get()
        if block is not shared:
            return _multiply(csr, block, scale, add, out)
        if (key := (self.token, transposed)) not in images:
            images[key] = _multiply(csr, block, 1.0, None, None)
        out = empty_like(block) if out is None else out
        if add is None:
            return torch.mul(images[key], scale, out=out)
        return torch.add(add, images[key], alpha=scale, out=out)

    def csr(self, transposed: bool, values: Tensor | None, like: Tensor) -> Tensor:
        """Return W or W' as a CSR tensor in the dtype and device of `like`, with `values` if given."""
        if values is None:
            return self._cast(transposed, like.dtype, like.device)
        values = values.detach().to(like)
        if transposed:
            values = values[torch.from_numpy(self.transposed_order).to(values.device)]
        return csr_tensor(self._sides[transposed], values.contiguous())

    def forget_casts(self) -> None:
        """Free the copies in other dtypes and on other devices, and the sums of squares."""
        self._squared_sums.clear()
        self._casts = {key: csr for key, csr in self._casts.items() if key[1:] == (torch.float64, _CPU)}

    def _cast(self, transposed: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Return W or W' as a CSR tensor in this dtype and on this device, and cache it."""
        key, side = (transposed, dtype, device), self._sides[transposed]
        if key not in self._casts:
            with torch.inference_mode(False):
                values = torch.from_numpy(side.data)
                if key[1:] != (values.dtype, _CPU):
                    values = empty(side.data.shape, dtype, device).copy_(values)
                self._casts[key] = csr_tensor(side, values)
        return self._casts[key]


class Rectangular:
    """A sparse matrix of any shape, for products with it and its transpose. No gradient passes through it."""

    def __init__(self, matrix: sp.csr_array, transpose: sp.csr_array | None = None) -> None:
        # SciPy sorts a matrix in place when it needs to, which would move values that are shared with it.
        matrix = sp.csr_array(matrix)
        matrix.sum_duplicates()
        self._sides = _compact(matrix), _compact(sp.csr_array(matrix.T) if transpose is None else transpose)
        self._casts: dict[tuple[bool, torch.dtype, torch.device], Tensor] = {}

    def to_scipy(self, transposed: bool = False) -> sp.csr_array:
        """Return the matrix, or its transpose, without a copy."""
        return self._sides[transposed]

    def product(
        self, block: Tensor, transposed: bool = False, scale: float = 1.0, add: Tensor | None = None
    ) -> Tensor:
        """Return add + scale · matrix @ block, with the transpose if `transposed`."""
        side, key = self._sides[transposed], (transposed, block.dtype, block.device)
        if not side.nnz:
            return block.new_zeros(side.shape[0], block.shape[1]) if add is None else add.clone()
        if key not in self._casts:
            self._casts[key] = csr_tensor(side, torch.from_numpy(side.data).to(block))
        # Several columns are far quicker together, stored by rows, than one at a time.
        out = empty_block(side.shape[0], block.shape[1], block.dtype, block.device, by_columns=False)
        beta, start = (0, out.zero_()) if add is None else (1, add)
        if block.shape[1] > 1:
            return torch.addmm(start, self._casts[key], block.contiguous(), beta=beta, alpha=scale, out=out)
        torch.addmv(start[:, 0], self._casts[key], block[:, 0], beta=beta, alpha=scale, out=out[:, 0])
        return out


class Combinations:
    """Σ c_k T_k for sparse matrices T_k of one shape. They are put on one pattern, so any c is then quick."""

    def __init__(self, terms: Sequence[sp.csr_array]) -> None:
        terms = [sp.csr_array(term).sorted_indices() for term in terms]
        marks = [refilled(term, np.ones(term.nnz)) for term in terms]
        self._pattern = sum(marks[1:], marks[0])
        # A real part keeps each entry of the pattern from being dropped as a zero.
        self._values = [(self._pattern + 1j * term).data.imag.copy() for term in terms]

    def at(self, coefficients: Sequence[float]) -> sp.csr_array:
        """Return the sum with these coefficients. It shares its index arrays, which are sorted."""
        scaled = [
            coefficient * values for coefficient, values in zip(coefficients, self._values, strict=True)
        ]
        matrix = refilled(self._pattern, sum(scaled[1:], scaled[0]))
        matrix.has_canonical_format = True
        return matrix


def _multiply(csr: Tensor, block: Tensor, scale: float, add: Tensor | None, out: Tensor | None) -> Tensor:
    """Return add + scale · csr @ block without autograd, by the kernel that suits the block's layout."""
    out = empty_like(block) if out is None else out
    by_rows = not stored_by_columns(block)
    if not by_rows and not multiplies_by_columns(len(block), block.shape[1], block.dtype):
        if add is out:
            return out.add_(_multiply(csr, block, scale, None, None))
        for chunk, target in column_chunks(block, out):
            target.copy_(_multiply(csr, chunk, scale, None, None))
        return out if add is None else out.add_(add)
    # Builds of torch without MKL multiply the start by beta = 0, which would keep a fresh buffer's NaNs.
    beta, start = (0, out if _HAS_MKL and out.is_cpu else out.zero_()) if add is None else (1, add)
    if by_rows:
        return torch.addmm(start, csr, block, beta=beta, alpha=scale, out=out)
    for column, initial, target in zip(block.unbind(1), start.unbind(1), out.unbind(1), strict=True):
        torch.addmv(initial, csr, column, beta=beta, alpha=scale, out=target)
    return out


def traced_product(
    matrix: SparseMatrix,
    values: Tensor | None,
    block: Tensor,
    transposed: bool,
    scale: float,
    add: Tensor | None,
) -> Tensor:
    """Return add + scale · W @ block, or with W', so that autograd and `torch.func` can differentiate it.

    `values`, if given, replace the stored ones and get gradients too.
    """
    image = scale * _Product.apply(block, values, matrix, transposed)
    return image if add is None else add + image


class _Product(torch.autograd.Function):
    """W @ block for autograd. Its derivatives are such products again, so they exist to any order."""

    @staticmethod
    def forward(block: Tensor, values: Tensor | None, matrix: SparseMatrix, transposed: bool) -> Tensor:
        return _multiply(matrix.csr(transposed, values, block), block.contiguous(), 1.0, None, None).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        block, values, ctx.matrix, ctx.transposed = inputs
        kept = (None if values is None else block, values)
        ctx.save_for_backward(*kept)
        ctx.save_for_forward(*kept)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        block, values = ctx.saved_tensors
        to_block = to_values = None
        if ctx.needs_input_grad[0] and values is None:
            to_block = ctx.matrix.product(gradient.contiguous(), not ctx.transposed)
        elif ctx.needs_input_grad[0]:
            to_block = _Product.apply(gradient, values, ctx.matrix, not ctx.transposed)
        if ctx.needs_input_grad[1]:
            rows, columns = ctx.matrix.coordinates.to(block.device)
            left, right = (block, gradient) if ctx.transposed else (gradient, block)
            to_values = (left[rows] * right[columns]).sum(1).to(values)
        return to_block, to_values, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        block, values = ctx.saved_tensors
        image = _Product.apply(tangents[0], values, ctx.matrix, ctx.transposed)
        if values is None:
            return image
        return image + _Product.apply(block, tangents[1], ctx.matrix, ctx.transposed)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        block, values, *rest = inputs
        if axes[1] is None:  # one matrix, so the batch is only more columns
            cube = block.movedim(axes[0], 1)
            return _Product.apply(cube.flatten(1), values, *rest).reshape(cube.shape), 1
        blocks = [block] * info.batch_size if axes[0] is None else block.unbind(axes[0])
        pairs = zip(blocks, values.unbind(axes[1]), strict=True)
        return torch.stack([_Product.apply(*pair, *rest) for pair in pairs]), 0
