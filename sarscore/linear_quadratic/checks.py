"""The checks behind a diagnosis's verdict.

The theorems are limits, so at any finite n a test with enough replications would reject them. Each check
therefore allows a fixed departure, too small to matter to inference, plus Monte Carlo error.
"""

import math
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

FALSE_ALARM = 0.01  # for all the checks together, by Bonferroni's bound
ALLOWANCES = {
    "rate": 0.03,
    "mean": 0.02,
    "variance": 0.05,
    "correlation": 0.03,
    "skewness": 0.3,
    "kurtosis": 1.0,
    "normality": 0.01,
    "joint normality": 0.01,
}
# √replications times the standard error of log median |Z|, for a normal Z.
_LOG_MEDIAN_ERROR = 1 / (4 * stats.norm.pdf(stats.norm.ppf(0.75)) * stats.norm.ppf(0.75))

Row = tuple[str, str, float, float, float]


def run_checks(
    spread: pd.DataFrame, standardized: pd.DataFrame, distances: np.ndarray, correlation: np.ndarray | None
) -> pd.DataFrame:
    """Return a row for each check and component: its value, the allowed range, and whether it passed.

    The first three arguments are as in `Diagnosis`. `correlation` is the (d, d) matrix from Theorem 1, or
    None if that gives no covariance.
    """
    replications, d = standardized.shape
    level = FALSE_ALARM / (6 * d + math.comb(d, 2) + 1)
    noise = stats.norm.isf(level / 2) / math.sqrt(replications)
    distance_noise = stats.kstwo.isf(level, replications)

    def near(check: str, component: str, value: float, target: float, deviation: float) -> Row:
        margin = ALLOWANCES[check] + noise * deviation
        return check, component, value, target - margin, target + margin

    def fits(check: str, component: str, sample: np.ndarray, law: stats.rv_continuous) -> Row:
        distance = stats.ks_1samp(sample, law.cdf, method="asymp").statistic
        return check, component, distance, 0.0, ALLOWANCES[check] + distance_noise

    rows = _rates(spread, noise) if len(spread) > 1 else []
    for name in standardized:
        z = standardized[name].to_numpy()
        rows += [
            near("mean", name, z.mean(), 0, 1),
            near("variance", name, math.nan if correlation is None else z.var(ddof=1), 1, math.sqrt(2)),
            near("skewness", name, stats.skew(z), 0, math.sqrt(6)),
            near("kurtosis", name, stats.kurtosis(z), 0, math.sqrt(24)),
            fits("normality", name, z, stats.norm),
        ]
    if correlation is not None:
        simulated = standardized.corr()
        for (i, first), (j, second) in combinations(enumerate(standardized), 2):
            gap = simulated.iloc[i, j] - correlation[i, j]
            rows.append(near("correlation", f"{first}, {second}", gap, 0, 1 - correlation[i, j] ** 2))
    rows.append(fits("joint normality", "all", distances, stats.chi2(d)))
    rows.sort(key=lambda row: list(ALLOWANCES).index(row[0]))
    table = pd.DataFrame(rows, columns=["check", "component", "value", "lower", "upper"])
    return table.assign(passed=table["value"].between(table["lower"], table["upper"]))


def _rates(spread: pd.DataFrame, noise: float) -> list[Row]:
    """Return each component's check of the slope of log spread on log n; by the LLN it is at most −1/2."""
    sizes = np.log(spread.index.to_numpy(float))
    sizes -= sizes.mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = sizes @ np.log(spread.to_numpy()) / (sizes @ sizes)
    limit = -0.5 + ALLOWANCES["rate"] + noise * _LOG_MEDIAN_ERROR / math.sqrt(sizes @ sizes)
    return [("rate", name, slope, -math.inf, limit) for name, slope in zip(spread, slopes, strict=True)]
