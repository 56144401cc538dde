"""Check by simulation that the panel, regime and error models' 95% intervals cover, and their tests' sizes.

    python scripts/studies/models.py models tests       # about 15 minutes
    python scripts/studies/models.py short --draws 200

Every draw has new regressors and errors, on a rook lattice. With 1,000 draws a coverage has a Monte Carlo
error of 0.7 points.
"""

import argparse
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import sarscore
from sarscore.simulation import draw_network

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common import designs

Row = tuple[str, pd.Series]


def lattice(n: int, symmetric: bool = False) -> sarscore.Weights:
    return designs.with_ids(draw_network("lattice", n), symmetric)


def covered(case: designs.Case, result: sarscore.Result) -> pd.Series:
    """A fit without standard errors counts as a miss."""
    return (result.params - case.truth).abs() <= 1.959964 * result.std_errors


def models(draws: int, only: list[str]) -> Iterator[Row]:
    """Coverage (%) of each default fit: n = 2,500; 1,000 units in 5 periods; 100 units in 40 if dynamic."""
    cases: dict[str, Callable[[int], designs.Case]] = {}
    for name in designs.CROSS_SECTIONS:
        cases[name] = partial(designs.cross_section, name, lattice(2500, name == "car"))
    for name, choice in designs.PANELS.items():
        cases[name] = partial(designs.static_panel, *choice, lattice(1000), 5)
    for name, effects in designs.DYNAMIC.items():
        cases[name] = partial(designs.dynamic_panel, effects, lattice(100), 40)
    for name in only or cases:
        rows = []
        for case in map(cases[name], range(draws)):
            result = case.fit()
            rows.append(covered(case, result))
            if name in designs.DYNAMIC:
                total = result.impacts(horizon="long").loc["x"]
                rows[-1]["long run"] = total.total_lower <= 1 / (1 - sum(case.truth[:3])) <= total.total_upper
        yield name, 100 * pd.DataFrame(rows).mean()


def tests(draws: int, only: list[str]) -> Iterator[Row]:
    """Rejections (%) of true hypotheses at the 5% level: 196 units, in 3 periods if a panel."""
    weights = lattice(196)

    def panel(seed: int, phi: float, **options: str) -> sarscore.Result:
        case, rng = designs.static_panel("sar", "random", weights, 3, seed), np.random.default_rng([seed, 1])
        y = case.X.x + designs.skewed(seed, 588) + phi**0.5 * rng.normal(size=196).repeat(3)
        return replace(case, y=y.to_numpy(), options=case.options | options).fit()

    def one_regime(seed: int) -> sarscore.Result:
        case = designs.cross_section("plain", weights, seed)
        return case.fit(regimes=np.arange(196) % 2, vary=["coefficients", "lambda"], estimator="qmle")

    fits: dict[str, Callable[[int], sarscore.Result]] = {
        "pooled ols": lambda seed: panel(seed, 0, effects="none", estimator="ols"),
        "ols, random effects": lambda seed: panel(seed, 1, estimator="ols"),
        "sar, random effects": lambda seed: designs.static_panel("sar", "random", weights, 3, seed).fit(),
        "regimes": one_regime,
        "sma": lambda seed: designs.cross_section("sma", weights, seed).fit(cov=None),
    }
    for name, fit in fits.items():
        if name in (only or fits):
            yield (
                name,
                100 * (pd.DataFrame(fit(seed).diagnostics().pvalue for seed in range(draws)) < 0.05).mean(),
            )


def short(draws: int, only: list[str]) -> Iterator[Row]:
    """Short panels with λ = 0.2, η = 0: y_lag's bias in standard errors, coverage and warnings (%)."""
    for tau, units, periods in itertools.product((0.3, 0.7), (49, 625), (5, 10, 20)):
        weights, rows = lattice(units), []
        for seed in range(draws):
            case = designs.dynamic_panel("unit", weights, periods, seed, (0.2, tau, 0.0))
            result = case.fit()
            hit, warned = covered(case, result)["y_lag"], bool(result.warnings)
            bias = (result.params["y_lag"] - tau) / result.std_errors["y_lag"]
            rows.append(
                {"bias": bias, "covered": 100 * hit, "warned": 100 * warned, "either": 100 * (hit or warned)}
            )
        yield f"tau = {tau}, {units} units, T = {periods}", pd.DataFrame(rows).mean()


STUDIES = {study.__name__: study for study in (models, tests, short)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", nargs="+", default=[], help="the rows to run, by name")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", sarscore.SarscoreWarning)
    for name in arguments.studies:
        print(STUDIES[name].__doc__)
        for label, figures in STUDIES[name](arguments.draws, arguments.only):
            print(
                f"{label}: " + ", ".join(f"{key} {value:.1f}" for key, value in figures.items()), flush=True
            )


if __name__ == "__main__":
    main()
