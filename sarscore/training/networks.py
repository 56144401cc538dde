"""A ready-made neural network to replace Xβ as a model's mean."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from sarscore.errors import SarscoreError, check_choice, check_count
from sarscore.training.settings import seeded

_ACTIVATIONS = {"silu": nn.SiLU, "relu": nn.ReLU, "tanh": nn.Tanh, "gelu": nn.GELU}


class MLP(nn.Module):
    """A multilayer perceptron beside a linear term, in float64, for a model's `mean=`.

    Args:
        n_features: the number of columns that it is given, lagged ones included.
        hidden: the width of each hidden layer.
        activation: "silu", "relu", "tanh" or "gelu".
        dropout: the share of each layer's units to drop while training.
        seed: of the starting weights.
    """

    def __init__(
        self,
        n_features: int,
        hidden: Sequence[int] = (32, 32),
        activation: str = "silu",
        dropout: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_choice("activation", activation, _ACTIVATIONS)
        check_count("seed", seed, 0)
        if not isinstance(hidden, Sequence) or isinstance(hidden, str):
            raise SarscoreError(f"hidden must list each layer's width, as in [32,32], not be {hidden!r}.")
        widths = [n_features, *hidden]
        for position, width in enumerate(widths):
            check_count("each width in hidden" if position else "n_features", width, 1)
        if not (isinstance(dropout, int | float) and 0 <= dropout < 1):
            raise SarscoreError(f"dropout must be a share from 0 to below 1, not {dropout!r}.")
        layers: list[nn.Module] = []
        with seeded(seed, torch.get_default_device()):
            for before, after in pairwise(widths):
                layers += [nn.Linear(before, after), _ACTIVATIONS[activation](), nn.Dropout(dropout)]
            self.layers = nn.Sequential(*layers, nn.Linear(widths[-1], 1))
        self.slopes = nn.Parameter(torch.zeros(n_features))
        self.double()

    def forward(self, X: Tensor) -> Tensor:
        """Return the (n,) means for X of shape (n, n_features): the layers' output plus the linear term."""
        return self.layers(X)[..., 0] + X @ self.slopes
