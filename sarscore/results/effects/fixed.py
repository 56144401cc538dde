"""A fit's fixed effects: by level, and as each row's part of a prediction."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset, Groups
from sarscore.data.groups import locate_levels
from sarscore.errors import SarscoreError, counted, some
from sarscore.problem.case_weights import unweighted
from sarscore.problem.rows import Rows
from sarscore.results.effects.random import random_effects
from sarscore.results.fitted import Fitted
from sarscore.results.plain import given_the_past


@torch.no_grad()
def fixed_effects(fit: Fitted) -> dict[str, pd.Series]:
    """Return each set of fixed effects by name, as a Series by level."""
    fit.require_an_estimate("fixed effects")
    fit = given_the_past(fit)
    dataset, values = fit.dataset, fit.values(fit.dataset.y)
    theta, beta = values[: fit.d], values[fit.d : -1]
    rows = fit.problem.rows
    if not (groups := rows.fixed_effects):
        raise SarscoreError(
            'This fit has no fixed effects. Absorb some as in "y ~ x | group", or fit a panel with '
            'effects="unit", "time" or "twoway".'
        )
    if dataset.periods is None:
        return {
            name: pd.Series(effects[:, 0].cpu().numpy(), groups[name].levels, name=name)
            for name, effects in _absorbed(fit, theta, beta, None).items()
        }
    table = _of_balanced_panel(fit, theta, beta, None).cpu().numpy().reshape(-1, rows.n_periods)
    unit, period = ("unit", "period") if fit.design is None else (str(fit.design.id), str(fit.design.time))
    effects = {}
    if rows.has_unit_effects:
        effects[unit] = pd.Series(table[:, 0], dataset.weights[0].ids, name=unit)
    if rows.has_period_effects:
        effects[period] = pd.Series(
            table[0] - table[0, 0] * rows.has_unit_effects, dataset.periods, name=period
        )
    return effects


def row_effects(
    fit: Fitted, dataset: Dataset, theta: Tensor, beta: Tensor, y: Tensor | None = None
) -> Tensor:
    """Return the (n, k) sum of each row's effects, estimated from the fitted y or from a block of others."""
    if fit.specification.has_random_effects:
        return random_effects(fit, dataset, theta, beta)
    if dataset.periods is not None and fit.specification.removes_intercept:
        _require_the_fitted_panel(fit, dataset)
        return _of_balanced_panel(fit, theta, beta, y)
    total = dataset.y.new_zeros(len(dataset.y), 1)
    if not (wanted := Rows(dataset, fit.specification.effects).fixed_effects):
        return total
    fitted = fit.problem.general_projection.unknowns.factors
    for (name, effects), groups in zip(_absorbed(fit, theta, beta, y).items(), wanted.values(), strict=True):
        # An unknown group, and one with no complete row, gets the average row's effect.
        sizes = effects.new_tensor(fitted[name].sizes)
        average = (sizes @ effects.nan_to_num() / sizes.sum())[None]
        effects = torch.cat([torch.where(effects.isnan(), average, effects), average])
        total = total + effects[_positions(name, groups, fitted[name].levels)]
    return total


def _absorbed(fit: Fitted, theta: Tensor, beta: Tensor, y: Tensor | None) -> dict[str, Tensor]:
    problem = fit.problem
    trend = (problem.X @ beta)[:, None]
    return problem.general_projection.effects(theta, problem.y if y is None else y, trend)


def _positions(name: str, groups: Groups, fitted: pd.Index) -> Tensor:
    """Return each row's place among the fitted levels, or −1 where its group is unknown."""
    found = locate_levels(groups.levels, fitted)
    if len(unseen := groups.levels[found < 0]):
        raise SarscoreError(
            f"{name} has {counted(len(unseen), 'level')} that the fit did not see ({some(unseen)}), whose "
            "effects are unknown. Predict the rows of the fitted levels only."
        )
    return torch.from_numpy(np.append(found, -1)).to(groups.codes.device)[groups.codes]


def _of_balanced_panel(fit: Fitted, theta: Tensor, beta: Tensor, y: Tensor | None) -> Tensor:
    """Return what the within transformation takes from the disturbances, (rows, k)."""
    (system, design), panel = fit.system_on(fit.dataset), fit.problem.projection
    y = fit.dataset.y[:, None] if y is None else y
    disturbances = system.errors(system.mean_theta(theta), y, (design @ beta)[:, None])
    disturbances = unweighted(disturbances, fit.dataset, fit.model_class)
    return disturbances - panel.restore(panel.remove(disturbances))


def _require_the_fitted_panel(fit: Fitted, dataset: Dataset) -> None:
    fitted = fit.dataset
    same_units = all(new is old for new, old in zip(dataset.weights, fitted.weights, strict=True))
    if not same_units or fitted.periods is None or not fitted.periods.equals(dataset.periods):
        raise SarscoreError(
            "A panel's fixed effects are known for the fitted units and periods alone. Predict those, "
            'with kind="reduced" or "trend", and leave out weights.'
        )
