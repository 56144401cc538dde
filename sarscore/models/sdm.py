"""The spatial Durbin model."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from sarscore.models.base import Bounds
from sarscore.models.linear import Coefficients, LinearModel


class SDM(LinearModel):
    """y = λWy + Xβ + WXγ + ε.

    `durbin` lists the columns of X to lag: by default all but the first, which is taken to be the
    intercept. `beta` holds β and then γ.
    """

    title = "spatial Durbin"
    has_lambda = True
    lags_regressors = True

    def __init__(
        self,
        n_features: int,
        lam: Coefficients = 0.0,
        beta: Any = None,
        sigma2: float = 1.0,
        *,
        durbin: Sequence[int] | None = None,
        bounds: Bounds = (-1.0, 1.0),
        mean: nn.Module | None = None,
    ) -> None:
        super().__init__(n_features, lam, (), beta, sigma2, bounds, mean, durbin)
