"""The spatial lag of X model."""

from collections.abc import Sequence

from torch import nn

from sarscore.models.base import Values
from sarscore.models.linear import LinearModel


class SLX(LinearModel):
    """y = Xβ + WXγ + ε.

    `durbin` lists the columns of X to lag: by default all but the first, which is taken to be the
    intercept. `beta` holds β and then γ.
    """

    title = "spatial lag of X"
    lags_regressors = True

    def __init__(
        self,
        n_features: int,
        beta: Values | None = None,
        sigma2: float = 1.0,
        *,
        durbin: Sequence[int] | None = None,
        mean: nn.Module | None = None,
    ) -> None:
        super().__init__(n_features, (), (), beta, sigma2, (-1.0, 1.0), mean, durbin, n_matrices=1)
