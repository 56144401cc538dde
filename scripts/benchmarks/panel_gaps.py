"""Time a panel with gaps beside the complete one, from the table to the printed summary.

    python scripts/benchmarks/panel_gaps.py    # 100,000 units in 10 periods; about 3 minutes

The simulated panel has unit effects and λ = 0.4, and each row is absent with probability 0.1. Each fit has a
process of its own, which warms up on a small sample and then reports the median of its fits. Peak memory
includes the interpreter and the data.
"""

import argparse
import multiprocessing
import statistics
import time
import warnings

import numpy as np
import pandas as pd
from peers.worker import peak_megabytes

import sarscore
from sarscore.simulation import draw_network

PERIODS = 10
# The share of rows that are absent, and the options.
FITS = {
    "complete": (0.0, {}),
    "complete, robust": (0.0, {"cov": "robust"}),
    "gaps, robust": (0.1, {"cov": "robust"}),
    "gaps": (0.1, {}),
    "gaps dropped, robust": (0.1, {"cov": "robust", "missing": "drop"}),
}


def draw(network: str, units: int, absent: float) -> tuple[pd.DataFrame, sarscore.Weights]:
    W, random = draw_network(network, units).to_scipy(), np.random.default_rng(0)
    x = random.normal(size=(W.shape[0], PERIODS))
    y = shocks = x + random.normal(size=x.shape) + random.normal(size=(len(x), 1))
    for _ in range(40):
        y = shocks + 0.4 * (W @ y)
    unit, year = np.indices(x.shape)
    present = random.random(x.shape) >= absent
    columns = {"id": unit, "year": year, "x": x, "y": y}
    table = pd.DataFrame({name: values[present] for name, values in columns.items()})
    return table, sarscore.Weights(W, ids=range(len(x)))


def measure(name: str, network: str, units: int, repeats: int) -> tuple[float, float, float]:
    """Seconds, peak megabytes, and the estimate of λ."""
    warnings.simplefilter("ignore", sarscore.SarscoreWarning)
    absent, options = FITS[name]

    def timed(table: pd.DataFrame, weights: sarscore.Weights) -> tuple[float, float]:
        start = time.perf_counter()
        result = sarscore.fit("y ~ x", table, weights, id="id", time="year", **options)
        str(result.summary())
        if result.std_errors.hasnans:
            raise RuntimeError(f"{name} has no standard errors")
        return time.perf_counter() - start, result.params["lambda"]

    timed(*draw(network, 2500, absent))
    runs = [timed(*draw(network, units, absent)) for _ in range(repeats)]
    return statistics.median(seconds for seconds, _ in runs), peak_megabytes(), runs[0][1]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--network", default="bernoulli", choices=["bernoulli", "lattice"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=list(FITS), choices=FITS, metavar="FIT")
    arguments = parser.parse_args()
    baseline = None
    for name in dict.fromkeys(["complete", *arguments.only]):
        with multiprocessing.get_context("fork").Pool(1) as process:
            request = name, arguments.network, arguments.rows // PERIODS, arguments.repeats
            seconds, megabytes, estimate = process.apply(measure, request)
        baseline = baseline or seconds
        print(
            f"{name}: {seconds:.2f} s, {seconds / baseline:.1f} x, {megabytes:,.0f} MB, {estimate:.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
