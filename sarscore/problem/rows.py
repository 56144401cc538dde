"""Which rows belong together: a unit's periods, a period's units, clusters and fixed effects."""

import copy
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset, Groups, Stack


class Rows:
    """The groupings of a dataset's rows, whether it is a cross-section, a balanced panel or one with gaps.

    Codes follow the dataset's own order of rows, so code that uses them need not know what that order is.
    `effects` is the option of that name.
    """

    def __init__(self, dataset: Dataset, effects: str) -> None:
        self._dataset = dataset
        periods = dataset.periods if dataset.stack is None else dataset.stack.periods.levels
        self.is_panel = periods is not None
        self.n_periods = 1 if periods is None else len(periods)
        self.has_unit_effects = self.is_panel and effects in ("unit", "twoway")
        self.has_period_effects = self.is_panel and effects in ("time", "twoway")
        self.clusters = dataset.groups.get("cluster", {})
        self.coordinates = dataset.extras.get("coordinates")
        self.trends = dataset.trends

    @cached_property
    def panel(self) -> Stack:
        """Each row's unit and period. Only a panel has them."""
        dataset = self._dataset
        if dataset.stack is not None:
            return dataset.stack
        assert dataset.periods is not None
        rows, count = torch.arange(len(dataset.y), device=dataset.y.device), len(dataset.periods)
        ids, design = dataset.weights[0].ids, dataset.design
        units = pd.RangeIndex(len(rows) // count) if ids is None else ids
        unit, period = ("unit", "period") if design is None else (design.id, design.time)
        return Stack(
            Groups(rows // count, units.rename(unit)), Groups(rows % count, dataset.periods.rename(period))
        )

    @cached_property
    def fixed_effects(self) -> dict[str, Groups]:
        """Every set of fixed effects by name: a panel's own, and then the others after "|"."""
        absorbed = {name: each for name, each in self._dataset.absorbed.items() if self.as_own(each) is each}
        effects = dict[str, Groups]()
        for groups in self._own_effects:
            name = str(groups.levels.name)
            namesake = effects.get(name, absorbed.get(name))
            # A namesake stands for these effects if it spans them.
            is_other = namesake is not None and not self.is_nested(namesake, groups)
            effects[f"{name} of the panel" if is_other else name] = groups
        return effects | absorbed

    @property
    def has_further_effects(self) -> bool:
        """Whether "|" adds effects or trends to a panel's own, or a cross-section has any."""
        return bool(self.trends) or any(self.as_own(each) is each for each in self._dataset.absorbed.values())

    @property
    def repeats_own_effects(self) -> bool:
        """Whether "|" names a panel's own effects again, as a redundant "| id" does."""
        return any(self.as_own(each) is not each for each in self._dataset.absorbed.values())

    def as_own(self, groups: Groups) -> Groups:
        """Return the panel's own effects that divide the complete rows as `groups` do, or else those."""
        return next((own for own in self._own_effects if self.are_alike(own, groups)), groups)

    @property
    def _own_effects(self) -> list[Groups]:
        units = [self.panel.units] if self.has_unit_effects else []
        return units + ([self.panel.periods] if self.has_period_effects else [])

    def are_alike(self, first: Groups, second: Groups) -> bool:
        """Return whether two groupings divide the complete rows in the same way."""
        return self.is_nested(first, second) and self.is_nested(second, first)

    def is_nested(self, fine: Groups, coarse: Groups) -> bool:
        """Return whether the complete rows of each of `fine`'s levels all share one of `coarse`'s."""
        return is_constant_within(coarse.codes[self.complete], fine.codes[self.complete])

    @cached_property
    def complete(self) -> Tensor:
        """A (rows,) mask of the rows that have both y and every regressor."""
        complete = torch.ones_like(self._dataset.y, dtype=torch.bool)
        for lacking in (self._dataset.unobserved, self._dataset.incomplete):
            complete = complete if lacking is None else complete & ~lacking
        return complete

    def count(self, groups: Groups) -> int:
        """Return the number of groups that have a complete row."""
        return int(groups.codes[self.complete].bincount().count_nonzero())

    def without(self, left_out: Tensor) -> "Rows":
        """Return these rows, with those in a mask no longer counted as complete."""
        fewer = copy.copy(self)
        fewer.fixed_effects, fewer.complete = self.fixed_effects, self.complete & ~left_out
        return fewer

    def unit_sums(self, block: Tensor) -> Tensor:
        """Return the (units, k) sums of a panel's (rows, k) block over each unit's periods."""
        if self._dataset.periods is not None:  # balanced, so that the rows run unit by unit
            return block.unflatten(0, (-1, self.n_periods)).sum(1)
        return group_sums(block, self.panel.units.codes)


def group_sums(block: Tensor, codes: Tensor) -> Tensor:
    """Return the (groups, k) sums of a (rows, k) block within the groups that `codes` number from 0."""
    return block.new_zeros(int(codes.max()) + 1, block.shape[1]).index_add_(0, codes, block)


def with_own_groups(groups: Groups) -> Tensor:
    """Return the rows' codes, where a row of unknown group is a group of its own."""
    unknown = groups.codes < 0
    return torch.where(unknown, len(groups.levels) + unknown.cumsum(0) - 1, groups.codes)


def cells_of(first: Tensor, second: Tensor) -> Tensor:
    """Return a code, from 0, for each pair of two groupings' codes."""
    return (first * (int(second.max()) + 1) + second).unique(return_inverse=True)[1]


def is_constant_within(codes: Tensor, factor: Tensor) -> bool:
    """Return whether the rows of each level of `factor` have the same code. Both are (rows,), from −1 up."""
    some_code = codes.new_zeros(int(factor.max()) + 2).scatter_(0, factor + 1, codes)
    return bool((some_code[factor + 1] == codes).all())
