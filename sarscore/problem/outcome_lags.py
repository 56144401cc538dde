"""Recognising an earlier period's y among a panel's regressors, where it is not strictly exogenous."""

import numpy as np

from sarscore.errors import warn
from sarscore.problem.problem import Problem

_FURTHEST_LAG = 4
_SAMPLE_UNITS = 300
_FEWEST_PAIRS = 10
_ROUNDING = 1e-4  # of what this period's y leaves of the column; a lag may have been stored with few digits


def warn_of_outcome_lags(problem: Problem) -> None:
    """Warn of each regressor that is a time lag of y, unless it has instruments."""
    dataset = problem.dataset
    if not problem.rows.is_panel or problem.dynamics is not None:
        return
    terms = [] if dataset.design is None else dataset.design.lags_outcome
    written = [dataset.names[column] for term in terms for column in dataset.terms.get(term, ())]
    found = dict.fromkeys([*written, *_outcome_lags(problem)])
    names = [name for name in found if name not in dataset.endogenous]
    if not names:
        return
    cause = (
        "Taking out each unit's effect correlates it with the errors, which biases it downwards"
        if problem.rows.has_unit_effects
        else "Whatever lasts in a unit's errors is correlated with it, which biases it upwards"
    )
    warn(
        f"{', '.join(names)} holds an earlier period's y. {cause}, and its standard error does "
        'not show that. Leave it out and pass dynamic=True, which corrects the bias for model="sar" or "sdm" '
        "on a complete panel with unit effects."
    )


def _outcome_lags(problem: Problem) -> list[str]:
    """Return the names of the columns that an earlier period's y gives exactly, in a sample of the units."""
    dataset, rows = problem.dataset, problem.rows
    if dataset.periods is not None:
        chosen = np.arange(min(len(dataset.y), _SAMPLE_UNITS * rows.n_periods))
        units, periods = np.divmod(chosen, rows.n_periods)
    else:
        chosen = np.flatnonzero(rows.panel.units.codes.cpu().numpy() < _SAMPLE_UNITS)
        units, periods = (axis.codes[chosen].cpu().numpy() for axis in (rows.panel.units, rows.panel.periods))
    table = np.full((units.max() + 1, rows.n_periods), -1)
    table[units, periods] = np.where(rows.complete[chosen].cpu().numpy(), np.arange(len(chosen)), -1)
    y, X = (values[chosen].cpu().numpy() for values in (dataset.y, dataset.X))
    found = np.zeros(X.shape[1], bool)
    for lag in range(1, min(_FURTHEST_LAG + 1, rows.n_periods)):
        both = (table[:, lag:] >= 0) & (table[:, :-lag] >= 0)
        now, before = table[:, lag:][both], table[:, :-lag][both]
        if len(now) >= _FEWEST_PAIRS:
            found |= _left_by(y[before], X[now]) < _ROUNDING * _left_by(y[now], X[now])
    return [name for name, is_lag in zip(dataset.names, found, strict=True) if is_lag]


def _left_by(y: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return each column's sum of squares about its regression on y."""
    y, X = y - y.mean(), X - X[0]
    X = X - X.mean(0)
    return np.square(X - np.outer(y, y @ X / max(y @ y, 1e-300))).sum(0)
