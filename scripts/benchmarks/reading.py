"""Time reading and aligning a simulated edge list, against pandas and SciPy alone.

The baseline is pandas.read_csv, a COO-to-CSR conversion and a transpose. sarscore reads the same file with
read_weights, then matches a shuffled table to it by id and evaluates a formula.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sarscore import SarscoreWarning, read_weights
from sarscore.data.prepare import prepare

# How each case spells the unit at a position.
IDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ids from 0": lambda position: position,
    "11-digit codes": lambda position: 10**10 + 7919 * position,
    "zero-padded codes": lambda position: np.char.zfill(position.astype(str), 8),
    "text ids": lambda position: np.char.add("u", position.astype(str)),
}


def baseline(path: Path, n: int, positions: bool) -> int:
    edges = pd.read_csv(path)
    if positions:
        rows, columns = edges["source"].to_numpy(), edges["target"].to_numpy()
    else:  # SciPy needs positions, so other ids must be numbered first
        rows, columns = np.split(pd.concat([edges["source"], edges["target"]]).factorize()[0], 2)
    return sp.coo_array((np.ones(len(rows)), (rows, columns)), shape=(n, n)).tocsr().T.tocsr().nnz


def with_sarscore(path: Path, table: pd.DataFrame) -> int:
    return prepare("y ~ x", table, [read_weights(path)], id="id").weights[0].nnz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", SarscoreWarning)  # random links hold a few repeats

    rng, n = np.random.default_rng(0), options.edges // 10
    sources = rng.integers(n, size=options.edges)
    targets = (sources + rng.integers(1, n, size=options.edges)) % n
    print(f"{options.edges:,} links among {n:,} units; best of {options.repeats}\n")
    print("| ids | pandas and SciPy | sarscore | ratio |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "edges.csv"
        for case, spell in IDS.items():
            ids = spell(np.arange(n))
            pd.DataFrame({"source": ids[sources], "target": ids[targets]}).to_csv(path, index=False)
            table = pd.DataFrame(
                {"id": rng.permutation(ids), "y": rng.normal(size=n), "x": rng.normal(size=n)}
            )
            runs = (
                partial(baseline, path, n, case in ("ids from 0", "zero-padded codes")),
                partial(with_sarscore, path, table),
            )
            seconds, links = np.empty((options.repeats, 2)), set()
            for repeat, side in np.ndindex(seconds.shape):
                start = time.perf_counter()
                links.add(runs[side]())
                seconds[repeat, side] = time.perf_counter() - start
            if len(links) > 1:
                raise SystemExit(f"The two sides disagree on the number of links: {links}.")
            theirs, ours = seconds.min(axis=0)
            print(f"| {case} | {theirs:.2f} s | {ours:.2f} s | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
