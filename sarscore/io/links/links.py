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
RESCALED = "The weights were neither 0/1 nor already normalised, and each row was rescaled to sum to 1."
_BYTES_PER_LINK = 40  # W and its transpose take 24, and a fit's single-precision copies and sums the rest
_BYTES_PER_UNIT = 24
_NORMALISED_TOLERANCE = 1e-3  # files often round weights to four decimals


@dataclass
class Links:
    """The weights as they were read, before normalisation, with the warnings that reading them gave.

    `matrix` is an (n, n) float64 CSR matrix with sorted indices and no repeated entry. Nobody else holds it,
    so it may be changed in place. A fit across processes applies the same rules to each process's rows, by
    overriding `first`, `total` and `name`.
    """

    matrix: sp.csr_array
    ids: pd.Index | None = None
    warnings: list[str] = field(default_factory=list)
    complete: bool = True  # False for an edge list, which cannot name a unit that has no link
    is_listed: bool = False  # given link by link, so that each pair may have been named only once
    direction_is_known: bool = False  # so no warning is due that the graph looks undirected
    values_are_known: bool = False  # made by a builder, so surely weights
    values_are_checked: bool = False  # any warning that they look like distances or times has been given

    first = 0  # the unit of the matrix's first row

    def total(self, count: int | np.integer) -> int:
        """Return a count over all rows of W, given that over the rows of `matrix`."""
        return int(count)

    def name(self, positions: np.ndarray) -> str:
        """Return the ids of the first few of these rows, or their positions if there are no ids."""
        return some(positions if self.ids is None else self.ids[positions[:10]])

    def note_repeats(self, count: int) -> None:
        """Add a warning that `count` repeats were merged, if any were."""
        if count:
            self.warnings.append(f"{counted(count, 'repeated link')} counted once.")

    def note_zeros(self, count: int) -> None:
        """Add a warning that values="binary" left out `count` links of value 0, if it left out any."""
        if count:
            self.warnings.append(f"Left out {counted(count, 'link')} whose value is 0, which means no link.")


def check_size(units: float, links: float, source: str) -> None:
    """Raise if so many units or links exceed the limits or the free memory. Call it before allocating."""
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
    """Return the (n, n) matrix with `values`, or ones, at (rows, columns); symmetric unless `directed`.

    A repeated link counts once if its weights agree, and is refused if they do not.
    """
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
        links.matrix.data = _one_weight_each(links, rows, columns, data)
    if directed:
        links.note_repeats(repeats)
    else:
        links.matrix = sp.csr_array(links.matrix + sp.triu(links.matrix, k=1).T)
        links.matrix.sort_indices()
    return links


def _one_weight_each(links: Links, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the one weight of each distinct link, in CSR order, or raise if a link has two."""
    keys = rows.astype(np.int64) * links.matrix.shape[0] + columns
    order = np.argsort(keys)
    repeated, ordered = np.diff(keys[order]) == 0, values[order]
    for at in np.flatnonzero(repeated & weights_differ(ordered[1:], ordered[:-1]))[:1]:
        ends = links.name(np.array([rows[order[at]], columns[order[at]]]))
        raise two_weights_error(ends, ordered[at], ordered[at + 1])
    return ordered[np.concatenate([[True], ~repeated])]


def weights_differ(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Return a mask of the pairs of weights that differ by more than rounding."""
    return ~np.isclose(later, earlier, rtol=1e-9, atol=0, equal_nan=True)


def two_weights_error(ends: str, one: float, other: float) -> SarscoreError:
    """Return the error for a link that is listed with two weights. `ends` names its unit and neighbour."""
    return SarscoreError(
        f"The link ({ends}) is repeated with different weights, {one:g} and {other:g}. Give each link one "
        'weight, for example by summing the repeats, or pass values="binary" if they are times or not needed.'
    )


def submatrix(matrix: sp.csr_array, positions: np.ndarray) -> sp.csr_array:
    """Return a copy of matrix[positions][:, positions], where −1 stands for a new unit with no link."""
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
    """Return the links with `ids` as their labels or, if they have ids already, in the order of `ids`.

    `ids` may add units, with no link, to those of an edge list.
    """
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
    """Refuse weights that are not finite, and remove zeros and, if told to, self-links, in place.

    Dropped self-links and negative weights each add a warning to `links`.
    """
    matrix = links.matrix
    if links.total(not np.isfinite(matrix.data).all()):
        rows = _rows_of(matrix, ~np.isfinite(matrix.data))
        raise SarscoreError(
            f"Some weights are missing or infinite, in the rows of units {links.name(rows)}. "
            "Use 0 for no link; an inverse distance is infinite where two units share a place."
        )
    looped = np.flatnonzero(matrix.diagonal(links.first)) if self_links == "drop" else np.empty(0, int)
    if count := links.total(len(looped)):
        matrix[looped, looped + links.first] = 0
        links.warnings.append(
            f"Dropped {counted(count, 'self-link')} (units {links.name(looped)}): a unit is not its "
            'own neighbour. To keep them, pass self_links="keep".'
        )
    if not matrix.data.all():
        matrix.eliminate_zeros()
    negative = matrix.data < 0
    if count := links.total(np.count_nonzero(negative)):
        links.warnings.append(
            f"Kept {counted(count, 'negative weight')} (units {links.name(_rows_of(matrix, negative))}). "
            "Row normalisation divides by the sum of absolute values."
        )


def _rows_of(matrix: sp.csr_array, flagged: np.ndarray) -> np.ndarray:
    """Return the distinct rows of the stored entries that the mask `flagged` marks."""
    return np.unique(np.searchsorted(matrix.indptr, np.flatnonzero(flagged), side="right") - 1)


def normalise_rows(matrix: sp.csr_array) -> bool:
    """Divide each row in place by Σ_j |w_ij|. Return whether the weights were neither 0/1 nor normalised."""
    counts = np.diff(matrix.indptr)
    if (matrix.data == 1).all():
        matrix.data = np.repeat(1 / np.maximum(counts, 1), counts)
        return False
    sums = absolute_row_sums(matrix.data, matrix.indptr)
    matrix.data /= np.repeat(sums, counts)
    return needs_rescaling(sums)


def absolute_row_sums(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return Σ_j |w_ij| for each row i, from the `data` and the `indptr` of a CSR matrix."""
    sums, filled = np.zeros(len(starts) - 1), np.flatnonzero(np.diff(starts))
    sums[filled] = np.add.reduceat(np.abs(values), starts[filled])
    return sums


def needs_rescaling(sums: np.ndarray) -> bool:
    """Return whether any absolute row sum, those of empty rows aside, is further from 1 than rounding."""
    return bool((np.abs(sums[sums > 0] - 1) > _NORMALISED_TOLERANCE).any())
