"""Row-normalised weights of which each process holds its own rows of W and of W'."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.distributed.links import Halo, LinkRows
from sarscore.linalg.blocks import empty_block, empty_like
from sarscore.linalg.sparse import SparseMatrix, csr_tensor
from sarscore.linalg.spectrum import refilled
from sarscore.weights.operator import Operator
from sarscore.weights.weights import Origin, Weights

_FETCHED_VALUES = 1 << 24
_FEWEST_COLUMNS = 4  # a pass over the links costs about as much for these as for one


class _OwnMatrixRows:
    """Some rows of W or of W', whose columns are the units that its halo fetches."""

    def __init__(self, links: LinkRows, sizes: np.ndarray, transposed: bool) -> None:
        self.halo = Halo(links)
        divisors = self.halo.of_links(sizes) if transposed else np.repeat(sizes, links.counts)
        values = np.divide(1 if links.values is None else links.values, divisors, out=divisors)
        index = np.int32 if max(len(values), len(self.halo.needed)) < 2**31 else np.int64
        parts = values, self.halo.columns.astype(index, copy=False), links.starts.astype(index)
        self.rows = sp.csr_array(parts, shape=(links.runs.size, len(self.halo.needed)))
        self._tensors: dict[torch.dtype, Tensor] = {}

    def multiply(self, block: Tensor, scale: float, out: Tensor) -> None:
        """Both blocks are stored by rows."""
        if block.dtype not in self._tensors:
            self._tensors[block.dtype] = csr_tensor(self.rows, torch.from_numpy(self.rows.data).to(block))
        if block.shape[1] == 1:
            block, out = block[:, 0], out[:, 0]
        fetched, multiply = self.halo.of_block(block), torch.addmv if block.dim() == 1 else torch.addmm
        out.zero_()
        if len(fetched):
            multiply(out, self._tensors[block.dtype], fetched, beta=0, alpha=scale, out=out)


class ShardedMatrix(SparseMatrix):
    """`n`, `nnz` and `moments` are the whole matrix's. What would need all of it in one place is absent."""

    lowest_eigenvalue = None

    def __init__(self, links: LinkRows) -> None:
        self.runs, sizes = links.runs, links.absolute_sums()
        self._own = _OwnMatrixRows(links, sizes, False), _OwnMatrixRows(links.transposed(), sizes, True)
        processes, values = self.runs.processes, self._own[0].rows.data
        self.n, self.nnz, self.token = self.runs.n, processes.total(len(values)), object()
        trace = values[links.columns == links.rows() + self.runs.first].sum()
        moments = processes.summed(torch.tensor([trace, np.einsum("i,i->", values, values)]))
        self.moments = float(moments[0]), float(moments[1])

    @property
    def row_counts(self) -> np.ndarray:
        return np.diff(self._own[0].rows.indptr)

    def to_scipy(self, transposed: bool = False) -> sp.csr_array:
        """A copy of this process's rows. Columns count from its first unit, so the diagonal is W's own."""
        side = self._own[transposed]
        columns = ((side.halo.needed - self.runs.first) % self.n)[side.rows.indices]
        rows = sp.csr_array((side.rows.data, columns, side.rows.indptr), shape=(self.runs.size, self.n))
        return rows.sorted_indices()

    def squared_sums(self, transposed: bool = False) -> Tensor:
        rows = self._own[transposed].rows
        return torch.from_numpy(refilled(rows, np.square(rows.data)) @ np.ones(rows.shape[1]))

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        """A few columns at a time, since the fetched rows can outnumber a process's own several times."""
        if add is not None and add is out:
            return add.add_(self.product(block, transposed, scale))
        out = empty_like(block) if out is None else out
        width = max(_FEWEST_COLUMNS, _FETCHED_VALUES // self.n)
        for start in range(0, block.shape[1], width):
            panel, target = block[:, start : start + width], out[:, start : start + width]
            if not panel.is_contiguous():
                panel = torch.stack(panel.unbind(1), 1, out=_by_rows(panel))
            image = target if target.is_contiguous() else _by_rows(target)
            self._own[transposed].multiply(panel, scale, image)
            if image is not target:
                target.copy_(image)
        return out if add is None else out.add_(add)


def _by_rows(like: Tensor) -> Tensor:
    return empty_block(len(like), like.shape[1], like.dtype, like.device, by_columns=False)


class ShardedOperator(Operator):
    sparse: ShardedMatrix

    @property
    def n(self) -> int:
        return self.sparse.runs.size


class ShardedWeights(Weights):
    """`n` counts this process's units, and `nnz` and `n_isolates` those of all."""

    def __init__(self, links: LinkRows) -> None:
        self._adopt(ShardedOperator(ShardedMatrix(links), 1.0), None, "row", Origin())
        self.n_isolates = links.runs.processes.total(self.n_isolates)
