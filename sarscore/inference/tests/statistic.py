"""The outcome of one test."""

import math
from dataclasses import dataclass

from scipy import special


@dataclass(frozen=True)
class Test:
    """A χ² statistic, or a standard normal one if `df` is NaN. `estimate` is what it measures.

    A test that does not apply has no degrees of freedom. If the statistic's variance has only `variance_df`
    of them, as from clusters, the statistic over `df` is referred to the F law.
    """

    statistic: float
    df: float
    estimate: float = math.nan
    variance_df: float = math.inf

    @property
    def pvalue(self) -> float:
        """The p-value, which is two-sided for a normal statistic, and NaN if the test does not apply."""
        if math.isnan(self.df):
            return float(2 * special.ndtr(-abs(self.statistic)))
        if not self.df:
            return math.nan
        if math.isinf(self.variance_df):
            return float(special.chdtrc(self.df, self.statistic))
        return float(special.fdtrc(self.df, self.variance_df, self.statistic / self.df))


@dataclass(frozen=True)
class TestWithPvalue(Test):
    """A statistic whose p-value comes from a law of its own, such as an F statistic or a largest z."""

    probability: float = math.nan

    @property
    def pvalue(self) -> float:
        """The p-value, which is NaN if the test does not apply."""
        return self.probability
