"""The bias-corrected QMLE of a dynamic panel with fixed effects (Yu, de Jong and Lee 2008).

Removing the units' means correlates last period's y with the errors. To order 1/T the score of
(λ, τ, η) then has the mean −(tr WF − tr G, tr F, tr WF), for F = ((1 − τ)I − (λ + η)W)⁻¹, and one step
with the information takes that off. What is left is of order 1/T², which many units make matter.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import warn
from sarscore.estimators.base import Estimate
from sarscore.estimators.settings import Settings
from sarscore.inference.cautions import held_cautions
from sarscore.inference.covariance.equations import Equations
from sarscore.inference.covariance.standard_errors import standard_errors
from sarscore.inference.point import Point
from sarscore.problem.determinant import Determinant
from sarscore.problem.dynamic import Dynamics
from sarscore.problem.problem import Problem

_TOLERABLE_BIAS = 0.4  # in standard errors; a 95% interval then still covers 93%
_ENOUGH_SPANS = 5  # of 1/(1 − τ) periods; with fewer, intervals fall short even if little bias is left


def corrected(
    problem: Problem, found: Estimate, settings: Settings, equations: Callable[[Point, Settings], Equations]
) -> Estimate:
    """Return the QMLE `found` with its bias taken off where that is asked for and possible, and its root."""
    dynamics, found.title = problem.dynamics, "quasi-maximum likelihood of a dynamic panel"
    assert dynamics is not None
    if not found.converged:
        return found
    if (root := _root(dynamics, found)) >= 1:
        skipped = " The bias correction assumes a stable process, and was not made." * dynamics.correct_bias
        _warn_if_explosive(problem, root, skipped)
    elif dynamics.correct_bias:
        point, normal = (
            Point(problem, found.spatial, found.beta, found.sigma2),
            replace(settings, cov="gaussian"),
        )
        with held_cautions():  # the fit's own standard errors give any that are due
            inverse = standard_errors(point, normal, lambda at: equations(at, normal)).matrix
        found = (
            found if inverse is None else _one_step(problem, found, settings, found.beta.new_tensor(inverse))
        )
        _warn_if_explosive(problem, root := _root(dynamics, found))
    found.statistics["largest_root"] = root
    return found


def _root(dynamics: Dynamics, found: Estimate) -> float:
    return dynamics.largest_root(float(found.spatial[0]), *found.beta[:2].tolist())


def _warn_if_explosive(problem: Problem, root: float, consequence: str = "") -> None:
    if root >= 1:
        advice = "" if problem.first_lag.centred else 'effects="twoway", which takes out a common trend, or '
        warn(
            f"The fitted process is not stable: its largest root is {root:.3f}, so shocks do not die away. "
            f"The standard errors do not hold, and there are no long-run impacts.{consequence} "
            f"Try {advice}the changes in y."
        )


def _one_step(problem: Problem, found: Estimate, settings: Settings, inverse: Tensor) -> Estimate:
    """Return the corrected estimate, given the inverse information, and warn if T is too small for it."""
    T = problem.rows.n_periods
    # The information here counts T − 1 cross-sections, where the paper's counts T.
    step = inverse[:, :3] @ _score_bias(problem, found, settings) * (T - 1) / T
    moved = replace(
        found,
        spatial=found.spatial + step[:1],
        beta=found.beta + step[1:-1],
        sigma2=found.sigma2 * (1 - T**-2) + float(step[-1]) * (T - 1) / T,
    )
    if not problem.is_interior(moved.spatial):
        warn("The bias correction would take lambda out of its interval, and was not made.")
        return found
    left = _remaining_bias(problem, float(found.beta[0]), float(inverse[1, 1]))
    if left > _TOLERABLE_BIAS or T * (1 - abs(float(moved.beta[0]))) < _ENOUGH_SPANS:
        size = f"about {left:.1f}" if math.isfinite(left) else "many"
        fault = f"It leaves y_lag off by {size} standard errors"
        fault = fault if left > _TOLERABLE_BIAS else "The standard errors ignore the correction's error"
        warn(
            f"{T} periods after the first are too few for the bias correction, with "
            f"{problem.first_lag.sparse.n:,} units and this persistence. {fault}, so the intervals of y_lag "
            "and of long-run impacts cover less than they claim. Use more periods."
        )
    return moved


def _score_bias(problem: Problem, found: Estimate, settings: Settings) -> Tensor:
    """Return minus the mean of the score of (λ, τ, η), to order 1/T."""
    lag, lam, (tau, eta) = problem.first_lag, float(found.spatial[0]), found.beta[:2].tolist()
    lasting = (lam + eta) / (1 - tau)
    is_beyond = abs(lasting) * lag.spectral_radius > 0.999 and settings.logdet == "auto"
    determinant = Determinant(problem, "exact" if is_beyond else settings.logdet, settings.seed)
    of_G, of_lasting = (-determinant.evaluate(np.array([at]))[1][0] / lag.copies for at in (lam, lasting))
    of_F, of_WF = (lag.n / lag.copies + lasting * of_lasting) / (1 - tau), of_lasting / (1 - tau)
    return torch.tensor([of_WF - of_G, of_F, of_WF], dtype=torch.float64, device=found.beta.device)


def _remaining_bias(problem: Problem, tau: float, variance: float) -> float:
    """Return how far the correction of τ falls short, in standard errors, with the spatial terms set aside.

    The score's exact mean for T periods is known. Where the score equals it, τ has no bias of any order.
    """
    T, units = problem.rows.n_periods, problem.n / problem.first_lag.copies
    steps = np.linspace(0, 1.2 - tau, 4000)
    score = steps / (variance + steps**2 / problem.n)
    mean = units * np.polyval(np.arange(1, T) / T, tau + steps)
    if not (score >= mean).any():
        return math.inf
    above = int((score >= mean).argmax())
    exact = np.interp(0, (score - mean)[above - 1 : above + 1], steps[above - 1 : above + 1])
    return abs(exact - variance * units / (1 - tau) * (T - 1) / T) / math.sqrt(variance)
