"""Random networks, drawn in time and memory proportional to their links.

Each design yields its links in batches of (rows, columns): two arrays of the units' positions.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from sarscore.errors import SarscoreError, SarscoreWarning, check_choice, check_count
from sarscore.simulation.arguments import check_number, check_options, generator
from sarscore.weights.weights import Normalization, Weights

Links = tuple[np.ndarray, np.ndarray]
_GAPS_AT_ONCE = 1 << 22


def _independent_links(rng: Generator, n: int, probability: float) -> Iterator[Links]:
    """Yield each possible link, self-links aside, with this probability, by drawing the geometric gaps."""
    cells, last = n * (n - 1), -1
    while cells and last < cells - 1:
        expected = (cells - last) * min(probability, 1.0)
        count = min(int(expected + 4 * math.sqrt(expected)) + 1, _GAPS_AT_ONCE)
        gaps = np.minimum(rng.geometric(min(probability, 1.0), count), cells + 1)
        positions = last + np.cumsum(gaps)
        last = int(positions[-1])
        rows, columns = np.divmod(positions[: np.searchsorted(positions, cells)], n - 1)
        yield rows.astype(np.int32), (columns + (columns >= rows)).astype(np.int32)


def _block_links(rng: Generator, n: int, blocks: int, inside: float, outside: float) -> Iterator[Links]:
    """Yield a block model's links, with probability `inside` within a block and `outside` across."""
    check_count("blocks", blocks, 1)
    labels = rng.integers(blocks, size=n)
    order = np.argsort(labels, kind="stable").astype(np.int32)
    for members in np.split(order, np.cumsum(np.bincount(labels))[:-1]):
        for rows, columns in _independent_links(rng, len(members), inside):
            yield members[rows], members[columns]
    for rows, columns in _independent_links(rng, n, outside):
        across = labels[rows] != labels[columns]
        yield rows[across], columns[across]


def bernoulli(rng: Generator, n: int, *, degree: float = 5.0) -> Iterator[Links]:
    """Yield independent directed links, each with probability degree/n."""
    check_number("degree", degree, above=0)
    return _independent_links(rng, n, degree / n)


def sbm(
    rng: Generator, n: int, *, blocks: int = 3, within: float = 10.0, between: float = 5.0
) -> Iterator[Links]:
    """Yield the paper's block model: probability within/n inside a block and between/n^1.1 across."""
    check_number("within", within, above=0)
    check_number("between", between, above=0)
    return _block_links(rng, n, blocks, within / n, between / n**1.1)


def dense_sbm(rng: Generator, n: int, *, blocks: int = 3, growth: float = 0.5) -> Iterator[Links]:
    """Yield a block model whose degrees grow as n^growth, so that λ is estimated at a slower rate."""
    check_number("growth", growth, above=0, below=1)
    inside = 2 * n ** (growth - 1)
    return _block_links(rng, n, blocks, inside, inside / 10)


def symmetric_sbm(
    rng: Generator, n: int, *, blocks: int = 3, within: float = 10.0, between: float = 5.0
) -> Iterator[Links]:
    """Yield the paper's block model with undirected links."""
    for rows, columns in sbm(rng, n, blocks=blocks, within=within, between=between):
        upper = rows < columns
        yield rows[upper], columns[upper]
        yield columns[upper], rows[upper]


def lattice(rng: Generator, n: int, *, contiguity: str = "rook") -> Iterator[Links]:
    """Yield the rook or queen contiguity of a grid as near square as n allows; its last row may be short."""
    check_choice("contiguity", contiguity, ("rook", "queen"))
    width = math.isqrt(n - 1) + 1
    units = np.arange(n, dtype=np.int32)
    column = units % width
    for down, across in ((0, 1), (1, 0), (1, 1), (1, -1))[: 2 if contiguity == "rook" else 4]:
        others = units + (down * width + across)
        inside = (others < n) & (column + across >= 0) & (column + across < width)
        yield units[inside], others[inside]
        yield others[inside], units[inside]


def power_law(rng: Generator, n: int, *, degree: float = 5.0, exponent: float = 2.5) -> Iterator[Links]:
    """Yield links by which units follow about `degree` others, and P(k followers) falls as k^−exponent."""
    check_number("degree", degree, above=0)
    check_number("exponent", exponent, above=1)
    appeal = np.arange(1.0, n + 1) ** (-1 / (exponent - 1))
    followers = rng.poisson(degree * n * rng.permutation(appeal) / appeal.sum())
    columns = np.repeat(np.arange(n, dtype=np.int32), followers)
    rows = rng.integers(n - 1, size=len(columns), dtype=np.int32)
    yield rows + (rows >= columns), columns


def groups(rng: Generator, n: int, *, smallest: int = 2, largest: int = 15) -> Iterator[Links]:
    """Yield complete groups of uniformly drawn size. The last may be smaller, but is never a lone unit."""
    check_count("smallest", smallest, 2)
    check_count("largest", largest, smallest)
    ends = np.cumsum(rng.integers(smallest, largest + 1, size=n // smallest + 1))
    starts = np.concatenate([[0], ends[ends < n]])
    if starts[-1] == n - 1:  # lend the lone unit a partner, or join it to a pair
        starts = np.append(starts[:-1], n - 2) if n - starts[-2] > 3 else starts[:-1]
    sizes = np.diff(starts, append=n)
    for size in np.unique(sizes):
        first = starts[sizes == size, None].astype(np.int32)
        rows, columns = np.array(np.nonzero(~np.eye(size, dtype=bool)), dtype=np.int32)
        yield (first + rows).ravel(), (first + columns).ravel()


NETWORKS: dict[str, Callable[..., Iterator[Links]]] = {
    design.__name__: design  # type: ignore[misc]
    for design in (bernoulli, sbm, dense_sbm, symmetric_sbm, lattice, power_law, groups)
}


def default_normalization(name: str) -> Normalization:
    """Return a network's default normalisation: "row", or "spectral" where W is meant to stay symmetric."""
    return "spectral" if NETWORKS[name] is symmetric_sbm else "row"


def _adjacency(links: Iterator[Links], n: int) -> sp.csr_array:
    rows, columns = (np.concatenate(side) for side in zip(*links, strict=True))
    if not len(rows):
        raise SarscoreError(f"The network drawn on {n:,} units has no links. Raise n or its degree.")
    # Booleans take an eighth of the memory, and a link drawn twice stays one link.
    return sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(n, n))


def draw_network(
    name: str, n: int, *, seed: int = 0, normalize: Normalization | None = None, **options: Any
) -> Weights:
    """Return the `Weights` of a named random network on n units. A unit with no link keeps a row of zeros.

    The names are bernoulli, sbm, dense_sbm, symmetric_sbm, lattice, power_law and groups. Rows are
    normalised unless `normalize` says otherwise; symmetric_sbm is divided by its spectral radius.
    """
    check_choice("network", name, NETWORKS)
    check_count("n", n, 2)
    check_options(f"The {name} network", NETWORKS[name], options)
    adjacency = _adjacency(NETWORKS[name](generator(seed, "network"), int(n), **options), int(n))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SarscoreWarning)  # isolated units are part of these designs
        return Weights(adjacency, normalize=normalize or default_normalization(name))
