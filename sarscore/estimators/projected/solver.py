"""Solving a criterion's equations, with as many probes as the estimate needs."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from sarscore.estimators.base import Estimate
from sarscore.estimators.projected.criterion import Criterion, Evaluation
from sarscore.estimators.search.optimum import as_spatial, choose_minimum, theta_at
from sarscore.inference.cautions import caution
from sarscore.linalg.roots import Root, find_root, line_integral
from sarscore.linalg.search import Minimum

# The probes' error in an estimate, in standard errors. It does not shrink with n, so time sets a limit.
_TARGET_ERROR = 0.04
_TOLERABLE_ERROR = 0.25
_MOST_PROBE_ELEMENTS = 8_000_000
_FEWEST_PROBES, _MOST_PROBES = 8, 512


def solve(criterion: Criterion) -> tuple[Estimate, float]:
    """Return the estimate, with β and σ² from the criterion's own sum of squares, and trace_0.

    A few probes find the root roughly. Many more then correct the traces there, once, since their
    error hardly changes within a standard error.
    """
    problem, statistics = criterion.problem, {}
    point, found = np.empty(0), True
    count = len(problem.error_law.spatial_bounds)
    correction = problem.y.new_zeros(len(problem.error_law.search_bounds) + 1)
    if len(problem.error_law.search_bounds):
        root = _best_root(criterion)
        if root.found and not criterion.exact:
            correction, errors = _correction(criterion, root)
            root = _find_root(criterion, root.point, 0.03, correction, root.jacobian)
            names = (f"{name}_mc_error" for name in problem.model.spatial_names[:count])
            statistics = dict(zip(names, errors.tolist(), strict=False))
            if not root.found:
                choose_minimum([Minimum(root.point, 0.0, False)], problem, criterion.title)
        point, found = theta_at(problem, Minimum(root.point, 0.0, root.found)), root.found
    theta = as_spatial(problem, point)
    evaluation = criterion.evaluate(theta)
    size = criterion.size(evaluation) + float(correction[0])
    return Estimate(theta, evaluation.beta, evaluation.squares / size, found, statistics), size


def _score(criterion: Criterion, correction: Tensor | float, point: np.ndarray) -> np.ndarray:
    """Return the score at a point of the search, with respect to the search's own coordinates."""
    evaluation, slopes = _evaluated(criterion, point)
    traces = criterion.pilot_traces(evaluation) + correction
    return (evaluation.equations(traces) * traces[0] / evaluation.squares).cpu().numpy() * slopes


def _evaluated(criterion: Criterion, point: np.ndarray) -> tuple[Evaluation, np.ndarray]:
    """Return the equations at a point of the search, and the slope of each θ_j in its own coordinate."""
    law, step = criterion.problem.error_law, 1e-6
    theta, above, below = law.from_search(np.array([point, point + step, point - step]))
    slopes = (above - below) / (2 * step)
    slopes[: len(law.spatial_bounds)] = 1
    return criterion.evaluate(as_spatial(criterion.problem, theta)), slopes


def _find_root(
    criterion: Criterion,
    start: np.ndarray,
    tolerance: float,
    correction: Tensor | float = 0.0,
    jacobian: np.ndarray | None = None,
) -> Root:
    problem = criterion.problem

    def allowed(point: np.ndarray) -> bool:
        stable = problem.system.admissible(point[None])
        return stable is None or bool(stable[0])

    score = partial(_score, criterion, correction)
    return find_root(score, start, problem.error_law.search_bounds, allowed, tolerance, jacobian)


def _best_root(criterion: Criterion) -> Root:
    problem, bounds = criterion.problem, criterion.problem.error_law.search_bounds
    tolerance = 1e-7 if criterion.exact else 0.3
    roots = [_find_root(criterion, problem.error_law.search_start, tolerance)]
    first = roots[0].point
    heights = [0.0]
    # A lag of y and one of the errors can nearly swap roles, which shows as opposite signs.
    if len(problem.lags_of_y) == len(problem.lags_of_errors) == 1 and (
        first[:2].prod() < 0 or not roots[0].found
    ):
        swapped = np.append(0.9 * first[1::-1], first[2:])
        other = _find_root(criterion, swapped.clip(*bounds.T), tolerance)
        if other.found and (not roots[0].found or (np.abs(other.point - first) > other.std_errors).any()):
            roots.append(other)
            heights.append(line_integral(partial(_score, criterion, 0.0), first, other.point))
    minima = [Minimum(root.point, -height, root.found) for root, height in zip(roots, heights, strict=True)]
    chosen = choose_minimum(sorted(minima, key=lambda each: each.value), problem, criterion.title)
    return next(root for root in roots if root.point is chosen.point)


def _correction(criterion: Criterion, root: Root) -> tuple[Tensor, np.ndarray]:
    """Return what to add to the pilot's traces, and the error that this leaves in each parameter."""
    problem = criterion.problem
    evaluation, slopes = _evaluated(criterion, root.point)
    dtype = criterion.probe_dtype(as_spatial(problem, problem.error_law.from_search(root.point[None])[0]))
    most = max(_FEWEST_PROBES, min(_MOST_PROBES, _MOST_PROBE_ELEMENTS // problem.n))
    samples, wanted = problem.y.new_empty(0, len(root.point) + 1), min(most, 32)
    while len(samples) < wanted:
        blocks = criterion.fresh_probes(wanted - len(samples), dtype)
        samples = torch.cat([samples, *(evaluation.traces(probes, True) for probes in blocks)])
        scores = (evaluation.equations(samples) * samples[:, 0].mean() / evaluation.squares).cpu().numpy()
        errors = np.linalg.solve(root.jacobian, (scores * slopes).T).std(1, ddof=1) / math.sqrt(len(samples))
        share = float((errors / root.std_errors).max())
        if share > 1.2 * _TARGET_ERROR:
            wanted = min(most, math.ceil(len(samples) * (share / _TARGET_ERROR) ** 2))
    if share > _TOLERABLE_ERROR:
        caution(
            f"The probed traces leave a Monte Carlo error of about {share:.2f} standard errors in the "
            "spatial parameters, which the intervals do not include. Other values of seed= show its size."
        )
    return samples.mean(0) - criterion.pilot_traces(evaluation), errors
