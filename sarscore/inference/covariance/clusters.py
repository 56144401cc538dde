"""Sums of scores within clusters, one-way and two-way (Cameron, Gelbach and Miller 2011)."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from sarscore.data.dataset import Groups
from sarscore.errors import SarscoreError, counted
from sarscore.linalg.rows import cross
from sarscore.problem.clustering import signed_ways
from sarscore.problem.problem import Problem
from sarscore.problem.rows import Rows, group_sums, is_constant_within, with_own_groups

_FEW_CLUSTERS = 30


def check(rows: Rows) -> None:
    """Refuse the groupings that `cluster=` named, unless there are one or two, each of several clusters."""
    if not 1 <= len(rows.clusters) <= 2:
        raise SarscoreError(
            'cov="cluster" needs one or two columns that name each row\'s cluster, as in cluster="state" or '
            'cluster=["state", "year"].'
        )
    for name, groups in rows.clusters.items():
        if rows.count(groups) < 2:
            raise SarscoreError(
                f"cluster={name!r} has one value, so it gives one cluster. Name a finer grouping."
            )


def groupings(rows: Rows, cov: str | None) -> dict[str, Groups]:
    """Return the clusters of a kind of covariance, by name: those of `cluster=`, a panel's units, or none."""
    if cov == "cluster":
        return rows.clusters
    return {"unit": rows.panel.units} if cov == "robust" and rows.is_panel else {}


def describe(rows: Rows, groups: dict[str, Groups]) -> tuple[int, str, list[str]]:
    """Return G, the smaller number of clusters; the clusters in words; and a note if they are few."""
    counts = {name: rows.count(each) for name, each in groups.items()}
    fewest = min(counts.values())
    ways = " and by ".join(f"{name} ({counted(count, 'cluster')})" for name, count in counts.items())
    notes = [
        f"There are only {fewest} clusters. With fewer than about {_FEW_CLUSTERS}, clustered standard errors "
        "tend to be too small, and intervals too short."
    ]
    return fewest, f"by {ways}", notes if fewest < _FEW_CLUSTERS else []


def sum_over(scores: Tensor, groups: dict[str, Groups]) -> Tensor:
    """Return Σ_g s_g s_g' for the clusters' totals of (rows, k) scores."""
    total = scores.new_zeros(scores.shape[1], scores.shape[1])
    for sign, codes in signed_ways([with_own_groups(each) for each in groups.values()]):
        sums = group_sums(scores, codes)
        total += sign * cross(sums, sums)
    return total


def of_crossing_links(problem: Problem, residuals: Tensor) -> Tensor:
    """Return the covariance of the moments r'P_jr of the links that cross clusters, for (rows, 1) residuals.

    It is 2 Σ_gh (r_g'P_j r_h)(r_g'P_l r_h) over pairs of clusters, and such a sum for each pair of groupings.
    """
    values, count = residuals[:, 0].cpu().numpy(), len(problem.clustering.crossing_links)
    by_cluster = [
        (sign, sp.csr_array((values, codes.cpu().numpy(), np.arange(len(values) + 1))))
        for sign, codes in problem.clustering.signed_ways
    ]
    total = np.zeros((count, count))
    for (first_sign, first), (second_sign, second) in itertools.product(by_cluster, repeat=2):
        sums = [first.T @ links @ second for links in problem.clustering.crossing_links]
        total += first_sign * second_sign * _inner_products(sums)
    return residuals.new_tensor(2 * total)


def notes_on_crossing_links(problem: Problem) -> list[str]:
    """Return a note for each ρ, which has no other moment, whose links join few pairs of clusters."""
    codes, notes = problem.clustering.ways[0].cpu().numpy(), []
    moments = zip(problem.model.spatial_names, problem.clustering.crossing_links, strict=True)
    for name, links in list(moments)[len(problem.lags_of_y) :]:
        first, second = (codes[ends] for ends in links.nonzero())
        pairs = len(np.unique(first * (codes.max() + 1) + second)) // 2
        if pairs < _FEW_CLUSTERS:
            notes.append(
                f"{name} rests on the links between only {counted(pairs, 'pair')} of clusters, so its "
                "standard error is itself uncertain, and tends to be too small."
            )
    return notes


def _inner_products(matrices: Sequence[sp.csr_array]) -> np.ndarray:
    return np.array([[first.multiply(second).sum() for second in matrices] for first in matrices])


def small_sample_factor(problem: Problem, groups: dict[str, Groups], coefficients: int) -> float:
    """Return the factor of Stata and fixest, G/(G − 1) × (N − 1)/(N − K)."""
    rows = problem.rows
    fewest, n = min(map(rows.count, groups.values())), int(rows.complete.sum())
    spent = coefficients + bool(rows.fixed_effects) + spent_on_effects(problem, groups)
    return fewest / (fewest - 1) * (n - 1) / max(n - spent, 1)


def spent_on_effects(problem: Problem, clusters: dict[str, Groups]) -> int:
    """Return the degrees of freedom that effects and trends cost. Effects nested in a cluster cost none."""
    rows = problem.rows
    factors = rows.fixed_effects.values()
    crossing = (each for each in factors if not any(rows.is_nested(each, way) for way in clusters.values()))
    return sum(rows.count(factor) - 1 for factor in crossing) + _slopes_counted(problem)


def _slopes_counted(problem: Problem) -> int:
    """Return how many slopes the trends add. Period effects already hold the one that all units share."""
    rows, count = problem.rows, 0
    for name, trend in rows.trends.items():
        factor = problem.general_projection.unknowns.factors[name]
        values = trend.values[rows.complete].unique(return_inverse=True)[1]
        is_shared = any(
            is_constant_within(values, each.codes[rows.complete]) for each in rows.fixed_effects.values()
        )
        squares = factor.sums(factor.values**2 * rows.complete.cpu().numpy())
        count += max(int(np.count_nonzero(squares)) - is_shared, 0)
    return count
