"""Links given one by one, as edge lists and graph files give them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, check_choice, some
from sarscore.io.links.links import Links, from_pairs
from sarscore.io.links.values import Values


@dataclass(frozen=True)
class LinkOptions:
    """The options `directed` and `values` of `read_weights`."""

    directed: bool = True
    values: Values | None = None


def link_options(directed: bool, values: Values | None) -> LinkOptions:
    """Return the two options together, after checking that each has a valid value."""
    check_choice("values", values, (None, *get_args(Values)))
    if directed not in (True, False):
        raise SarscoreError(f"directed must be True or False, not {directed!r}.")
    return LinkOptions(directed, values)


@dataclass
class LinkList:
    """Links given one by one: the positions of each one's ends, any number, and whether it runs both ways."""

    rows: np.ndarray
    columns: np.ndarray
    numbers: np.ndarray | None = None
    two_way: np.ndarray | bool = False
    zero_is_a_link: bool = False  # as a distance or a time of 0 is

    def links(self, n: int, ids: pd.Index | None, options: LinkOptions) -> Links:
        """Return the (n, n) matrix of these links, with repeats merged and two-way links made symmetric."""
        if options.values == "inverse":
            require_distances(self.numbers is not None)
            self.refuse_zero_distances(lambda pair: some(pair if ids is None else ids[pair]))
        zeros = self.make_binary() if options.values == "binary" else 0
        directed = options.directed and not np.all(self.two_way)
        is_mixed = directed and bool(np.any(self.two_way))
        if is_mixed:
            self._make_one_way(n, ids)
        links = from_pairs(self.rows, self.columns, self.numbers, n, ids, directed)
        links.note_zeros(zeros)
        links.direction_is_known = is_mixed or not directed
        return links

    def make_binary(self) -> int:
        """Drop the numbers, and the links whose 0 means no link. Return how many went, self-links aside."""
        if self.numbers is None:
            return 0
        kept = (self.numbers != 0) | self.zero_is_a_link
        zeros = int(np.sum(~kept & (self.rows != self.columns)))
        self.rows, self.columns, self.numbers = self.rows[kept], self.columns[kept], None
        self.two_way = np.broadcast_to(self.two_way, len(kept))[kept]
        return zeros

    def refuse_zero_distances(self, name: Callable[[np.ndarray], str]) -> None:
        """Raise if two different units are 0 apart. `name` gives the ids of a link's two ends."""
        for at in np.flatnonzero((self.numbers == 0) & (self.rows != self.columns))[:1]:
            raise SarscoreError(
                f"The units {name(np.array([self.rows[at], self.columns[at]]))} are 0 apart, so their "
                'inverse distance is infinite. Pass values="binary", or give them a distance.'
            )

    def _make_one_way(self, n: int, ids: pd.Index | None) -> None:
        """Replace each two-way link by a one-way link in each direction."""
        two_way = np.asarray(self.two_way)
        numbers = np.ones(len(self.rows)) if self.numbers is None else self.numbers
        both = from_pairs(self.rows[two_way], self.columns[two_way], numbers[two_way], n, ids, False)
        entries = both.matrix.tocoo()
        self.rows = np.append(entries.row, self.rows[~two_way])
        self.columns = np.append(entries.col, self.columns[~two_way])
        self.numbers = np.append(entries.data, numbers[~two_way])
        self.two_way = False


def require_distances(has_numbers: bool) -> None:
    """Raise the error for values="inverse" unless the links have numbers."""
    if not has_numbers:
        raise SarscoreError(
            'values="inverse" needs a distance for each link, and none was found. In a table of edges, '
            "name it with columns=[unit, neighbour, distance]."
        )
