"""From a dataset to the problem that is solved, for a fit and again for its result."""

from functools import partial

from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.data.layout import require_periods
from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import row_count
from sarscore.linalg.shards import current_shards
from sarscore.models.base import ModelInputs, SpatialModel, system_of
from sarscore.models.core.system import System
from sarscore.models.error_laws.structured import StructuredModel, StructuredSystem
from sarscore.problem import assembly, regimes
from sarscore.problem.case_weights import row_scale, scaled_weights
from sarscore.problem.checks import check_parameters, check_weights
from sarscore.problem.durbin import lag_names
from sarscore.problem.dynamic import Dynamics, with_time_lags
from sarscore.problem.errors.independent import ErrorLaw
from sarscore.problem.errors.random_effects import RandomEffectsErrors
from sarscore.problem.errors.structured import StructuredErrors
from sarscore.problem.features import refuse_general_path
from sarscore.problem.instruments import Instruments, endogenous_columns
from sarscore.problem.paths import lags_on_rows, reason_for_general_path
from sarscore.problem.problem import Problem
from sarscore.problem.projection.base import Projection
from sarscore.problem.projection.general import GeneralProjection
from sarscore.problem.projection.unknowns import Unknowns
from sarscore.problem.projection.within import WithinProjection
from sarscore.problem.rows import Rows
from sarscore.problem.specification import Specification
from sarscore.weights.lag import Lag, Lags, operator_of
from sarscore.weights.panel import panel_lag


def problem_of(given: Dataset, model_class: type[SpatialModel], specification: Specification) -> Problem:
    """Return the problem of fitting a model to a dataset, under a specification that is `resolved`."""
    dataset = with_time_lags(given) if specification.dynamic else given
    rows = Rows(dataset, specification.effects)
    check_weights(dataset)
    columns = assembly.regressors(dataset, specification)
    if specification.regimes is not None:
        regimes.check_regime_columns(columns, dataset, specification.regimes)
    y, X, instruments = dataset.y[:, None], columns.values, Instruments.of(dataset, specification)

    if dataset.periods is not None:
        require_periods(len(dataset.periods))
    general = reason_for_general_path(dataset, model_class, specification)
    projection, lags = (Projection(), lags_on_rows(dataset, True)) if general else _quick_path(dataset, rows)
    if isinstance(projection, WithinProjection):
        y = _without_effects(projection, y, [dataset.response])
        X = _without_effects(projection, X, columns.names)
        instruments = instruments and instruments.mapped(partial(_within, projection))

    scale = row_scale(dataset, model_class)
    inputs = assembly.model_inputs(
        dataset, model_class, scaled_weights(lags, scale), columns.names, specification
    )
    if scale is not None:
        # On the quick path a unit has one weight, and may have one row fewer than the data give it.
        by_row = scale.view(dataset.weights[0].n, -1)[:, : len(y) // dataset.weights[0].n].reshape(-1, 1)
        y, X = y * by_row, X * by_row
        instruments = instruments and instruments.mapped(by_row.mul)

    model, weights = assembly.unweighted_model(dataset, model_class, inputs, specification)
    system = system_of(model, weights)
    lagged = lag_names([columns.names[column] for column in model.durbin], model.n_matrices)
    names = columns.names + lagged
    check_parameters(dataset, [*model.spatial_names, *names, "sigma2"], row_count(len(y)))

    law = _error_law(model, weights, system, inputs, specification)
    has_unknowns = rows.fixed_effects or rows.trends or dataset.has_unknown_values
    # Uneven random effects have no closed form for their determinant, so they too take the adjusted score.
    if general and (has_unknowns or specification.has_random_effects):
        if law.linear.lag_matrices is None:
            raise refuse_general_path(model, general)
        lags_of_X = [operator_of(lag) for lag in lags] if specification.durbin else []
        projection = GeneralProjection(Unknowns.of(dataset, rows, lags_of_X, scale), law, system, y)
    return Problem(
        dataset=given,
        model=model,
        weights=weights,
        system=system,
        y=y,
        X=system.design(X),
        names=names,
        n_durbin=len(lagged),
        endogenous=endogenous_columns(dataset, names, specification),
        instruments=instruments,
        rows=rows,
        scale=scale,
        projection=projection,
        error_law=law,
        dynamics=Dynamics(system.lags[0], dataset, specification) if specification.dynamic else None,
        shards=current_shards(),
    )


def _quick_path(dataset: Dataset, rows: Rows) -> tuple[Projection, list[Lag]]:
    """Return the projection that needs no solves, and each matrix as it acts in its coordinates."""
    if dataset.periods is None:
        return Projection(), list(dataset.weights)
    periods, of_units, of_periods = len(dataset.periods), rows.has_unit_effects, rows.has_period_effects
    by_matrix = {id(lag): panel_lag(lag, periods - of_units, of_periods) for lag in dataset.weights}
    projection = WithinProjection(periods, of_units, of_periods) if of_units or of_periods else Projection()
    return projection, [by_matrix[id(lag)] for lag in dataset.weights]


def _within(panel: WithinProjection, block: Tensor) -> Tensor:
    """Return the block in the panel's coordinates. A column of which only rounding is left becomes zero."""
    within = panel.remove(block)
    return within.mul_(within.norm(dim=0) > 1e-12 * block.norm(dim=0))


def _without_effects(panel: WithinProjection, block: Tensor, names: list[str]) -> Tensor:
    """Return the block in the panel's coordinates, and refuse a column of which nothing is left."""
    within = _within(panel, block)
    absorbed = (~within.any(0)).nonzero()[:, 0].tolist()
    if absorbed:
        where = "within a unit over time" if panel.of_units else "between units within a period"
        raise SarscoreError(
            f"The fixed effects absorb {', '.join(names[column] for column in absorbed)}: nothing in it "
            f"varies {'apart from unit and period' if panel.of_units and panel.of_periods else where}. "
            "Remove it from the model."
        )
    return join_columns([within])


def _error_law(
    model: SpatialModel, weights: Lags, system: System, inputs: ModelInputs, specification: Specification
) -> ErrorLaw:
    if not (isinstance(model, StructuredModel) and isinstance(system, StructuredSystem)):
        return ErrorLaw(system, model.bounds)
    linear = model.plain(inputs)
    law = RandomEffectsErrors if specification.has_random_effects else StructuredErrors
    return law(system_of(linear, weights), linear.bounds, system)
