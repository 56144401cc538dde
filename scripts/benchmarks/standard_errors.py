"""Time and peak memory of robust, clustered and HAC errors, beside the default fit.

    python scripts/benchmarks/standard_errors.py --n 1000000

The data are the paper's design, with points scattered over a square. The fits that are compared with
the default take turns with it, and each time is the least of the repeats. Each of the others runs in a
process of its own, so that the peak of its memory, the data included, can be read.
"""

import argparse
import math
import multiprocessing
import resource
import sys
import time
import warnings
from typing import Any

import numpy as np
import torch

import sarscore
from sarscore.simulation import Sample, draw_sample

NEIGHBOURS = 50


def seconds(sample: Sample, y: torch.Tensor, **options: Any) -> float:
    start = time.perf_counter()
    sarscore.fit_arrays(y, sample.X, sample.weights, **options)
    return time.perf_counter() - start


def robust(n: int, repeats: int) -> None:
    warnings.simplefilter("ignore", sarscore.SarscoreWarning)
    sample = draw_sample(n)
    errors = torch.from_numpy(np.random.default_rng(0).normal(size=n)) * (sample.X[:, 1] / 2).exp()
    unequal = sarscore.models.SAR(2, 0.3, [2, 1]).simulate(sample.X, sample.weights, errors)
    for variances, y in (("equal", sample.y), ("unequal", unequal)):
        times = [[seconds(sample, y, cov=cov) for cov in ("sandwich", "robust")] for _ in range(repeats)]
        default, own = np.min(times, 0)
        print(
            f"{variances} variances: default {default:.2f} s, robust {own:.2f} s, ratio {own / default:.2f}"
        )


def correlated(n: int, case: str) -> None:
    sample, rng = draw_sample(n), np.random.default_rng(0)
    conley = {"cov": "hac", "coordinates": rng.random((n, 2))}
    options = {
        "bandwidth": conley | {"bandwidth": math.sqrt(NEIGHBOURS / (math.pi * n))},
        "nearest": conley | {"nearest": NEIGHBOURS},
        "hops": {"cov": "hac", "hops": 2},
        "cluster": {"cov": "cluster", "cluster": rng.integers(0, 1000, (n, 2))},
    }[case]
    taken = seconds(sample, sample.y, estimator="2sls", **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    print(f"2sls, {case}: {taken:.2f} s, peak {peak:.2f} GB")


def main() -> None:
    cases = ["robust", "bandwidth", "nearest", "hops", "cluster"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--n", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    for case in arguments.cases:
        target, last = (robust, arguments.repeats) if case == "robust" else (correlated, case)
        process = multiprocessing.get_context("spawn").Process(target=target, args=(arguments.n, last))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"The case {case} failed.")


if __name__ == "__main__":
    main()
