"""A problem whose projection keeps independent groups of rows apart.

Solving for an unknown mixes the errors of all the rows that it touches. Where those lie in different units
or clusters, a quadratic moment that joins them no longer has mean zero under unequal variances. So each such
direction is cut at the groups' borders, and every piece is taken out on its own, at every θ. Where each row
or unit is a group, that leaves the rows whose whole equation is known. Effects that span many groups, such
as a period's, cannot be cut; estimators correct for those, which serves while they are few.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.rows import inner
from sarscore.problem.problem import Problem
from sarscore.problem.projection.general import GeneralProjection
from sarscore.problem.projection.unknowns import AbsorbedFactor, Unknowns, on_rows
from sarscore.problem.rows import is_constant_within

_SPANNED = 1e-12  # the share of a direction's squared length that may be left, if others span it


def separated(problem: Problem, groups: Tensor) -> Problem:
    """Return a problem that has unknowns, with them cut at the borders of the rows' `groups`."""
    unknowns, codes = problem.general_projection.unknowns, groups.cpu().numpy()
    of_y, of_errors = (
        [lag.sparse.to_scipy(transposed=True) for lag in lags]
        for lags in (problem.lags_of_y, problem.lags_of_errors)
    )
    # Each row of these matrices is a direction: a term of R e_i, or of RS e_i where y_i is unknown.
    identity = sp.eye_array(problem.n, format="csr")
    terms = [identity[~unknowns.complete], *(lag[unknowns.missing_y] for lag in of_y)]
    local = [*terms, *(term @ lag for term in terms for lag in of_errors)]
    found = _with_directions(problem, local, [], codes)
    spanning = list[sp.csr_array]()
    for factor in unknowns.factors.values():
        for lagged in (factor.columns() @ lag for lag in of_errors):
            if not _is_taken_out(found, lagged):
                (local if lies_within(factor, groups) else spanning).append(lagged)
                found = _with_directions(problem, local, spanning, codes)
    return found


def lies_within(factor: AbsorbedFactor, groups: Tensor) -> bool:
    """Return whether the rows of each of a factor's levels are all in one group."""
    codes = torch.from_numpy(factor.codes).to(groups.device)
    return is_constant_within(groups[codes >= 0], codes[codes >= 0]) if (codes >= 0).any() else True


def _with_directions(
    problem: Problem, local: list[sp.csr_array], spanning: list[sp.csr_array], groups: np.ndarray
) -> Problem:
    """Return the problem that projects off its effects, the pieces of `local`, and `spanning`."""
    blank, pieces = _cut(sp.vstack(local, format="coo"), groups)
    others = sp.diags_array((~blank).astype(float), format="csr")
    unknowns = Unknowns(
        np.zeros_like(blank),
        blank,
        on_rows(problem.general_projection.unknowns.factors, blank, ~blank),
        sp.vstack([pieces, *(part @ others for part in spanning)], format="csr"),
    )
    return replace(
        problem,
        projection=GeneralProjection(unknowns, problem.error_law, problem.system, problem.y),
        rows=problem.rows.without(torch.from_numpy(blank).to(problem.y.device)),
    )


def _cut(directions: sp.coo_array, groups: np.ndarray) -> tuple[np.ndarray, sp.csr_array]:
    """Return a mask of the rows that a piece takes out alone, and the other pieces without those rows."""
    rows, values, blank = directions.col, directions.data, np.zeros(len(groups), bool)
    keys = directions.row.astype(np.int64) * (groups.max() + 1) + groups[rows]
    while True:
        _, pieces, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        if not (sizes == 1).any():
            return blank, sp.csr_array((values, (pieces, rows)), (len(sizes), len(groups)))
        blank[rows[sizes[pieces] == 1]] = True
        keys, rows, values = (each[~blank[rows]] for each in (keys, rows, values))


def _is_taken_out(problem: Problem, directions: sp.csr_array) -> bool:
    """Return whether the projection takes out some directions already, as it does W times period dummies."""
    mixture = directions.T @ np.random.default_rng(0).normal(size=(directions.shape[0], 1))
    block = problem.y.new_tensor(mixture)
    left = problem.projection(problem.origin, block)
    return inner(left, left) <= _SPANNED * inner(block, block)
