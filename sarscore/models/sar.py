"""The spatial autoregressive model."""

from collections.abc import Sequence

from torch import nn

from sarscore.models.base import Values
from sarscore.models.core.bounds import Bounds
from sarscore.models.linear import Coefficients, LinearModel


class SAR(LinearModel):
    """y = λWy + Xβ + ε. With S = I − λW, the forward pass is D_n = −tr(S'S)/σ² + ‖S'(Sy − Xβ)‖²/(2σ⁴).

        model = SAR(n_features=X.shape[1])
        optimiser = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

        def closure():
            optimiser.zero_grad()
            loss = model(y, X, weights) / len(y)
            loss.backward()
            return loss

        optimiser.step(closure)

    A list for `lam` gives one λ to each matrix of a list. The default bounds suit row or spectral
    normalisation; otherwise pass ±1 / weights.spectral_radius. `mean` replaces Xβ with a module.
    """

    title = "spatial autoregressive"
    has_lambda = True

    def __init__(
        self,
        n_features: int,
        lam: Coefficients = 0.0,
        beta: Values | None = None,
        sigma2: float = 1.0,
        *,
        durbin: Sequence[int] | None = None,
        bounds: Bounds = (-1.0, 1.0),
        mean: nn.Module | None = None,
    ) -> None:
        super().__init__(n_features, lam, (), beta, sigma2, bounds, mean, durbin)
