"""A fit's impacts, as tables: by term or by variable, on average or for each unit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError, check_choice, counted, warn
from sarscore.inference.covariance.options import uses_exact_traces
from sarscore.inference.impacts.effects import Change, Impacts
from sarscore.io.progress import stage
from sarscore.models.base import system_of
from sarscore.problem.case_weights import each_row
from sarscore.problem.paths import lags_on_rows
from sarscore.report.frames import EFFECTS, ImpactsFrame
from sarscore.results.fitted import Fitted
from sarscore.results.impacts.changes import Move, Moves
from sarscore.results.impacts.regime_moves import RegimeMoves
from sarscore.results.plain import plain
from sarscore.storage.record import Record
from sarscore.weights.lag import operator_of

Grouping = Literal["term", "variable"]

_MAX_HOPS = 50


@torch.no_grad()
@stage("impacts")
def impacts_of(
    fit: Fitted, level: float, by: str = "term", hops: int | None = None, horizon: str = "short"
) -> pd.DataFrame:
    """Return the average direct, indirect and total impacts, with a row for each term or variable.

    Each has its standard error, interval at `level` and p-value. With `hops`, the columns `within_0`,
    `within_1`, … give the share of the total that arrives within so many links.
    """
    check_choice("by", by, get_args(Grouping))
    if hops is not None and (type(hops) is not int or not 1 <= hops <= _MAX_HOPS):
        raise SarscoreError(f"hops must be a whole number from 1 to {_MAX_HOPS}, such as 3, not {hops!r}.")
    quantile, kept = fit.record.critical_value(level), fit.record.tables.get("impacts")
    if kept is not None and (by, hops, horizon) == ("term", None, "short"):
        labels, averages, arrived = kept["terms"], kept["averages"], list[np.ndarray]()
    else:
        labels, averages, arrived = _averages(fit, by, hops, horizon)
    tables = {kind: np.array([each[kind] for each in averages], float).reshape(-1, 2).T for kind in EFFECTS}
    columns = {kind: table[0] for kind, table in tables.items()}
    for kind, (value, error) in tables.items():
        reach = quantile * error
        columns |= {f"{kind}_se": error, f"{kind}_lower": value - reach, f"{kind}_upper": value + reach}
        columns[f"{kind}_pvalue"] = fit.record.two_sided_pvalues(value, error)
    total = np.where(columns["total"] == 0, np.nan, columns["total"])
    for hop in range(hops + 1 if hops else 0):
        columns[f"within_{hop}"] = np.array([each[hop] for each in arrived]) / total
    is_dynamic = fit.record.settings.get("dynamic")
    return ImpactsFrame.of(
        pd.DataFrame(columns, index=labels), fit.record, level, horizon if is_dynamic else None
    )


@torch.no_grad()
@stage("impacts")
def with_impacts(fit: Fitted) -> Record:
    """Return the fit's record with its impacts by term stored, for a result that will not hold the data."""
    labels, averages, _ = _averages(fit, "term", None, "short")
    return replace(
        fit.record, tables=fit.record.tables | {"impacts": {"terms": labels, "averages": averages}}
    )


def _averages(
    fit: Fitted, by: str, hops: int | None, horizon: str
) -> tuple[list[str], list[dict[str, tuple[float, float]]], list[np.ndarray]]:
    """Return lists of each row's label, its impacts with standard errors, and its total within each hop."""
    effects = _FitImpacts(fit, horizon)
    labels, averages, arrived = [], [], []
    for move in effects.moves.of_terms() if by == "term" else effects.moves.of_variables():
        change = effects.over_all_periods(move)
        labels.append(move.label)
        averages.append(effects.impacts.average(change))
        if hops:
            arrived.append(effects.impacts.within_hops(change, hops))
    return labels, averages, arrived


@torch.no_grad()
@stage("impacts")
def unit_impacts_of(fit: Fitted, variable: str, horizon: str = "short") -> pd.DataFrame:
    """Return a variable's impacts for each row of the data: direct, spill_in, spill_out and their `_se`."""
    effects = _FitImpacts(fit, horizon)
    periods = [
        effects.impacts.of_units(each) for each in effects.in_each_period(effects.moves.named(variable))
    ]
    columns = {
        kind + suffix: _by_row([period[kind][part] for period in periods])
        for part, suffix in enumerate(("", "_se"))
        for kind in periods[0]
    }
    return pd.concat([fit.dataset.labelled(values, name) for name, values in columns.items()], axis=1)


