"""The parts of a problem that follow from aligned data and a choice of model: regressors, and the module."""

import math
from collections.abc import Sequence
from dataclasses import replace

from sarscore.data.dataset import Columns, Dataset
from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import join_columns
from sarscore.models import SLX, ModelInputs, SpatialModel
from sarscore.models.base import system_of
from sarscore.models.error_laws.random_effects import RandomEffects
from sarscore.models.error_laws.regimes import RegimeVariances
from sarscore.models.error_laws.structured import StructuredModel
from sarscore.models.error_laws.uneven_effects import UnevenEffects
from sarscore.models.error_laws.weighted import Weighted
from sarscore.models.linear import LinearModel
from sarscore.problem import regimes
from sarscore.problem.case_weights import row_scale, scaled_weights
from sarscore.problem.durbin import durbin_columns, spatial_lags
from sarscore.problem.dynamic import check_dynamic
from sarscore.problem.features import check_features
from sarscore.problem.rows import Rows
from sarscore.problem.specification import Specification
from sarscore.weights.lag import Lag, Lags, operator_of


def resolved(
    specification: Specification, dataset: Dataset, model_class: type[SpatialModel]
) -> Specification:
    """Return the specification, checked against the data, with `durbin` and `vary` as names of columns."""
    dataset = dataset.with_endogenous()
    specification = regimes.with_regimes(specification, dataset, model_class)
    if "case_weights" in dataset.extras:
        specification = replace(specification, case_weights=dataset.extras["case_weights"].names[0])
    check_features(specification, dataset, model_class)
    if specification.dynamic:
        check_dynamic(specification, dataset)
    return replace(specification, durbin=durbin_columns(dataset, model_class, specification.durbin))


def regressors(dataset: Dataset, specification: Specification) -> Columns:
    """Return X with any endogenous regressors that it lacks, less an absorbed intercept.

    Regimes split the lagged columns too, so with regimes those are here, and the model adds none.
    """
    dataset = dataset.with_endogenous()
    X, names = dataset.X, dataset.names
    is_whole = dataset.periods is not None and not (dataset.absorbed or dataset.has_unknown_values)
    if is_whole and specification.removes_intercept and (absorbed := _intercept(dataset)):
        kept = [column for column, name in enumerate(names) if name != absorbed]
        X, names = join_columns([X[:, kept]]), [names[column] for column in kept]
    if specification.regimes is None:
        return Columns(X, names)
    lagged = [str(name) for name in specification.durbin or ()]
    lags = spatial_lags(Columns(X[:, [names.index(name) for name in lagged]], lagged), dataset)
    whole = Columns(join_columns([X, lags.values]), names + lags.names)
    return regimes.by_regime(whole, names + lagged * len(dataset.weights), dataset, specification)


def _intercept(dataset: Dataset) -> str | None:
    """Return the intercept's name, or None. Among arrays, it is the first column of ones."""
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
    """Return the module for the data on its own scale, and the weights as its methods take them."""
    scale = row_scale(dataset, model_class)
    inputs = model_inputs(dataset, model_class, scaled_weights(lags, scale), names, specification)
    model, weights = unweighted_model(dataset, model_class, inputs, specification)
    if scale is None:
        return model, weights
    return Weighted(model, weights, scale[:: len(scale) // lags[0].n]).to(scale.device), _as_taken(lags)


def _as_taken(lags: Sequence[Lag]) -> Lags:
    """Return one matrix alone, or several in a list."""
    return lags[0] if len(lags) == 1 else list(lags)


def model_inputs(
    dataset: Dataset,
    model_class: type[SpatialModel],
    lags: Sequence[Lag],
    names: list[str],
    specification: Specification,
) -> ModelInputs:
    """Return what a model's `from_inputs` is given, for regressors with these names."""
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


def unweighted_model(
    dataset: Dataset, model_class: type[SpatialModel], inputs: ModelInputs, specification: Specification
) -> tuple[SpatialModel, Lags]:
    """Return the module with any regimes and random effects but no case weights, and its weights."""
    model, weights = model_class.from_inputs(inputs), _as_taken(inputs.weights)
    is_unbounded = any(math.isinf(end) for ends in model.bounds.tolist() for end in ends)
    if is_unbounded and (system_of(model, weights).lag_matrices or isinstance(model, StructuredModel)):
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
    """Return a linear model with the parameters that regimes and random effects add."""
    weights, first = _as_taken(inputs.weights), inputs.weights[0]
    if (groups := specification.regimes) is not None:
        if any(map(specification.varies, model.spatial_names)):
            codes = regimes.unit_codes(dataset, groups, first)
            model, weights = regimes.lags_by_regime(model, inputs, codes, specification)
        if specification.varies("sigma2"):
            return RegimeVariances(model, regimes.unit_codes(dataset, groups, first), groups.labels), weights
    if not specification.has_random_effects:
        return model, weights
    lagged = specification.effects == "random_kkp"
    if operator_of(first).sparse.n < len(dataset.y):  # one matrix serves every period
        return RandomEffects(model, lagged), weights
    units = Rows(dataset, specification.effects).panel.units.codes
    return UnevenEffects(model, lagged, units, row_scale(dataset, type(model))), weights


def fitted_class(model_class: type[SpatialModel], is_spatial: bool) -> type[SpatialModel]:
    """Return the class that is fitted. Least squares keeps a model's regressors, without λ and ρ."""
    return model_class if is_spatial else SLX
