"""From aligned data and a choice of model to the problem that an estimator solves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sarscore.data.dataset import Columns, Dataset
from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.factor import DependentColumn, factor
from sarscore.linalg.rows import is_constant, row_count
from sarscore.models import SLX, ModelInputs, SpatialModel
from sarscore.models.base import system_of
from sarscore.models.error_laws.random_effects import RandomEffects
from sarscore.models.error_laws.regimes import RegimeVariances
from sarscore.models.error_laws.structured import StructuredModel
from sarscore.models.error_laws.weighted import Weighted
from sarscore.models.linear import LinearModel
from sarscore.problem import regimes
from sarscore.problem.case_weights import WeightedProblem, each_row, similar, unit_scale
from sarscore.problem.durbin import durbin_columns, lag_names
from sarscore.problem.dynamic import DynamicProblem, check_dynamic, with_time_lags
from sarscore.problem.problem import Problem
from sarscore.problem.specification import Specification
from sarscore.problem.structured import RandomEffectsProblem, StructuredProblem
from sarscore.problem.supported import check_supported
from sarscore.weights.lag import Lag, Lags, operator_of
from sarscore.weights.panel import FixedEffects, panel_lag


def resolved(
    specification: Specification, dataset: Dataset, model_class: type[SpatialModel]
) -> Specification:
    """The specification, checked against the data, with `durbin` and `vary` as the names of columns."""
    specification = regimes.with_regimes(specification, dataset, model_class)
    if "case_weights" in dataset.extras:
        specification = replace(specification, case_weights=dataset.extras["case_weights"].names[0])
    check_supported(specification, dataset, model_class)
    if specification.dynamic:
        check_dynamic(specification, dataset, model_class)
    return replace(specification, durbin=durbin_columns(dataset, model_class, specification.durbin))


def regressors(dataset: Dataset, specification: Specification) -> Columns:
    """X with any endogenous regressors that the formula lacks, less an intercept that effects absorb.

    Regimes split the lagged columns too, so with regimes those are here, and the model adds none.
    """
    X, names = dataset.X, dataset.names
    if (endog := dataset.extras.get("endog")) is not None:
        extra = [column for column, name in enumerate(endog.names) if name not in names]
        X, names = (
            join_columns([X, endog.values[:, extra]]),
            names + [endog.names[column] for column in extra],
        )
    if dataset.periods is not None and specification.removes_intercept and (absorbed := _intercept(dataset)):
        kept = [column for column, name in enumerate(names) if name != absorbed]
        X, names = join_columns([X[:, kept]]), [names[column] for column in kept]
    if specification.regimes is None:
        return Columns(X, names)
    lagged = [str(name) for name in specification.durbin or ()]
    chosen, count = X[:, [names.index(name) for name in lagged]], len(dataset.weights)
    lags = [panel_lag(lag, len(X) // lag.n) @ chosen for lag in dataset.weights if lagged]
    whole = Columns(join_columns([X, *lags]), names + lag_names(lagged, count))
    return regimes.by_regime(whole, names + lagged * count, dataset, specification)


def _intercept(dataset: Dataset) -> str | None:
    """A formula names it. Among arrays, it is the first column of ones."""
    if dataset.design is not None or "Intercept" in dataset.names:
        return "Intercept" if "Intercept" in dataset.names else None
    ones = (dataset.X == 1).all(0).nonzero()[:, 0].tolist()
    return dataset.names[ones[0]] if ones else None


def build_model(
    dataset: Dataset,
    model_class: type[SpatialModel],
    lags: Sequence[Lag],
    names: list[str],
    specification: Specification,
) -> tuple[SpatialModel, Lags]:
    """The module for the data as it is, and the weights as its methods take them."""
    scale = unit_scale(dataset, model_class)
    inputs = _inputs(dataset, model_class, similar(lags, scale), names, specification)
    model, weights = _model(dataset, model_class, inputs, specification)
    if scale is None:
        return model, weights
    return Weighted(model, weights, each_row(scale, lags[0].n)).to(scale.device), _as_taken(lags)


def _as_taken(lags: Sequence[Lag]) -> Lags:
    """One matrix alone, or several in a list."""
    return lags[0] if len(lags) == 1 else list(lags)


def _inputs(
    dataset: Dataset,
    model_class: type[SpatialModel],
    lags: Sequence[Lag],
    names: list[str],
    specification: Specification,
) -> ModelInputs:
    covariates = dataset.extras.get("covariates")
    if model_class.takes_covariates and (covariates is None or dataset.periods is not None or len(lags) > 1):
        raise SarscoreError(
            f"The {model_class.title or model_class.__name__} model needs covariates=, "
            'such as covariates="z1 + z2", on one cross-section with one weights matrix.'
        )
    lagged = (specification.durbin or ()) if specification.regimes is None else ()
    return ModelInputs(
        len(names),
        lags,
        [names.index(str(name)) for name in lagged],
        specification.bounds,
        None if covariates is None else covariates.values,
        () if covariates is None else covariates.names,
    )


def _model(
    dataset: Dataset, model_class: type[SpatialModel], inputs: ModelInputs, specification: Specification
) -> tuple[SpatialModel, Lags]:
    model, weights = model_class.from_inputs(inputs), _as_taken(inputs.weights)
    is_searched = system_of(model, weights).shifts is not None or isinstance(model, StructuredModel)
    if is_searched and not np.isfinite(model.bounds.cpu().numpy()).all():
        raise SarscoreError(
            f"bounds={specification.bounds!r} must be finite: the whole interval is searched."
        )
    if model.mean is not None:
        raise SarscoreError(
            "fit estimates a linear mean. Train a model that has mean= with a torch optimiser."
        )
    if isinstance(model, LinearModel):
        model, weights = _extended(dataset, model, inputs, specification)
    if dataset.y.device.type != "cpu":
        model.to(dataset.y.device)
    return model, weights


def _extended(
    dataset: Dataset, model: LinearModel, inputs: ModelInputs, specification: Specification
) -> tuple[SpatialModel, Lags]:
    """A linear model with the parameters that regimes and random effects add."""
    weights = _as_taken(inputs.weights)
    if (groups := specification.regimes) is not None:
        if any(map(specification.varies, model.spatial_names)):
            codes = regimes.unit_codes(dataset, groups)
            model, weights = regimes.lags_by_regime(model, inputs, codes, specification)
        if specification.varies("sigma2"):
            return RegimeVariances(model, regimes.unit_codes(dataset, groups), groups.labels), weights
    if specification.has_random_effects:
        return RandomEffects(model, lagged=specification.effects == "random_kkp"), weights
    return model, weights


def fitted_class(model_class: type[SpatialModel], is_spatial: bool) -> type[SpatialModel]:
    """Least squares keeps a model's regressors and drops its spatial parameters."""
    return model_class if is_spatial else SLX


