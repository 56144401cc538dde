"""Which outcomes, regressors and group effects a fit does not know."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sarscore.data.dataset import Dataset, Groups
from sarscore.weights.operator import Operator


@dataclass(frozen=True)
class AbsorbedFactor:
    """`codes` is −1 in the rows whose regressors are unknown, which say nothing about the effects."""

    codes: np.ndarray
    levels: pd.Index

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.levels))

    def dummies(self) -> sp.csr_array:
        """One row for each level."""
        rows = np.flatnonzero(self.codes >= 0)
        shape = (len(self.levels), len(self.codes))
        return sp.csr_array((np.ones(len(rows)), (self.codes[rows], rows)), shape)


@dataclass(frozen=True)
class Unknowns:
    outcomes: np.ndarray  # marks the units with no y
    rows: np.ndarray  # and the rows whose mean is unknown
    factors: dict[str, AbsorbedFactor]

    @classmethod
    def of(
        cls, dataset: Dataset, absorbed: Mapping[str, Groups], lags_of_X: Sequence[Operator]
    ) -> "Unknowns":
        outcomes, incomplete = (
            np.zeros(len(dataset.y), bool) if marks is None else marks.cpu().numpy()
            for marks in (dataset.unobserved, dataset.incomplete)
        )
        rows = incomplete.copy()
        for lag in lags_of_X if incomplete.any() else ():
            rows |= abs(lag.sparse.to_scipy()) @ incomplete > 0
        codes = {name: groups.codes.cpu().numpy() for name, groups in absorbed.items()}
        for own in codes.values():
            rows |= own < 0
        # The effect of a group with no observed y is as unknown as a missing regressor.
        for own in codes.values() if outcomes.any() else ():
            rows |= outcomes & (np.bincount(own[~outcomes & ~rows], minlength=own.max() + 1)[own] == 0)
        factors = {
            name: AbsorbedFactor(np.where(rows, -1, own), absorbed[name].levels)
            for name, own in codes.items()
        }
        return cls(outcomes, rows, factors)

    @property
    def only_outcomes(self) -> bool:
        return not self.factors and not self.rows.any()

    @property
    def complete(self) -> np.ndarray:
        """Marks the rows that have both y and a mean."""
        return ~self.outcomes & ~self.rows

    def counted_rank(self) -> int | None:
        """The rank of the directions that these unknowns explain, where counting gives it."""
        if self.only_outcomes:
            return int(self.outcomes.sum())
        if self.outcomes.any() or len(self.factors) > 2:
            return None
        factors = list(self.factors.values())
        levels = sum(int((factor.sizes > 0).sum()) for factor in factors)
        return int(self.rows.sum()) + levels - (islands(*factors) if len(factors) == 2 else 0)


def islands(first: AbsorbedFactor, second: AbsorbedFactor) -> int:
    """The number of sets of levels that share no row with the others."""
    used, size = first.codes >= 0, len(first.levels) + len(second.levels)
    ends = first.codes[used], len(first.levels) + second.codes[used]
    count, _ = sp.csgraph.connected_components(
        sp.coo_array((np.ones(used.sum()), ends), (size, size)), directed=False
    )
    return count - int((first.sizes == 0).sum() + (second.sizes == 0).sum())
