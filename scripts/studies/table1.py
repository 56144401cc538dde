"""Reproduce Table 1 of Liang and Zou (arXiv:2305.19721) on simulated data, and print it beside theirs.

python scripts/studies/table1.py estimates    # bias, SD and RMSE; exits with 1 if they are not the paper's
python scripts/studies/table1.py timing       # score matching against our QMLE and the paper's dense one
"""

import argparse
import math
import sys
import time
from pathlib import Path

import pandas as pd
import torch
from tqdm import tqdm

from sarscore.report.table import Table
from sarscore.simulation import run_study

PARAMETERS = {"lambda": "λ", "x0": "β₁", "x1": "β₂", "sigma2": "σ²"}
# The improved estimator shares score matching's λ, so the paper shows it once.
COLUMNS = [(estimator, name) for estimator in ("qmle", "qsm", "improved") for name in PARAMETERS]
COLUMNS.remove(("improved", "lambda"))
MEASURES = {"bias": "bias", "sd": "SD", "rmse": "RMSE"}
# The paper's values, multiplied by 100 as it prints them, in the order of COLUMNS.
PAPER = {
    500: {
        "bias": (-0.80, 2.35, 0.13, -0.66, -0.38, 1.22, 0.22, -0.62, 1.17, 0.14, -0.62),
        "sd": (6.03, 17.67, 4.47, 6.30, 6.68, 19.55, 4.60, 6.37, 19.48, 4.47, 6.30),
        "rmse": (6.08, 17.82, 4.47, 6.34, 6.69, 19.59, 4.61, 6.40, 19.51, 4.47, 6.33),
    },
    1000: {
        "bias": (-0.28, 0.80, 0.08, -0.19, -0.01, 0.05, 0.10, -0.17, 0.05, 0.08, -0.17),
        "sd": (4.05, 11.93, 3.11, 4.50, 4.26, 12.56, 3.22, 4.54, 12.54, 3.11, 4.50),
        "rmse": (4.06, 11.96, 3.11, 4.51, 4.26, 12.56, 3.22, 4.55, 12.54, 3.11, 4.51),
    },
    5000: {
        "bias": (-0.03, 0.06, -0.00, -0.11, -0.00, -0.02, -0.02, -0.10, -0.03, -0.00, -0.11),
        "sd": (1.84, 5.44, 1.44, 1.99, 1.97, 5.77, 1.47, 1.99, 5.78, 1.44, 1.99),
        "rmse": (1.84, 5.44, 1.44, 1.99, 1.97, 5.77, 1.47, 2.00, 5.78, 1.44, 1.99),
    },
    10000: {
        "bias": (-0.05, 0.18, -0.00, -0.04, -0.01, 0.09, 0.01, -0.05, 0.07, -0.00, -0.04),
        "sd": (1.34, 3.86, 0.98, 1.38, 1.45, 4.18, 1.01, 1.39, 4.17, 0.98, 1.38),
        "rmse": (1.34, 3.86, 0.98, 1.38, 1.45, 4.18, 1.01, 1.39, 4.17, 0.98, 1.38),
    },
}
PAPER_TIME_RATIOS = {500: 22.88, 1000: 111.97, 5000: 5815.32, 10000: 26118.58}
PAPER_REPLICATIONS = 1000
SPREAD_TOLERANCE, BIAS_TOLERANCE = 0.12, 3.0  # a share of the paper's value; Monte Carlo errors


def compare(sizes: list[int], replications: int, seed: int, folder: Path | None) -> pd.DataFrame:
    """A row for each n, estimator and parameter: our measures times 100, the paper's, and the gaps."""
    summaries = []
    cells = [(n, estimator) for n in sizes for estimator in ("qmle", "qsm", "improved")]
    for n, estimator in tqdm(cells, unit="cell", disable=None):
        options = {"replications": replications, "seed": seed, "folder": folder, "fit_options": {"cov": None}}
        summaries.append(run_study(n, estimator=estimator, **options).summary())
    index = [(n, *column) for n in sizes for column in COLUMNS]
    rows = pd.concat(summaries).set_index(["n", "estimator", "parameter"]).loc[index]
    for measure in MEASURES:
        rows[measure] *= 100
        rows[f"paper_{measure}"] = [value for n in sizes for value in PAPER[n][measure]]
    # The paper's bias is itself a mean of 1,000 draws, so the gap has the error of both.
    noise = (rows["sd"] ** 2 / replications + rows["paper_sd"] ** 2 / PAPER_REPLICATIONS) ** 0.5
    rows["bias_gap"] = (rows["bias"] - rows["paper_bias"]).abs() / noise
    for measure in ("sd", "rmse"):
        rows[f"{measure}_gap"] = (rows[measure] / rows[f"paper_{measure}"] - 1).abs()
    return rows


