"""Predictions of y: the trend, the reduced form, and the best linear prediction of unseen units."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from sarscore.linalg.projector import Projector
from sarscore.models.core.held_out import outcome_projector
from sarscore.models.core.system import System
from sarscore.models.error_laws.weighted import whitening_of

PredictionKind = Literal["reduced", "trend", "best"]


@dataclass(frozen=True)
class VagueMeans:
    """The rows whose trend is only a guess, and the variance of its error over σ²."""

    rows: Tensor
    variance: float


def best_linear(
    system: System, theta: Tensor, trend: Tensor, y: Tensor, unseen: Tensor, vague: VagueMeans | None = None
) -> Tensor:
    """Return E[y | its rows that are not `unseen`], for (n, k) blocks of the trend and of y.

    With the precision P = A'A, the unseen units u have the mean μ_u − P_uu⁻¹ P_uo (y_o − μ_o): the
    values that make ε least. The errors of vague means are further unknowns, which their variance restrains.
    """
    A, mean, unseen = system.filter(theta), system.expectation(theta, trend), unseen[:, None]
    known = A.apply(torch.where(unseen, 0, y - mean))
    if vague is None:
        return mean - outcome_projector(A, unseen.to(mean)).fit(known)[0]
    R = whitening_of(system, theta)
    deviations = vague.rows[:, None].to(mean) * vague.variance**0.5

    def errors_and_shocks(unknowns: Tensor) -> Tensor:
        outcomes, shocks = unknowns.split(len(y))
        return torch.cat([A.apply(outcomes) + R.apply(shocks * deviations), shocks])

    def transposed(block: Tensor) -> Tensor:
        errors, shocks = block.split(len(y))
        return torch.cat([A.apply(errors, True), R.apply(errors, True) * deviations + shocks])

    projector = Projector(errors_and_shocks, transposed, torch.cat([unseen, vague.rows[:, None]]).to(mean))
    return mean - projector.fit(torch.cat([known, torch.zeros_like(known)]))[0][: len(y)]
