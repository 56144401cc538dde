"""Which outcomes, regressors and group effects a fit does not know."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.problem.rows import Rows
from sarscore.weights.operator import Operator

_ROUNDING = 1e-11  # of a trend's variable


@dataclass(frozen=True)
class AbsorbedFactor:
    """One set of fixed effects or of trends: a column for each level, which is zero outside it.

    `codes` is each row's level, or −1 where its regressors are unknown. `values` is the row's entry: 1 for a
    dummy or the variable for a trend, times the root of any case weight. A trend is net of the earlier sets
    on the same levels, and `shares` holds how much of each was taken off, by level.
    """

    codes: np.ndarray
    levels: pd.Index
    values: np.ndarray
    is_trend: bool = False
    shares: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows at each level."""
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.levels))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of an (n,) vector at each level."""
        return np.bincount(self.codes + 1, values, len(self.levels) + 1)[1:]

    def columns(self) -> sp.csr_array:
        """Return the columns, transposed: a (levels, n) matrix."""
        rows = np.flatnonzero(self.codes >= 0)
        shape = (len(self.levels), len(self.codes))
        return sp.csr_array((self.values[rows], (self.codes[rows], rows)), shape)


@dataclass(frozen=True)
class Unknowns:
    """The missing values, fixed effects and trends that a general projection takes out."""

    missing_y: np.ndarray  # an (n,) mask
    missing_regressors: np.ndarray  # another, of the rows whose mean is unknown for any reason
    factors: dict[str, AbsorbedFactor]  # the effects, and then the trends
    in_errors: sp.csr_array | None = None
    """If set, (m, n) further directions. They and all the above are then directions of ε, at every θ."""
    lags_apart: bool = False
    """Whether a unit that lacks both y and a mean has an unknown of its own for each matrix that lags y."""

    @classmethod
    def of(
        cls, dataset: Dataset, rows: Rows, lags_of_X: Sequence[Operator], scale: Tensor | None
    ) -> "Unknowns":
        """Return a dataset's unknowns. A missing regressor also makes its lags by `lags_of_X` unknown.

        `scale` is the root of each row's case weight.
        """
        n = len(dataset.y)
        missing_y, incomplete = (
            np.zeros(n, bool) if marks is None else marks.cpu().numpy()
            for marks in (dataset.unobserved, dataset.incomplete)
        )
        no_mean = incomplete.copy()
        for lag in lags_of_X if incomplete.any() else ():
            no_mean |= abs(lag.sparse.to_scipy()) @ incomplete > 0
        roots = np.ones(n) if scale is None else scale.cpu().numpy()
        factors = {
            name: AbsorbedFactor(groups.codes.cpu().numpy(), groups.levels, roots)
            for name, groups in rows.fixed_effects.items()
        }
        for name, trend in dataset.trends.items():
            groups, values = rows.as_own(trend.groups), trend.values.cpu().numpy()
            codes = groups.codes.cpu().numpy()
            # Beside the same levels' effects, the variable may start anywhere. From 0, it loses no digits.
            own = [other for other in rows.fixed_effects if np.array_equal(factors[other].codes, codes)][:1]
            start = values[no_mean.argmin()] if own else 0.0
            shares = {other: np.full(len(groups.levels), start) for other in own}
            factors[name] = AbsorbedFactor(codes, groups.levels, (values - start) * roots, True, shares)
        for factor in factors.values():
            no_mean |= factor.codes < 0
        # The effect of a group with no observed y is as unknown as a missing regressor.
        for factor in factors.values() if missing_y.any() else ():
            no_mean |= missing_y & (factor.sums(~missing_y & ~no_mean)[factor.codes] == 0)
        factors = on_rows(factors, no_mean, ~missing_y & ~no_mean)
        # Cross-sections and stacks keep the one direction, with which their saved fits were made.
        lags_apart = dataset.periods is not None or "regimes" in dataset.groups
        return cls(missing_y, no_mean, factors, lags_apart=lags_apart)

    @property
    def only_y_is_missing(self) -> bool:
        """Whether there are no effects, and every row has its regressors."""
        return not self.factors and not self.missing_regressors.any() and self.in_errors is None

    @property
    def complete(self) -> np.ndarray:
        """An (n,) mask of the rows that have both y and a mean."""
        return ~self.missing_y & ~self.missing_regressors

    @property
    def effects(self) -> dict[str, AbsorbedFactor]:
        """The factors that are not trends."""
        return {name: factor for name, factor in self.factors.items() if not factor.is_trend}

    def counted_rank(self, lags_y: bool) -> int | None:
        """Return the rank of the directions that these explain, or None if counting cannot tell.

        Unless the model `lags_y`, a missing outcome takes its own row alone.
        """
        if self.only_y_is_missing:
            return int(self.missing_y.sum())
        has_further = self.in_errors is not None and self.in_errors.shape[0] > 0
        if has_further or (lags_y and self.missing_y.any()) or len(self.factors) > min(len(self.effects), 2):
            return None
        factors = list(on_rows(self.factors, ~self.complete, self.complete).values())
        levels = sum(int((factor.sizes > 0).sum()) for factor in factors)
        return int((~self.complete).sum()) + levels - (islands(*factors) if len(factors) == 2 else 0)


def on_rows(
    factors: Mapping[str, AbsorbedFactor], left_out: np.ndarray, complete: np.ndarray
) -> dict[str, AbsorbedFactor]:
    """Return the factors without the rows in the mask `left_out`.

    Each trend is made orthogonal, over the `complete` rows, to the earlier sets on the same levels. That
    spans the same, and years near 2000 would otherwise make a trend almost a dummy.
    """
    kept = dict[str, AbsorbedFactor]()
    for name, given in factors.items():
        factor = replace(given, codes=np.where(left_out, -1, given.codes))
        values, shares = factor.values, dict(factor.shares)
        for other_name, other in kept.items() if factor.is_trend else ():
            if np.array_equal(other.codes, factor.codes):
                squares = other.sums(other.values**2 * complete)
                share = other.sums(other.values * values * complete) / np.where(squares, squares, 1)
                shares[other_name] = shares.get(other_name, 0) + share
                values = values - share[other.codes] * other.values
                values[np.abs(values) <= _ROUNDING * np.abs(factor.values)] = 0
        kept[name] = replace(factor, values=values, shares=shares)
    return kept


def islands(first: AbsorbedFactor, second: AbsorbedFactor) -> int:
    """Return the number of sets of two factors' levels that share no row with the other sets."""
    used, size = first.codes >= 0, len(first.levels) + len(second.levels)
    ends = first.codes[used], len(first.levels) + second.codes[used]
    count, _ = sp.csgraph.connected_components(
        sp.coo_array((np.ones(used.sum()), ends), (size, size)), directed=False
    )
    return count - int((first.sizes == 0).sum() + (second.sizes == 0).sum())
