"""The outcome of one test."""

import math
from dataclasses import dataclass

from scipy import special


@dataclass(frozen=True)
class Test:
    """A χ² statistic, or a standard normal one if `df` is NaN. `estimate` is what it measures.

    A test that does not apply has no degrees of freedom.
    """

    statistic: float
    df: float
    estimate: float = math.nan

    @property
    def pvalue(self) -> float:
        """The p-value, which is two-sided for a normal statistic, and NaN if the test does not apply."""
        if math.isnan(self.df):
            return float(2 * special.ndtr(-abs(self.statistic)))
        return float(special.chdtrc(self.df, self.statistic)) if self.df else math.nan
