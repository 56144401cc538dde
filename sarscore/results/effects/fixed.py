"""A fit's fixed effects and trends, by level."""

import pandas as pd
import torch
from torch import Tensor

from sarscore.data.dataset import Groups
from sarscore.errors import SarscoreError
from sarscore.problem.case_weights import unweighted
from sarscore.problem.rows import Rows
from sarscore.results.fitted import Fitted
from sarscore.results.plain import given_the_past


@torch.no_grad()
def fixed_effects(fit: Fitted) -> dict[str, pd.Series]:
    """Return each set of fixed effects, and then each trend's slopes, by name, as a Series by level."""
    fit.require_an_estimate("fixed effects")
    static = given_the_past(fit)
    if not (factors := factors_of(static)):
        raise SarscoreError(
            'This fit has no fixed effects. Absorb some as in "y ~ x | group", or fit a panel with '
            'effects="unit", "time" or "twoway".'
        )
    dataset, values = fit.dataset, fit.values(fit.dataset.y)
    estimates = effects_by_level(static, values[: fit.d], values[fit.d : -1])
    effects = {}
    for name in dict.fromkeys([*static.problem.rows.fixed_effects, *dataset.absorbed, *dataset.trends]):
        if name not in factors:
            effects[name] = _zeros(dataset.absorbed[name], Rows(dataset, "none")).rename(name)
            continue
        groups = factors[name]
        levels = groups.levels
        if fit.is_plain_panel:  # labelled as the data are, whatever the effects' name
            is_of_units = groups is static.problem.rows.panel.units
            levels = dataset.weights[0].ids if is_of_units else static.dataset.periods
        effects[name] = pd.Series(estimates[name][:, 0].cpu().numpy(), levels, name=name)
        if (namesake := static.dataset.absorbed.get(name, groups)) is not groups:
            effects[name] = _in_the_order_of(effects[name], groups, namesake)
    return effects


def factors_of(fit: Fitted) -> dict[str, Groups]:
    """Return the fitted rows' groups for each set of effects or slopes that the fit estimates."""
    rows = fit.problem.rows
    return rows.fixed_effects | {name: rows.as_own(trend.groups) for name, trend in rows.trends.items()}


def complete_rows(groups: Groups, rows: Rows) -> Tensor:
    """Return the number of complete rows at each level."""
    return groups.codes[rows.complete].bincount(minlength=len(groups.levels))


def effects_by_level(fit: Fitted, theta: Tensor, beta: Tensor, y: Tensor | None = None) -> dict[str, Tensor]:
    """Return each factor's (levels, k) effects, from the fitted y or from a (rows, k) block in its unit."""
    problem = fit.problem
    if problem.projection.has_unknowns:
        trend = (problem.X @ beta)[:, None]
        return problem.general_projection.effects(theta, scaled_outcomes(fit, y), trend)
    rows = problem.rows
    table = _of_balanced_panel(fit, theta, beta, y).unflatten(0, (-1, rows.n_periods))
    of_periods = table[0] - table[0, 0] * rows.has_unit_effects
    return {
        name: table[:, 0] if groups is rows.panel.units else of_periods
        for name, groups in rows.fixed_effects.items()
    }


def scaled_outcomes(fit: Fitted, y: Tensor | None) -> Tensor:
    """Return a (rows, k) block of outcomes, by default the fitted ones, times the problem's scale."""
    return fit.problem.y if y is None else y * fit.problem.constant


def _of_balanced_panel(fit: Fitted, theta: Tensor, beta: Tensor, y: Tensor | None) -> Tensor:
    """Return what the within transformation takes from the disturbances, (rows, k)."""
    (system, design), panel = fit.system_on(fit.dataset), fit.problem.projection
    y = fit.dataset.y[:, None] if y is None else y
    disturbances = system.errors(system.mean_theta(theta), y, (design @ beta)[:, None])
    disturbances = unweighted(disturbances, fit.dataset, fit.model_class)
    return disturbances - panel.restore(panel.remove(disturbances))


def _zeros(groups: Groups, rows: Rows) -> pd.Series:
    """Return the effects of a factor that repeats a panel's own, and so adds nothing to them."""
    return pd.Series(0.0, groups.levels).where(complete_rows(groups, rows).cpu().numpy() > 0)


def _in_the_order_of(effects: pd.Series, own: Groups, namesake: Groups) -> pd.Series:
    """Return a panel's own effects by the levels of their namesake after "|", which are sorted."""
    known = namesake.codes >= 0
    positions = own.codes.new_zeros(len(namesake.levels))
    positions[namesake.codes[known]] = own.codes[known]
    return effects.iloc[positions.cpu().numpy()].set_axis(namesake.levels)
