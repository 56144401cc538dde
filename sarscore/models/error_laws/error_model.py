"""What CAR and SMA share: y = Xβ + u, with one matrix and one ρ in the law of u."""

from typing import Self

from torch import Tensor, nn

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.models.base import ModelInputs, SpatialModel, Values
from sarscore.models.core.bounds import Bounds, checked_bounds
from sarscore.models.core.determinant import log_det_of_filter
from sarscore.models.error_laws.structured import StructuredModel
from sarscore.models.sem import SEM
from sarscore.weights.lag import Lags, operators_of
from sarscore.weights.operator import Operator


class ErrorModel(StructuredModel):
    """A linear mean, and disturbances whose precision depends on one matrix and one ρ."""

    def __init__(
        self,
        n_features: int,
        rho: float = 0.0,
        beta: Values | None = None,
        sigma2: float = 1.0,
        *,
        bounds: Bounds = (-1.0, 1.0),
        mean: nn.Module | None = None,
    ) -> None:
        super().__init__(n_features, {"rho": rho}, beta, sigma2, bounds=bounds, mean=mean)

    @classmethod
    def from_inputs(cls, inputs: ModelInputs) -> Self:
        model = cls(inputs.n_features)
        model.bounds = checked_bounds(inputs.stable_bounds(inputs.weights[:1]), ["rho"])
        return model

    def plain(self, inputs: ModelInputs) -> SpatialModel:
        return SEM.from_inputs(inputs)

    @property
    def rho(self) -> Tensor:
        """ρ, as a scalar tensor inside its bounds."""
        return self._reported()[0]

    def log_det(self, theta: Tensor, weights: Lags) -> Tensor:
        lag = self._only_lag(weights)
        if lag.n <= DENSE_LIMIT:
            return super().log_det(theta, weights)
        power, sign = self._system(weights).determinant
        return power * log_det_of_filter(sign * theta, [lag])

    def _only_lag(self, weights: Lags) -> Operator:
        lag, *others = operators_of(weights)
        if others:
            raise SarscoreError(f'The {self.title} model takes one matrix. For several, use model="sem".')
        return lag
