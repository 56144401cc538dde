"""Exact traces of products of weights matrices, for tr(A'A) where A = (I − ρM)(I − λW)."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.autograd import is_differentiated
from sarscore.linalg.rows import column_sums
from sarscore.linalg.rows import inner as dot
from sarscore.linalg.sparse import SparseMatrix
from sarscore.linalg.spectrum import refilled
from sarscore.weights.operator import Operator
from sarscore.weights.preconditioner import NO_PRECONDITIONER, Preconditioner

_CHUNK_ENTRIES = 4_000_000


def product_gram(
    inner: Sequence[Operator],
    outer: Sequence[Operator],
    any_lag: Operator,
    preconditioner: Preconditioner = NO_PRECONDITIONER,
) -> Tensor:
    """Return the matrix of tr(P T_a' T_b) over the products T = MW, where P is the preconditioner.

    W runs through (I, *inner) and, for each W, M runs through (I, *outer). So the matrix has (1 + len(inner))
    · (1 + len(outer)) rows. `any_lag` gives the size and a panel's form, and caches the result.
    """
    lags, roots = (*inner, *outer), preconditioner.roots
    matrices = tuple(lag.sparse for lag in lags)
    sides = matrices[: len(inner)], matrices[len(inner) :]
    if any(matrix.is_learnt and is_differentiated(matrix.values) for matrix in matrices):
        return _differentiable_gram(*sides, any_lag, roots)
    key = (len(inner), preconditioner.key, *(matrix.frozen().token for matrix in matrices))
    if key not in any_lag.grams:
        n = any_lag.sparse.n
        gram = (
            _gram_of_one(matrices[0].frozen(), roots) if len(lags) == 1 else _section_gram(n, *sides, roots)
        )
        if any_lag.centred:
            gram = gram - _constant_gram(n, *sides, roots)
        any_lag.remember(key, any_lag.copies * gram)
    return torch.from_numpy(any_lag.grams[key])


def _gram_of_one(matrix: SparseMatrix, roots: np.ndarray | None) -> np.ndarray:
    """Return `product_gram` for one cross-section and one matrix, whose rows may be spread over processes."""
    if roots is None:
        size, (trace, squares) = matrix.n, matrix.moments
    else:
        shares = torch.from_numpy(roots).square()
        size, squares = float(column_sums(shares)), dot(shares, matrix.squared_sums(transposed=True))
        trace = dot(shares, torch.from_numpy(matrix.to_scipy().diagonal())) if matrix.has_self_links else 0.0
    return np.array([[size, trace], [trace, squares]])


def _section_gram(
    n: int, inner: Sequence[SparseMatrix], outer: Sequence[SparseMatrix], roots: np.ndarray | None
) -> np.ndarray:
    """Return `product_gram` for one cross-section, a few rows at a time, as a hub makes products dense."""
    identity = sp.eye_array(n, format="csr")
    rights, lefts = [w.to_scipy() for w in inner], [identity, *(m.to_scipy() for m in outer)]
    degrees = 1.0 + sum((np.diff(w.indptr) for w in rights), np.zeros(n))
    work = np.cumsum(
        sum(sp.csr_array((np.ones(m.nnz), m.indices, m.indptr), (n, n)) @ degrees for m in lefts)
    )
    cuts = np.unique([0, *np.searchsorted(work, np.arange(_CHUNK_ENTRIES, work[-1], _CHUNK_ENTRIES)), n])
    size = len(lefts) * (1 + len(rights))
    gram = np.zeros((size, size))
    for start, stop in itertools.pairwise(cuts):
        rows = [m[start:stop] for m in lefts]
        terms = [*rows, *(m @ w for w in rights for m in rows)]
        if roots is not None:
            terms = [refilled(term, term.data * roots[term.indices]) for term in terms]
        for a, b in itertools.combinations_with_replacement(range(size), 2):
            gram[a, b] += terms[a].data @ terms[a].data if a == b else terms[a].multiply(terms[b]).sum()
    return gram + np.triu(gram, 1).T


def _constant_gram(
    n: int, inner: Sequence[SparseMatrix], outer: Sequence[SparseMatrix], roots: np.ndarray | None
) -> np.ndarray:
    """Return 1'T_a P T_b'1 / n, the part of each trace that removing period effects takes away."""
    ones = np.ones(n)
    sums = [ones, *(m.to_scipy(transposed=True) @ ones for m in outer)]
    images = np.array([*sums, *(w.to_scipy(transposed=True) @ v for w in inner for v in sums)])
    images = images if roots is None else images * roots
    return images @ images.T / n


def _differentiable_gram(
    inner: Sequence[SparseMatrix], outer: Sequence[SparseMatrix], lag: Operator, roots: np.ndarray | None
) -> Tensor:
    """Return `product_gram` by torch operations on each product's entries, so that it has gradients."""
    matrices = (*inner, *outer)
    like, n = next(matrix.values for matrix in matrices if matrix.is_learnt), matrices[0].n
    if len(matrices) == 1 and not lag.centred and roots is None:
        rows, columns = matrices[0].coordinates.to(like.device)
        trace = (like * (rows == columns)).sum()
        return lag.copies * torch.stack([torch.full_like(trace, n), trace, trace, like @ like]).view(2, 2)
    units = torch.arange(n, device=like.device)
    lefts = [(units, units, like.new_ones(n)), *(m.rows(units) for m in outer)]
    terms = list(lefts)
    for matrix in inner:
        for rows, middles, values in lefts:
            owner, columns, onward = matrix.rows(middles)
            terms.append((rows[owner], columns, values[owner] * onward))
    cells, position = torch.cat([rows * n + columns for rows, columns, _ in terms]).unique(
        return_inverse=True
    )
    places = position.split([len(values) for *_, values in terms])
    entries = torch.stack(
        [
            like.new_zeros(len(cells)).index_add(0, at, term[2].to(like))
            for at, term in zip(places, terms, strict=True)
        ]
    )
    entries = entries if roots is None else entries * like.new_tensor(roots)[cells % n]
    gram = entries @ entries.T
    if lag.centred:
        sums = entries.new_zeros(len(entries), n).index_add(1, cells % n, entries)
        gram = gram - sums @ sums.T / n
    return lag.copies * gram
