"""How many random probes the traces in a covariance need."""

import math

import numpy as np
from torch import Tensor

from sarscore.inference.covariance.hubs import COST_OF_A_HUB, all_directions, most_hubs
from sarscore.inference.point import Point
from sarscore.linalg.blocks import random_signs
from sarscore.linalg.rows import row_count
from sarscore.linalg.series import affordable_probes
from sarscore.linear_quadratic.sampling import ProbeSums

TARGET_ERROR = 0.003
"""The relative Monte Carlo error that probes may leave in a standard error."""

ROUGH_ERROR = 0.03
"""The same where two digits are enough."""

_FIRST_PROBE_ELEMENTS = 80_000
_ROUGH_PROBE_ELEMENTS = 24_000
_MIN_ROWS_FOR_TWO_PROBES = 50_000
_MIN_ROWS_FOR_FOUR_PROBES = 30_000  # with fewer, eight cost little more, and seldom need a second round
_PROJECTED_ELEMENTS = 400_000


def probes_of_projection(like: Tensor, seed: int, stream: int) -> Tensor:
    """Return the few (n, k) probes that are worth a solve each. Each `stream` has its own for a seed."""
    count = max(4, min(64, _PROJECTED_ELEMENTS // len(like)))
    return random_signs(len(like), count, np.random.default_rng([seed, stream]), like.dtype, like.device)


def first_probes(n: int) -> int:
    """Return the number of probes to start with, for blocks of n rows.

    The error falls as 1/√(n · probes). Four still tell how large it is, and two do when it is tiny.
    """
    n = row_count(n)
    if n > 4_000_000:
        return 2
    return 4 if n >= _MIN_ROWS_FOR_FOUR_PROBES else min(8 * math.ceil(_FIRST_PROBE_ELEMENTS / n / 8), 256)


def probes_for(rows: float, elements: int) -> int:
    """Return two probes, or the least multiple of four, for which probes × rows reaches `elements`."""
    return 2 if rows >= elements else 4 * math.ceil(elements / rows / 4)


def rough_probes(n: int) -> int:
    """Return the number of probes that give two digits, for blocks of n rows."""
    return min(probes_for(row_count(n), _ROUGH_PROBE_ELEMENTS), 64)


def fewest_probes(point: Point, n: int, kurtosis: float | Tensor) -> int:
    """Return `first_probes`, or two where those may be enough. More are added if they are not.

    Two are rarely enough where A is nearly singular. And the jackknife does not see the error that
    `kurtosis` takes from probed diagonals, which for two probes is near |κ| / (4√n).
    """
    rows = row_count(n)
    if isinstance(kurtosis, Tensor) or rows * min(point.filter.margin, 1) < _MIN_ROWS_FOR_TWO_PROBES:
        return first_probes(n)
    return 2 if abs(kurtosis) / (4 * math.sqrt(rows)) < TARGET_ERROR / 2 else first_probes(n)


def probe_further(point: Point, sums: ProbeSums, excess: float, traces: str) -> bool:
    """Add probes to cut an error that is `excess` times its target, and return whether anything was done.

    If that would take very many, it is first tried whether more hubs, taken exactly, do the same.
    """
    if not excess > 1:
        return False
    links = max(lag.copies * lag.sparse.nnz for lag in point.problem.system.lags)
    limit = max(16, affordable_probes(point.n, links) // 16 * 16)
    if sums.probes >= limit:
        return False
    hubs = most_hubs(point) if len(point.errors) == sums.rows and not sums.has_restarted else 0
    if hubs and sums.probes * (excess**2 - 1) > 1.5 * COST_OF_A_HUB * hubs:
        sums.restart(all_directions(point))
        return True
    wanted, multiple = sums.probes * min(1.3 * excess**2, 8), 4 if sums.probes > 2 else 2
    count = min(limit, multiple * math.ceil(wanted / multiple))
    if 2 * count > point.n and traces == "auto":
        sums.use_all_units()
    else:
        sums.add_probes(count - sums.probes)
    return True
