"""A model together with the numbers that it is fitted to."""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import empty_block, join_columns, mix_columns
from sarscore.linalg.factor import DependentColumn, Factor, factor
from sarscore.linalg.rows import column_sums, row_count
from sarscore.linalg.shards import Shards
from sarscore.models.base import SpatialModel
from sarscore.models.core.system import System
from sarscore.problem.clustering import Clustering
from sarscore.problem.dynamic import Dynamics
from sarscore.problem.errors.independent import ErrorLaw
from sarscore.problem.instruments import Instruments
from sarscore.problem.projection.base import Projection
from sarscore.problem.projection.general import GeneralProjection
from sarscore.problem.rows import Rows
from sarscore.weights.lag import Lags
from sarscore.weights.operator import Operator
from sarscore.weights.preconditioner import NO_PRECONDITIONER, Preconditioner


@dataclass
class Problem:
    """All that an estimator is given. Whatever the data bring is a field here, and never a subclass.

    y, X and the instruments are already multiplied by `scale`, and are in the coordinates of `projection`.
    """

    dataset: Dataset  # as the user gave it
    model: SpatialModel
    weights: Lags
    system: System  # the model bound to those weights
    y: Tensor  # (n, 1)
    X: Tensor  # (n, p), with any lagged regressors last
    names: list[str]  # of X's columns
    n_durbin: int  # how many of them are lags
    endogenous: list[int]  # and which are endogenous
    instruments: Instruments | None  # those from outside the model
    rows: Rows
    scale: Tensor | None  # the root of the case weight of each of the dataset's rows
    projection: Projection
    error_law: ErrorLaw
    dynamics: Dynamics | None  # if the first two regressors are last period's y and Wy
    shards: Shards | None  # if the rows are spread over processes
    preconditioner: Preconditioner = NO_PRECONDITIONER  # the weights of the units' terms in score matching
    _preconditioned: "Problem | None" = field(default=None, init=False)

    def preconditioned(self) -> "Problem":
        """Return the problem in which score matching's loss is preconditioned. It shares this one's work."""
        if not self.preconditioner.is_identity:
            return self
        if self._preconditioned is None:
            twin = copy.copy(self)
            twin.preconditioner = self.system.preconditioner()
            self._preconditioned = twin
        return self._preconditioned

    @cached_property
    def n(self) -> int:
        """The number of rows of y and X, over all processes."""
        return row_count(self.y.shape[0])

    @property
    def dof(self) -> int:
        """The degrees of freedom of the errors: the data's rows, less the rank of what is projected out."""
        return self.n - self.projection.rank

    @property
    def nobs(self) -> int:
        """The number of outcomes that the fit explains; in a panel, that of the complete rows."""
        first_period = 0 if self.dynamics is None else self.first_lag.sparse.n
        if self.rows.is_panel and self.dataset.has_unknown_values:
            return int(self.rows.complete.sum())
        unobserved = 0 if self.dataset.unobserved is None else int(self.dataset.unobserved.sum())
        return row_count(len(self.dataset.y)) - unobserved - first_period

    @property
    def log_jacobian(self) -> float:
        """What multiplying the rows by `scale` adds to the log-likelihood."""
        if self.scale is None:
            return 0.0
        return float(column_sums(self.scale.log())) * len(self.y) / len(self.scale)

    @property
    def constant(self) -> Tensor:
        """A column of ones on the dataset's rows, multiplied by `scale`."""
        return (torch.ones_like(self.dataset.y) if self.scale is None else self.scale)[:, None]

    @property
    def exogenous(self) -> Tensor:
        """The columns of X that are not endogenous."""
        if not self.endogenous:
            return self.X
        return self.X[:, [column for column in range(self.X.shape[1]) if column not in self.endogenous]]

    @cached_property
    def lags_of_y(self) -> list[Operator]:
        """The W_k of S = I − Σλ_k W_k. There are none if A is not built from such factors."""
        lag_matrices = self.error_law.linear.lag_matrices
        return [] if lag_matrices is None else list(lag_matrices.of_y)

    @cached_property
    def lags_of_errors(self) -> list[Operator]:
        """The M_l of R = I − Σρ_l M_l, likewise."""
        lag_matrices = self.error_law.linear.lag_matrices
        return [] if lag_matrices is None else list(lag_matrices.of_errors)

    @cached_property
    def clustering(self) -> Clustering:
        """How the links lie among the clusters that `cluster=` named."""
        is_linear = self.error_law.linear.lag_matrices is not None
        return Clustering(
            self.rows, [*self.lags_of_y, *self.lags_of_errors] if is_linear else self.system.lags
        )

    @cached_property
    def separations(self) -> dict[bool, "Problem"]:
        """The `separated` forms of this problem that have been built, by whether they keep clusters apart."""
        return {}

    @property
    def first_lag(self) -> Operator:
        """The first weights matrix, which tests use."""
        return self.system.lags[0]

    @property
    def general_projection(self) -> GeneralProjection:
        """The projection, for code that runs only where it `has_unknowns`."""
        assert isinstance(self.projection, GeneralProjection)
        return self.projection

    def is_interior(self, theta: Tensor) -> bool:
        """Return whether θ lies strictly inside its bounds, and gives a stable model."""
        lower, upper = self.error_law.spatial_bounds.T
        point = theta.cpu().numpy()[: len(lower)]
        allowed = self.error_law.linear.admissible(point[None])
        return bool(((lower < point) & (point < upper)).all() and (allowed is None or allowed[0]))

    @cached_property
    def columns(self) -> Tensor:
        """V = [X, the lags of y, y], as an (n, p + lags + 1) block."""
        lags, p = self.lags_of_y, self.X.shape[1]
        columns = empty_block(len(self.y), p + len(lags) + 1, self.y.dtype, self.y.device)
        columns[:, :p], columns[:, -1:] = self.X, self.y
        for k, lag in enumerate(lags, p):
            lag.product(self.y, out=columns[:, k : k + 1])
        return columns

    @cached_property
    def regression(self) -> Factor:
        """The QR factorisation of `columns`. Collinear columns are refused by name."""
        return self._factor(self.columns)

    @property
    def has_fixed_unknowns(self) -> bool:
        """Whether there are unknowns, and the errors are combinations of `projected_columns` at every θ."""
        is_linear = len(self.lags_of_y) == len(self.model.spatial_names)
        return self.projection.has_unknowns and self.projection.is_fixed and is_linear

    @cached_property
    def projected_columns(self) -> Tensor:
        """QV, for a Q that is the same at every θ."""
        return self.projection(self.origin, self.columns)

    def projected_regression(self, theta: Tensor, y: Tensor | None = None) -> Factor:
        """Return the QR factorisation of QRV at θ, with V from `y` if its gaps have been filled."""
        is_filtered = bool(self.lags_of_errors and theta[len(self.lags_of_y) :].any())
        if self.projection.is_fixed and not is_filtered:
            return self._factor(self.projected_columns) if self.projection.has_unknowns else self.regression
        columns = self.columns
        if y is not None and y is not self.y:
            columns = join_columns([self.X, *(lag.product(y) for lag in self.lags_of_y), y])
        columns = join_columns([self.system.b(theta, columns)]) if is_filtered else columns
        return self._factor(self.projection(theta, columns))

    @property
    def origin(self) -> Tensor:
        """The (d,) vector θ at which A = I."""
        return self.y.new_tensor(self.error_law.origin)

    @cached_property
    def is_plain_regression(self) -> bool:
        """Whether the errors and all their derivatives are combinations of `columns`."""
        return 0 < len(self.lags_of_y) == len(self.model.spatial_names) and not self.projection.has_unknowns

    def regressors(self, theta: Tensor) -> Tensor:
        """Return −Q ∂ε/∂β, (n, p)."""
        if self.has_fixed_unknowns:
            return self.projected_columns[:, : self.X.shape[1]]
        return self.projection(theta, self.system.b(theta, self.X))

    def errors(self, theta: Tensor, beta: Tensor) -> Tensor:
        """Return Qε, (n, 1)."""
        if self.is_plain_regression or self.has_fixed_unknowns:
            mixing = beta.new_tensor([[-x] for x in (*beta.tolist(), *theta.tolist(), -1)])
            return mix_columns(self.projected_columns, mixing)
        trend = (self.X @ beta)[:, None]
        if self.projection.has_unknowns:
            return self.general_projection.completed(theta, trend).errors
        return self.system.errors(theta, self.y, trend)

    def error_derivatives(self, theta: Tensor, beta: Tensor) -> list[Tensor]:
        """Return Q ∂ε/∂θ_j, (n, 1), for each spatial parameter."""
        if self.is_plain_regression or self.has_fixed_unknowns:
            return [-self.projected_columns[:, j : j + 1] for j in range(len(beta), len(beta) + len(theta))]
        trend = (self.X @ beta)[:, None]
        if not self.projection.has_unknowns:
            return self.system.error_derivatives(theta, self.y, trend)
        projection = self.general_projection
        slopes = projection.slopes(theta, projection.completed(theta, trend))
        return [projection(theta, slope) for slope in slopes]

    def residuals(self, theta: Tensor, beta: Tensor) -> Tensor:
        """Return the residuals that users see: one for each row of the dataset, NaN where it has none."""
        if (structure := self.error_law.structure) is None:
            return self.on_data_rows(self.errors(theta, beta))
        y, trend = self.y, (self.X @ beta)[:, None]
        if self.projection.has_unknowns:
            completion = self.general_projection.completed(theta, trend)
            y = completion.y
            trend = structure.disturbances(theta, y, completion.disturbances)  # the mean, with the unknowns
        return self.on_data_rows(structure.residuals(theta, y, trend))

    def on_data_rows(self, column: Tensor) -> Tensor:
        """Return an (n, 1) block as a vector on the dataset's rows, in y's own unit.

        A row that has no error of its own gets NaN: an incomplete one, or a dynamic panel's first period.
        """
        values = self.projection.restore(column[:, 0])
        if self.projection.has_unknowns:
            complete = torch.from_numpy(self.general_projection.unknowns.complete).to(values.device)
            values = torch.where(complete, values, torch.nan)
        values = values if self.scale is None else values / self.scale
        return values if self.dynamics is None else self.dynamics.with_first_period(values)

    def from_data_rows(self, block: Tensor) -> Tensor:
        """Return a block on the dataset's rows as regressors enter: scaled, and in these coordinates."""
        if self.dynamics is not None:
            block = block.unflatten(0, (self.first_lag.sparse.n, -1))[:, 1:].flatten(0, 1)
        return self.projection.remove(block if self.scale is None else block * self.scale[:, None])

    def explain(self, dependent: DependentColumn, context: str) -> str:
        """Return what a dependence among `columns` means and what to do. `context` says when it arises."""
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
        hint = "" if self.dynamics is None else self.dynamics.hint_on_collinearity(label)
        if dependent.column >= p - self.n_durbin:
            return (
                f"The lagged column {label} {cause}. Leave its term out of the lags with durbin=[...].{hint}"
            )
        return f"The column {label} {cause}{context}. Remove it from the model.{hint}"

    def _factor(self, columns: Tensor) -> Factor:
        try:
            return factor(columns)
        except DependentColumn as dependent:
            context = " once the fixed effects are removed" if self.rows.fixed_effects else ""
            raise SarscoreError(self.explain(dependent, context)) from None
