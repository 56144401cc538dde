"""`fit` and `fit_arrays`."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch

from sarscore import __version__
from sarscore.assembly import as_list, build_problem, durbin_columns, fitted_class
from sarscore.data.arrays import prepare_arrays
from sarscore.data.dataset import Dataset
from sarscore.data.prepare import prepare
from sarscore.errors import SarscoreError, check_choice, recorded_warnings
from sarscore.estimators.base import Settings
from sarscore.estimators.checks import standard_errors
from sarscore.estimators.registry import ESTIMATORS, check_combination
from sarscore.inference.covariance import TRACE_METHODS
from sarscore.models.base import Bounds, SpatialModel
from sarscore.models.determinant import LOGDET_METHODS
from sarscore.models.registry import find_model, model_name
from sarscore.record import Record, WeightsInfo
from sarscore.results import Result


def fit(
    formula: str,
    table: Any,
    weights: Any,
    *,
    id: str | None = None,
    time: str | None = None,
    effects: str = "unit",
    missing: str = "drop",
    unmatched: str = "raise",
    isolates: str = "keep",
    endog: str | Sequence[str] | None = None,
    instruments: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    model: str | type[SpatialModel] = "sar",
    estimator: str | None = None,
    solver: str = "concentrated",
    cov: str | None = "sandwich",
    durbin: str | Sequence[str] | None = None,
    bounds: Bounds | None = None,
    logdet: str = "auto",
    traces: str = "auto",
    steps: int = 1,
    seed: int = 0,
) -> Result:
    """Fit a spatial model to a table.

    Args:
        formula: a formulaic formula, such as "log(price) ~ age + C(year)".
        table: a data frame, or the path of one.
        weights: `Weights`, a path, or anything `Weights` takes. A list gives each matrix its own
            λ (or ρ); for "sac" the last lags the errors.
        id: the column that the weights' ids refer to.
        time: the period column of a balanced panel, fitted with fixed `effects`: "unit" or "twoway".
        missing: "drop" incomplete rows from the table and the weights, or "raise".
        unmatched: "raise" on ids that only one side has, or "drop" them.
        isolates: "keep" or "drop" units with no neighbour.
        endog, instruments: further endogenous regressors and their instruments, for "2sls".
        covariates: what each unit's λ depends on, for "influence".
        model: "sar", "sdm", "sem", "sdem", "sac", "slx", "mess", "influence", or a
            `models.SpatialModel` subclass (or its dotted path).
        estimator: "improved", "qsm", "qmle", "2sls", "best_2sls", "gmm", "lse", "one_step",
            "robust" or "ols". The default is "improved", or "qmle" for "mess".
        solver: "concentrated" searches the whole interval after one pass over the data, and gives
            way to "lbfgs" for models whose loss is not a polynomial.
        cov: "sandwich" allows skewed and heavy-tailed errors, "gaussian" assumes normal ones,
            "robust" allows unequal variances, and None gives point estimates only.
        durbin: the terms to lag in "sdm", "sdem" and "slx"; by default all that vary.
        bounds: the interval to search; by default (−1/r, 1/r), for W's spectral radius r.
        logdet: the QMLE's determinant: "auto", "exact", "lu", "eigen", "series" or "dense".
        traces: the traces in standard errors and impacts: "exact", "probes", or "auto", which is
            exact up to n = 600.
        steps: the number of Newton steps of "one_step".
        seed: the seed of all random probes.
    """
    check_choice("effects", effects, ("unit", "twoway"))
    if time is None and effects != "unit":
        raise SarscoreError(f'effects="{effects}" belongs to a panel. Name the period column with time=.')
    choice = _Choice(model, estimator, Settings(solver, cov, logdet, traces, steps, seed), durbin, bounds)
    extras = _given(endog=endog, instruments=instruments, covariates=covariates)
    with recorded_warnings() as warnings:
        dataset = prepare(
            formula,
            table,
            as_list(weights),
            id=id,
            time=time,
            missing=missing,
            unmatched=unmatched,
            isolates=isolates,
            extras=extras,
        )
        return _fit(dataset, choice, None if time is None else effects, warnings)


def fit_arrays(
    y: Any,
    X: Any,
    weights: Any,
    *,
    names: Sequence[str] | None = None,
    endog: Any = None,
    instruments: Any = None,
    covariates: Any = None,
    model: str | type[SpatialModel] = "sar",
    estimator: str | None = None,
    solver: str = "concentrated",
    cov: str | None = "sandwich",
    durbin: Sequence[str | int] | None = None,
    bounds: Bounds | None = None,
    logdet: str = "auto",
    traces: str = "auto",
    steps: int = 1,
    seed: int = 0,
) -> Result:
    """Fit a spatial model to NumPy arrays or torch tensors whose rows follow the weights.

    X is used as given, so include a column of ones for an intercept; None means no regressors.
    `names` labels its columns (x0, x1, … by default). `endog`, `instruments` and `covariates` are
    arrays, and `durbin` lists columns by name or position. The rest is as in `fit`.
    """
    choice = _Choice(model, estimator, Settings(solver, cov, logdet, traces, steps, seed), durbin, bounds)
    extras = _given(endog=endog, instruments=instruments, covariates=covariates)
    with recorded_warnings() as warnings:
        return _fit(
            prepare_arrays(y, X, as_list(weights), names=names, extras=extras), choice, None, warnings
        )


class _Choice:
    """What to fit and how, checked before any file is read."""

    def __init__(
        self,
        model: str | type[SpatialModel],
        estimator: str | None,
        settings: Settings,
        durbin: Any,
        bounds: Bounds | None,
    ) -> None:
        self.model = find_model(model)
        self.estimator = self.model.default_estimator if estimator is None else estimator
        self.settings, self.durbin, self.bounds = settings, durbin, bounds
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("solver", settings.solver, ("concentrated", "lbfgs"))
        check_choice("cov", settings.cov, ("sandwich", "gaussian", "robust", None))
        check_choice("logdet", settings.logdet, LOGDET_METHODS)
        check_choice("traces", settings.traces, TRACE_METHODS)
        for name, value, least in (("steps", settings.steps, 1), ("seed", settings.seed, 0)):
            if not isinstance(value, Integral) or value < least:
                raise SarscoreError(f"{name}={value!r} must be a whole number, at least {least}.")


@torch.no_grad()
def _fit(dataset: Dataset, choice: _Choice, effects: str | None, warnings: list[str]) -> Result:
    estimator, settings = ESTIMATORS[choice.estimator], choice.settings
    if "covariates" in dataset.extras and not choice.model.takes_covariates:
        raise SarscoreError(
            'covariates= belongs to model="influence". Regressors go in the formula, or in X.'
        )
    durbin = durbin_columns(dataset, choice.model, choice.durbin)
    problem = build_problem(
        dataset, fitted_class(choice.model, estimator.is_spatial), durbin, choice.bounds, effects
    )
    check_combination(choice.estimator, problem, settings)
    estimate = estimator.estimate(problem, settings)
    cov = "robust" if estimator.always_robust and settings.cov else settings.cov
    errors = standard_errors(choice.estimator, problem, estimate, cov, settings)
    model = problem.model
    record = Record(
        names=[*model.spatial_names, *problem.names, "sigma2"],
        estimates=np.array([*estimate.spatial.tolist(), *estimate.beta.tolist(), estimate.sigma2]),
        covariance=errors.covariance,
        spatial=model.describe(),
        response=dataset.response,
        formula=None if dataset.design is None else dataset.design.formula,
        nobs=len(dataset.y),
        periods=None if dataset.periods is None else len(dataset.periods),
        effects=effects,
        weights=[WeightsInfo(w.n, w.nnz, w.n_isolates, w.normalize) for w in dataset.weights],
        dropped=dataset.dropped,
        model=model_name(choice.model),
        model_title=(model.title or type(model).__name__)
        if model.spatial_names or durbin
        else "linear regression",
        estimator=choice.estimator,
        estimator_title=estimator.title,
        settings={
            **vars(settings),
            **estimate.methods,
            "cov": cov,
            "steps": int(settings.steps),
            "seed": int(settings.seed),
            "durbin": durbin,
            "bounds": None if choice.bounds is None else np.array(choice.bounds, float).tolist(),
        },
        statistics=estimate.statistics | errors.statistics,
        converged=estimate.converged,
        warnings=list(dict.fromkeys([*(text for w in dataset.weights for text in w._warnings), *warnings])),
        notes=errors.notes,
        version=__version__,
    )
    return Result(record, dataset, dataset.design, choice.model)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