def estimates_table(rows: pd.DataFrame) -> Table:
    sections = [
        [
            [f"{n:,}", label]
            + [f"{row[measure]:.2f} ({row[f'paper_{measure}']:.2f})" for _, row in group.iterrows()]
            for measure, label in MEASURES.items()
        ]
        for n, group in rows.groupby("n")
    ]
    header = ["n", "", *(f"{estimator} {PARAMETERS[name]}" for estimator, name in COLUMNS)]
    notes = [
        "Values are multiplied by 100, and the paper's are in brackets.",
        f"Largest gaps: SD {rows['sd_gap'].max():.1%}, RMSE {rows['rmse_gap'].max():.1%}, bias "
        f"{rows['bias_gap'].max():.2f} Monte Carlo errors. "
        f"Failed fits: {rows.groupby(['n', 'estimator'])['failed'].first().sum()}.",
    ]
    return Table([header], sections, labels=2, notes=notes)


def agrees(rows: pd.DataFrame) -> bool:
    close = (rows[["sd_gap", "rmse_gap"]] <= SPREAD_TOLERANCE).all(axis=None)
    return bool(close and (rows["bias_gap"] <= BIAS_TOLERANCE).all() and not rows["failed"].any())


def median_seconds(n: int, estimator: str, replications: int, seed: int, logdet: str = "auto") -> float:
    options = {"cov": None, "logdet": logdet}
    study = run_study(n, estimator=estimator, replications=replications, seed=seed, fit_options=options)
    return study.summary()["seconds"].iloc[0]


def timing_table(sizes: list[int], dense_replications: int, seed: int) -> Table:
    median_seconds(100, "qmle", 1, seed, "dense")  # so that no timed fit pays for imports
    rows = []
    for n in tqdm(sizes, unit="size", disable=None):
        # One improved fit gives both score-matching estimates, which is what the paper times.
        improved, qmle = (median_seconds(n, estimator, 50, seed) for estimator in ("improved", "qmle"))
        dense = median_seconds(n, "qmle", dense_replications, seed, "dense")
        seconds = [f"{x:.{max(2 - math.floor(math.log10(x)), 0)}f}" for x in (improved, qmle, dense)]
        rows.append([f"{n:,}", *seconds, f"{dense / improved:,.0f}", f"{PAPER_TIME_RATIOS[n]:,.0f}"])
    header = ["n", "score matching", "QMLE", "dense QMLE", "dense / score matching", "the paper's ratio"]
    note = (
        f"Median seconds a fit on one thread, without standard errors: of 50 replications, and of "
        f"{dense_replications} for the dense QMLE."
    )
    return Table([header], [rows], notes=[note])


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", default="estimates", choices=["estimates", "timing"])
    parser.add_argument("--sizes", nargs="+", type=int, default=list(PAPER), choices=list(PAPER))
    parser.add_argument("--replications", type=int, default=PAPER_REPLICATIONS)
    parser.add_argument("--dense-replications", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="keep the replications here, and resume from it")
    parser.add_argument("--format", default="markdown", choices=["text", "markdown", "latex", "csv"])
    args = parser.parse_args(argv)
    sizes, started = sorted(set(args.sizes)), time.perf_counter()
    if args.part == "timing":
        print(timing_table(sizes, args.dense_replications, args.seed).render(args.format))
        return 0
    rows = compare(sizes, args.replications, args.seed, args.folder)
    print(estimates_table(rows).render(args.format))
    print(f"This took {time.perf_counter() - started:.0f} seconds.", file=sys.stderr)
    return 0 if agrees(rows) else 1


if __name__ == "__main__":
    torch.set_num_threads(1)  # as `sarscore simulate` does, so that both give the same digits
    sys.exit(main())
