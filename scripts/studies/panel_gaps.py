"""Check by simulation that robust and clustered intervals cover.

    python scripts/studies/panel_gaps.py gaps --draws 1000     # serial correlation, in panels with gaps
    python scripts/studies/panel_gaps.py laws --draws 300      # random effects, dynamics, car, sma, regimes
    python scripts/studies/panel_gaps.py blocks --draws 1000   # a shock for each block of a grid
    python scripts/studies/panel_gaps.py real                  # rows removed from two real panels

`gaps` and `laws` have a 10 × 20 grid in 8 periods (20 if dynamic), with unit effects. The regressor and the
errors are each AR(0.8), and every row is absent with probability 0.1 unless a fit says "complete". In `laws`
the units' error variances differ too. `blocks` has a 40 × 40 grid in 40 blocks, each with a shock to its
errors and one to its regressor, both as large as the rest. λ or ρ is 0.4, and β is 1; `sac` has ρ = 0.3.
A coverage has a Monte Carlo error of 0.7 points at 1,000 draws, and 1.3 at 300.

`real` needs panel.csv and edges.csv of the cigarette and the productivity panel, in `--data`'s folders cigar
and produc.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import torch
from tqdm import trange

import sarscore

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common.real_data import REAL_FOLDER

PERSISTENCE = 0.8
PANEL_GRID, BLOCK_GRID, BLOCK = (10, 20), (40, 40), (5, 8)
TRUTHS = {"sar": {"lambda": 0.4}, "sem": {"rho": 0.4}, "sac": {"lambda": 0.4, "rho": 0.3}}
TRUTHS |= {"sdm": {"lambda": 0.4}, "car": {"rho": 0.4}, "sma": {"rho": 0.4}}

REAL = {"cigar": ("logc ~ logp + logy", "twoway"), "produc": ("log(gsp) ~ log(emp) + unemp", "unit")}
REAL_FITS = {
    "qmle": {"estimator": "qmle"},
    "robust": {"estimator": "robust"},
    "2sls": {"estimator": "2sls"},
    "qmle, sem": {"estimator": "qmle", "model": "sem"},
    "qmle, sdm": {"estimator": "qmle", "model": "sdm"},
    "qmle, drop": {"estimator": "qmle", "missing": "drop"},
}

Fit = tuple[str, sarscore.Result, dict[str, float]]
"""A fit's name, its result, and the true values of the parameters to report."""


@cache
def grid(shape: tuple[int, int], normalize: str = "row") -> sarscore.Weights:
    """The weights of a grid's cells that share a side."""
    rows, columns = (np.eye(size, k=1) + np.eye(size, k=-1) for size in shape)
    links = np.kron(rows, np.eye(shape[1])) + np.kron(np.eye(shape[0]), columns)
    return sarscore.Weights(links, ids=range(len(links)), normalize=normalize)


@cache
def spread(shape: tuple[int, int], model: str) -> tuple[np.ndarray, np.ndarray]:
    """The dense matrices that turn the mean, and the errors, into y."""
    W = grid(shape, "spectral" if model == "car" else "row").to_scipy().toarray()
    identity, truth = np.eye(len(W)), TRUTHS[model]
    of_mean = np.linalg.inv(identity - truth.get("lambda", 0) * W)
    of_errors = np.linalg.inv(identity - truth.get("rho", 0) * W)
    if model in ("car", "sma"):
        of_errors = scipy.linalg.sqrtm(of_errors).real if model == "car" else identity + truth["rho"] * W
    return of_mean, of_mean @ of_errors


def outcome(shape: tuple[int, int], model: str, mean: np.ndarray, errors: np.ndarray) -> np.ndarray:
    of_mean, of_errors = spread(shape, model)
    return of_mean @ mean + of_errors @ errors


