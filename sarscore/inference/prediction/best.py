"""Predictions of y: the trend, the reduced form, and the best linear prediction of unseen units."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from sarscore.linalg.solve import solve_positive
from sarscore.models.core.filters import ShiftFilter
from sarscore.models.core.system import System

PredictionKind = Literal["reduced", "trend", "best"]


@dataclass(frozen=True)
class VagueMeans:
    """The rows whose trend is only a guess, and the variance of its error over σ²."""

    rows: Tensor
    variance: float


def best_linear(
    system: System, theta: Tensor, trend: Tensor, y: Tensor, unseen: Tensor, vague: VagueMeans | None = None
) -> Tensor:
    """E[y | its rows that are not `unseen`], for (n, k) blocks.

    With the precision P = A'A, the unseen units u have the mean μ_u − P_uu⁻¹ P_uo (y_o − μ_o): the
    values that make ε least. The errors of vague means are further unknowns, which their variance restrains.
    """
    A, mean, unseen = system.filter(theta), system.expectation(theta, trend), unseen[:, None]
    known = A.apply(torch.where(unseen, 0, y - mean))
    if vague is None:
        return mean - solve_positive(
            lambda v: A.apply(A.apply(v), True) * unseen, A.apply(known, True) * unseen, 1e-10
        )
    assert system.shifts is not None
    outer = ShiftFilter(system.shifts.of_errors, theta[len(system.shifts.of_y) :].tolist())
    deviations = vague.rows[:, None].to(mean) * vague.variance**0.5

    def gradient(errors: Tensor, shocks: Tensor | float) -> Tensor:
        return torch.cat([A.apply(errors, True) * unseen, outer.apply(errors, True) * deviations + shocks])

    def normal(unknowns: Tensor) -> Tensor:
        outcomes, shocks = unknowns.split(len(y))
        return gradient(A.apply(outcomes) + outer.apply(shocks * deviations), shocks)

    return mean - solve_positive(normal, gradient(known, 0.0), 1e-10)[: len(y)]
