"""What a fit's fixed effects and trends add to each row of a dataset, in any period."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset, Groups
from sarscore.data.groups import locate_levels
from sarscore.errors import SarscoreError, counted, some
from sarscore.problem.rows import Rows, group_sums
from sarscore.results.effects.fixed import complete_rows, effects_by_level, factors_of
from sarscore.results.fitted import Fitted


@dataclass(frozen=True)
class _Lookup:
    """Where each row of a dataset finds its effect among one factor's fitted levels."""

    positions: Tensor  # (rows,), with −1 where the row's group is unknown
    sizes: Tensor  # (levels,): the fitted rows that have a mean
    variable: Tensor | float  # (rows, 1): what a trend's slope multiplies; 1 for an effect


class RowEffects:
    """The sum of each row's fixed effects and trends, as a function of the parameters and the outcomes.

    `lacks_period_effects` says that some period was not fitted, and takes the last fitted one's effect.
    `guessed` marks the rows of a level that has no complete row, which take the average row's effect.
    """

    def __init__(self, fit: Fitted, dataset: Dataset) -> None:
        self._fit, self._dataset, self._rows = fit, dataset, Rows(dataset, "none")
        self.lacks_period_effects = False
        self.guessed = torch.zeros_like(dataset.y, dtype=torch.bool)
        factors = factors_of(fit) if fit.has_fixed_effects else {}
        self._lookups = {name: self._lookup(name, groups) for name, groups in factors.items()}

    def __call__(self, theta: Tensor, beta: Tensor, y: Tensor | None = None) -> Tensor:
        """Return the (rows, k) sums, estimated from the fitted y or from a block of others."""
        total = self._dataset.y.new_zeros(len(self._dataset.y), 1)
        for name, effects in effects_by_level(self._fit, theta, beta, y).items() if self._lookups else ():
            lookup = self._lookups[name]
            average = (lookup.sizes @ effects.nan_to_num() / lookup.sizes.sum())[None]
            effects = torch.cat([torch.where(effects.isnan(), average, effects), average])
            total = total + effects[lookup.positions] * lookup.variable
        return total

    def _lookup(self, name: str, fitted: Groups) -> _Lookup:
        problem, wanted = self._fit.problem, self._groups(name, fitted)
        if problem.projection.has_unknowns:
            sizes = torch.from_numpy(problem.general_projection.unknowns.factors[name].sizes)
        else:
            sizes = complete_rows(fitted, problem.rows)
        sizes = sizes.to(self._dataset.y)
        found = np.append(self._positions_of_levels(name, wanted, fitted), -1)
        positions = torch.from_numpy(found).to(wanted.codes.device)[wanted.codes]
        self.guessed |= (positions >= 0) & (sizes[positions] == 0)
        is_trend = name in problem.rows.trends
        return _Lookup(positions, sizes, self._trend_variable(name, wanted)[:, None] if is_trend else 1.0)

    def _groups(self, name: str, fitted: Groups) -> Groups:
        """Return the dataset's own groups for one of the fit's factors."""
        rows, dataset = self._fit.problem.rows, self._dataset
        if name in rows.trends and name not in dataset.trends:
            raise SarscoreError(f"The new data do not give {name}. Fit with a formula, and pass a table.")
        if rows.is_panel and fitted is rows.panel.units:
            return self._rows.panel.units
        if rows.is_panel and fitted is rows.panel.periods:
            return self._rows.panel.periods
        return dataset.trends[name].groups if name in rows.trends else dataset.absorbed[name]

    def _positions_of_levels(self, name: str, wanted: Groups, fitted: Groups) -> np.ndarray:
        """Return the position among the fitted levels of each wanted one."""
        if wanted.levels.equals(fitted.levels):
            return np.arange(len(fitted.levels))
        found, rows = locate_levels(wanted.levels, fitted.levels), self._fit.problem.rows
        if (found >= 0).all():
            return found
        if rows.is_panel and rows.are_alike(fitted, rows.panel.periods):
            self.lacks_period_effects = True
            last = rows.panel.periods.codes[rows.complete].argmax()
            return np.where(found < 0, int(fitted.codes[rows.complete][last]), found)
        unseen, advice = wanted.levels[found < 0], "Predict the rows of the fitted levels only"
        if rows.is_panel and fitted is rows.panel.units:
            advice = 'Leave those units out of the table and the weights, or fit with effects="random"'
        raise SarscoreError(
            f"{name} has {counted(len(unseen), 'level')} that the fit did not see ({some(unseen)}), whose "
            f"effects are unknown. {advice}."
        )

    def _trend_variable(self, name: str, groups: Groups) -> Tensor:
        """Return a trend's variable, (rows,). An incomplete row's may hold anything, and so is replaced.

        It takes its period's value if the variable is the same for all units, and else its group's mean.
        """
        values, unknown = self._dataset.trends[name].values, self._dataset.incomplete
        if unknown is None:
            return values
        if self._rows.is_panel:
            by_period = _known_means(values, unknown, self._rows.panel.periods)
            if torch.allclose(by_period[~unknown], values[~unknown], rtol=1e-12, atol=0):
                return torch.where(unknown, by_period, values)
        return torch.where(unknown, _known_means(values, unknown, groups), values)


def _known_means(values: Tensor, unknown: Tensor, groups: Groups) -> Tensor:
    """Return, for each row, the mean of the known values in its group, or of all if that has none."""
    known, codes = (~unknown).to(values), groups.codes + 1
    sums, counts = group_sums(torch.stack([values * known, known], 1), codes).unbind(1)
    return torch.where(counts > 0, sums / counts, values[~unknown].mean())[codes]
