"""The interface of a law of the errors, and the law under which A(θ)y − b(θ) are independent."""

import math

import numpy as np
from torch import Tensor

from sarscore.linear_quadratic.form import LinearQuadraticForm
from sarscore.linear_quadratic.probes import ErrorMoments
from sarscore.models.core.filters import Filter, SpatialFilter
from sarscore.models.core.system import LagMatrices, System
from sarscore.models.error_laws.structured import StructuredSystem
from sarscore.problem.rows import Rows
from sarscore.weights.preconditioner import Preconditioner

_BOUND_MARGIN = 5e-4  # of the interval's width: ±0.999 when rows are normalised


class ErrorLaw:
    """Errors of equal variance that are independent, once any spatial lag of them is filtered out.

    Every law extends a `linear` model, whose spatial parameters θ starts with and whose `bounds` they have.
    Here that is the model itself. Where A = RS for spatial filters R and S, the disturbances Sy − Xβ
    have the precision P/σ² with P = R'R.
    """

    structure: StructuredSystem | None = None
    """The model, if it states P and has no sparse A that gives independent errors."""

    description = "independent errors"
    """The law in words, to follow "it does not fit"."""

    determinant = (1.0, 1.0)
    """(a, s) such that log|A| holds a times the linear model's log-determinant at s·θ."""

    has_independent_residuals = True
    """Whether the whitened errors are independent, as tests on residuals assume."""

    def __init__(self, linear: System, bounds: Tensor) -> None:
        self.linear = linear
        pulled = []
        for lower, upper in bounds.tolist():
            margin = (upper - lower) * _BOUND_MARGIN if upper - lower < math.inf else 0
            pulled.append((lower + margin, upper - margin))
        # (parameters, 2). An estimate beyond these counts as being on its bound.
        self.spatial_bounds = self.search_bounds = np.array(pulled).reshape(-1, 2)

    def from_search(self, points: np.ndarray) -> np.ndarray:
        """Return θ for a (batch, d) array of points inside `search_bounds`."""
        return points

    @property
    def origin(self) -> np.ndarray:
        """The θ at which A = I."""
        return self.from_search(np.zeros((1, len(self.search_bounds))))[0]

    @property
    def search_start(self) -> np.ndarray:
        """The point inside `search_bounds` from which a root is looked for."""
        return self.spatial_bounds.mean(1) + 0.1 * np.ptp(self.spatial_bounds, axis=1) / len(
            self.search_bounds
        )

    def whitening(self, theta: Tensor) -> Filter:
        """Return the filter that turns the disturbances Sy − Xβ into the errors. Its parameters follow λ."""
        return SpatialFilter(self._lags.of_errors, theta[len(self._lags.of_y) :].tolist())

    def precision_terms(self, block: Tensor) -> list[Tensor]:
        """Return T_a @ block for each term of P = Σ t_a(θ) T_a. The first are those of R."""
        terms, lags = [block], self._lags.of_errors
        terms += [lag.product(block) for lag in lags]
        return terms + [lag.product(term, True) for lag in lags for term in terms]

    def precision_coefficients(self, thetas: np.ndarray) -> np.ndarray:
        """Return the (batch, terms) coefficients t_a for a (batch, d) array of θ."""
        rho = thetas[:, len(self._lags.of_y) :]
        return filter_coefficients(rho, rho)

    def traces(self, thetas: np.ndarray, preconditioner: Preconditioner) -> np.ndarray:
        """Return the trace in score matching's loss, for each row of a (batch, d) array of θ."""
        k = len(self._lags.of_y)
        terms = filter_coefficients(thetas[:, k:], thetas[:, :k])
        return (terms @ self._lags.gram(preconditioner).cpu().numpy() * terms).sum(1)

    @property
    def _lags(self) -> LagMatrices:
        assert self.linear.lag_matrices is not None
        return self.linear.lag_matrices

    def moments(self, errors: Tensor, theta: Tensor, rows: Rows) -> ErrorMoments | None:
        """Return the skewness and kurtosis for cov="sandwich", or None if the residuals' own will do."""
        return None

    def in_independent_errors(self, form: LinearQuadraticForm, theta: Tensor) -> LinearQuadraticForm:
        """Return a form in the whitened errors as one in the variables that `moments` describes."""
        return form


def filter_coefficients(*factors: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """Return the (batch, terms) coefficients of a product of factors I − Σθ_k W_k, from each one's θ.

    Each factor appends, for each of its matrices, that matrix times every earlier term. `start` holds the
    coefficients of any terms that come before the first factor.
    """
    terms = np.ones((len(factors[0]), 1)) if start is None else start
    for values in factors:
        if values.shape[1]:
            terms = np.concatenate([terms, (-values[:, :, None] * terms[:, None]).reshape(len(terms), -1)], 1)
    return terms