@torch.no_grad()
def spillover_of(fit: Fitted, variable: str, sources: Tensor, horizon: str = "short") -> Tensor:
    """Return the change in each row's E y when the variable rises by one at the units in the (n,) mask."""
    effects = _FitImpacts(fit, horizon)
    changes = effects.in_each_period(effects.moves.named(variable))
    sources = each_row(sources, effects.n)
    return _by_row([effects.impacts.from_units(change, sources) for change in changes])


def _by_row(periods: list[Tensor]) -> Tensor:
    """Return one (n,) vector for each period as a single vector in the data's order: by unit, then period."""
    return torch.stack(periods, 1).flatten()


def _warn_of_unknown_links(dataset: Dataset) -> None:
    """Warn if most of the incomplete rows have no links of their own, as survey non-respondents have none.

    The fit does not need their links, but the impacts do.
    """
    if dataset.incomplete is None:
        return
    lag = operator_of(dataset.weights[0])
    incomplete = dataset.incomplete.view(lag.n, -1).all(1)  # in a panel, the units that are never recorded
    alone = lag.product(dataset.y.new_ones(lag.n, 1))[:, 0] == 0
    # A few isolates are among any set of units by chance.
    if (count := int((alone & incomplete).sum())) > incomplete.sum() / 2:
        warn(
            f"The impacts take {counted(count, 'marginalised unit')} with no link of their own to be moved "
            "by nobody. If their links are only unknown, the spillovers are understated."
        )


class _FitImpacts:
    """A fit's `Impacts`, and the conversion of each `Move` to the `Change` they take.

    They are on `n` rows: one cross-section, or else all of a panel whose periods differ.
    """

    def __init__(self, fit: Fitted, horizon: str = "short") -> None:
        fit = plain(fit, horizon)
        dataset, settings = fit.dataset, fit.record.settings
        # The periods have multipliers of their own if a unit's λ, or its coefficient of Wx, changes.
        is_by_row = fit.regimes_change(dataset) and (
            fit.specification.varies_model or bool(settings["durbin"])
        )
        lags = lags_on_rows(dataset, explicit=True) if is_by_row else list(dataset.weights)
        self._model, weights = fit.model_on(dataset, lags)
        self._d, self.n = fit.d, lags[0].n
        self._channels = 1 + (self._model.n_matrices if self._model.durbin else 0)
        _warn_of_unknown_links(dataset)
        self.moves: Moves | RegimeMoves
        bind = system_of
        if fit.specification.regimes is None:
            self.moves = Moves(dataset, fit.specification)
        else:
            self.moves = RegimeMoves(dataset, fit.specification)
            self._channels, bind = self.moves.channels, self.moves.bind
        self.impacts = Impacts(
            partial(bind, self._model),
            weights,
            fit.values(dataset.y),
            fit.record.covariance_or_nan,
            range(fit.d),
            self._channels,
            uses_exact_traces(self.n, settings["traces"]),
            settings["seed"],
        )

    def over_all_periods(self, move: Move) -> Change:
        """Return the change at each unit's mean slopes. Impacts are linear, so it gives a panel's average."""
        return self._change(move.columns, self._by_period(move).mean(1))

    def in_each_period(self, move: Move) -> Iterator[Change]:
        """Yield the change in each period; a cross-section has one."""
        periods = self.moves.rows // self.n
        for slopes in self._by_period(move).expand(-1, periods, -1).unbind(1):
            yield self._change(move.columns, slopes)

    def _by_period(self, move: Move) -> Tensor:
        """Return the slopes as (unit, period, column), or (1, 1, column) if they hold for all rows."""
        return move.slopes[:, None] if len(move.slopes) == 1 else move.slopes.unflatten(0, (self.n, -1))

    def _change(self, columns: list[int], slopes: Tensor) -> Change:
        """Return the change for (unit, column) slopes, through the coefficients of those columns and lags."""
        model, places = self._model, []
        for index, column in enumerate(columns):
            places.append((0, index, self._d + column))
            if isinstance(self.moves, RegimeMoves):
                places += [(channel, index, self._d + at) for channel, at in self.moves.lags_of(column)]
            elif column in model.durbin:
                first = self._d + model.n_features + model.durbin.index(column)
                places += [(1 + m, index, first + m * len(model.durbin)) for m in range(model.n_matrices)]
        loadings = slopes.new_zeros(len(slopes), self._channels, len(places))
        for k, (channel, index, _) in enumerate(places):
            loadings[:, channel, k] = slopes[:, index]
        return Change(loadings, [position for *_, position in places])
