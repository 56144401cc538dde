"""The ends of a sparse matrix's spectrum: its radius, and its lowest real eigenvalue.

A small residual proves nothing about an eigenvalue of a far from normal matrix, such as a chain whose links
are heavier one way. So an eigensolver's radius is accepted only if it is well conditioned.
"""

import numpy as np
import scipy
import scipy.sparse as sp

from sarscore.errors import warn

_DENSE_LIMIT = 300
_FACTORING_LIMIT = 2e9  # operations in one banded elimination
# Arnoldi's tolerance, its restarts, and the least cosine between the left and the right eigenvector.
# Large lattices have so crowded a spectrum that only the looser try ends in good time.
_TRIES = ((1e-10, 30, 1e-4), (1e-4, 300, 0.1))
_POWER_STEPS = 300


def spectral_radius(matrix: sp.csr_array) -> float:
    """Return the largest modulus of an eigenvalue, which is 0 for a graph with no cycle.

    If it cannot be found, warn and return an upper bound.
    """
    matrix = _without_acyclic_links(matrix)
    if matrix.nnz == 0:
        return 0.0
    nonnegative = matrix.data.min() >= 0
    for sums in (matrix.sum(axis=1), matrix.sum(axis=0)) if nonnegative else ():
        if np.ptp(sums) <= 1e-12 * sums.max():
            return float(sums.max())
    similar = _symmetrised(matrix)
    matrix, symmetric = (matrix, False) if similar is None else (similar, True)
    radius = _eigen_radius(matrix, symmetric, *_TRIES[0])
    can_factor = radius is None and _is_cheap_to_factor(matrix)
    if can_factor and not symmetric:
        matrix = _balanced(matrix)
        radius = _bisected_radius(matrix) if nonnegative else _eigen_radius(matrix, symmetric, *_TRIES[0])
    radius = radius or _eigen_radius(matrix, symmetric, *_TRIES[1])
    if radius is not None:
        return radius
    bound = _bisected_radius(abs(matrix)) if can_factor else _power_bound(abs(matrix))
    if not (can_factor and nonnegative):
        warn(
            f"The spectral radius of the weights could not be found, so an upper bound, {bound:.6g}, stands "
            "in for it. Spatial parameters may be held to too narrow an interval: pass bounds= to widen it, "
            'or normalize="row".'
        )
    return bound


def lowest_real_eigenvalue(matrix: sp.csr_array) -> float | None:
    """Return the most negative real eigenvalue: 0 if there is none, and None if it cannot be found.

    An inexact answer errs downwards, so that I − λW is invertible for λ from its reciprocal up to 0.
    """
    matrix = _without_acyclic_links(matrix)
    n = matrix.shape[0]
    if matrix.nnz == 0:
        return 0.0
    similar = _symmetrised(matrix)
    if n <= _DENSE_LIMIT:
        dense = (_balanced(matrix) if similar is None else similar).toarray()
        return float(_real_among(np.linalg.eigvals(dense)).min(initial=0))
    for tolerance, restarts, _ in _TRIES:
        options = {"v0": np.random.default_rng(0).normal(size=n), "tol": tolerance, "maxiter": 3 * restarts}
        try:
            if similar is not None:
                return min(
                    float(sp.linalg.eigsh(similar, 1, which="SA", **options)[0][0]) * (1 + tolerance), 0.0
                )
            values = sp.linalg.eigs(matrix, 12, which="SR", ncv=40, return_eigenvectors=False, **options)
        except sp.linalg.ArpackError:
            continue
        # If the leftmost eigenvalues are all complex, any real one lies to the right of them.
        return min(float(_real_among(values).min(initial=values.real.max())) * (1 + tolerance), 0.0)
    return None


def _real_among(values: np.ndarray) -> np.ndarray:
    """Return the eigenvalues that are nearly real: rounding splits a repeated one into complex ones."""
    return values.real[np.abs(values.imag) <= 1e-4 * np.abs(values)]


def _without_acyclic_links(matrix: sp.csr_array) -> sp.csr_array:
    """Return the matrix of the links that lie on a cycle, among the units that have such links.

    The other links add no non-zero eigenvalue, and they make Arnoldi's method unstable.
    """
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    count, component = sp.csgraph.connected_components(matrix, connection="strong")
    if count == 1:
        return matrix
    links = matrix.tocoo()
    inside = component[links.row] == component[links.col]
    cyclic = sp.csr_array((links.data[inside], (links.row[inside], links.col[inside])), shape=matrix.shape)
    active = np.flatnonzero(np.diff(cyclic.indptr))
    return cyclic[active][:, active].sorted_indices()


