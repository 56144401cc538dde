"""A result joined again with its data and model, for everything that is computed after the fit."""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.dataset import Columns, Dataset, Groups
from sarscore.errors import SarscoreError
from sarscore.estimators.notes.checked import CheckedFit
from sarscore.estimators.notes.deferred import deferred_notes
from sarscore.estimators.notes.instruments import FirstStage, instrumented_names
from sarscore.estimators.registry import ESTIMATORS, equations_at, own_problem
from sarscore.estimators.search.concentration import ConcentratedCriteria
from sarscore.estimators.settings import Settings
from sarscore.estimators.solution import Solution
from sarscore.formula.design import Design
from sarscore.inference.covariance.options import CORRELATED
from sarscore.inference.point import Point
from sarscore.inference.scores import score_form_at
from sarscore.inference.tests.diagnostics import diagnostics
from sarscore.inference.tests.hubs import follower_scores
from sarscore.inference.tests.statistic import Test
from sarscore.io.progress import stage
from sarscore.linear_quadratic.form import LinearQuadraticForm
from sarscore.models.base import SpatialModel, system_of
from sarscore.models.core.system import System
from sarscore.models.registry import MODELS
from sarscore.problem.assembly import build_model, fitted_class, regressors
from sarscore.problem.build import problem_of
from sarscore.problem.case_weights import changes_over_time, row_scale
from sarscore.problem.paths import lags_on_rows, reason_for_general_path
from sarscore.problem.problem import Problem
from sarscore.problem.specification import Specification
from sarscore.report.instruments import first_stage_frame, stored_first_stage
from sarscore.results.first_stage import with_first_stage
from sarscore.results.model_tests import further_tests
from sarscore.storage.record import Record
from sarscore.weights.lag import Lag, Lags
from sarscore.weights.panel import panel_lag

_KEPT_ELEMENTS = 5_000_000


