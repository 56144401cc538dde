"""A model together with the numbers that it is fitted to."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import empty_block, mix_columns
from sarscore.linalg.factor import DependentColumn, Factor, factor
from sarscore.linalg.rows import row_count
from sarscore.linear_quadratic.probes import ErrorMoments
from sarscore.models.base import SpatialModel, system_of
from sarscore.models.core.system import System
from sarscore.weights.lag import Lags
from sarscore.weights.operator import Operator
from sarscore.weights.panel import FixedEffects

_EDGE_MARGIN = 5e-4  # of the interval's width: ±0.999 when rows are normalised


@dataclass
class Problem:
    """y is an (n, 1) block, and X has its Durbin columns. A panel's fixed effects are already removed."""

    model: SpatialModel
    y: Tensor
    X: Tensor
    weights: Lags
    names: list[str]
    n_durbin: int = 0
    endogenous: list[int] = field(default_factory=list)
    instruments: Tensor | None = None
    effects: FixedEffects | None = None
    dataset: Dataset | None = field(default=None, kw_only=True)  # for its clusters, coordinates and groups

    family: ClassVar[str] = "plain"
    """Which table of estimators serves this kind of problem."""
    description: ClassVar[str] = "this model"
    """The kind in words, to follow "it does not fit"."""

    @cached_property
    def system(self) -> System:
        return system_of(self.model, self.weights)

    @property
    def default_estimator(self) -> str:
        return self.model.default_estimator

    @property
    def n(self) -> int:
        return row_count(self.y.shape[0])

    @property
    def nobs(self) -> int:
        """The number of outcomes that the fit explains."""
        return self.n if self.dataset is None else row_count(len(self.dataset.y))

    @property
    def log_jacobian(self) -> float:
        """What a rescaling of the data adds to the log-likelihood."""
        return 0.0

    @property
    def exogenous(self) -> list[int]:
        return [column for column in range(self.X.shape[1]) if column not in self.endogenous]

    @property
    def lags_of_y(self) -> list[Operator]:
        return [] if self.system.shifts is None else list(self.system.shifts.of_y)

    @property
    def first_lag(self) -> Operator:
        return self.system.lags[0]

    @cached_property
    def search_bounds(self) -> np.ndarray:
        """The bounds pulled in a little; an estimate beyond these counts as being at the edge."""
        pulled = []
        for lower, upper in self.model.bounds.tolist():
            margin = (upper - lower) * _EDGE_MARGIN if upper - lower < math.inf else 0
            pulled.append((lower + margin, upper - margin))
        return np.array(pulled).reshape(-1, 2)

    def is_interior(self, theta: Tensor) -> bool:
        point, (lower, upper) = theta.cpu().numpy(), self.search_bounds.T
        allowed = self.system.admissible(point[None])
        return bool(((lower < point) & (point < upper)).all() and (allowed is None or allowed[0]))

    @cached_property
    def columns(self) -> Tensor:
        """[X, the lags of y, y]."""
        lags, p = self.lags_of_y, self.X.shape[1]
        columns = empty_block(len(self.y), p + len(lags) + 1, self.y.dtype, self.y.device)
        columns[:, :p], columns[:, -1:] = self.X, self.y
        for k, lag in enumerate(lags, p):
            lag.product(self.y, out=columns[:, k : k + 1])
        return columns

    @cached_property
    def regression(self) -> Factor:
        """The QR factorisation of `columns`, which also finds what makes a fit impossible."""
        try:
            return factor(self.columns)
        except DependentColumn as dependent:
            context = " once the fixed effects are removed" if self.effects else ""
            raise SarscoreError(self.explain(dependent, context)) from None

    def project(self, theta: Tensor, block: Tensor) -> Tensor:
        """A block of errors, less every direction that an unknown other than θ and β could explain.

        Errors, their derivatives and the regressors are all given in what is left. Here nothing is
        unknown; a problem with missing outcomes or absorbed effects says what is.
        """
        return block

    @property
    def dof(self) -> int:
        """The number of rows, less the rank of what is projected out."""
        return self.n

    def leverage(self, theta: Tensor) -> Tensor | None:
        """The diagonal of what `project` takes away, exact or nearly so; None if it takes nothing."""
        return None

    def regressors(self, theta: Tensor) -> Tensor:
        """−∂ε/∂β."""
        return self.project(theta, self.system.b(theta, self.X))

    def errors(self, theta: Tensor, beta: Tensor) -> Tensor:
        """ε as an (n, 1) block."""
        if self._lags_only_y:
            return mix_columns(
                self.columns, beta.new_tensor([[-x] for x in (*beta.tolist(), *theta.tolist(), -1)])
            )
        return self.system.errors(theta, self.y, (self.X @ beta)[:, None])

    def error_derivatives(self, theta: Tensor, beta: Tensor) -> list[Tensor]:
        """∂ε/∂θ_j for each spatial parameter."""
        if self._lags_only_y:
            return list((-self.columns[:, len(beta) : -1]).split(1, 1))
        return self.system.error_derivatives(theta, self.y, (self.X @ beta)[:, None])

    def residuals(self, theta: Tensor, beta: Tensor) -> Tensor:
        """One error for each row of the dataset; NaN where a row has none."""
        errors = self.errors(theta, beta)[:, 0]
        return errors if self.effects is None else self.effects.restore(errors)

    def outcome(self) -> Tensor:
        """y on the rows and the scale of `residuals`."""
        return self.y[:, 0] if self.effects is None else self.effects.restore(self.y[:, 0])

    def error_moments(self, theta: Tensor, beta: Tensor, sigma2: float) -> ErrorMoments | None:
        """The skewness and kurtosis for cov="sandwich", if the residuals' own would be wrong."""
        return None

    @property
    def is_plain_regression(self) -> bool:
        """Whether the errors and all their derivatives are combinations of `columns`."""
        return self._lags_only_y and self.dof == self.n

    @property
    def _lags_only_y(self) -> bool:
        """Then ε is a combination of `columns`, and needs no further sparse product."""
        return 0 < len(self.lags_of_y) == len(self.model.spatial_names)

    def explain(self, dependent: DependentColumn, context: str) -> str:
        """What a dependence among `columns` means, and what to do."""
        p, count = len(self.names), len(self.lags_of_y)
        labels = [*map(repr, self.names), *(f"the lag of y by matrix {k + 1}" for k in range(count))]
        if count == 1:
            labels[-1] = "the spatial lag of y"
        partners = ", ".join(labels[column] for column in dependent.partners)
        if dependent.column == len(labels):
            return (
                f"y is an exact linear function of {partners or 'nothing'}, which leaves no error to model. "
                "Remove the term that restates y."
            )
        label = labels[dependent.column]
        cause = f"is collinear with {partners}" if partners else "is zero in every row"
        if dependent.column >= p:
            return f"λ cannot be estimated: {label} {cause}. Remove that term, or check the weights."
        if dependent.column >= p - self.n_durbin:
            return f"The lagged column {label} {cause}. Leave its term out of the lags with durbin=[...]."
        return f"The column {label} {cause}{context}. Remove it from the model."