def fixed_effects_of(dataset: Dataset, effects: str | None) -> FixedEffects | None:
    if dataset.periods is None:
        return None
    return FixedEffects(len(dataset.periods), effects in ("unit", "twoway"), effects in ("time", "twoway"))


def build_problem(
    dataset: Dataset,
    model_class: type[SpatialModel],
    specification: Specification,
) -> Problem:
    dataset = with_time_lags(dataset) if specification.dynamic else dataset
    _check_weights(dataset, specification.effects)
    columns, panel = regressors(dataset, specification), fixed_effects_of(dataset, specification.effects)
    if specification.regimes is not None:
        regimes.check_regime_columns(columns, dataset, specification.regimes)
    y, X, lags = dataset.y[:, None], columns.values, list[Lag](dataset.weights)
    instruments = _instruments(dataset, specification)
    if panel is not None:
        if panel.periods < 2:
            raise SarscoreError("A panel needs at least two periods. For one cross-section, leave out time=.")
        by_matrix = {id(lag): panel.lag(lag) for lag in lags}
        lags = [by_matrix[id(lag)] for lag in lags]
        y = _without_effects(panel, y, [dataset.response])
        X = _without_effects(panel, X, columns.names)
        instruments = None if instruments is None else panel.remove(instruments)
    scale = unit_scale(dataset, model_class)
    inputs = _inputs(dataset, model_class, similar(lags, scale), columns.names, specification)
    if scale is not None:
        rows = each_row(scale, len(y))[:, None]
        y, X, instruments = y * rows, X * rows, None if instruments is None else instruments * rows
    model, weights = _model(dataset, model_class, inputs, specification)
    lagged = lag_names([columns.names[column] for column in model.durbin], model.n_matrices)
    names = columns.names + lagged
    _check_parameters(dataset, [*model.spatial_names, *names, "sigma2"], row_count(len(y)))
    X = system_of(model, weights).design(X) if lagged else X
    endogenous = _endogenous(dataset, names, specification)
    parts: tuple[Any, ...] = (y, X, weights, names, len(lagged), endogenous, instruments, panel)
    if isinstance(model, StructuredModel):
        kind = RandomEffectsProblem if specification.has_random_effects else StructuredProblem
        return kind(model, *parts, scale=scale, plain=Problem(model.plain(inputs), *parts))
    if specification.dynamic:
        return DynamicProblem(model, *parts, correct_bias=specification.correct_bias)
    return Problem(model, *parts) if scale is None else WeightedProblem(model, *parts, scale=scale)