def persistent(random: np.random.Generator, periods: int = 8) -> np.ndarray:
    """A (units, periods) array of AR(1) series with variance 1."""
    series = random.normal(size=(np.prod(PANEL_GRID), periods))
    for period in range(1, periods):
        fresh = np.sqrt(1 - PERSISTENCE**2) * series[:, period]
        series[:, period] = PERSISTENCE * series[:, period - 1] + fresh
    return series


def fit_panel(present: np.ndarray, y: np.ndarray, x: np.ndarray, **options: Any) -> sarscore.Result:
    unit, year = np.indices(x.shape)
    columns = {"id": unit, "year": year, "half": unit % 2, "x": x, "y": y}
    table = pd.DataFrame({name: values[present] for name, values in columns.items()})
    weights = grid(PANEL_GRID, "spectral" if options.get("model") == "car" else "row")
    return sarscore.fit("y ~ x", table, weights, id="id", time="year", cov="robust", **options)


def gaps(random: np.random.Generator) -> Iterator[Fit]:
    x, errors = persistent(random), persistent(random)
    mean, present = x + random.normal(size=(len(x), 1)), random.random(x.shape) > 0.1
    for model, options in [
        ("sar", {}),
        ("sar", {"effects": "twoway"}),
        ("sar", {"estimator": "robust"}),
        ("sar", {"estimator": "2sls"}),
        ("sdm", {}),
        ("sem", {}),
        ("sac", {}),
    ]:
        result = fit_panel(present, outcome(PANEL_GRID, model, mean, errors), x, model=model, **options)
        yield ", ".join([model, *options.values()]), result, TRUTHS[model]
    # Here the absent units really are out of the network.
    W, y = grid(PANEL_GRID).to_scipy().toarray(), np.zeros_like(x)
    for period, kept in enumerate(present.T):
        links = W[np.ix_(kept, kept)]
        links = links / np.maximum(links.sum(1, keepdims=True), 1e-300)
        y[kept, period] = np.linalg.solve(np.eye(len(links)) - 0.4 * links, (mean + errors)[kept, period])
    yield "sar, drop", fit_panel(present, y, x, missing="drop"), TRUTHS["sar"]


def laws(random: np.random.Generator) -> Iterator[Fit]:
    x = persistent(random)
    deviations = random.uniform(0.5, 1.5, (len(x), 1))
    errors, mean = deviations * persistent(random), x + random.normal(size=(len(x), 1))
    present, everyone = random.random(x.shape) > 0.1, np.ones(x.shape, bool)
    for name, rows, model, options in [
        ("random, sar, complete", everyone, "sar", {"effects": "random"}),
        ("random, sar", present, "sar", {"effects": "random"}),
        ("random, sem, complete", everyone, "sem", {"effects": "random"}),
        ("car, complete", everyone, "car", {}),
        ("sma, complete", everyone, "sma", {}),
        ("variances by regime, complete", everyone, "sar", {"regimes": "half", "vary": "sigma2"}),
    ]:
        result = fit_panel(rows, outcome(PANEL_GRID, model, mean, errors), x, model=model, **options)
        yield name, result, TRUTHS[model]
    # Errors that follow their own past would bias y_lag, so here only their variances differ.
    x = persistent(random, 40)
    y, effects = np.zeros_like(x), random.normal(size=len(x))
    for period in range(1, x.shape[1]):
        shocks = deviations[:, 0] * random.normal(size=len(x))
        y[:, period] = outcome(PANEL_GRID, "sar", 0.3 * y[:, period - 1] + x[:, period] + effects, shocks)
    result = fit_panel(np.ones_like(x[:, 20:], bool), y[:, 20:], x[:, 20:], dynamic=True)
    yield "dynamic, complete", result, TRUTHS["sar"] | {"y_lag": 0.3}


