"""What a fit returns."""

from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, overload

import pandas as pd
from numpy.typing import ArrayLike

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.estimators.solution import Solution
from sarscore.formula.design import Design
from sarscore.inference.prediction.best import PredictionKind
from sarscore.inference.scores import ScoreKind
from sarscore.inference.tests.wald import Restrictions, wald_test
from sarscore.io.tables.read import TableSource
from sarscore.linear_quadratic.form import LinearQuadraticForm
from sarscore.models.base import SpatialModel
from sarscore.problem.problem import Problem
from sarscore.report.plots import PlotKind, plot
from sarscore.report.summary import Summary
from sarscore.results.effects.fixed import fixed_effects
from sarscore.results.fitted import Fitted
from sarscore.results.hubs import hub_dummies
from sarscore.results.impacts.tables import Grouping, impacts_of, unit_impacts_of
from sarscore.results.maketables import MaketablesPlugin
from sarscore.results.modules import module_of, stated_tests, unit_values
from sarscore.results.plain import Horizon
from sarscore.results.plot_inputs import PlotInputs
from sarscore.results.prediction.predict import predict
from sarscore.storage import result_file
from sarscore.storage.record import Record
from sarscore.weights.weights import WeightsSource

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(MaketablesPlugin):
    """A fitted model, from `fit`, `fit_arrays` or `load`.

    Parameters run in the order: spatial ("lambda" lags y, "rho" the errors), terms, "sigma2".
    Tests and intervals use the normal distribution or, with errors in G clusters, Student's t with G − 1
    degrees of freedom.
    """

    def __init__(
        self,
        record: Record,
        dataset: Dataset | None = None,
        design: Design | None = None,
        model_class: type[SpatialModel] | None = None,
    ) -> None:
        self._record, self._fitted = record, Fitted(record, dataset, design, model_class)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._record.params

    @property
    def std_errors(self) -> pd.Series:
        """NaN with cov=None, and when the fit did not converge."""
        return self._record.std_errors

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for the hypothesis that a parameter is zero."""
        return self._record.pvalues

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance matrix."""
        names = self._record.names
        return pd.DataFrame(self._record.covariance_or_nan, index=names, columns=names, copy=True)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The lower and upper ends of each parameter's interval."""
        return self._record.conf_int(level)

    @property
    def nobs(self) -> int:
        """The number of outcomes that the fit explains."""
        return self._record.nobs

    @property
    def converged(self) -> bool:
        """If not, the estimates mean little, and `warnings` says why."""
        return self._record.converged

    @property
    def warnings(self) -> list[str]:
        """The warnings given while the weights were built and the model was fitted."""
        return list(self._record.warnings)

    @property
    def notes(self) -> list[str]:
        """What the checks of the fit found. Some run only now, or when a table is made."""
        return list(self._fitted.reported.notes)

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
        """Akaike's criterion, where there is a `loglik`."""
        return self._record.statistics.get("aic")

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion, where there is a `loglik`."""
        return self._record.statistics.get("bic")

    @property
    def resids(self) -> pd.Series:
        """The errors ε of the complete rows, in the table's order and with its index."""
        return self._fitted.residuals()

    @property
    def pseudo_r2(self) -> float:
        """The squared correlation of y with y − ε, the fit that uses the neighbours' observed y.

        In a complete panel with no "|", y is net of its fixed effects. Elsewhere they count as explained.
        """
        return self._fitted.pseudo_r2()

    def impacts(
        self,
        level: float = 0.95,
        *,
        by: Grouping = "term",
        hops: int | None = None,
        horizon: Horizon = "short",
    ) -> pd.DataFrame:
        """Average direct, indirect and total effects, with errors, intervals and p-values.

        Args:
            level: of the intervals.
            by: "term" gives one row for each column of X. "variable" gives one for each of the table's
                variables, through all its terms and their lags, and one for each category against its base.
            hops: adds the shares of the total that arrive within so many links: "within_0", "within_1", ...
            horizon: in a dynamic panel, "short" is the same period's effect and "long" a lasting change's.
        """
        return impacts_of(self._fitted, level, by, hops, horizon)

    def unit_impacts(self, variable: str, *, horizon: Horizon = "short") -> pd.DataFrame:
        """Each unit's own impacts of one row of `impacts()`, with standard errors and the table's index.

        "direct" is the effect of a unit's variable on its own y, "spill_in" that of all the other units'
        on its y, and "spill_out" that of its variable on the sum of the others' y.
        """
        return unit_impacts_of(self._fitted, variable, horizon)

    def fixed_effects(self) -> dict[str, pd.Series]:
        """The absorbed effects, and a panel's, as a Series by level for each factor.

        The first factor carries the overall level, and each other's first effect is zero. A level
        with no complete row has NaN. A trend, such as "id[year]", has its slopes.
        """
        return fixed_effects(self._fitted)

    @cached_property
    def model(self) -> SpatialModel:
        """The torch module at the estimate. Changing or training it does not change this result.

        Where a panel's case weights or regimes make its periods differ, it is the model of all the rows.
        """
        return module_of(self._fitted)

    def unit_values(self) -> pd.DataFrame:
        """Each unit's own values and their standard errors, such as its receptivity and influence."""
        return unit_values(self._fitted)

    def diagnostics(self) -> pd.DataFrame:
        """The specification tests that apply to this fit, one in each row."""
        tests = self._fitted.diagnostics() | stated_tests(self._fitted)
        rows = {name: (t.statistic, t.df, t.pvalue, t.estimate) for name, t in tests.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df", "pvalue", "estimate"])

    def first_stage(self) -> pd.DataFrame:
        """How strong the instruments are, with a row for the lag of y and for each endogenous column.

        "F" is Sanderson and Windmeijer's conditional statistic under the fit's own kind of covariance, with
        its "df" and "pvalue". "partial_r2" is the share that the instruments explain beyond the exogenous
        regressors, and "shea_r2" the share beyond the other endogenous ones too.
        """
        return self._fitted.first_stage()

    def wald(self, restrictions: Restrictions) -> pd.Series:
        """A χ² test of linear restrictions: text such as "INC = HOVAL, lambda = 0", or (R, q) for Rθ = q.

        With errors in G clusters, the p-value is that of statistic / df under F(df, G − 1).
        """
        record = self._record
        if record.covariance is None:
            raise SarscoreError(
                "A Wald test needs standard errors, and this fit has none. Refit without cov=None."
            )
        test = wald_test(restrictions, record.names, record.estimates, record.covariance, record.t_dof)
        return pd.Series({"statistic": test.statistic, "df": test.df, "pvalue": test.pvalue}, name="wald")

    @overload
    def predict(
        self,
        table: TableSource | ArrayLike | None = None,
        weights: WeightsSource = None,
        *,
        kind: PredictionKind = "reduced",
        id: str | None = None,
        y: ArrayLike | None = None,
        interval: None = None,
    ) -> pd.Series: ...

    @overload
    def predict(
        self,
        table: TableSource | ArrayLike | None = None,
        weights: WeightsSource = None,
        *,
        kind: PredictionKind = "reduced",
        id: str | None = None,
        y: ArrayLike | None = None,
        interval: float,
    ) -> pd.DataFrame: ...

    def predict(
        self,
        table: TableSource | ArrayLike | None = None,
        weights: WeightsSource = None,
        *,
        kind: PredictionKind = "reduced",
        id: str | None = None,
        y: ArrayLike | None = None,
        interval: float | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict y for the fitted units, for changed regressors, for new units, or for other periods.

        Args:
            table: new data, by default the fitted data. Units of the weights that it lacks keep their
                fitted values. After `fit_arrays` it is an array like X.
            weights: new weights, by default the fitted ones.
            kind: "reduced" is E y with all spillovers, and "trend" is Xβ alone. "best" is the best
                linear prediction, given everyone else's y, of the rows whose y is missing or, if
                there are none, of the units that were not in the fit.
            id: the id column, if it is not the one used in the fit.
            y: after `fit_arrays` and for kind="best", the response with NaN for the units to predict.
            interval: a probability, such as 0.95. The result is then a DataFrame of "prediction", "lower"
                and "upper". The interval allows for the outcome's own error and for the estimates'.
        """
        return predict(self._fitted, table, weights, kind, id, y, interval)

    def hub_dummies(self) -> pd.DataFrame:
        """A 0/1 column for following each hub that the notes name, with the table's index.

        Join them to the table, add them to the formula, and fit again. A dummy that the regressors and the
        other dummies already give is left out. If all are, the columns are each unit's weight on the hub.
        """
        return hub_dummies(self._fitted)

    def loss_profile(self) -> pd.Series:
        """The concentrated score-matching loss over the interval of a model's one spatial parameter."""
        return self._fitted.loss_profile()

    def score_form(self, kind: ScoreKind = "score_matching") -> LinearQuadraticForm:
        """The "score_matching", "preconditioned" or "likelihood" score at the estimate, as a form in ε."""
        return self._fitted.score_form(kind)

    def summary(self, *, full: bool = False) -> Summary:
        """The table of estimates, which prints in a terminal and renders in a notebook.

        A term with more than 12 dummies is only named, unless `full`.
        """
        return Summary(self._fitted.reported, full)

    def plot(self, kind: PlotKind = "coefficients", **options: Any) -> "Figure":
        """A matplotlib figure: "coefficients", "impacts", "loss", "qq", "moran" or "map"."""
        return plot(PlotInputs(self._fitted, self.predict), kind, **options)

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write the result as JSON for `sarscore.load`; `data=False` leaves out y, X and the weights."""
        fitted = self._fitted
        result_file.write(path, fitted.reported, fitted.stored if data else None, fitted.design)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def with_notes_pending(result: Result, problem: Problem, solution: Solution) -> Result:
    """Return a fit that has just been made, marked so that its slower notes wait until asked for."""
    fitted_of(result).notes_are_pending = True
    fitted_of(result).keep(problem, solution)
    return result


def fitted_of(result: Result) -> Fitted:
    """Return the side of a result that the package works with, and that users are not handed."""
    return result._fitted
