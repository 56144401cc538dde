"""Time one tool on one stored data set, in a process of its own, a turn for each line of input."""

import contextlib
import json
import os
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

SECONDS_A_TURN, SECONDS_IN_ALL = 0.4, 8.0
Build, Run = Callable[[], Any], Callable[[Any], float]


def read_case(folder: Path) -> tuple[np.ndarray, np.ndarray, sp.csr_array]:
    y = np.fromfile(folder / "y")
    X = np.ascontiguousarray(np.fromfile(folder / "X").reshape(-1, len(y)).T)
    starts, columns = (np.fromfile(folder / name, np.int32) for name in ("starts", "columns"))
    return y, X, sp.csr_array((np.ones(len(columns)), columns, starts), shape=(len(y), len(y)))


def sarscore_task(
    y: np.ndarray, X: np.ndarray, links: sp.csr_array, options: dict[str, Any]
) -> tuple[Build, Run]:
    import sarscore
    from sarscore.results.result import fitted_of
    from sarscore.weights.lag import operator_of

    rng = np.random.default_rng(0)
    if share := options.pop("blank", 0):
        y = np.where(rng.random(len(y)) < share, np.nan, y)
    if "absorb" in options:
        options["absorb"] = [rng.integers(0, levels, len(y)) for levels in options["absorb"]]

    def fit(weights: sarscore.Weights) -> sarscore.Result:
        # Forget what an earlier fit left with the weights, so that it does not flatter this one.
        operator_of(weights).grams.clear()
        operator_of(weights).sparse.forget_casts()
        result = sarscore.fit_arrays(y, X, weights, **options)
        if options.get("cov", True) and fitted_of(result).record.covariance is None:
            raise RuntimeError("no standard errors")
        return result

    if options.pop("impacts", False):
        return lambda: fit(sarscore.Weights(links)), lambda result: result.impacts().total.iloc[0]
    with_table = options.pop("table", False)

    def run(weights: sarscore.Weights) -> float:
        result = fit(weights)
        if with_table:
            str(result.summary())
        return result.params.to_numpy()[0]

    return lambda: sarscore.Weights(links), run


def spreg_task(
    y: np.ndarray, X: np.ndarray, links: sp.csr_array, options: dict[str, Any]
) -> tuple[Build, Run]:
    import libpysal
    import spreg

    model, slopes = getattr(spreg, options.pop("class")), np.ascontiguousarray(X[:, 1:])

    def build() -> Any:
        weights = libpysal.weights.WSP(sp.csr_matrix(links)).to_W(silence_warnings=True)
        weights.transform = "r"
        _ = weights.sparse
        return weights

    return build, lambda weights: model(y[:, None], slopes, w=weights, **options).betas[X.shape[1], 0]


def scipy_task(
    y: np.ndarray, X: np.ndarray, links: sp.csr_array, options: dict[str, Any]
) -> tuple[Build, Run]:
    def product(matrix: sp.csr_array) -> float:
        matrix @ y
        return np.nan

    return lambda: links, product


def peak_megabytes() -> float:
    """Linux's own high-water mark where there is one; ru_maxrss also counts the parent process."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def serve(tool: str, folder: Path, options: dict[str, Any]) -> Iterator[dict[str, float]]:
    """The figures so far: after a warm-up, and after each turn. A first run of over 20 s stands alone."""
    build, run = {"sarscore": sarscore_task, "spreg": spreg_task, "scipy": scipy_task}[tool](
        *read_case(folder), options
    )
    weights, building = timed(build)
    estimate, first = timed(run, weights)
    runs: list[float] = []
    while True:
        yield {
            "seconds": statistics.median(runs or [first]),
            "weights_seconds": building,
            "megabytes": peak_megabytes(),
            "estimate": float(estimate),
        }
        end = time.perf_counter() + SECONDS_A_TURN
        while first < 20 and time.perf_counter() < end and (len(runs) < 3 or sum(runs) < SECONDS_IN_ALL):
            runs.append(timed(run, weights)[1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    reports = sys.stdout
    with Path(os.devnull).open("w") as nowhere, contextlib.redirect_stdout(nowhere):
        for figures in serve(sys.argv[1], Path(sys.argv[2]), json.loads(sys.argv[3])):
            print(json.dumps(figures), file=reports, flush=True)
            if not sys.stdin.readline():
                break
