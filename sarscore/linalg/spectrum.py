"""The spectral radius of a sparse matrix."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs

_DENSE_LIMIT = 300


def spectral_radius(matrix: sp.csr_array) -> float:
    """The largest modulus of an eigenvalue: 0 without a cycle, an upper bound if Arnoldi fails."""
    matrix = _without_acyclic_links(matrix)
    n = matrix.shape[0]
    if matrix.nnz == 0:
        return 0.0
    if n <= _DENSE_LIMIT:
        return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    row_sums, column_sums = abs(matrix).sum(axis=1), abs(matrix).sum(axis=0)
    nonnegative = matrix.data.min() >= 0
    if nonnegative and np.ptp(row_sums) <= 1e-12 * row_sums.max():
        return float(row_sums.max())
    start = 1 + 0.01 * np.random.default_rng(0).random(n)
    # Large lattices have so crowded a spectrum that only a looser tolerance ends in good time.
    for tolerance, restarts in ((1e-10, 30), (1e-4, 300)):
        try:
            which = "LR" if nonnegative else "LM"
            values = eigs(matrix, 1, which=which, v0=start, tol=tolerance, maxiter=restarts)[0]
            return float(np.abs(values).max())
        except ArpackError:
            continue
    return float(min(row_sums.max(), column_sums.max()))


def _without_acyclic_links(matrix: sp.csr_array) -> sp.csr_array:
    """Links between strong components add no eigenvalue, and they make Arnoldi unstable."""
    count, component = connected_components(matrix, connection="strong")
    if count == 1:
        return matrix
    links = matrix.tocoo()
    inside = component[links.row] == component[links.col]
    cyclic = sp.csr_array((links.data[inside], (links.row[inside], links.col[inside])), shape=matrix.shape)
    active = np.flatnonzero(np.diff(cyclic.indptr))
    return cyclic[active][:, active]
