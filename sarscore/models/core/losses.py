"""The score-matching loss and the Gaussian log-likelihood of a model bound to its weights.

y and `trend`, the mean such as Xβ, are (n, 1) blocks. NaN in y marks a unit to integrate out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sarscore.models.core.held_out import held_out
from sarscore.models.core.system import System
from sarscore.weights.preconditioner import NO_PRECONDITIONER, Preconditioner


class LossParts(NamedTuple):
    """The terms of a loss that do not involve σ². At given θ and β, it is least at σ² = squares / size."""

    squares: Tensor  # ‖A'ε‖² for score matching, and ‖ε‖² for the likelihood
    size: Tensor  # tr(A'A), or the number of known units
    log_det: Tensor | None = None  # log|det A|, for the likelihood only


def parts(
    system: System,
    theta: Tensor,
    y: Tensor,
    trend: Tensor,
    likelihood: bool,
    preconditioner: Preconditioner = NO_PRECONDITIONER,
) -> LossParts:
    """Return the terms of the log-likelihood, or else of D_n, adjusted for the units whose y is NaN."""
    held = held_out(system, theta, y)
    errors = system.errors(theta, y if held is None else held.fill(y, trend), trend)
    if not likelihood:
        trace = system.trace_AtA(theta, preconditioner) - (
            0 if held is None else held.lost_trace(preconditioner)
        )
        return LossParts(preconditioner.root(system.At(theta, errors)).square().sum(), trace)
    log_det = system.log_det(theta) - (0 if held is None else held.log_det() / 2)
    return LossParts(errors.square().sum(), (~y.isnan()).sum().to(y.dtype), log_det)


def score_matching(
    system: System, theta: Tensor, y: Tensor, trend: Tensor, sigma2: Tensor, preconditioned: bool
) -> Tensor:
    """Return the scalar D_n = −tr(A'A)/σ² + ‖A'ε‖²/(2σ⁴), or its marginal form if y has NaN."""
    squares, trace, _ = parts(system, theta, y, trend, False, system.preconditioner(preconditioned))
    return -trace / sigma2 + squares / (2 * sigma2**2)


def log_likelihood(system: System, theta: Tensor, y: Tensor, trend: Tensor, sigma2: Tensor) -> Tensor:
    """Return the scalar log|det A| − (n log(2πσ²) + ‖ε‖²/σ²)/2, or its marginal form if y has NaN."""
    squares, count, log_det = parts(system, theta, y, trend, likelihood=True)
    assert log_det is not None
    return log_det - (count * torch.log(2 * math.pi * sigma2) + squares / sigma2) / 2


def concentrated(found: LossParts) -> Tensor:
    """Return an increasing function of the loss with σ² concentrated out.

    It is on a log scale, so its slope in θ does not scale with y's unit or with n.
    """
    if found.log_det is None:
        return found.squares.log() / 2 - found.size.log()
    return found.squares.log() / 2 - found.log_det / found.size


def completed(system: System, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
    """Return y, (n, 1), with each NaN replaced by its best linear prediction from the rest."""
    held = held_out(system, theta, y)
    return y if held is None else held.fill(y, trend)
