"""The residuals from which robust errors learn each independent group's covariance."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from sarscore.inference.covariance.mixing import lost_to_mixing
from sarscore.inference.point import Point
from sarscore.linalg.blocks import row_dots
from sarscore.linalg.rows import cross
from sarscore.linear_quadratic.residuals import Grouping, Residuals
from sarscore.problem.problem import Problem
from sarscore.problem.rows import Rows, group_sums, is_constant_within
from sarscore.problem.separation import lies_within

_LEAST_KEPT = 0.02  # a row of which a projection keeps less says nothing of its own variance


def left_out_residuals(point: Point, by_cluster: bool) -> Residuals:
    """Return η as it would be had each group been left out of the fit of β: over one less its leverage.

    A group is a cluster if `by_cluster`, and otherwise a unit.
    """
    if (key := (Residuals, by_cluster)) not in point.shared:
        point.shared[key] = _left_out(point, by_cluster)
    found: Residuals = point.shared[key]
    return found


def _left_out(point: Point, by_cluster: bool) -> Residuals:
    problem, errors, regressors = point.problem, point.errors, point.jacobian[:, point.d :]
    projection, rows = problem.projection, problem.rows
    if not problem.endogenous:
        errors = errors - regressors @ cross(regressors, errors) / point.n
    errors, regressors = projection.restore(errors), projection.restore(regressors)
    leverage = row_dots(regressors, regressors)[:, None] / point.n
    kept = None
    if not projection.is_invariant:
        kept = 1 - problem.general_projection.at(point.spatial).leverage()[:, None]
    if not (rows.is_panel or by_cluster):
        if kept is None:
            return Residuals(errors / (1 - leverage).clamp_min(1e-6))
        errors = errors / kept.sqrt() / (1 - leverage / kept).clamp_min(_LEAST_KEPT)
        return Residuals(torch.where(kept > _LEAST_KEPT, errors, 1.0))
    codes = problem.clustering.ways[0] if by_cluster else rows.panel.units.codes
    sums = partial(group_sums, codes=codes) if by_cluster else rows.unit_sums
    has_one_stratum = problem.error_law.has_independent_residuals  # random effects treat a unit's mean apart
    own = _kept_by_own_effects(problem, codes).to(errors)
    dimensions = sums(own)
    errors = errors / (1 - sums(leverage) / dimensions.clamp_min(1)).clamp_min(1e-6)[codes]
    if kept is not None:  # give back what Q takes from a row beyond its group's own effects
        factors = torch.where((own > 0) & (kept > _LEAST_KEPT), (own / kept).sqrt(), 0)
        if has_one_stratum:
            errors = errors * factors
            errors = errors * math.sqrt(lost_to_mixing(point, errors, codes, factors))
        else:
            errors = _within_units(errors, factors, rows)
    if by_cluster:
        count = rows.count(*rows.clusters.values())
        errors = errors * math.sqrt(count / (count - 1))
    return Residuals(errors, Grouping(codes, dimensions, projection.remove, projection.restore, sums))


def _within_units(errors: Tensor, factors: Tensor, rows: Rows) -> Tensor:
    """Return (rows, 1) errors scaled about each unit's mean, which a gap hardly shrinks."""

    def means(block: Tensor) -> Tensor:
        return (rows.unit_sums(block) / rows.unit_sums(torch.ones_like(block)))[rows.panel.units.codes]

    scaled = (errors - means(errors)) * factors
    return scaled + means(errors - scaled)


def _kept_by_own_effects(problem: Problem, groups: Tensor) -> Tensor:
    """Return the share of each complete row's variance that effects within one group leave, (rows, 1)."""
    rows = problem.rows
    if not problem.projection.has_unknowns:
        is_nested = rows.has_unit_effects and is_constant_within(groups, rows.panel.units.codes)
        return torch.full((len(groups), 1), 1 - is_nested / rows.n_periods, dtype=torch.float64)
    unknowns = problem.general_projection.unknowns
    kept = unknowns.complete.astype(float)
    for factor in unknowns.factors.values():
        if lies_within(factor, groups):
            squares = factor.values**2 * unknowns.complete
            kept -= squares / np.maximum(factor.sums(squares), 1e-300)[factor.codes]
    return torch.from_numpy(kept.clip(min=0))[:, None]
