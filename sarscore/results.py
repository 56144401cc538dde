"""What a fit returns."""

import math
from functools import cached_property
from importlib import import_module
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.fitted import Fitted
from sarscore.inference.wald import wald_test
from sarscore.linear_quadratic.form import LinearQuadraticForm
from sarscore.models.base import SpatialModel
from sarscore.record import Record


class Result:
    """A fitted model, from `fit`, `fit_arrays` or `load`.

    Parameters run in the order: spatial ("lambda" lags y, "rho" the errors), terms, "sigma2".
    Tests and intervals use the normal distribution.
    """

    def __init__(
        self,
        record: Record,
        dataset: Dataset | None = None,
        design: Any = None,
        model_class: type[SpatialModel] | None = None,
    ) -> None:
        self._record, self._dataset, self._design, self._model_class = record, dataset, design, model_class

    @cached_property
    def _fitted(self) -> Fitted:
        return Fitted(self._record, self._dataset, self._design, self._model_class)

    @property
    def _covariance(self) -> np.ndarray:
        size, matrix = len(self._record.names), self._record.covariance
        return np.full((size, size), np.nan) if matrix is None else matrix

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, index=self._record.names, name=name, copy=True)

    @property
    def params(self) -> pd.Series:
        return self._series(self._record.estimates, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """NaN with cov=None, and when the fit did not converge."""
        return self._series(np.sqrt(self._covariance.diagonal()), "std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for the hypothesis that a parameter is zero."""
        return self._series(_pvalues(self._record.estimates, np.sqrt(self._covariance.diagonal())), "pvalue")

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._covariance, index=self._record.names, columns=self._record.names, copy=True)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        reach = _critical_value(level) * self.std_errors
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    @property
    def nobs(self) -> int:
        return self._record.nobs

    @property
    def converged(self) -> bool:
        return self._record.converged

    @property
    def warnings(self) -> list[str]:
        """The warnings given while the weights were built and the model was fitted."""
        return list(self._record.warnings)

    @property
    def notes(self) -> list[str]:
        """What the checks that come with the standard errors found."""
        return list(self._record.notes)

    @property
    def loss(self) -> float | None:
        """D_n at its minimum, for score matching."""
        return self._record.statistics.get("loss")

    @property
    def loglik(self) -> float | None:
        """The Gaussian log-likelihood, for "qmle" and "ols"."""
        return self._record.statistics.get("loglik")

    @property
    def aic(self) -> float | None:
        return self._record.statistics.get("aic")

    @property
    def bic(self) -> float | None:
        return self._record.statistics.get("bic")

    @property
    def resids(self) -> pd.Series:
        """The errors ε, in the table's order and with its index."""
        return self._fitted.residuals()

    @property
    def pseudo_r2(self) -> float:
        """The squared correlation of y with y − ε, the fit that uses the neighbours' observed y."""
        return self._fitted.pseudo_r2()

    def impacts(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's average direct, indirect and total effect, with errors, intervals and p-values."""
        terms, tables = self._fitted.impacts(self._covariance)
        columns = {kind: table[:, 0] for kind, table in tables.items()}
        for kind, table in tables.items():
            value, error = table.T
            reach = _critical_value(level) * error
            columns |= {f"{kind}_se": error, f"{kind}_lower": value - reach, f"{kind}_upper": value + reach}
            columns[f"{kind}_pvalue"] = _pvalues(value, error)
        return pd.DataFrame(columns, index=terms)

    def diagnostics(self) -> pd.DataFrame:
        """The specification tests that apply to this fit, one a row; see docs/inference.md."""
        rows = {
            name: (t.statistic, t.df, t.pvalue, t.estimate) for name, t in self._fitted.diagnostics().items()
        }
        return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df", "pvalue", "estimate"])

    def wald(self, restrictions: Any) -> pd.Series:
        """A χ² test of linear restrictions: text such as "INC = HOVAL, lambda = 0", or (R, q) for Rθ = q."""
        if self._record.covariance is None:
            raise SarscoreError(
                "A Wald test needs standard errors, and this fit has none. Refit without cov=None."
            )
        test = wald_test(restrictions, self._record.names, self._record.estimates, self._record.covariance)
        return pd.Series({"statistic": test.statistic, "df": test.df, "pvalue": test.pvalue}, name="wald")

    def predict(
        self,
        table: Any = None,
        weights: Any = None,
        *,
        kind: str = "reduced",
        id: str | None = None,
        y: Any = None,
    ) -> pd.Series:
        """Predict y for the fitted units, for changed regressors, or for new units.

        Args:
            table: new data, by default the fitted data. Units of the weights that it lacks keep their
                fitted values. After `fit_arrays` it is an array like X.
            weights: new weights, by default the fitted ones.
            kind: "reduced" is E y with all spillovers, and "trend" is Xβ alone. "best" is the best
                linear prediction, given everyone else's y, of the rows whose y is missing or, if
                there are none, of the units that were not in the fit.
            id: the id column, if it is not the one used in the fit.
            y: after `fit_arrays` and for kind="best", the response with NaN for the units to predict.
        """
        return self._fitted.predict(table, weights, kind, id, y)

    def loss_profile(self) -> pd.Series:
        """The concentrated score-matching loss over the interval of a model's one spatial parameter."""
        return self._fitted.loss_profile()

    def score_form(self, kind: str = "score_matching") -> LinearQuadraticForm:
        """The score at the estimate as a form in the errors: of "score_matching" or of the "likelihood"."""
        return self._fitted.score_form(kind)

    def _moran_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._fitted.moran_pairs()

    # Rendering and storage sit above results, so these three load them on demand.

    def summary(self) -> Any:
        """The table of estimates, which prints in a terminal and renders in a notebook."""
        return import_module("sarscore.report.summary").Summary(self)

    def plot(self, kind: str = "coefficients", **options: Any) -> Any:
        """A matplotlib figure: "coefficients", "impacts", "loss", "qq" or "moran"."""
        return import_module("sarscore.report.plots").plot(self, kind, **options)

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write the result as JSON for `sarscore.load`; `data=False` leaves out y, X and the weights."""
        import_module("sarscore.storage").save(self, path, data=data)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise SarscoreError(f"level={level} must lie between 0 and 1, such as 0.95.")
    return float(special.ndtri((1 + level) / 2))


def _pvalues(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return 2 * special.ndtr(-np.abs(values) / np.where(errors > 0, errors, math.nan))
