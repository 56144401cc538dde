"""Sums of scores within clusters, one-way and two-way (Cameron, Gelbach and Miller 2011)."""

import pandas as pd
import torch
from torch import Tensor

from sarscore.data.dataset import Groups, Stack
from sarscore.errors import SarscoreError, counted
from sarscore.linalg.rows import cross
from sarscore.problem.problem import Problem

_FEW_CLUSTERS = 30


def given(problem: Problem) -> dict[str, Groups]:
    """The groupings that `cluster=` named."""
    return {} if problem.dataset is None else problem.dataset.groups.get("cluster", {})


def panel_of(problem: Problem) -> Stack | None:
    """Each row's unit and period, if the data is a panel."""
    dataset = problem.dataset
    if dataset is None or dataset.periods is None:
        return None if dataset is None else dataset.stack
    rows, count = torch.arange(len(dataset.y), device=dataset.y.device), len(dataset.periods)
    units = Groups(rows // count, pd.RangeIndex(len(rows) // count))
    return Stack(units, Groups(rows % count, dataset.periods))


def by_unit(problem: Problem) -> dict[str, Groups]:
    panel = panel_of(problem)
    assert panel is not None
    return {"unit": panel.units}


def check(problem: Problem) -> None:
    groups = given(problem)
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


def group_sums(scores: Tensor, codes: Tensor) -> Tensor:
    return scores.new_zeros(int(codes.max()) + 1, scores.shape[1]).index_add_(0, codes, scores)


def sum_over(
    problem: Problem, scores: Tensor, groups: dict[str, Groups], coefficients: int
) -> tuple[Tensor, str, list[str]]:
    """The covariance, with the small-sample factor of Stata and fixest; what it allows for; and notes."""
    codes = [_known(group) for group in groups.values()]
    signs = [1.0] * len(codes)
    if len(codes) == 2:
        codes.append(_crossed(*codes).unique(return_inverse=True)[1])
        signs.append(-1.0)
    total = scores.new_zeros(scores.shape[1], scores.shape[1])
    for sign, each in zip(signs, codes, strict=True):
        sums = group_sums(scores, each)
        total += sign * cross(sums, sums)
    fewest, rows = min(len(group.levels) for group in groups.values()), _observed_rows(problem)
    spent = coefficients + _effects_counted(problem, codes[: len(groups)])
    total *= fewest / (fewest - 1) * (rows - 1) / max(rows - spent, 1)
    ways = " and by ".join(
        f"{name} ({counted(len(group.levels), 'cluster')})" for name, group in groups.items()
    )
    notes = [
        f"There are only {fewest} clusters. With fewer than about {_FEW_CLUSTERS}, clustered standard errors "
        "tend to be too small, and intervals from the normal distribution too short."
    ]
    return total, f"by {ways}", notes if fewest < _FEW_CLUSTERS else []


def _known(group: Groups) -> Tensor:
    """A row of unknown group is a group of its own."""
    unknown = group.codes < 0
    return torch.where(unknown, len(group.levels) + unknown.cumsum(0) - 1, group.codes)


def _crossed(first: Tensor, second: Tensor) -> Tensor:
    return first * (int(second.max()) + 1) + second


def _observed_rows(problem: Problem) -> int:
    dataset = problem.dataset
    assert dataset is not None
    lost = [mask for mask in (dataset.unobserved, dataset.incomplete) if mask is not None]
    return len(dataset.y) - (int(torch.stack(lost).any(0).sum()) if lost else 0)


def _effects_counted(problem: Problem, clusters: list[Tensor]) -> int:
    """The fixed effects that cost a degree of freedom. Those nested in a cluster cost none."""
    assert problem.dataset is not None
    factors, panel, effects = list(problem.dataset.absorbed.values()), panel_of(problem), problem.effects
    if panel is not None:
        factors += [panel.units] * (effects is None or effects.of_units)
        factors += [panel.periods] * (effects is not None and effects.of_periods)

    def is_nested(factor: Groups) -> bool:
        known = factor.codes >= 0
        pairs = (_crossed(factor.codes[known], codes[known]).unique() for codes in clusters)
        return any(len(distinct) == len(factor.levels) for distinct in pairs)

    return bool(factors) + sum(len(factor.levels) - 1 for factor in factors if not is_nested(factor))
