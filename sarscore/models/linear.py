"""Models in which A = (I − Σρ_l M_l)(I − Σλ_k W_k), so that the loss is a polynomial in λ and ρ."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.models.base import ModelInputs, SpatialModel, Values
from sarscore.models.core.bounds import Bounds, checked_bounds
from sarscore.models.core.determinant import log_det_of_filter
from sarscore.models.core.held_out import any_known_true
from sarscore.models.core.linear_system import LinearSystem, apply_filter
from sarscore.models.core.system import LagMatrices, System
from sarscore.weights.lag import Lags, operators_of
from sarscore.weights.operator import Operator

Coefficients = float | Sequence[float]
RowValues = Callable[[Tensor], Tensor]


class LinearModel(SpatialModel):
    """y = Σλ_k W_k y + Xβ + u, with u = Σρ_l M_l u + ε.

    The weights are given as one list: the W_k, then the M_l. A model with one λ and one ρ that is
    given a single matrix uses it for both.
    """

    has_lambda: ClassVar[bool] = False
    has_rho: ClassVar[bool] = False

    def __init__(
        self,
        n_features: int,
        lam: Coefficients,
        rho: Coefficients,
        beta: Values | None,
        sigma2: float,
        bounds: Bounds,
        mean: nn.Module | None,
        durbin: Sequence[int] | None = (),
        n_matrices: int | None = None,
    ) -> None:
        lambdas, rhos = _named("lambda", lam), _named("rho", rho)
        super().__init__(
            n_features,
            lambdas | rhos,
            beta,
            sigma2,
            bounds=bounds,
            mean=mean,
            durbin=range(1, n_features if self.lags_regressors else 0) if durbin is None else durbin,
            n_matrices=n_matrices or len(lambdas) + len(rhos),
        )
        self.n_lambdas, self.n_rhos = len(lambdas), len(rhos)

    @classmethod
    def from_inputs(cls, inputs: ModelInputs) -> Self:
        count = len(inputs.weights)
        if cls.has_lambda and cls.has_rho:
            lambdas, rhos = max(count - 1, 1), 1
        else:
            lambdas, rhos = count * cls.has_lambda, count * cls.has_rho
        bounds = inputs.stable_bounds([*inputs.weights[:lambdas], *inputs.weights[count - rhos :]])
        model = cls.__new__(cls)
        zeros = [0.0] * lambdas, [0.0] * rhos
        unit: Bounds = (-1.0, 1.0)
        LinearModel.__init__(model, inputs.n_features, *zeros, None, 1.0, unit, None, inputs.durbin, count)
        if inputs.bounds is not None or bounds != [unit] * (lambdas + rhos):
            model.bounds = checked_bounds(bounds, model.spatial_names)
        return model

    @property
    def lam(self) -> Tensor:
        """Return λ, the coefficient of the lag of y: a scalar, or a vector with several matrices."""
        return self._reported()[: self.n_lambdas].squeeze(0)

    @property
    def rho(self) -> Tensor:
        """Return ρ, the coefficient of the lag of the errors: a scalar, or a vector with several matrices."""
        return self._reported()[self.n_lambdas :].squeeze(0)

    def describe(self) -> dict[str, str]:
        meanings = ["the spatial lag of y"] * self.n_lambdas + ["the spatial lag of the errors"] * self.n_rhos
        if self.n_matrices > 1:
            meanings = [f"{meaning}, by matrix {k + 1}" for k, meaning in enumerate(meanings)]
        return dict(zip(self.spatial_names, meanings, strict=True))

    def A(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        return self.b(
            theta, apply_filter(theta[: self.n_lambdas], self._lag_matrices(weights).of_y, v), weights
        )

    def At(self, theta: Tensor, v: Tensor, weights: Lags) -> Tensor:
        lag_matrices = self._lag_matrices(weights)
        of_y, of_errors = lag_matrices.of_y, lag_matrices.of_errors
        return apply_filter(
            theta[: self.n_lambdas], of_y, apply_filter(theta[self.n_lambdas :], of_errors, v, True), True
        )

    def b(self, theta: Tensor, mean: Tensor, weights: Lags) -> Tensor:
        return apply_filter(theta[self.n_lambdas :], self._lag_matrices(weights).of_errors, mean)

    def trace_AtA(self, theta: Tensor, weights: Lags) -> Tensor:
        return self._lag_matrices(weights).trace(theta)

    def log_det(self, theta: Tensor, weights: Lags) -> Tensor:
        lag_matrices = self._lag_matrices(weights)
        if lag_matrices.any_lag.n <= DENSE_LIMIT:
            return super().log_det(theta, weights)
        lam, rho = theta[: self.n_lambdas], theta[self.n_lambdas :]
        return log_det_of_filter(lam, lag_matrices.of_y) + log_det_of_filter(rho, lag_matrices.of_errors)

    def batch_loss(
        self, units: Tensor, y: Tensor, X: Tensor | None, weights: Lags, *, preconditioned: bool = False
    ) -> Tensor:
        """Return an unbiased estimate of D_n from a uniform sample of units, given by position.

        D_n is a sum of one term per unit. Only the rows of y and X that the batch's terms need are
        read: two hops for a lag of y, and three or four with a lag of the errors. None of them may be NaN.
        `preconditioned` is as in the forward pass.
        """
        lag_matrices = self._lag_matrices(weights)
        of_y, of_errors = lag_matrices.of_y, lag_matrices.of_errors
        y, X, theta = self._outcome(y, weights), self._regressors(X, weights), self.spatial
        units = torch.as_tensor(units, device=y.device).reshape(-1)
        if (
            units.dtype not in (torch.int32, torch.int64)
            or not len(units)
            or units.min() < 0
            or units.max() >= len(y)
        ):
            raise SarscoreError(f"units must hold whole row positions, from 0 to {len(y) - 1}.")
        lam, rho = theta[: self.n_lambdas], theta[self.n_lambdas :]
        filtered_y = _filter_rows(lam, of_y, lambda rows: y[rows])

        def disturbances(rows: Tensor) -> Tensor:
            lags = operators_of(weights)[: self.n_matrices] if self.durbin else []
            lagged = [_lag_rows(lag, lambda near: X[near][:, self.durbin], rows) for lag in lags]
            return filtered_y(rows) - self._trend_of_design(torch.cat([X[rows], *lagged], 1))

        errors = _filter_rows(rho, of_errors, disturbances)
        score = _filter_rows(lam, of_y, _filter_rows(rho, of_errors, errors, True), True)(units.long())
        if any_known_true(score.isnan()) and y.isnan().any():
            raise SarscoreError(
                "This batch needs a y that is NaN. Integrating one out takes the whole network: use the "
                "forward pass, or sarscore.training.train, whose mini-batches allow held-out units."
            )
        system, sigma2 = self._system(weights), self.sigma2
        preconditioner = system.preconditioner(preconditioned)
        score = preconditioner.root_of_rows(score, units.long())
        return -system.trace_AtA(theta, preconditioner) / sigma2 + len(y) * score.square().mean() / (
            2 * sigma2**2
        )

    def _lag_matrices(self, weights: Lags) -> LagMatrices:
        """Return the matrices, divided into those that lag y and those that lag the errors."""
        lags, needed = operators_of(weights), self.n_lambdas + self.n_rhos
        if len(lags) == 1 and self.n_lambdas == self.n_rhos == 1:
            return LagMatrices(lags, lags, lags[0])
        if needed and len(lags) != needed:
            raise SarscoreError(
                f"This model needs a matrix for each of {self.spatial_names}; got {len(lags)}."
            )
        return LagMatrices(lags[: self.n_lambdas], lags[self.n_lambdas : needed], lags[0])

    def _system(self, weights: Lags) -> System:
        return LinearSystem(self, weights, self._lag_matrices(weights))


def _named(name: str, values: Coefficients) -> dict[str, float]:
    """Return the coefficients by name: `name` for a single one, or else name1, name2 and so on."""
    listed = values if isinstance(values, list) else np.asarray(values, np.float64).reshape(-1).tolist()
    return (
        {name: listed[0]} if len(listed) == 1 else {f"{name}{k + 1}": value for k, value in enumerate(listed)}
    )


def _lag_rows(lag: Operator, values: RowValues, rows: Tensor, transposed: bool = False) -> Tensor:
    """Return some rows of W @ v or W' @ v, calling `values` once for the rows of v that they need."""
    owner, columns, entries = lag.sparse.rows(rows, transposed)
    needed, position = columns.unique(return_inverse=True)
    neighbours = values(needed)[position]
    return neighbours.new_zeros(len(rows), neighbours.shape[1]).index_add(
        0, owner, entries.to(neighbours.dtype)[:, None] * neighbours
    )


def _filter_rows(
    coefficients: Tensor, lags: Sequence[Operator], values: RowValues, transposed: bool = False
) -> RowValues:
    """Return the function from row positions to those rows of (I − Σθ_k W_k) @ v; `values` gives v's rows."""

    def shifted(rows: Tensor) -> Tensor:
        image = values(rows)
        for coefficient, lag in zip(coefficients, lags, strict=True):
            image = image - coefficient * _lag_rows(lag, values, rows, transposed)
        return image

    return shifted
