"""Predictions of y: the trend, the reduced form, and the best linear prediction of unseen units."""

from typing import Literal

import torch
from torch import Tensor

from sarscore.linalg.solve import solve_positive
from sarscore.models.system import System
from sarscore.weights.panel import FixedEffects

PredictionKind = Literal["reduced", "trend", "best"]


def best_linear(system: System, theta: Tensor, mean: Tensor, y: Tensor) -> Tensor:
    """E[y | the values of y that are not NaN], for (n, 1) blocks.

    With the precision P = A'A, the unseen units u have the mean μ_u − P_uu⁻¹ P_uo (y_o − μ_o).
    """
    A, unseen = system.filter(theta), y.isnan()

    def precision(block: Tensor) -> Tensor:
        return A.apply(A.apply(block), True) * unseen

    return mean - solve_positive(precision, precision(torch.where(unseen, 0, y - mean)), 1e-10)


def fixed_effects(system: System, theta: Tensor, y: Tensor, trend: Tensor, effects: FixedEffects) -> Tensor:
    """Each row's estimated fixed effects: what the within transformation takes from the disturbances."""
    disturbances = system.errors(system.mean_theta(theta), y, trend)
    return disturbances - effects.restore(effects.remove(disturbances)[:, 0])[:, None]