class Fitted:
    """A record with its data and model. `stored` is the data, or None if it was saved without them."""

    _latest: ClassVar["weakref.ref[Fitted] | None"] = None
    _rebuilds_problem: ClassVar[bool] = True

    def __init__(
        self, record: Record, dataset: Dataset | None, design: Design | None, model: type[SpatialModel] | None
    ) -> None:
        self.record, self.stored, self.design, self._given_class = record, dataset, design, model
        self._settings, self.d = record.settings, len(record.spatial)
        self.notes_are_pending = False
        self._work: tuple[Problem, Solution] | None = None

    def keep(self, problem: Problem, solution: Solution) -> None:
        """Keep the fit's own work for its notes to share, until the next fit is made.

        A table is usually asked for at once or never, and many results must not each hold that memory.
        """
        if Fitted._latest is not None and (earlier := Fitted._latest()) is not None:
            earlier._work = None
        if solution.point is not None and problem.n * (problem.X.shape[1] + 2) <= _KEPT_ELEMENTS:
            self._work, Fitted._latest = (problem, solution), weakref.ref(self)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what can be built again. It holds functions, which cannot be sent to another process."""
        state = vars(self) | {"_work": None}
        return {
            name: value for name, value in state.items() if name != "problem" or not self._rebuilds_problem
        }

    @cached_property
    def tested(self) -> Record:
        """The record with the tests of its instruments, if it has any. A saved one has them already."""
        record = self.record
        if not self.notes_are_pending or record.covariance is None or "instruments" not in record.tables:
            return record
        with torch.no_grad(), stage("first stage"):
            return with_first_stage(record, self._first_stage(self.point()))

    @cached_property
    def reported(self) -> Record:
        """That record with the notes that take work of their own. A saved one has them already."""
        record = self.tested
        if not self.notes_are_pending or record.covariance is None:
            return record
        work, self._work = self._work, None
        point, equations = (work[1].point, work[1].equations) if work else (None, None)
        with torch.no_grad():
            point = point or self.point()
        fit = CheckedFit(
            point, record.estimator, Settings.from_stored(record.settings), record.covariance, equations
        )
        notes = deferred_notes(fit, self.dataset.row_names)
        return replace(record, notes=record.notes + notes)

    @property
    def dataset(self) -> Dataset:
        """The fitted data. It is an error to ask for them if they are not stored."""
        if self.stored is None:
            raise SarscoreError(
                "This needs the data, and the result was saved with data=False or fitted across processes. "
                "Save it with its data, or pass a table and weights to predict. Across processes, ask the "
                "fit for impacts by term with impacts=True."
            )
        return self.stored

    @property
    def model_class(self) -> type[SpatialModel]:
        """The class that was fitted, which for least squares has no spatial parameter."""
        model = self._given_class or MODELS.get(self.record.model)
        if model is None:
            raise SarscoreError(
                f"This needs the model's class: use sarscore.load(path, model={self.record.model})."
            )
        return fitted_class(model, ESTIMATORS[self.record.estimator].is_spatial)

    @property
    def specification(self) -> Specification:
        """The options that say which model was fitted."""
        return Specification.from_stored(self._settings, self.record.effects)

    @cached_property
    def problem(self) -> Problem:
        """The problem that was solved: the fit's own if it is still kept, or else built again."""
        if (work := self._work) is not None:
            return work[0]
        with torch.no_grad():
            return problem_of(self.dataset, self.model_class, self.specification)

    @property
    def array_columns(self) -> list[str]:
        """The names of the columns of X that `fit_arrays` was given."""
        if self.specification.regimes is not None:
            return self.dataset.with_endogenous().names
        terms = self.record.names[self.d : -1]
        return terms[: len(terms) - len(self._settings["durbin"]) * len(self.record.weights)]

    def values(self, like: Tensor) -> Tensor:
        """Return the estimates (θ, β, σ²) as one vector, on the device of `like`."""
        return like.new_tensor(self.record.estimates)

    def point(self) -> Point:
        """Return the problem linearised at the estimate."""
        values = self.values(self.dataset.y)
        problem = own_problem(self.record.estimator, self.problem, self._settings["cov"])
        return Point(problem, values[: self.d], values[self.d : -1], float(values[-1]))

    @property
    def has_fixed_effects(self) -> bool:
        """Whether the fit has fixed effects or trends: a panel's own, or any after "|"."""
        return bool(self.record.absorbed) or self.record.effects in ("unit", "time", "twoway")

    @property
    def is_plain_panel(self) -> bool:
        """Whether the data are a complete panel with one network, and the formula has no "|"."""
        dataset = self.dataset
        return dataset.periods is not None and not (dataset.has_unknown_values or self.record.absorbed)

    def has_weights_of(self, dataset: Dataset) -> bool:
        """Return whether a dataset has the fitted weights themselves, and so the fitted units."""
        return all(new is old for new, old in zip(dataset.weights, self.dataset.weights, strict=True))

    def regimes_change(self, dataset: Dataset) -> bool:
        """Return whether a unit changes its regime between periods that one matrix serves."""
        regimes = dataset.groups.get("regimes", {}).values()
        return any(changes_over_time(groups.codes, dataset) for groups in regimes)

    def periods_differ(self, dataset: Dataset) -> bool:
        """Return whether one cross-section's model cannot stand for every period of a dataset."""
        scale = row_scale(dataset, self.model_class)
        if scale is not None and (self.specification.has_random_effects or changes_over_time(scale, dataset)):
            return True
        return self.specification.varies_model and self.regimes_change(dataset)

    def model_on(self, dataset: Dataset, lags: Sequence[Lag]) -> tuple[SpatialModel, Lags]:
        """Return the model for a dataset on its own scale, with fixed effects left in, and its weights.

        `lags` are the dataset's matrices: one cross-section's, or as they act on all the rows.
        """
        names = self._regressors(dataset).names
        return build_model(dataset, self.model_class, lags, names, self.specification)

    def system_on(self, dataset: Dataset) -> tuple[System, Tensor]:
        """Return that model bound to all the dataset's rows, and their (n, p) regressors with any lags."""
        system = system_of(*self.model_on(dataset, lags_on_rows(dataset, self.periods_differ(dataset))))
        return system, system.design(self._regressors(dataset).values)

    def _regressors(self, dataset: Dataset) -> Columns:
        """Return the fit's regressors for a dataset. A row of unknown regime has its share of each."""
        is_absorbed = dataset.periods is not None and self.specification.removes_intercept
        if is_absorbed and "Intercept" in dataset.names:  # a complete panel's design keeps it, gaps or not
            kept = [column for column, name in enumerate(dataset.names) if name != "Intercept"]
            dataset = replace(dataset, X=dataset.X[:, kept], names=[dataset.names[each] for each in kept])
        columns = regressors(dataset, self.specification)
        for name, groups in dataset.groups.get("regimes", {}).items():
            unknown = groups.codes < 0
            shares = groups.codes[~unknown].bincount().double() / (~unknown).sum()
            for code, share in enumerate(shares) if unknown.any() else ():
                assumed = Groups(groups.codes.masked_fill(unknown, code), groups.levels)
                each = regressors(replace(dataset, groups={"regimes": {name: assumed}}), self.specification)
                so_far = columns.values[unknown] if code else 0
                columns.values[unknown] = so_far + share * each.values[unknown]
        return columns

    def _require_complete_data(self, what: str) -> None:
        if self.problem.projection.has_unknowns:
            reason = reason_for_general_path(self.dataset, self.model_class, self.specification)
            raise SarscoreError(
                f"{what} is not available for a fit with {reason}, whose estimates solve adjusted equations "
                "in place of the model's own. See diagnostics() for checks of this fit."
            )

    def require_an_estimate(self, what: str) -> None:
        """Refuse to compute `what` if the fit did not converge."""
        if not self.record.converged:
            raise SarscoreError(f"The fit did not converge, so it has no {what}. See its warnings.")

    @torch.no_grad()
    def _errors(self) -> Tensor:
        """Return the residual of each row of the dataset, or NaN where it has none."""
        values = self.values(self.dataset.y)
        return self.problem.residuals(values[: self.d], values[self.d : -1])

    def residuals(self) -> pd.Series:
        """Return the residuals of the rows that have one, with the table's order and index."""
        return self.dataset.labelled(self._errors(), "residual").dropna()

    def pseudo_r2(self) -> float:
        """Return the squared correlation of y with y − ε. In a plain panel, y is net of its effects."""
        problem, errors, y = self.problem, self._errors(), self.dataset.y
        if self.is_plain_panel:
            y = problem.on_data_rows(problem.projection(problem.origin, problem.y))
        y = y[~errors.isnan()]
        fitted = y - errors[~errors.isnan()]
        if fitted.std() <= 1e-12 * y.std():
            return 0.0
        return float(torch.corrcoef(torch.stack([y, fitted]))[0, 1]) ** 2

    @torch.no_grad()
    def moran_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and their spatial lags, for a Moran scatterplot."""
        errors, weights = self._errors(), self.dataset.weights[0]
        lagged = panel_lag(weights, len(errors) // weights.n) @ errors.nan_to_num()
        return errors[~errors.isnan()].cpu().numpy(), lagged[~errors.isnan()].cpu().numpy()

    @stage("tests")
    @torch.no_grad()
    def diagnostics(self) -> dict[str, Test]:
        """Return every specification test that applies to the fit, by name."""
        self.require_an_estimate("diagnostics")
        name, point, cov = self.record.estimator, self.point(), self._settings["cov"]
        estimator = ESTIMATORS[name]
        used = Settings.from_stored(self._settings)
        settings = Settings(cov or "sandwich", used.traces, used.seed, instrument_lags=used.instrument_lags)
        if cov in CORRELATED or estimator.always_robust:  # each null hypothesis has independent errors
            settings = replace(settings, cov="robust")
        solved = replace(settings, cov=cov) if cov == "cluster" and estimator.depends_on_cov else settings
        equations = partial(equations_at, name, solved)
        shared = diagnostics(point, settings, equations, estimator.allows_unequal_variances)
        of_instruments = self._first_stage(point).tests if instrumented_names(point.problem, name) else {}
        if (scores := follower_scores(point, self.record.covariance)) is not None:
            shared["hubs"] = scores.test()
        return shared | of_instruments | further_tests(self.record, self.specification, point, shared)

    @torch.no_grad()
    def first_stage(self) -> pd.DataFrame:
        """Return the strength of the instruments for each endogenous term: as stored, or else afresh."""
        self.require_an_estimate("first stage")
        if (stored := stored_first_stage(self.tested)) is not None:
            return stored
        name = self.record.estimator
        if not (ESTIMATORS[name].takes_instruments and instrumented_names(self.problem, name)):
            raise SarscoreError(
                f'This fit by estimator="{name}" has no first stage. A fit has one with endog= and '
                'instruments=, or with a lag of y and estimator="2sls" or "gs2sls".'
            )
        found = self._first_stage(self.point())
        return first_stage_frame(found.names, found.rows())

    def _first_stage(self, point: Point) -> FirstStage:
        return FirstStage(point, self.record.estimator, Settings.from_stored(self._settings))

    @torch.no_grad()
    def loss_profile(self) -> pd.Series:
        """Return the concentrated D_n on a grid over the one spatial parameter's interval."""
        self._require_complete_data("A loss profile")
        problem = self.problem
        if ESTIMATORS[self.record.estimator].is_score_matching:
            problem = own_problem(self.record.estimator, problem, None)
        if self.d != 1 or problem.system.lag_matrices is None:
            raise SarscoreError(
                "The loss has a profile only in models with one λ or one ρ: sar, sdm, sem and sdem."
            )
        lower, upper = problem.error_law.search_bounds[0]
        grid = np.linspace(lower, upper, 401)
        values = ConcentratedCriteria(problem, with_score=True).score_matching_loss(grid[:, None])
        return pd.Series(values, index=pd.Index(grid, name=self.record.names[0]), name="loss")

    @torch.no_grad()
    def score_form(self, kind: str) -> LinearQuadraticForm:
        """Return the score of that kind at the estimate, as a form in the errors."""
        problem = self.problem
        self._require_complete_data("The score form")
        return score_form_at(problem.system, problem.X, self.values(problem.y), kind)
