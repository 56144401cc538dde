"""The ends of a sparse matrix's spectrum: its radius, and its lowest real eigenvalue.

A small residual proves nothing about an eigenvalue of a lopsided matrix, such as a chain whose links are
heavier one way. So an eigenvalue is believed only if it is well conditioned.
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
    """The largest modulus of an eigenvalue, 0 without a cycle; failing that, a bound and a warning."""
    matrix = _without_acyclic_links(matrix)
    if matrix.nnz == 0:
        return 0.0
    nonnegative = matrix.data.min() >= 0
    for sums in (matrix.sum(axis=1), matrix.sum(axis=0)) if nonnegative else ():
        if np.ptp(sums) <= 1e-12 * sums.max():
            return float(sums.max())
    similar = _symmetrised(matrix)
    matrix, symmetric = (matrix, False) if similar is None else (similar, True)
    radius = _dominant(matrix, symmetric, *_TRIES[0])
    thin = radius is None and _is_thin(matrix)
    if thin and not symmetric:
        matrix = _balanced(matrix)
        radius = _bisected(matrix) if nonnegative else _dominant(matrix, symmetric, *_TRIES[0])
    radius = radius or _dominant(matrix, symmetric, *_TRIES[1])
    if radius is not None:
        return radius
    bound = _bisected(abs(matrix)) if thin else _power_bound(abs(matrix))
    if not (thin and nonnegative):
        warn(
            f"The spectral radius of the weights could not be found, so an upper bound, {bound:.6g}, stands "
            "in for it. Spatial parameters may be held to too narrow an interval: pass bounds= to widen it, "
            'or normalize="row".'
        )
    return bound


def lowest_real_eigenvalue(matrix: sp.csr_array) -> float | None:
    """The most negative real eigenvalue: 0 if there is none, and None if it cannot be found.

    An inexact answer errs downwards, so that I − λW is regular for λ from its reciprocal up to 0.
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
    """Rounding splits a repeated real eigenvalue into a cluster of complex ones."""
    return values.real[np.abs(values.imag) <= 1e-4 * np.abs(values)]


def _without_acyclic_links(matrix: sp.csr_array) -> sp.csr_array:
    """Links between strong components add no eigenvalue, and they make Arnoldi unstable."""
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
    return sp.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def _rows(matrix: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _first_of_each_component(matrix: sp.csr_array) -> np.ndarray:
    return np.unique(sp.csgraph.connected_components(matrix, directed=False)[1], return_index=True)[1]


def _symmetrised(matrix: sp.csr_array) -> sp.csr_array | None:
    found = symmetric_form(matrix, matrix.T.tocsr())
    return None if found is None else found[0]


def symmetric_form(matrix: sp.csr_array, transpose: sp.csr_array) -> tuple[sp.csr_array, np.ndarray] | None:
    """The symmetric D W D⁻¹ and log D, if some diagonal D gives one, as for row-normalised contiguity."""
    if not (np.array_equal(matrix.indptr, transpose.indptr) and (matrix.indices == transpose.indices).all()):
        return None
    with np.errstate(all="ignore"):
        ratios = matrix.data / transpose.data
    if (ratios == 1).all():
        return matrix, np.zeros(matrix.shape[0])
    if not (ratios.min() > 0 and ratios.max() < np.inf):
        return None
    rows, steps = _rows(matrix), np.log(ratios)

    def fits(height: np.ndarray) -> bool:
        return bool(np.abs(height[rows] - height[matrix.indices] - steps).max() <= 1e-9)

    height = -np.log(np.maximum(np.diff(matrix.indptr), 1))  # right for normalised rows of 0 and 1
    if not fits(height) and not fits(height := _along_a_forest(matrix, rows, steps)):
        return None
    return refilled(matrix, matrix.data / np.sqrt(ratios)), height / -2


def _along_a_forest(matrix: sp.csr_array, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The sum of the links' steps from each unit to the root of a spanning tree."""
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


def _dominant(
    matrix: sp.csr_array, symmetric: bool, tolerance: float, restarts: int, least_cosine: float
) -> float | None:
    """The largest modulus by a general eigensolver; None if that fails or cannot be believed."""
    n = matrix.shape[0]
    if n <= _DENSE_LIMIT:
        values, lefts, rights = scipy.linalg.eig(matrix.toarray(), left=True)
        top = np.abs(values).argmax()
        believed = symmetric or abs(np.vdot(lefts[:, top], rights[:, top])) >= least_cosine
        return float(abs(values[top])) if believed else None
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


def _is_thin(matrix: sp.csr_array) -> bool:
    """Whether elimination is cheap, as it is for chains, cycles and modest lattices."""
    both = sp.csr_array(abs(matrix) + abs(matrix.T))
    rank = np.argsort(sp.csgraph.reverse_cuthill_mckee(both, symmetric_mode=True))
    widths = np.maximum(rank - np.minimum.reduceat(rank[both.indices], both.indptr[:-1]), 0)
    return bool(np.square(widths, dtype=np.float64).sum() <= _FACTORING_LIMIT)


def _eliminated(matrix: sp.csr_array) -> "sp.linalg.SuperLU":
    return sp.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def _balanced(matrix: sp.csr_array) -> sp.csr_array:
    """The D W D⁻¹ whose entries' logarithms have the least sum of squares. A cycle's become equal."""
    n, rows, logs = matrix.shape[0], _rows(matrix), np.log(np.abs(matrix.data))
    pattern = refilled(matrix, np.ones(matrix.nnz))
    both = pattern + pattern.T
    degrees = both.sum(axis=1)
    degrees[_first_of_each_component(matrix)] += 1  # fixes the constant that D is free to have
    surplus = np.bincount(matrix.indices, logs, n) - np.bincount(rows, logs, n)
    scales = _eliminated(sp.diags_array(degrees) - both).solve(surplus)
    return refilled(matrix, matrix.data * np.exp(scales[rows] - scales[matrix.indices]))


def _bisected(matrix: sp.csr_array) -> float:
    """For W ≥ 0, s exceeds the radius just when eliminating sI − W meets only positive pivots."""
    sums, identity = matrix.sum(axis=1), sp.eye_array(matrix.shape[0], format="csr")
    low, high = float(sums.min()), float(sums.max())
    while high - low > 1e-10 * high:
        middle = (low + high) / 2
        try:
            above = (_eliminated(middle * identity - matrix).U.diagonal() > 0).all()
        except RuntimeError:  # a pivot of exactly 0
            above = False
        low, high = (low, middle) if above else (middle, high)
    return high


def _power_bound(matrix: sp.csr_array) -> float:
    """For W ≥ 0 and any x > 0, no eigenvalue exceeds the largest (Wx)_i / x_i."""
    vector, bound = np.ones(matrix.shape[0]), float(matrix.sum(axis=0).max())
    for _ in range(_POWER_STEPS):
        image = matrix @ vector
        bound = min(bound, float((image / vector).max()))
        vector = (vector + image / bound) / 2
    return bound