def refilled(pattern: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    """Return a matrix with these (nnz,) values that shares the index arrays of `pattern`."""
    return sp.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def _entry_rows(matrix: sp.csr_array) -> np.ndarray:
    """Return the row of each stored entry, (nnz,)."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _first_of_each_component(matrix: sp.csr_array) -> np.ndarray:
    return np.unique(sp.csgraph.connected_components(matrix, directed=False)[1], return_index=True)[1]


def _symmetrised(matrix: sp.csr_array) -> sp.csr_array | None:
    found = symmetric_form(matrix, matrix.T.tocsr())
    return None if found is None else found[0]


def symmetric_form(matrix: sp.csr_array, transpose: sp.csr_array) -> tuple[sp.csr_array, np.ndarray] | None:
    """Return the symmetric D W D⁻¹ and the (n,) log diag(D), or None if no positive diagonal D gives one.

    Row-normalised contiguity weights have such a form. `transpose` is W'.
    """
    if not (np.array_equal(matrix.indptr, transpose.indptr) and (matrix.indices == transpose.indices).all()):
        return None
    with np.errstate(all="ignore"):
        ratios = matrix.data / transpose.data
    if (ratios == 1).all():
        return matrix, np.zeros(matrix.shape[0])
    if not (ratios.min() > 0 and ratios.max() < np.inf):
        return None
    rows, steps = _entry_rows(matrix), np.log(ratios)

    def fits(height: np.ndarray) -> bool:
        return bool(np.abs(height[rows] - height[matrix.indices] - steps).max() <= 1e-9)

    height = -np.log(np.maximum(np.diff(matrix.indptr), 1))  # right for normalised rows of 0 and 1
    if not fits(height) and not fits(height := _path_sums(matrix, rows, steps)):
        return None
    return refilled(matrix, matrix.data / np.sqrt(ratios)), height / -2


def _path_sums(matrix: sp.csr_array, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return, for each unit, the sum of the links' `steps` on its path to the root of a spanning tree."""
    roots = _first_of_each_component(matrix)
    parent = sp.csgraph.dijkstra(
        abs(matrix), indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )[1]
    parent[roots] = roots
    height, upwards = np.zeros(len(parent)), parent[rows] == matrix.indices
    height[rows[upwards]] = steps[upwards]
    while (parent != parent[parent]).any():
        height, parent = height + height[parent], parent[parent]
    return height


def _eigen_radius(
    matrix: sp.csr_array, symmetric: bool, tolerance: float, restarts: int, least_cosine: float
) -> float | None:
    """Return the spectral radius by a general eigensolver, or None if that fails or is ill conditioned."""
    n = matrix.shape[0]
    if n <= _DENSE_LIMIT:
        values, lefts, rights = scipy.linalg.eig(matrix.toarray(), left=True)
        top = np.abs(values).argmax()
        accepted = symmetric or abs(np.vdot(lefts[:, top], rights[:, top])) >= least_cosine
        return float(abs(values[top])) if accepted else None
    start = 1 + 0.01 * np.random.default_rng(0).random(n)
    which = "LR" if matrix.data.min() >= 0 else "LM"
    try:
        (value,), right = sp.linalg.eigs(matrix, 1, which=which, v0=start, tol=tolerance, maxiter=restarts)
        if not symmetric:
            left = sp.linalg.eigs(matrix.T, 1, which=which, v0=start, tol=tolerance, maxiter=restarts)[1]
            is_perron = which == "LM" or abs(value.imag) <= tolerance * abs(value)
            if not is_perron or max(abs(np.vdot(left, right)), abs((left * right).sum())) < least_cosine:
                return None
    except sp.linalg.ArpackError:
        return None
    return float(abs(value))


def _is_cheap_to_factor(matrix: sp.csr_array) -> bool:
    """Return whether sparse LU is cheap, as it is for chains, cycles and modest lattices."""
    both = sp.csr_array(abs(matrix) + abs(matrix.T))
    rank = np.argsort(sp.csgraph.reverse_cuthill_mckee(both, symmetric_mode=True))
    widths = np.maximum(rank - np.minimum.reduceat(rank[both.indices], both.indptr[:-1]), 0)
    return bool(np.square(widths, dtype=np.float64).sum() <= _FACTORING_LIMIT)


def _sparse_lu(matrix: sp.csr_array) -> "sp.linalg.SuperLU":
    """Return the sparse LU factorisation with pivots taken from the diagonal."""
    return sp.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def _balanced(matrix: sp.csr_array) -> sp.csr_array:
    """Return the D W D⁻¹, for diagonal D, that minimises Σ (log|entry|)². It equalises a cycle's weights."""
    n, rows, logs = matrix.shape[0], _entry_rows(matrix), np.log(np.abs(matrix.data))
    pattern = refilled(matrix, np.ones(matrix.nnz))
    both = pattern + pattern.T
    degrees = both.sum(axis=1)
    degrees[_first_of_each_component(matrix)] += 1  # fixes the constant that D is free to have
    surplus = np.bincount(matrix.indices, logs, n) - np.bincount(rows, logs, n)
    scales = _sparse_lu(sp.diags_array(degrees) - both).solve(surplus)
    return refilled(matrix, matrix.data * np.exp(scales[rows] - scales[matrix.indices]))


def _bisected_radius(matrix: sp.csr_array) -> float:
    """Return the radius of W ≥ 0. A number s exceeds it exactly when all pivots of sI − W are positive."""
    sums, identity = matrix.sum(axis=1), sp.eye_array(matrix.shape[0], format="csr")
    low, high = float(sums.min()), float(sums.max())
    while high - low > 1e-10 * high:
        middle = (low + high) / 2
        try:
            above = (_sparse_lu(middle * identity - matrix).U.diagonal() > 0).all()
        except RuntimeError:  # a pivot of exactly 0
            above = False
        low, high = (low, middle) if above else (middle, high)
    return high


def _power_bound(matrix: sp.csr_array) -> float:
    """Return an upper bound on the radius of W ≥ 0: max (Wx)_i / x_i, with x > 0 from power iteration."""
    vector, bound = np.ones(matrix.shape[0]), float(matrix.sum(axis=0).max())
    for _ in range(_POWER_STEPS):
        image = matrix @ vector
        bound = min(bound, float((image / vector).max()))
        vector = (vector + image / bound) / 2
    return bound
