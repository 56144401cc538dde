"""How much of a unit's covariance its residuals lose where a panel's gaps are solved for.

Solving for an unknown y mixes the errors of its neighbours in that period. Their variances shrink by a known
share, but their covariances with other periods shrink by more, and by how much depends on whether the gaps
last. So the loss is measured: residuals with each group's sign flipped at random stand for fresh errors, and
are projected again.
"""

import numpy as np
import torch
from torch import Tensor

from sarscore.data.dataset import Groups
from sarscore.inference.point import Point
from sarscore.linalg.blocks import identity_blocks, random_signs
from sarscore.problem.rows import group_sums, with_own_groups

_PROBED_GROUPS = 12_000  # groups times probes, which leaves an error of about 0.3% in a standard error
_MOST_ELEMENTS = 2_000_000


def lost_in_clusters(point: Point, clusters: dict[str, Groups]) -> float:
    """Return `lost_to_mixing` for a fit's own residuals. It is measured for one set of clusters only."""
    if len(clusters) != 1:
        return 1.0
    (groups,) = clusters.values()
    return lost_to_mixing(point, point.errors, with_own_groups(groups))


def lost_to_mixing(point: Point, residuals: Tensor, groups: Tensor, factors: Tensor | float = 1.0) -> float:
    """Return the factor by which sums of squared group scores fall short, or 1 if no gap mixes errors.

    `residuals` is (rows, 1), and has been multiplied by the rows' `factors` since it was projected.
    """
    problem, count = point.problem, int(groups.max()) + 1
    if not (problem.rows.is_panel and point.d and problem.dataset.has_unknown_values):
        return 1.0
    unknowns = problem.general_projection.unknowns
    if not (unknowns.missing_y.any() or problem.lags_of_errors) or unknowns.in_errors is not None:
        return 1.0

    def squares(block: Tensor) -> Tensor:
        """Return the sum of the groups' squared scores, over the block's columns, for each parameter."""
        scores = (group_sums(block * slope, groups) for slope in point.jacobian.split(1, 1))
        return torch.stack([each.square().sum() for each in scores])

    probes = max(min(_PROBED_GROUPS // count, _MOST_ELEMENTS // point.n), 1)
    if count <= probes:
        blocks = list(identity_blocks(count, residuals))
    else:
        signs = random_signs(count, probes, np.random.default_rng(0), residuals.dtype, residuals.device)
        blocks = [signs / probes**0.5]
    project = problem.general_projection.at(point.spatial)
    again = sum(squares(project(residuals * block[groups], 1e-4) * factors) for block in blocks)
    return float((squares(residuals) / again).nanmean())
