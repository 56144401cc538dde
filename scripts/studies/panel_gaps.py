"""Check by simulation that robust intervals cover in a panel with gaps and serially correlated errors.

    python scripts/studies/panel_gaps.py --draws 300    # about 6 minutes

An 8 × 8 lattice has 8 periods, unit effects and λ = 0.4. The regressor and the errors are each AR(0.8), and
every row is absent with probability 0.1. A coverage has a Monte Carlo error of 1.3 points at 300 draws.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import torch
from tqdm import trange

import sarscore
from sarscore.simulation import draw_network

UNITS, PERIODS = 64, 8
PERSISTENCE = 0.8
TRUTH = pd.Series({"lambda": 0.4, "x": 1.0})
# Each fit's outcome is drawn under the reading of a gap that the fit assumes.
FITS = {
    "qmle, drop": ("y_without ~ x", {"missing": "drop"}),
    "robust, drop": ("y_without ~ x", {"missing": "drop", "estimator": "robust"}),
    "qmle, marginalize": ("y_with ~ x", {"missing": "marginalize"}),
}


def persistent(random: np.random.Generator) -> np.ndarray:
    """A (units, periods) array of AR(1) series with variance 1."""
    series = random.normal(size=(UNITS, PERIODS))
    for period in range(1, PERIODS):
        series[:, period] = (
            PERSISTENCE * series[:, period - 1] + np.sqrt(1 - PERSISTENCE**2) * series[:, period]
        )
    return series


def draw(W: np.ndarray, seed: int) -> pd.DataFrame:
    """The rows that are present. Absent units are in the network of `y_with`, and not of `y_without`."""
    random = np.random.default_rng(seed)
    x = persistent(random)
    shocks = TRUTH["x"] * x + persistent(random) + random.normal(size=(UNITS, 1))
    present = random.random((UNITS, PERIODS)) > 0.1
    y_with, y_without = np.linalg.solve(np.eye(UNITS) - TRUTH["lambda"] * W, shocks), np.zeros_like(x)
    for period, kept in enumerate(present.T):
        links = W[np.ix_(kept, kept)]
        links = links / np.maximum(links.sum(1, keepdims=True), 1e-300)
        y_without[kept, period] = np.linalg.solve(
            np.eye(len(links)) - TRUTH["lambda"] * links, shocks[kept, period]
        )
    unit, year = np.indices(x.shape)
    columns = {"id": unit, "year": year, "x": x, "y_with": y_with, "y_without": y_without}
    return pd.DataFrame({name: values[present] for name, values in columns.items()})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--draws", type=int, default=300)
    draws = parser.parse_args().draws
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", sarscore.SarscoreWarning)
    W = draw_network("lattice", UNITS).to_scipy().toarray()
    weights, rows = sarscore.Weights(W, ids=range(UNITS)), []
    for seed in trange(draws, leave=False, disable=None):
        table = draw(W, seed)
        for name, (formula, options) in FITS.items():
            result = sarscore.fit(formula, table, weights, id="id", time="year", cov="robust", **options)
            rows += [
                (name, term, result.params[term] - true, result.std_errors[term])
                for term, true in TRUTH.items()
            ]
    found = pd.DataFrame(rows, columns=["fit", "term", "miss", "error"])
    found["coverage"] = 100 * (found["miss"].abs() <= 1.959964 * found["error"])
    summaries = {
        "bias": ("miss", "mean"),
        "sd": ("miss", "std"),
        "error": ("error", "mean"),
        "coverage": ("coverage", "mean"),
    }
    print(found.groupby(["fit", "term"], sort=False).agg(**summaries).round(3).to_string())


if __name__ == "__main__":
    main()
