"""Kernel-weighted sums Σ_ij K_ij s_i s_j' over pairs that are near in space or in a network.

The pairs are found and used a few million at a time, so memory does not grow with their number.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np
import scipy.sparse as sp

from sarscore.errors import SarscoreError
from sarscore.io.progress import advance

Kernel = Literal["triangular", "uniform", "epanechnikov", "bisquare", "parzen", "tukey"]
Weight = Callable[[np.ndarray], np.ndarray]

KERNELS: dict[str, Weight] = {
    "triangular": lambda z: 1 - z,
    "uniform": np.ones_like,
    "epanechnikov": lambda z: 1 - z**2,
    "bisquare": lambda z: (1 - z**2) ** 2,
    "parzen": lambda z: np.where(z < 0.5, 1 - 6 * z**2 * (1 - z), 2 * (1 - z) ** 3),
    "tukey": lambda z: (1 + np.cos(np.pi * z)) / 2,
}
"""Each weight as a function of distance over bandwidth, from 0 to 1."""

_CHUNK_PAIRS = 4_000_000
_MOST_PAIRS = 20_000_000_000
_SAMPLE_STRIDE = 32
_SLACK = 1e-7  # keeps the furthest of a unit's nearest neighbours inside its bandwidth, as libpysal does

Chunks = Iterator[tuple[np.ndarray, sp.sparray]]
"""Some rows, and those rows of K."""


def weighted_sum(left: np.ndarray, right: np.ndarray, chunks: Chunks) -> tuple[np.ndarray, float]:
    """Return Σ_t L_t'KR_t for (n, periods, k) scores L and R, and a unit's mean weight on the others."""
    k, wide = left.shape[2], np.ascontiguousarray(right).reshape(len(right), -1)
    total, weight = np.zeros((k, k)), 0.0
    for rows, kernel in chunks:
        total += left[rows].reshape(-1, k).T @ (kernel @ wide).reshape(-1, k)
        weight += float(kernel.data.sum())
        advance("units", len(rows))
    return total, weight / len(left) - 1


def within(points: np.ndarray, radius: float, weight: Weight) -> Chunks:
    """Yield K for pairs at most `radius` apart. `weight` takes their straight-line distances."""
    from scipy.spatial import cKDTree

    tree = cKDTree(points)
    order = tree.indices  # neighbours in this order are neighbours in space
    counts = tree.query_ball_point(points[order[::_SAMPLE_STRIDE]], radius, return_length=True)
    for rows in _split(order, np.repeat(counts, _SAMPLE_STRIDE)[: len(order)], "a smaller bandwidth="):
        pairs = cKDTree(points[rows]).sparse_distance_matrix(tree, radius, output_type="ndarray")
        yield rows, sp.coo_array((weight(pairs["v"]), (pairs["i"], pairs["j"])), (len(rows), len(points)))


def nearest(points: np.ndarray, count: int, kernel: Weight, length: Weight) -> Chunks:
    """Yield K for bandwidths that reach each unit's `count` nearest. `length` maps chords to distances."""
    from scipy.spatial import cKDTree

    tree = cKDTree(points)
    for rows in _split(tree.indices, np.full(len(points), count + 1), "a smaller nearest="):
        chords, columns = tree.query(points[rows], count + 1)
        # Among many units at one place, the search may leave out the unit itself.
        absent = (columns != rows[:, None]).all(1)
        columns[absent, 0] = rows[absent]
        distances = length(chords)
        reach = np.maximum(distances[:, -1:] * (1 + _SLACK), np.finfo(float).tiny)
        starts = np.arange(0, columns.size + 1, count + 1)
        yield (
            rows,
            sp.csr_array((kernel(distances / reach).ravel(), columns.ravel(), starts), (len(rows), tree.n)),
        )


def linked(links: sp.csr_array, hops: int, kernel: Weight) -> Chunks:
    """Yield K for pairs at most `hops` links apart, in either direction. The bandwidth is one hop more."""
    n = links.shape[0]
    identity = sp.eye_array(n, format="csr", dtype=bool)
    step = sp.csr_array(links.astype(bool) + links.T.astype(bool) + identity)
    paths = np.ones(n)
    for _ in range(min(hops, n)):
        paths = np.minimum(step @ paths, n)
    for rows in _split(np.arange(n), paths, "fewer hops="):
        reached = front = identity[rows]
        weights = reached.astype(float)
        for hop in range(1, hops + 1):
            front = (front @ step) > reached
            if not front.nnz:
                break
            reached, weights = reached + front, weights + front * float(kernel(np.array(hop / (hops + 1))))
        yield rows, weights


def _split(order: np.ndarray, pairs: np.ndarray, remedy: str) -> Iterator[np.ndarray]:
    """Return the rows in runs of a few million pairs, given each row's number of pairs."""
    work = np.cumsum(pairs, dtype=float)
    if work[-1] > _MOST_PAIRS:
        raise SarscoreError(
            f"HAC errors would sum over about {work[-1]:.1g} pairs of units, and the limit is "
            f"{_MOST_PAIRS:.0g}. Use {remedy}."
        )
    cuts = np.unique([0, *np.searchsorted(work, np.arange(_CHUNK_PAIRS, work[-1], _CHUNK_PAIRS)), len(order)])
    return (order[start:stop] for start, stop in itertools.pairwise(cuts))
