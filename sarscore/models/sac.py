"""The spatial autoregressive combined model."""

from torch import nn

from sarscore.models.base import Values
from sarscore.models.core.bounds import Bounds
from sarscore.models.linear import Coefficients, LinearModel


class SAC(LinearModel):
    """y = λWy + Xβ + u, with u = ρMu + ε.

    Pass the weights as [W, M], or one matrix to serve as both.
    """

    title = "spatial autoregressive combined"
    has_lambda = True
    has_rho = True

    def __init__(
        self,
        n_features: int,
        lam: Coefficients = 0.0,
        rho: Coefficients = 0.0,
        beta: Values | None = None,
        sigma2: float = 1.0,
        *,
        bounds: Bounds = (-1.0, 1.0),
        mean: nn.Module | None = None,
    ) -> None:
        super().__init__(n_features, lam, rho, beta, sigma2, bounds, mean)
