"""The test that a hub's followers share nothing that the model lacks.

Under the model the errors of hub j's followers are independent, so z_j = Σ_i w_ij e_i / √(Σ_i w_ij² e_i²) is
about standard normal. The fit shrinks it, and so the test is conservative.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from sarscore.inference.point import Point
from sarscore.inference.tests.statistic import Test, TestWithPvalue
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import column_dots, column_sums, cross, inner, largest, unit_vectors
from sarscore.problem.problem import Problem
from sarscore.problem.rows import group_sums
from sarscore.weights.hubs import are_hubs
from sarscore.weights.lag import operator_of
from sarscore.weights.operator import Operator
from sarscore.weights.panel import PanelOperator

MOST_EXAMINED = 24
"""The hubs that are looked at closely: those whose followers' residuals add up to most."""

_BLOCK_ELEMENTS = 1 << 22


@dataclass(frozen=True)
class FollowerScores:
    """The z of some hubs, largest in size first, and their `rows` in the dataset, out of `count` hubs in all.

    In a panel, a hub counts once in each period.
    """

    rows: Tensor
    z: Tensor
    count: int

    def test(self) -> Test:
        """Return the test of the largest z, with Bonferroni's p-value, and the number of hubs as its df."""
        z = float(self.z[0]) if len(self.z) else 0.0
        return TestWithPvalue(z, self.count, probability=min(2 * self.count * special.ndtr(-abs(z)), 1.0))

    def rejected(self, level: float) -> Tensor:
        """Return the rows of the hubs that fail at this level, for all hubs together."""
        return self.rows[self.z.abs() > _critical(self.count, level)]


def follower_scores(
    point: Point, covariance: np.ndarray | None, level: float | None = None
) -> FollowerScores | None:
    """Return the scores of the first matrix's hubs, or None if it has none.

    `covariance` is that of the estimates. With a `level`, hubs that cannot fail at it are left out.
    """
    problem, lag = point.problem, _lag_of_data(point.problem)
    marks = are_hubs(lag).repeat_interleave(lag.copies).to(point.errors.device)
    if not (count := int(column_sums(marks))):
        return None
    # With β at least squares it matters little how β was estimated.
    errors = point.errors if problem.endogenous else point.least_squares_errors()
    errors = problem.on_data_rows(errors)[:, None]
    known, errors = int(column_sums(~errors.isnan())), errors.nan_to_num()
    # No variance is taken to be below its value under equal variances, as skewed errors could make it.
    pooled = lag.column_squares().to(errors) * (inner(errors, errors) / known)
    rough = torch.where(marks, lag.product(errors, True)[:, 0].abs() / pooled.sqrt(), 0)
    sizes, rows = largest(rough.nan_to_num(), min(MOST_EXAMINED, count))
    kept = sizes > (0 if level is None else _critical(count, level))
    sizes, rows = sizes[kept], rows[kept]
    if not len(rows):
        return FollowerScores(rows, sizes, count)
    parts = [
        _sums_and_variances(point, errors, columns, covariance) for columns in hub_columns(problem, rows)
    ]
    sums, own, of_theta = (torch.cat(each) for each in zip(*parts, strict=True))
    z = sums / (torch.maximum(own, (sums / sizes).square()) + of_theta).sqrt()
    order = z.abs().argsort(descending=True, stable=True)
    return FollowerScores(rows[order], z[order], count)


def hub_columns(problem: Problem, rows: Tensor) -> Iterator[Tensor]:
    """Yield the first matrix's columns for these rows of the dataset, in blocks on the dataset's rows."""
    for some in rows.split(max(_BLOCK_ELEMENTS // problem.n, 1)):
        yield _lag_of_data(problem).product(unit_vectors(some, problem.dataset.y))


def _sums_and_variances(
    point: Point, errors: Tensor, columns: Tensor, covariance: np.ndarray | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each hub's Σ_i w_ij e_i, its variance from the residuals, and what θ's error adds to that."""
    problem, d, terms = point.problem, point.d, columns * errors
    variances = column_dots(terms, terms)
    for clusters in problem.dataset.groups.get("cluster", {}).values():
        variances = torch.maximum(variances, group_sums(terms, clusters.codes.clamp_min(0)).square().sum(0))
    if covariance is None or not d:
        return column_sums(terms), variances, torch.zeros_like(variances)
    slopes = join_columns(
        [problem.on_data_rows(each).nan_to_num() for each in point.spatial_slopes().split(1, 1)]
    )
    moves = cross(columns, slopes)
    return column_sums(terms), variances, (moves @ moves.new_tensor(covariance[:d, :d]) * moves).sum(1)


def _lag_of_data(problem: Problem) -> Operator:
    """Return the first matrix as it acts on the dataset's own rows."""
    dataset = problem.dataset
    lag = operator_of(dataset.weights[0])
    return lag if dataset.periods is None else PanelOperator(lag, len(dataset.periods), centred=False)


def _critical(count: int, level: float) -> float:
    return -float(special.ndtri(level / 2 / count))
