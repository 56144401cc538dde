"""maketables' plug-in protocol, by which a result stands in one table with other packages' fits."""

import re
from typing import Any

import pandas as pd

from sarscore.report.facts import covariance_kind, model_label
from sarscore.results.fitted import Fitted
from sarscore.storage.record import Record

_PANEL_EFFECTS = {"unit": slice(0, 1), "time": slice(1, 2), "twoway": slice(0, 2)}
_STATISTICS = {"ll": "loglik", "aic": "aic", "bic": "bic", "n_clusters": "clusters"}


class MaketablesPlugin:
    """The attributes that maketables looks for on a `Result`. maketables itself is never imported here."""

    _record: Record
    _fitted: Fitted

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """Return a row for each parameter but σ²: estimate, standard error, t, p-value and two intervals."""
        record = self._record
        b, se = record.params, record.std_errors
        columns = {"b": b, "se": se, "t": b / se, "p": record.pvalues}
        for level in (95, 90):
            interval = record.conf_int(level / 100)
            columns |= {f"ci{level}l": interval["lower"], f"ci{level}u": interval["upper"]}
        return pd.DataFrame(columns).iloc[:-1]  # σ² is a statistic there

    @property
    def __maketables_depvar__(self) -> str:
        """Return the name of the outcome."""
        return self._record.response

    @property
    def __maketables_fixef_string__(self) -> str | None:
        """Return the fixed effects' column names joined by "+", or None if there are none.

        Another package's fit with the same effects then shares their row of the table.
        """
        record, design = self._record, self._fitted.design
        panel = [(design and design.id) or "unit", (design and design.time) or "period"]
        effects = panel[_PANEL_EFFECTS.get(record.effects or "", slice(0))]
        return "+".join(dict.fromkeys([*effects, *record.absorbed])) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        """Return the kind of covariance, and what it is clustered by, if anything."""
        kind, detail = covariance_kind(self._record), self._record.settings.get("cov_detail")
        clusters = re.fullmatch(r"by (.*) \(.*\)", detail) if kind == "cluster" and detail else None
        return {"vcov_type": kind, "clustervar": clusters[1] if clusters else None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        """Return the row labels of the statistics that this package adds."""
        return {
            "model": "Model",
            "estimator": "Estimator",
            "sigma2": "Error variance",
            "converged": "Converged",
        }

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        """Return the statistics to show by default, with "converged" only if the fit did not."""
        return ["N", "se_type", *([] if self._record.converged else ["converged"])]

    def __maketables_stat__(self, key: str) -> str | float | None:
        """Return one statistic by maketables' name for it, or None if the fit has none."""
        record = self._record
        if key in _STATISTICS:
            return record.statistics.get(_STATISTICS[key])
        facts: dict[str, str | float] = {
            "N": record.nobs,
            "sigma2": float(record.estimates[-1]),
            "model": model_label(record),
            "estimator": record.estimator,
            "converged": "yes" if record.converged else "NO",
        }
        return facts.get(key)
