"""Row-normalised weights of which each process holds its own rows of W and of W'."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.distributed.links import Halo, LinkRows
from sarscore.linalg.blocks import empty_block, empty_like
from sarscore.linalg.sparse import SparseMatrix, csr_tensor, sums_of_squares
from sarscore.weights.operator import Operator
from sarscore.weights.weights import Origin, Weights

_FETCHED_VALUES = 1 << 24
_MIN_COLUMNS = 4  # a pass over the links costs about as much for these as for one


class _OwnMatrixRows:
    """This process's rows of W or of W', with a column for each unit that its halo fetches.

    `sizes` holds Σ_j |w_ij| for its own rows i of the weights before normalisation.
    """

    def __init__(self, links: LinkRows, sizes: np.ndarray, transposed: bool) -> None:
        self.halo = Halo(links)
        divisors = self.halo.of_links(sizes) if transposed else np.repeat(sizes, links.counts)
        values = np.divide(1 if links.values is None else links.values, divisors, out=divisors)
        index = np.int32 if max(len(values), len(self.halo.needed)) < 2**31 else np.int64
        parts = values, self.halo.columns.astype(index, copy=False), links.starts.astype(index)
        self.rows = sp.csr_array(parts, shape=(links.runs.size, len(self.halo.needed)))
        self._tensors: dict[torch.dtype, Tensor] = {}

    def multiply(self, block: Tensor, scale: float, out: Tensor) -> None:
        """Write this process's rows of scale · (the matrix) @ block to `out`. Both blocks are row-major."""
        if block.dtype not in self._tensors:
            self._tensors[block.dtype] = csr_tensor(self.rows, torch.from_numpy(self.rows.data).to(block))
        if block.shape[1] == 1:
            block, out = block[:, 0], out[:, 0]
        fetched, multiply = self.halo.of_block(block), torch.addmv if block.dim() == 1 else torch.addmm
        out.zero_()
        if len(fetched):
            multiply(out, self._tensors[block.dtype], fetched, beta=0, alpha=scale, out=out)


class ShardedMatrix(SparseMatrix):
    """A row-normalised W, of which this process holds its own rows and those of W'.

    `n`, `nnz` and `moments` (tr W and ‖W‖²_F) are those of the whole matrix. Methods that would need all of
    it in one process are not available.
    """

    lowest_eigenvalue = None

    def __init__(self, links: LinkRows) -> None:
        self.runs, sizes = links.runs, links.absolute_sums()
        self._own = _OwnMatrixRows(links, sizes, False), _OwnMatrixRows(links.transposed(), sizes, True)
        processes, values = self.runs.processes, self._own[0].rows.data
        self.n, self.nnz, self.token = self.runs.n, processes.total(len(values)), object()
        is_own = links.columns == links.rows() + self.runs.first
        trace = values[is_own].sum()
        moments = processes.summed(torch.tensor([trace, np.einsum("i,i->", values, values)]))
        self.moments = float(moments[0]), float(moments[1])
        self.has_self_links = processes.total(int(is_own.sum())) > 0

    @property
    def row_counts(self) -> np.ndarray:
        """The number of links in each of this process's rows."""
        return np.diff(self._own[0].rows.indptr)

    @property
    def column_counts(self) -> np.ndarray:
        """The number of followers of each of this process's units."""
        return np.diff(self._own[1].rows.indptr)

    def to_scipy(self, transposed: bool = False) -> sp.csr_array:
        """Return this process's rows of W or W', as a matrix of n columns.

        The columns are rotated to start at its first unit, so that the diagonal is that of W.
        """
        side = self._own[transposed]
        columns = ((side.halo.needed - self.runs.first) % self.n)[side.rows.indices]
        rows = sp.csr_array((side.rows.data, columns, side.rows.indptr), shape=(self.runs.size, self.n))
        return rows.sorted_indices()

    def squared_sums(self, transposed: bool = False) -> Tensor:
        """Return Σ_j w_ij² for each of this process's units i, or Σ_j w_ji² if `transposed`."""
        return torch.from_numpy(sums_of_squares(self._own[transposed].rows))

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        """Return this process's rows of add + scale · W @ block, or of the same with W'.

        It takes a few columns at a time, since the fetched rows can be several times a process's own.
        """
        if add is not None and add is out:
            return add.add_(self.product(block, transposed, scale))
        out = empty_like(block) if out is None else out
        width = max(_MIN_COLUMNS, _FETCHED_VALUES // self.n)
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
    """Return an empty row-major block with the shape, dtype and device of `like`."""
    return empty_block(len(like), like.shape[1], like.dtype, like.device, by_columns=False)


class ShardedOperator(Operator):
    """The lag v ↦ Wv on blocks that hold only this process's rows."""

    sparse: ShardedMatrix

    @property
    def n(self) -> int:
        """The number of this process's rows."""
        return self.sparse.runs.size


class ShardedWeights(Weights):
    """Row-normalised weights that are spread over processes.

    `n` counts this process's units, while `nnz` and `n_isolates` are totals over all processes.
    """

    def __init__(self, links: LinkRows) -> None:
        self._adopt(ShardedOperator(ShardedMatrix(links), 1.0), None, "row", Origin())
        self.n_isolates = links.runs.processes.total(self.n_isolates)
