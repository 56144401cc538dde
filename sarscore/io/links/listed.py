"""Links given one by one, as edge lists and graph files give them."""

from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, check_choice, counted, some
from sarscore.io.links.links import Links, from_pairs
from sarscore.io.links.values import Values


@dataclass(frozen=True)
class LinkOptions:
    """What the user says about links."""

    directed: bool = True
    values: Values | None = None


def link_options(directed: bool, values: Values | None) -> LinkOptions:
    check_choice("values", values, (None, *get_args(Values)))
    if directed not in (True, False):
        raise SarscoreError(f"directed must be True or False, not {directed!r}.")
    return LinkOptions(directed, values)


@dataclass
class Listed:
    """The positions of each link's ends, its number if links have one, and whether it runs both ways."""

    rows: np.ndarray
    columns: np.ndarray
    numbers: np.ndarray | None = None
    two_way: np.ndarray | bool = False
    zero_is_a_link: bool = False  # as a distance or a time of 0 is

    def links(self, n: int, ids: pd.Index | None, options: LinkOptions) -> Links:
        rows, columns, numbers, two_way = self.rows, self.columns, self.numbers, self.two_way
        notes = []
        if options.values == "inverse":
            self._check_distances(ids)
        elif options.values == "binary" and numbers is not None:
            kept, numbers = (numbers != 0) | self.zero_is_a_link, None
            if lost := np.sum(~kept & (rows != columns)):
                notes = [f"Left out {counted(lost, 'link')} whose value is 0, which means no link."]
            rows, columns, two_way = rows[kept], columns[kept], np.broadcast_to(two_way, len(kept))[kept]
        directed = options.directed and not np.all(two_way)
        if directed and np.any(two_way):
            rows, columns, numbers = _written_out(rows, columns, numbers, np.asarray(two_way), n, ids)
        links = from_pairs(rows, columns, numbers, n, ids, directed)
        links.warnings += notes
        links.direction_is_known = not directed or bool(np.any(two_way))
        return links

    def _check_distances(self, ids: pd.Index | None) -> None:
        if self.numbers is None:
            raise SarscoreError(
                'values="inverse" needs a distance for each link, and none was found. In a table of edges, '
                "name it with columns=[unit, neighbour, distance]."
            )
        for at in np.flatnonzero((self.numbers == 0) & (self.rows != self.columns))[:1]:
            pair = np.array([self.rows[at], self.columns[at]])
            raise SarscoreError(
                f"The units {some(pair if ids is None else ids[pair])} are 0 apart, so their inverse "
                'distance is infinite. Pass values="binary", or give them a distance.'
            )


def _written_out(
    rows: np.ndarray,
    columns: np.ndarray,
    numbers: np.ndarray | None,
    two_way: np.ndarray,
    n: int,
    ids: pd.Index | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A mixture of one-way and two-way links as one-way links alone."""
    numbers = np.ones(len(rows)) if numbers is None else numbers
    both = from_pairs(rows[two_way], columns[two_way], numbers[two_way], n, ids, False).matrix.tocoo()
    return (
        np.append(both.row, rows[~two_way]),
        np.append(both.col, columns[~two_way]),
        np.append(both.data, numbers[~two_way]),
    )
