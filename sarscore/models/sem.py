"""The spatial error model."""

from collections.abc import Sequence

from torch import nn

from sarscore.models.base import Values
from sarscore.models.core.bounds import Bounds
from sarscore.models.linear import Coefficients, LinearModel


class SEM(LinearModel):
    """y = Xβ + u, with u = ρWu + ε.

    Here A = I − ρW and b = AXβ. A list for `rho` gives one ρ to each matrix of a list.
    """

    title = "spatial error"
    has_rho = True

    def __init__(
        self,
        n_features: int,
        rho: Coefficients = 0.0,
        beta: Values | None = None,
        sigma2: float = 1.0,
        *,
        durbin: Sequence[int] | None = None,
        bounds: Bounds = (-1.0, 1.0),
        mean: nn.Module | None = None,
    ) -> None:
        super().__init__(n_features, (), rho, beta, sigma2, bounds, mean, durbin)
