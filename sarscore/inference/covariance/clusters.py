"""Sums of scores within clusters, one-way and two-way (Cameron, Gelbach and Miller 2011)."""

import torch
from torch import Tensor

from sarscore.data.dataset import Groups
from sarscore.errors import SarscoreError, counted
from sarscore.linalg.rows import cross
from sarscore.problem.rows import Rows, group_sums

_FEW_CLUSTERS = 30


def check(groups: dict[str, Groups]) -> None:
    """Refuse the groupings that `cluster=` named, unless there are one or two, each of several clusters."""
    if not 1 <= len(groups) <= 2:
        raise SarscoreError(
            'cov="cluster" needs one or two columns that name each row\'s cluster, as in cluster="state" or '
            'cluster=["state", "year"].'
        )
    for name, group in groups.items():
        if len(group.levels) < 2:
            raise SarscoreError(
                f"cluster={name!r} has one value, so it gives one cluster. Name a finer grouping."
            )


def sum_over(
    rows: Rows, scores: Tensor, groups: dict[str, Groups], coefficients: int
) -> tuple[Tensor, str, list[str]]:
    """Return Σ_g s_g s_g' for the clusters' total scores, what it allows for in words, and notes.

    `scores` is (rows, k). The sum has the small-sample factor of Stata and fixest.
    """
    codes = [_known(group) for group in groups.values()]
    signs = [1.0] * len(codes)
    if len(codes) == 2:
        codes.append((codes[0] * (int(codes[1].max()) + 1) + codes[1]).unique(return_inverse=True)[1])
        signs.append(-1.0)
    total = scores.new_zeros(scores.shape[1], scores.shape[1])
    for sign, each in zip(signs, codes, strict=True):
        sums = group_sums(scores, each)
        total += sign * cross(sums, sums)
    fewest, n = min(len(group.levels) for group in groups.values()), int(rows.complete.sum())
    spent = coefficients + _effects_counted(rows, groups)
    total *= fewest / (fewest - 1) * (n - 1) / max(n - spent, 1)
    ways = " and by ".join(
        f"{name} ({counted(len(group.levels), 'cluster')})" for name, group in groups.items()
    )
    notes = [
        f"There are only {fewest} clusters. With fewer than about {_FEW_CLUSTERS}, clustered standard errors "
        "tend to be too small, and intervals from the normal distribution too short."
    ]
    return total, f"by {ways}", notes if fewest < _FEW_CLUSTERS else []


def _known(group: Groups) -> Tensor:
    """Return the rows' codes, where a row of unknown group is a group of its own."""
    unknown = group.codes < 0
    return torch.where(unknown, len(group.levels) + unknown.cumsum(0) - 1, group.codes)


def _effects_counted(rows: Rows, clusters: dict[str, Groups]) -> int:
    """Return how many degrees of freedom the fixed effects cost. Those nested in a cluster cost none."""
    factors = rows.fixed_effects.values()
    crossing = (each for each in factors if not any(rows.is_nested(each, way) for way in clusters.values()))
    return bool(factors) + sum(len(factor.levels) - 1 for factor in crossing)
