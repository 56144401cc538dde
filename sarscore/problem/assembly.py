"""From aligned data and a choice of model to the problem that an estimator solves."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sarscore.data.dataset import Columns, Dataset
from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.factor import DependentColumn, factor
from sarscore.linalg.rows import varying_columns
from sarscore.models import SLX, ModelInputs, SpatialModel
from sarscore.models.base import system_of
from sarscore.problem.durbin import durbin_columns
from sarscore.problem.problem import Problem
from sarscore.problem.specification import Specification
from sarscore.weights.lag import Lag, Lags, operator_of
from sarscore.weights.panel import FixedEffects


def resolved(
    specification: Specification, dataset: Dataset, model_class: type[SpatialModel]
) -> Specification:
    """The specification, checked against the data, with `durbin` as the names of columns."""
    if dataset.periods is None and dataset.stack is None and specification.effects != "unit":
        raise SarscoreError(
            f'effects="{specification.effects}" belongs to a panel. Name the period column with time=.'
        )
    if "covariates" in dataset.extras and not model_class.takes_covariates:
        raise SarscoreError(
            'covariates= belongs to model="influence". Regressors go in the formula, or in X.'
        )
    return replace(specification, durbin=durbin_columns(dataset, model_class, specification.durbin))


def regressors(dataset: Dataset, specification: Specification | None = None) -> Columns:
    """X with any endogenous regressors that the formula lacks, less an intercept that effects absorb."""
    specification = specification or Specification()
    X, names = dataset.X, dataset.names
    if (endog := dataset.extras.get("endog")) is not None:
        extra = [column for column, name in enumerate(endog.names) if name not in names]
        X, names = (
            join_columns([X, endog.values[:, extra]]),
            names + [endog.names[column] for column in extra],
        )
    if dataset.periods is not None and specification.removes_intercept and "Intercept" in names:
        kept = [column for column, name in enumerate(names) if name != "Intercept"]
        X, names = join_columns([X[:, kept]]), [names[column] for column in kept]
    return Columns(X, names)


def build_model(
    dataset: Dataset,
    model_class: type[SpatialModel],
    lags: Sequence[Lag],
    names: list[str],
    specification: Specification,
) -> tuple[SpatialModel, Lags]:
    """The module, and the weights as its methods take them: one matrix alone, or several in a list."""
    covariates = dataset.extras.get("covariates")
    if model_class.takes_covariates and (covariates is None or dataset.periods is not None or len(lags) > 1):
        raise SarscoreError(
            f"The {model_class.title or model_class.__name__} model needs covariates=, "
            'such as covariates="z1 + z2", on one cross-section with one weights matrix.'
        )
    inputs = ModelInputs(
        len(names),
        lags,
        [names.index(str(name)) for name in specification.durbin or ()],
        specification.bounds,
        None if covariates is None else covariates.values,
        () if covariates is None else covariates.names,
    )
    model = model_class.from_inputs(inputs)
    weights = lags[0] if len(lags) == 1 else list(lags)
    if system_of(model, weights).shifts is not None and not model.bounds.isfinite().all():
        raise SarscoreError(
            f"bounds={specification.bounds!r} must be finite: the whole interval is searched."
        )
    if model.mean is not None:
        raise SarscoreError(
            "fit estimates a linear mean. Train a model that has mean= with a torch optimiser."
        )
    if dataset.y.device.type != "cpu":
        model.to(dataset.y.device)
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
    effects = specification.effects
    _check_weights(dataset, effects)
    columns, panel = regressors(dataset, specification), fixed_effects_of(dataset, effects)
    y, X, lags = dataset.y[:, None], columns.values, list[Lag](dataset.weights)
    instruments = dataset.extras["instruments"].values if "instruments" in dataset.extras else None
    if panel is not None:
        if panel.periods < 2:
            raise SarscoreError("A panel needs at least two periods. For one cross-section, leave out time=.")
        by_matrix = {id(lag): panel.lag(lag) for lag in lags}
        lags = [by_matrix[id(lag)] for lag in lags]
        y = _without_effects(panel, y, [dataset.response])
        X = _without_effects(panel, X, columns.names)
        instruments = None if instruments is None else panel.remove(instruments)
    model, weights = build_model(dataset, model_class, lags, columns.names, specification)
    prefixes = ["W"] if model.n_matrices == 1 else [f"W{k + 1}" for k in range(model.n_matrices)]
    lagged = [f"{prefix}_{columns.names[column]}" for prefix in prefixes for column in model.durbin]
    names = columns.names + lagged
    _check_parameters(dataset, [*model.spatial_names, *names, "sigma2"], len(y))
    endogenous = (
        [names.index(name) for name in dataset.extras["endog"].names] if "endog" in dataset.extras else []
    )
    return Problem(
        model,
        y,
        system_of(model, weights).design(X),
        weights,
        names,
        len(lagged),
        endogenous,
        instruments,
        panel,
    )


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
    if dataset.y[0] == dataset.y[-1] and not varying_columns(dataset.y[:, None]):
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
