"""Links before normalisation, the size limits, and the rules for repeated, self- and negative links."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sarscore.errors import SarscoreError, counted, some
from sarscore.io.capacity import check_memory
from sarscore.io.ids import locate

MAX_UNITS = 50_000_000
MAX_LINKS = 200_000_000
_BYTES_PER_LINK = 40  # W and its transpose take 24, and a fit's single-precision copies and sums the rest
_BYTES_PER_UNIT = 24
_NORMALISED_TOLERANCE = 1e-3  # files often round weights to four decimals


@dataclass
class Links:
    """A float64 CSR matrix that nobody else holds, with sorted indices and no repeated entry."""

    matrix: sp.csr_array
    ids: pd.Index | None = None
    warnings: list[str] = field(default_factory=list)
    complete: bool = True  # False for an edge list, which cannot name a unit that has no link
    is_listed: bool = False  # given link by link, so that each pair may have been named only once
    direction_is_known: bool = False
    values_are_known: bool = False  # made by a builder, so surely weights
    values_are_judged: bool = False  # a doubt about them has been raised already

    def name(self, positions: np.ndarray) -> str:
        return some(positions if self.ids is None else self.ids[positions[:10]])


def check_size(units: float, links: float, source: str) -> None:
    """Refuse a size beyond the limits or the memory that is left; call this before taking the memory."""
    if units > MAX_UNITS:
        raise SarscoreError(f"{source} has {int(units):,} units, and the limit is {MAX_UNITS:,}.")
    if links > MAX_LINKS:
        raise SarscoreError(
            f"{source} has about {int(links):,} links, and the limit is {MAX_LINKS:,}. "
            "Weights must be sparse: give each unit fewer neighbours."
        )
    check_memory(
        _BYTES_PER_LINK * links + _BYTES_PER_UNIT * units,
        f"{source} has about {int(links):,} links. Fitting with them",
        "Give each unit fewer neighbours, or use a machine with more memory.",
    )


def from_pairs(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray | None,
    n: int,
    ids: pd.Index | None = None,
    directed: bool = True,
) -> Links:
    """Links from the positions of their ends. A repeated link counts once if its weights agree."""
    check_size(n, len(rows), "The graph")
    rows, columns = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    if not directed:
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    data = np.ones(len(rows), bool) if values is None else np.asarray(values, dtype=np.float64)
    links = Links(sp.coo_array((data, (rows, columns)), shape=(n, n)).tocsr(), ids)
    repeats = len(rows) - links.matrix.nnz
    if values is None:  # booleans sort quicker, and repeats of them stay 1
        links.matrix.data = np.ones(links.matrix.nnz)
    elif repeats:
        links.matrix.data = _agreed(links, rows, columns, data)
    if repeats and directed:
        links.warnings.append(f"{counted(repeats, 'repeated link')} counted once.")
    if not directed:
        links.matrix = sp.csr_array(links.matrix + sp.triu(links.matrix, k=1).T)
        links.matrix.sort_indices()
    return links


def _agreed(links: Links, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The one weight of each distinct link, in CSR order."""
    keys = rows.astype(np.int64) * links.matrix.shape[0] + columns
    order = np.argsort(keys)
    repeated, ordered = np.diff(keys[order]) == 0, values[order]
    clashes = np.flatnonzero(
        repeated & ~np.isclose(ordered[1:], ordered[:-1], rtol=1e-9, atol=0, equal_nan=True)
    )
    if len(clashes):
        first = order[clashes[0]]
        raise SarscoreError(
            f"The link ({links.name(np.array([rows[first], columns[first]]))}) is repeated with different "
            f"weights, {ordered[clashes[0]]:g} and {ordered[clashes[0] + 1]:g}. Give each link one weight, "
            'for example by summing the repeats, or pass values="binary" if they are times or not needed.'
        )
    return ordered[np.concatenate([[True], ~repeated])]


def submatrix(matrix: sp.csr_array, positions: np.ndarray) -> sp.csr_array:
    """A copy with the given units in the given order; −1 stands for a new unit with no link."""
    n = matrix.shape[0]
    if len(positions) >= n and (positions[n:] < 0).all() and (positions[:n] == np.arange(n)).all():
        padded = matrix.copy()
        padded.resize((len(positions), len(positions)))
        return padded
    if (positions < 0).any():
        matrix = submatrix(matrix, np.append(np.arange(n), -1))
        positions = np.where(positions < 0, n, positions)
    chosen = matrix[positions][:, positions]
    chosen.sort_indices()
    return chosen


def with_ids(links: Links, ids: pd.Index) -> Links:
    """Label unlabelled rows, or put labelled units in the order of `ids`, which may add units."""
    n = links.matrix.shape[0]
    if links.ids is None:
        if len(ids) != n:
            raise SarscoreError(f"ids has {len(ids):,} entries, but the weights have {n:,} units.")
        return replace(links, ids=ids)
    positions = locate(ids, links.ids)
    left_out = np.setdiff1d(np.arange(n), positions)
    if len(left_out):
        raise SarscoreError(
            f"ids lacks {counted(len(left_out), 'unit')} of the weights ({links.name(left_out)}). "
            "These weights carry their own ids, so ids= must list them all."
        )
    if links.complete and len(ids) > n:
        raise SarscoreError(f"ids has units that the weights lack ({some(ids[positions < 0])}). Remove them.")
    return replace(links, matrix=submatrix(links.matrix, positions), ids=ids, complete=True)


def apply_rules(links: Links, self_links: str) -> None:
    """Refuse weights that are not finite, remove zeros and self-links, and note negative weights."""
    matrix = links.matrix
    if not np.isfinite(matrix.data).all():
        rows = _rows_of(matrix, ~np.isfinite(matrix.data))
        raise SarscoreError(
            f"Some weights are missing or infinite, in the rows of units {links.name(rows)}. "
            "Use 0 for no link; an inverse distance is infinite where two units share a place."
        )
    looped = np.flatnonzero(matrix.diagonal()) if self_links == "drop" else np.empty(0, int)
    if len(looped):
        matrix[looped, looped] = 0
        links.warnings.append(
            f"Dropped {counted(len(looped), 'self-link')} (units {links.name(looped)}): a unit is not its "
            'own neighbour. To keep them, pass self_links="keep".'
        )
    if not matrix.data.all():
        matrix.eliminate_zeros()
    if matrix.nnz and matrix.data.min() < 0:
        negative = matrix.data < 0
        links.warnings.append(
            f"Kept {counted(negative.sum(), 'negative weight')} (units "
            f"{links.name(_rows_of(matrix, negative))}). Row normalisation divides by the sum of absolute "
            "values."
        )


def _rows_of(matrix: sp.csr_array, flagged: np.ndarray) -> np.ndarray:
    return np.unique(np.searchsorted(matrix.indptr, np.flatnonzero(flagged), side="right") - 1)


def normalise_rows(matrix: sp.csr_array) -> bool:
    """Scale each row, in place, to absolute sum 1; say whether that changed what the weights mean."""
    counts = np.diff(matrix.indptr)
    filled = np.flatnonzero(counts)
    if (matrix.data == 1).all():
        matrix.data = np.repeat(1 / counts[filled], counts[filled])
        return False
    sums = np.add.reduceat(np.abs(matrix.data), matrix.indptr[filled])
    matrix.data /= np.repeat(sums, counts[filled])
    return bool((np.abs(sums - 1) > _NORMALISED_TOLERANCE).any())
