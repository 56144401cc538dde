"""A linear model whose errors have a variance of their own in each of a few orthogonal strata.

With projectors Π_g that add up to I, the errors R(Sy − Xβ) have the covariance σ² Σ r_g Π_g, with r_0 = 1.
Regimes are strata of rows; random effects make strata of a panel's unit means and of what is left.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from sarscore.models.base import ModelInputs, SpatialModel, system_of
from sarscore.models.core.filters import Filter, ProductFilter, SpatialFilter
from sarscore.models.error_laws.structured import PolynomialSystem, StructuredModel
from sarscore.weights.lag import Lags
from sarscore.weights.operator import Operator
from sarscore.weights.preconditioner import NO_PRECONDITIONER, Preconditioner


class Stratified(StructuredModel):
    """A linear model with further parameters, one for each stratum after the first."""

    def __init__(self, linear: SpatialModel, meanings: Mapping[str, str], start: float) -> None:
        spatial = dict.fromkeys(linear.spatial_names, 0.0) | dict.fromkeys(meanings, start)
        free = (-math.inf, math.inf)
        super().__init__(
            linear.n_features, spatial, bounds=free, durbin=linear.durbin, n_matrices=linear.n_matrices
        )
        self.bounds[: len(linear.spatial_names)] = linear.bounds
        self._linear = (linear,)  # in a tuple, so that its parameters are not registered a second time
        self._meanings = linear.describe() | dict(meanings)
        self.title = linear.title  # type: ignore[misc]

    def plain(self, inputs: ModelInputs | None = None) -> SpatialModel:
        return self._linear[0]

    def describe(self) -> dict[str, str]:
        return self._meanings


class StrataSystem(PolynomialSystem):
    """P = R'(Σ Π_g / r_g)R. `sizes` are the strata's ranks."""

    def __init__(self, model: Stratified, weights: Lags, sizes: Sequence[int]) -> None:
        self.linear = system_of(model.plain(), weights)
        assert self.linear.lag_matrices is not None
        super().__init__(model, weights, self.linear.lag_matrices.of_y)
        self.of_errors, self.sizes = self.linear.lag_matrices.of_errors, sizes
        self.first = self.split + len(self.of_errors)  # where the strata's parameters start

    ratio_line: tuple[float, float] = (0.0, 1.0)
    """(a, b) such that a stratum's parameter τ gives r = a + bτ."""

    @abstractmethod
    def project(self, stratum: int, block: Tensor) -> Tensor:
        """Return Π_g @ block."""

    @abstractmethod
    def stratum_grams(self, preconditioner: Preconditioner) -> Tensor:
        """Return, for each stratum, `LagMatrices.gram` of the rows Π_g R S."""

    def ratios(self, taus: Tensor) -> Tensor:
        """Return the (batch, strata) variance ratios r_g for a batch of the strata's parameters."""
        offset, slope = self.ratio_line
        return torch.cat([torch.ones_like(taus[:, :1]), offset + slope * taus], 1)

    def terms(self, block: Tensor) -> list[Tensor]:
        lagged = [block, *(lag.product(block) for lag in self.of_errors)]
        parts = [self.project(g, each) for g in range(len(self.sizes)) for each in lagged]
        return parts + [lag.product(part, True) for lag in self.of_errors for part in parts]

    def coefficients(self, thetas: Tensor) -> Tensor:
        of_errors = with_one(-thetas[:, self.split : self.first])
        return outer_rows(of_errors, outer_rows(1 / self.ratios(thetas[:, self.first :]), of_errors))

    @property
    def preconditioned_lags(self) -> list[Operator] | None:
        return self.linear.preconditioned_lags if self.non_polynomial is None else None

    def traces(self, thetas: Tensor, preconditioner: Preconditioner = NO_PRECONDITIONER) -> Tensor:
        terms = outer_rows(with_one(-thetas[:, : self.split]), with_one(-thetas[:, self.split : self.first]))
        each = torch.einsum("ba,gac,bc->bg", terms, self.stratum_grams(preconditioner).to(thetas), terms)
        return (each / self.ratios(thetas[:, self.first :])).sum(1)

    def log_scale(self, thetas: np.ndarray) -> np.ndarray:
        return np.log(self.ratios(torch.from_numpy(thetas[:, self.first :])).numpy()) @ self.sizes / -2

    def scaling(self, parameters: Tensor) -> Filter:
        """Return Σ Π_g / √r_g, which follows R in the root of P."""
        ratios = self.ratios(parameters[None, len(self.of_errors) :])[0].tolist()
        return _Scaling(self.project, ratios, self.ratio_line[1])

    def whitening(self, parameters: Tensor) -> Filter:
        count = len(self.of_errors)
        if not count:
            return self.scaling(parameters)
        return ProductFilter(
            self.scaling(parameters), SpatialFilter(self.of_errors, parameters[:count].tolist()), count
        )

    def mean_theta(self, theta: Tensor) -> Tensor:
        offset, slope = self.ratio_line
        neutral = torch.full_like(theta[self.first :], (1 - offset) / slope)
        return torch.cat([super().mean_theta(theta)[: self.first], neutral])

    def admissible(self, thetas: np.ndarray) -> np.ndarray | None:
        return self.linear.admissible(thetas[:, : self.first])

    def residuals(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        return self.linear.errors(theta[: self.first], y, trend)


def with_one(rows: Tensor) -> Tensor:
    """Return a (batch, k) tensor with a column of ones in front."""
    return torch.nn.functional.pad(rows, (1, 0), value=1.0)


def outer_rows(slow: Tensor, fast: Tensor) -> Tensor:
    """Return the Kronecker product of each row of one batch with the same row of another."""
    return (slow[:, :, None] * fast[:, None]).flatten(1)


class _Scaling(Filter):
    """Σ Π_g / √r_g."""

    margin = 1.0  # its solves are exact
    probe_dtype = torch.float32

    def __init__(self, project: Callable[[int, Tensor], Tensor], ratios: list[float], slope: float) -> None:
        self._project, self._ratios, self._slope = project, ratios, slope

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        return self._power(block, -0.5)

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        return self._project(j + 1, block) * (-self._slope / 2 * self._ratios[j + 1] ** -1.5)

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        return self._power(block, 0.5)

    def _power(self, block: Tensor, exponent: float) -> Tensor:
        for stratum, ratio in enumerate(self._ratios[1:], 1):
            block = torch.add(block, self._project(stratum, block), alpha=ratio**exponent - 1)
        return block
