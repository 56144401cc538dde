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
    """One set of fixed effects. `codes` is each row's level, or −1 where its regressors are unknown."""

    codes: np.ndarray
    levels: pd.Index

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows at each level."""
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.levels))

    def dummies(self) -> sp.csr_array:
        """Return the (levels, n) matrix of dummies."""
        rows = np.flatnonzero(self.codes >= 0)
        shape = (len(self.levels), len(self.codes))
        return sp.csr_array((np.ones(len(rows)), (self.codes[rows], rows)), shape)


@dataclass(frozen=True)
class Unknowns:
    """The missing values and the fixed effects that a general projection takes out."""

    missing_y: np.ndarray  # an (n,) mask
    missing_regressors: np.ndarray  # another, of the rows whose mean is unknown for any reason
    factors: dict[str, AbsorbedFactor]

    @classmethod
    def of(
        cls, dataset: Dataset, absorbed: Mapping[str, Groups], lags_of_X: Sequence[Operator]
    ) -> "Unknowns":
        """Return a dataset's unknowns. A missing regressor also makes its lags by `lags_of_X` unknown."""
        missing_y, incomplete = (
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
        for own in codes.values() if missing_y.any() else ():
            rows |= missing_y & (np.bincount(own[~missing_y & ~rows], minlength=own.max() + 1)[own] == 0)
        factors = {
            name: AbsorbedFactor(np.where(rows, -1, own), absorbed[name].levels)
            for name, own in codes.items()
        }
        return cls(missing_y, rows, factors)

    @property
    def only_y_is_missing(self) -> bool:
        """Whether there are no effects, and every row has its regressors."""
        return not self.factors and not self.missing_regressors.any()

    @property
    def complete(self) -> np.ndarray:
        """An (n,) mask of the rows that have both y and a mean."""
        return ~self.missing_y & ~self.missing_regressors

    def counted_rank(self) -> int | None:
        """Return the rank of the directions that these explain, or None if counting cannot tell."""
        if self.only_y_is_missing:
            return int(self.missing_y.sum())
        if self.missing_y.any() or len(self.factors) > 2:
            return None
        factors = list(self.factors.values())
        levels = sum(int((factor.sizes > 0).sum()) for factor in factors)
        return int(self.missing_regressors.sum()) + levels - (islands(*factors) if len(factors) == 2 else 0)


def islands(first: AbsorbedFactor, second: AbsorbedFactor) -> int:
    """Return the number of sets of two factors' levels that share no row with the other sets."""
    used, size = first.codes >= 0, len(first.levels) + len(second.levels)
    ends = first.codes[used], len(first.levels) + second.codes[used]
    count, _ = sp.csgraph.connected_components(
        sp.coo_array((np.ones(used.sum()), ends), (size, size)), directed=False
    )
    return count - int((first.sizes == 0).sum() + (second.sizes == 0).sum())
