"""Noticing an undirected graph that names each pair only once."""

import numpy as np
import scipy.sparse as sp

from sarscore.io.links.links import Links
from sarscore.io.links.samples import LinkSample

_FEW_MUTUAL = 0.1  # the share of links whose reverse is there too
_ONE_SIDED = 0.95  # the share of links on one side of the diagonal
_CLUSTERED = 0.3  # the share of a unit's pairs of neighbours that are linked; a map has about 0.4


def note_one_way(links: Links) -> None:
    """Add a warning if the links look like an undirected graph that gives each pair in one direction only."""
    if not links.direction_is_known:
        sample = LinkSample.of(links.matrix)
        note_few_mutual(links, sample, sample.reversed_values() != 0)


def note_few_mutual(links: Links, sample: LinkSample, has_reverse: np.ndarray) -> None:
    """Do as `note_one_way`, given a mask of the sampled links whose reverse is a link too."""
    sampled = links.total(len(sample.rows))
    mutual = links.total(has_reverse.sum()) / max(sampled, 1)
    if sampled < (1 if links.is_listed else 3) or mutual >= _FEW_MUTUAL:
        return
    almost = "almost " * (mutual > 0 or sampled < links.total(links.matrix.nnz) / 2)
    if links.is_listed:
        sign = f"The edge list was read as directed but {almost}never lists a pair both ways, so it is"
    elif max(upper := float(np.mean(sample.rows < sample.columns)), 1 - upper) >= _ONE_SIDED:
        sign = f"The weights matrix is {'almost ' * (0 < upper < 1)}triangular, so the graph is"
    elif _is_unlike_chance(sample, mutual):
        sign = f"The weights {almost}never link a pair both ways, so the graph is"
    else:
        return
    links.warnings.append(
        f"{sign} probably undirected. If so, pass directed=False. If its links do run one way, say which "
        'with flow="target_to_source" (a unit names those that act on it) or "source_to_target".'
    )


def _is_unlike_chance(sample: LinkSample, mutual: float) -> bool:
    """Return whether the graph is too clustered, or has too few mutual links, to be a random one.

    A sparse random directed graph has few mutual links too, and simulations give one as a matrix.
    """
    closed = sample.triples()[2] != 0
    if len(closed) >= 30 and closed.mean() >= max(_CLUSTERED, 4 * mutual):
        return True
    expected = _mutual_by_chance(sample.matrix) * len(sample.rows)
    return expected >= 40 and mutual * len(sample.rows) < expected / 10


def _mutual_by_chance(matrix: sp.csr_array) -> float:
    """Return the expected share of mutual links if links fell at random among units of these degrees."""
    arriving = np.bincount(matrix.indices, minlength=matrix.shape[0]).astype(np.float64)
    return float((arriving @ np.diff(matrix.indptr) / matrix.nnz) ** 2 / matrix.nnz)