def blocks(random: np.random.Generator) -> Iterator[Fit]:
    row, column = np.indices(BLOCK_GRID).reshape(2, -1)
    block = row // BLOCK[0] * (BLOCK_GRID[1] // BLOCK[1]) + column // BLOCK[1]
    x, errors = (random.normal(size=len(block)) + random.normal(size=40)[block] for _ in range(2))
    table = pd.DataFrame({"id": range(len(block)), "block": block, "x": x})
    recorded = random.random(len(block)) > 0.1
    for name, formula, model, options in [
        ("sem", "y ~ x", "sem", {}),
        ("sar", "y ~ x", "sar", {}),
        ("sac", "y ~ x", "sac", {}),
        ("sem, blocks absorbed", "y ~ x | block", "sem", {}),
        ("sem, 10% of y missing", "some_y ~ x", "sem", {"missing": "marginalize"}),
    ]:
        y = outcome(BLOCK_GRID, model, x, errors)
        data = table.assign(y=y, some_y=np.where(recorded, y, np.nan))
        options |= {"model": model, "cov": "cluster", "cluster": "block"}
        yield name, sarscore.fit(formula, data, grid(BLOCK_GRID), id="id", **options), TRUTHS[model]


def real(folder: Path) -> Iterator[dict[str, Any]]:
    """How far a fit moves without one row, at worst over a hundred, and without 12% of them, in 20 draws."""
    for name, (formula, effects) in REAL.items():
        table, weights = (
            pd.read_csv(folder / name / "panel.csv"),
            sarscore.read_weights(folder / name / "edges.csv"),
        )
        states = table.state.str.lower().str.replace("_", " ")
        named = table.index[states.isin(["alabama", "new hampshire"]) & (table.year == 1980)]
        rows = [*named, *np.random.default_rng(0).choice(table.index.difference(named), 98, replace=False)]
        for label, options in REAL_FITS.items():
            panel = {"id": "id", "time": "year", "effects": effects, "cov": "robust"}
            fit = partial(sarscore.fit, formula, weights=weights, **panel, **options)
            whole, less_one = fit(table), [fit(table.drop(row)) for row in rows]
            kept = (np.random.default_rng(seed).random(len(table)) > 0.12 for seed in range(20))
            moves = np.array([fit(table[each]).params.iloc[0] - whole.params.iloc[0] for each in kept])
            furthest = max(abs(each.params.iloc[0] - whole.params.iloc[0]) for each in less_one)
            yield {
                "fit": f"{name}, {label}",
                "whole": whole.params.iloc[0],
                "one row, in errors": furthest / whole.std_errors.iloc[0],
                "errors' change": max(
                    (each.std_errors / whole.std_errors - 1).abs().max() for each in less_one
                ),
                "12%, mean": moves.mean(),
                "12%, furthest": np.abs(moves).max(),
                "over 0.06": int((np.abs(moves) > 0.06).sum()),
            }


STUDIES: dict[str, Callable[[np.random.Generator], Iterator[Fit]]] = {
    study.__name__: study for study in (gaps, laws, blocks)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=[*STUDIES, "real"])
    parser.add_argument("--data", type=Path, default=REAL_FOLDER / "peers")
    parser.add_argument("--draws", type=int, default=300)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", sarscore.SarscoreWarning)
    if arguments.study == "real":
        print(pd.DataFrame(real(arguments.data)).round(3).to_string(index=False))
        return
    rows = []
    for seed in trange(arguments.draws, leave=False, disable=None):
        for name, result, truth in STUDIES[arguments.study](np.random.default_rng(seed)):
            for term, true in (truth | {"x": 1.0}).items():
                lower, upper = result.conf_int().loc[term]  # a fit with no interval counts as a miss
                miss, covers = result.params[term] - true, lower <= true <= upper
                rows.append((name, term, miss, result.std_errors[term], 100 * covers, not result.converged))
    found = pd.DataFrame(rows, columns=["fit", "term", "miss", "error", "coverage", "failed"])
    summaries = {
        "bias": ("miss", "mean"),
        "sd": ("miss", "std"),
        "error": ("error", "mean"),
        "coverage": ("coverage", "mean"),
        "failed": ("failed", "sum"),
    }
    print(found.groupby(["fit", "term"], sort=False).agg(**summaries).round(3).to_string())


if __name__ == "__main__":
    main()
