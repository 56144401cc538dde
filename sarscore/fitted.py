"""A result joined again with its data and model, for everything that is computed after the fit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.assembly import as_list, build_model, build_problem, fitted_class, fixed_effects_of, regressors
from sarscore.data.arrays import prepare_arrays
from sarscore.data.dataset import Dataset
from sarscore.data.prepare import prepare_new
from sarscore.errors import SarscoreError, check_choice
from sarscore.estimators import checks
from sarscore.estimators.reduction import Reduction
from sarscore.estimators.registry import ESTIMATORS
from sarscore.inference import impacts, prediction
from sarscore.inference.covariance import uses_exact_traces
from sarscore.inference.point import Point
from sarscore.inference.scores import score_form_at
from sarscore.inference.specification import Test
from sarscore.linalg.blocks import varying_columns
from sarscore.linear_quadratic.form import LinearQuadraticForm
from sarscore.models.base import SpatialModel
from sarscore.models.linear import LinearModel
from sarscore.models.problem import Problem
from sarscore.models.registry import MODELS
from sarscore.record import Record
from sarscore.weights.ids import locate
from sarscore.weights.lag import Lag
from sarscore.weights.panel import PanelLag
from sarscore.weights.read import as_weights


class Fitted:
    def __init__(
        self, record: Record, dataset: Dataset | None, design: Any, model: type[SpatialModel] | None
    ) -> None:
        self._record, self._stored, self._design, self._given_class = record, dataset, design, model
        self._settings, self._d = record.settings, len(record.spatial)

    @property
    def _dataset(self) -> Dataset:
        if self._stored is None:
            raise SarscoreError(
                "This result was saved with data=False, and this needs the data. Save it with its data, or "
                "pass a table and weights to predict."
            )
        return self._stored

    @property
    def _model_class(self) -> type[SpatialModel]:
        model = self._given_class or MODELS.get(self._record.model)
        if model is None:
            raise SarscoreError(
                f"This needs the model's class: use sarscore.load(path, model={self._record.model})."
            )
        return fitted_class(model, ESTIMATORS[self._record.estimator].is_spatial)

    @cached_property
    def _problem(self) -> Problem:
        durbin, bounds = self._settings["durbin"], self._settings["bounds"]
        with torch.no_grad():
            return build_problem(self._dataset, self._model_class, durbin, bounds, self._record.effects)

    def _values(self, like: Tensor) -> Tensor:
        return like.new_tensor(self._record.estimates)

    def _point(self) -> Point:
        values = self._values(self._dataset.y)
        return Point(self._problem, values[: self._d], values[self._d : -1], float(values[-1]))

    def _model_on(self, dataset: Dataset, periods: int = 1) -> tuple[SpatialModel, Any]:
        """The model on data as it is, with any fixed effects left in."""
        lags: list[Lag] = [lag if periods == 1 else PanelLag(lag, periods) for lag in dataset.weights]
        names, settings = regressors(dataset).names, self._settings
        return build_model(dataset, self._model_class, lags, names, settings["durbin"], settings["bounds"])

    def _require_an_estimate(self, what: str) -> None:
        if not self._record.converged:
            raise SarscoreError(f"The fit did not converge, so it has no {what}. See its warnings.")

    @torch.no_grad()
    def _errors(self) -> Tensor:
        point, effects = self._point(), self._problem.effects
        errors = point.errors[:, 0] * point.sigma2**0.5
        return errors if effects is None else effects.restore(errors)

    def residuals(self) -> pd.Series:
        return self._dataset.labelled(self._errors(), "residual")

    def pseudo_r2(self) -> float:
        y, effects = self._problem.y[:, 0], self._problem.effects
        y = y if effects is None else effects.restore(y)
        fitted = y - self._errors()
        if fitted.std() <= 1e-12 * y.std():
            return 0.0
        return float(torch.corrcoef(torch.stack([y, fitted]))[0, 1]) ** 2

    @torch.no_grad()
    def moran_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        errors = self._errors()
        lag = PanelLag(self._dataset.weights[0], self._record.periods or 1)
        return errors.cpu().numpy(), (lag @ errors).cpu().numpy()

    @torch.no_grad()
    def diagnostics(self) -> dict[str, Test]:
        self._require_an_estimate("diagnostics")
        settings, name = self._settings, self._record.estimator
        cov = settings["cov"] or ("robust" if ESTIMATORS[name].always_robust else "sandwich")
        return checks.diagnostics(name, self._point(), cov, settings["traces"], settings["seed"])

    @torch.no_grad()
    def impacts(self, covariance: np.ndarray) -> tuple[list[str], dict[str, np.ndarray]]:
        self._require_an_estimate("impacts")
        dataset = self._dataset
        model, weights = self._model_on(dataset)
        X = regressors(dataset)
        columns = varying_columns(X.values)
        exact = uses_exact_traces(dataset.weights[0].n, self._settings["traces"])
        tables = impacts.effects(
            model, weights, self._values(dataset.y), covariance, columns, exact, self._settings["seed"]
        )
        return [X.names[column] for column in columns], tables

    @torch.no_grad()
    def loss_profile(self) -> pd.Series:
        problem = self._problem
        if self._d != 1 or not isinstance(problem.model, LinearModel):
            raise SarscoreError(
                "The loss has a profile only in models with one λ or one ρ: sar, sdm, sem and sdem."
            )
        grid = np.linspace(problem.search_bounds[0, 0], problem.search_bounds[0, 1], 401)
        values = Reduction(problem, with_score=True).score_matching_loss(grid[:, None])
        return pd.Series(values, index=pd.Index(grid, name=self._record.names[0]), name="loss")

    @torch.no_grad()
    def score_form(self, kind: str) -> LinearQuadraticForm:
        problem = self._problem
        return score_form_at(problem.model, problem.X, problem.weights, self._values(problem.y), kind)

    @torch.no_grad()
    def predict(self, table: Any, weights: Any, kind: str, id: str | None, y: Any) -> pd.Series:
        check_choice("kind", kind, prediction.KINDS)
        self._require_an_estimate("predictions")
        if y is not None and (self._design is not None or kind != "best"):
            raise SarscoreError(
                'y= serves kind="best" after fit_arrays. After fit, the table holds the response.'
            )
        dataset = self._new_data(table, weights, id, y)
        model, lags, trend = self._trend(dataset)
        theta = self._values(dataset.y)[: self._d]
        if self._record.periods is not None:
            trend = trend + self._fixed_effects(dataset, kind)
        values = trend if kind == "trend" else model._expectation(theta, trend, lags)
        if kind != "best":
            return dataset.labelled(values[:, 0], kind)
        unseen = self._unseen(dataset)
        values = prediction.best_linear(
            model, lags, theta, values, torch.where(unseen, torch.nan, dataset.y)[:, None]
        )
        return dataset.labelled(values[:, 0], kind)[dataset.labelled(unseen, kind).to_numpy()]

    def _trend(self, dataset: Dataset) -> tuple[SpatialModel, Any, Tensor]:
        model, lags = self._model_on(dataset, self._record.periods or 1)
        design = model._design(regressors(dataset).values, lags)
        return model, lags, design @ self._values(design)[self._d : -1, None]

    def _new_data(self, table: Any, weights: Any, id: str | None, y: Any) -> Dataset:
        matrices = as_weights(list(self._dataset.weights) if weights is None else as_list(weights))
        expected = [info.normalize for info in self._record.weights]
        if [matrix.normalize for matrix in matrices] != expected:
            raise SarscoreError(
                f"The model was fitted with weights normalised as {expected}; give as many, "
                "built with the same normalize=."
            )
        if table is None and weights is not None:
            raise SarscoreError("New weights need a table too, which says which unit is which.")
        if table is not None and self._design is not None:
            return prepare_new(self._design, table, matrices, id=id, known=self._stored)
        dataset = self._dataset if table is None else self._new_arrays(table, matrices)
        if y is None:
            return dataset
        response = (
            torch.as_tensor(y if isinstance(y, Tensor) else np.array(y, float)).to(dataset.y).reshape(-1)
        )
        if response.shape != dataset.y.shape or response.isinf().any():
            raise SarscoreError(
                f"y needs {len(dataset.y):,} finite values, with NaN for the units to predict."
            )
        return replace(
            dataset, y=response if dataset.table_order is None else response[dataset.table_order.argsort()]
        )

    def _new_arrays(self, X: Any, matrices: list[Any]) -> Dataset:
        dataset = prepare_arrays(np.zeros(matrices[0].n), X, matrices)
        fitted = self._record.names[self._d : -1]
        names = fitted[: len(fitted) - len(self._settings["durbin"]) * len(matrices)]
        if len(dataset.names) != len(names):
            raise SarscoreError(
                f"The new X needs the {len(names)} columns {', '.join(names)}, in that order."
            )
        if sorted(dataset.names) != sorted(names):  # a frame with the fitted names may have them in any order
            dataset.names = names
        X = dataset.X[:, [dataset.names.index(name) for name in names]]
        extras = {}
        if self._model_class.takes_covariates:
            if len(X) != len(self._dataset.y):
                raise SarscoreError(
                    "New units need their covariates too: fit with a formula, and pass a table."
                )
            extras = {"covariates": self._dataset.extras["covariates"]}
        return replace(dataset, X=X, names=names, extras=extras)

    def _unseen(self, dataset: Dataset) -> Tensor:
        unseen = dataset.y.isnan()
        ids, fitted_ids = (
            dataset.weights[0].ids,
            None if self._stored is None else self._stored.weights[0].ids,
        )
        if not unseen.any() and ids is not None and fitted_ids is not None and self._design is not None:
            unseen = torch.from_numpy(locate(ids, fitted_ids) < 0).to(unseen.device)
        if not unseen.any():
            raise SarscoreError(
                'kind="best" predicts units whose y is unknown, and there are none. Pass the new units with '
                "weights that link them to the fitted ones (after fit_arrays, also y= with NaN for them)."
            )
        return unseen

    def _fixed_effects(self, dataset: Dataset, kind: str) -> Tensor:
        fitted = self._dataset
        effects = fixed_effects_of(fitted, self._record.effects)
        assert effects is not None and fitted.periods is not None
        same_units = all(new is old for new, old in zip(dataset.weights, fitted.weights, strict=True))
        if kind == "best" or not same_units or not fitted.periods.equals(dataset.periods):
            raise SarscoreError(
                "A panel's fixed effects are known for the fitted units and periods alone. Predict those, "
                'with kind="reduced" or "trend", and leave out weights.'
            )
        model, lags, trend = self._trend(fitted)
        theta = self._values(trend)[: self._d]
        return prediction.fixed_effects(model, lags, theta, fitted.y[:, None], trend, effects)