def _instruments(dataset: Dataset, specification: Specification) -> Tensor | None:
    """Endogenous regressors that vary between regimes need instruments that do."""
    if (given := dataset.extras.get("instruments")) is None:
        return None
    endogenous = dataset.extras["endog"].names if "endog" in dataset.extras else []
    if not any(map(specification.varies, endogenous)):
        return given.values
    return regimes.by_regime(given, given.names, dataset, replace(specification, vary=given.names)).values


def _endogenous(dataset: Dataset, names: list[str], specification: Specification) -> list[int]:
    if "endog" not in dataset.extras:
        return []
    labels = [] if specification.regimes is None else specification.regimes.labels
    return [
        names.index(column)
        for name in dataset.extras["endog"].names
        for column in ([f"{name}|{label}" for label in labels] if specification.varies(name) else [name])
    ]


def _without_effects(panel: FixedEffects, block: Tensor, names: list[str]) -> Tensor:
    if not (panel.of_units or panel.of_periods):
        return block
    within = panel.remove(block)
    absorbed = (within.norm(dim=0) <= 1e-12 * block.norm(dim=0)).nonzero()[:, 0].tolist()
    if absorbed:
        where = "within a unit over time" if panel.of_units else "between units within a period"
        raise SarscoreError(
            f"The fixed effects absorb {', '.join(names[column] for column in absorbed)}: "
            f"nothing in it varies {'apart from unit and period' if panel.twoway else where}. "
            "Remove it from the model."
        )
    return join_columns([within])


def _check_weights(dataset: Dataset, effects: str | None) -> None:
    for weights in dataset.weights:
        if operator_of(weights).section_moments[1] == 0:
            raise SarscoreError(
                "The weights have no links, so there is no spatial lag. Check their source and ids."
            )
        if (
            effects in ("time", "twoway")
            and dataset.periods is not None
            and not torch.allclose(
                weights @ torch.ones(weights.n).double(), torch.ones(weights.n).double(), rtol=0, atol=1e-10
            )
        ):
            rest = "unit" if effects == "twoway" else "none"
            raise SarscoreError(
                'Period effects need every row of W to sum to 1. Use normalize="row" with isolates="drop", '
                f'or effects="{rest}" with period dummies such as C(year) in the formula.'
            )


def _check_parameters(dataset: Dataset, names: list[str], rows: int) -> None:
    if len(set(names)) < len(names):
        name = next(name for name in names if names.count(name) > 1)
        raise SarscoreError(
            f"The column {name!r} has the name of one of the model's own parameters. Rename it, for example "
            f"to {name}_x."
        )
    if rows <= len(names):
        raise SarscoreError(
            f"There are too few rows: {rows} for {len(names)} parameters. Use more data or fewer terms."
        )
    if is_constant(dataset.y):
        raise SarscoreError(
            f"The response {dataset.response} is constant, so there is nothing to explain. Check it."
        )
    if (covariates := dataset.extras.get("covariates")) is not None:
        try:
            factor(join_columns([torch.ones_like(dataset.y), covariates.values]))
        except DependentColumn as dependent:
            name = covariates.names[dependent.column - 1]
            raise SarscoreError(
                f"The covariate {name!r} is constant or collinear with others. Remove it."
            ) from None
