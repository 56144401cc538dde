"""Hubs: units that are the neighbours of far more units than is usual."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sarscore.linalg.rows import summed
from sarscore.weights.operator import Operator

FEWEST_FOLLOWERS = 30
"""A unit with fewer followers is never a hub. Its followers are the units that have it as a neighbour."""
_TIMES_THE_MEAN = 5


def are_hubs(lag: Operator) -> Tensor:
    """Return the mask of a cross-section's hubs, which also have five times the mean number of followers."""
    least = max(FEWEST_FOLLOWERS, _TIMES_THE_MEAN * lag.sparse.nnz / lag.sparse.n)
    return torch.from_numpy(lag.sparse.column_counts >= least)


def may_have_hubs(lag: Operator) -> bool:
    """Return whether any unit has enough followers to be a hub, without a pass over the links."""
    return bool(summed(torch.tensor(int(lag.sparse.column_counts.max(initial=0) >= FEWEST_FOLLOWERS))))


def column_sizes(lags: Sequence[Operator]) -> Tensor:
    """Return the (n,) sums of squares of each column of the lags, once their spectral radii are 1."""
    sizes = [lag.column_squares().detach() / lag.spectral_radius**2 for lag in lags]
    return sum(sizes[1:], sizes[0])
