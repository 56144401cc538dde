"""What the number on a link means: a weight, or a distance or time that must not be used as one."""

import re
from typing import Literal, TypeAlias

import numpy as np

from sarscore.errors import SarscoreError
from sarscore.io.links.links import Links
from sarscore.io.links.samples import LinkSample

Values: TypeAlias = Literal["weight", "binary", "inverse"]

_DISTANCE = re.compile(r"\w*dist\w*|k(ilo)?m(et(er|re)s?)?|met(er|re)s?|miles?|cost|travel\w*|drive\w*|rank")
_TIME = re.compile(r"time(stamp)?|date(time)?|year|ts|epoch|unix\w*|created")
_ALREADY_A_WEIGHT = re.compile(r"inv\w*|idw|weights?|w|kernel|decay|recip\w*|district\w*|distrib\w*")
# Years, dates written as 20201231, and seconds to nanoseconds since 1970.
_TIME_RANGES = ((1800, 2100), (18000101, 21001231), *((3e8 * 1000**k, 4.2e9 * 1000**k) for k in range(4)))


def kind_by_name(column: object) -> str | None:
    """Return "distances" or "times" if a column's name says that it holds those, and otherwise None."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column)).lower())
    if any(map(_ALREADY_A_WEIGHT.fullmatch, words)):
        return None
    if any(map(_DISTANCE.fullmatch, words)):
        return "distances"
    return "times" if any(map(_TIME.fullmatch, words)) else None


def note_not_weights(links: Links, kind: str, sign: str) -> None:
    """Add a warning that the values look like `kind`, "distances" or "times". `sign` starts the sentence."""
    if kind == "distances":
        harm = 'the farthest neighbour counts most. Pass values="binary" to count all alike, values="inverse"'
        harm += " for 1/distance,"
    else:
        harm = 'the latest or longest counts most. Pass values="binary" to count all links alike,'
    links.warnings.append(f'{sign} look like {kind}, so {harm} or values="weight" if they are weights.')
    links.values_are_checked = True


def note_suspect_values(links: Links, usually_distances: bool = False) -> None:
    """Add a warning if the values look like times or distances, unless that has been settled already.

    `usually_distances` lowers the evidence needed, for a format that mostly holds distances.
    """
    data = links.matrix.data
    if links.values_are_checked or links.values_are_known or not len(data) or not data.min() < data.max():
        return
    sample = LinkSample.of(links.matrix)
    if not len(sample.values) or not 0 < sample.values.min() < sample.values.max():
        return
    if any(low <= sample.values.min() and sample.values.max() <= high for low, high in _TIME_RANGES):
        if sample.values.min() > 1e8 or not (sample.values % 1).any():
            note_not_weights(links, "times", "The links' values were used as weights, but they")
    elif _look_like_distances(sample, usually_distances):
        usual = "GeoDa writes distances in a GWT file. " * usually_distances
        note_not_weights(links, "distances", f"{usual}The links' values were used as weights, but they")


def _look_like_distances(sample: LinkSample, usually: bool) -> bool:
    """Return whether the values are symmetric and obey the triangle inequality, as distances do.

    Inverse distances often break it. Values whose rows sum to 1 are taken to be weights.
    """
    back = sample.reversed_values()
    if 10 * np.sum((back != 0) & ~np.isclose(back, sample.values, rtol=1e-3, atol=0)) > np.sum(back != 0):
        return False
    triples = sample.triples()
    sides = triples[:, (triples > 0).all(axis=0)]
    broken, inverses_broken, roots_broken = (
        np.sum(2 * part.max(0) > 1.01 * part.sum(0)) for part in (sides, 1 / sides, np.sqrt(sides))
    )
    if usually:  # squared distances and rounded ones count too
        likely = broken <= inverses_broken and roots_broken <= sides.shape[1] / 200
    else:
        likely = broken <= sides.shape[1] / 200 and inverses_broken >= max(5, sides.shape[1] / 20)
    return bool(likely) and not np.allclose(sample.matrix.sum(axis=1)[sample.rows], 1, atol=1e-3)


def apply_values(links: Links, values: Values | None) -> None:
    """Turn the links' numbers v into weights in place: 1 for "binary", and 1/v for "inverse".

    A zero stays no link. With None the numbers stay, with a warning if they look like distances or times.
    """
    data = links.matrix.data
    if values is None:
        note_suspect_values(links)
    elif values == "binary":
        data[(data != 0) & np.isfinite(data)] = 1
    elif values == "inverse":
        if (data < 0).any():
            raise SarscoreError(f'values="inverse" needs distances, but a link has {np.nanmin(data):g}.')
        np.divide(1, data, out=data, where=data != 0)
        links.values_are_known = True
