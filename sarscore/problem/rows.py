"""Which rows belong together: a unit's periods, a period's units, clusters and fixed effects."""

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

    @cached_property
    def panel(self) -> Stack:
        """Each row's unit and period. Only a panel has them."""
        dataset = self._dataset
        if dataset.stack is not None:
            return dataset.stack
        assert dataset.periods is not None
        rows, count = torch.arange(len(dataset.y), device=dataset.y.device), len(dataset.periods)
        units = Groups(rows // count, pd.RangeIndex(len(rows) // count, name="unit"))
        return Stack(units, Groups(rows % count, dataset.periods))

    @cached_property
    def fixed_effects(self) -> dict[str, Groups]:
        """Every set of fixed effects by name: a panel's own, and then those after "|"."""
        own = [self.panel.units] if self.has_unit_effects else []
        own += [self.panel.periods] if self.has_period_effects else []
        effects = dict[str, Groups]()
        for groups in own:
            name = str(groups.levels.name)
            namesake = effects.get(name, self._dataset.absorbed.get(name))
            # A namesake stands for these effects if it spans them, as a redundant "| id" does.
            is_other = namesake is not None and not self.is_nested(namesake, groups)
            effects[f"{name} of the panel" if is_other else name] = groups
        return effects | self._dataset.absorbed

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

    def unit_sums(self, block: Tensor) -> Tensor:
        """Return the (units, k) sums of a panel's (rows, k) block over each unit's periods."""
        if self._dataset.periods is not None:  # balanced, so that the rows run unit by unit
            return block.unflatten(0, (-1, self.n_periods)).sum(1)
        return group_sums(block, self.panel.units.codes)


def group_sums(block: Tensor, codes: Tensor) -> Tensor:
    """Return the (groups, k) sums of a (rows, k) block within the groups that `codes` number from 0."""
    return block.new_zeros(int(codes.max()) + 1, block.shape[1]).index_add_(0, codes, block)


def is_constant_within(codes: Tensor, factor: Tensor) -> bool:
    """Return whether the rows of each level of `factor` have the same code. Both are (rows,), from −1 up."""
    some_code = codes.new_zeros(int(factor.max()) + 2).scatter_(0, factor + 1, codes)
    return bool((some_code[factor + 1] == codes).all())
