"""A fit as the plots see it."""

import pandas as pd

from sarscore.results.fitted import Fitted
from sarscore.results.impacts import impacts_of


class Plotted:
    def __init__(self, fit: Fitted) -> None:
        self._fit, self.record = fit, fit.record
        self.loss_profile, self.residuals, self.moran_pairs = fit.loss_profile, fit.residuals, fit.moran_pairs

    def impacts(self, level: float) -> pd.DataFrame:
        return impacts_of(self._fit, level)
