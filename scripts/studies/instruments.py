"""Check by simulation that the tests of instruments have their size, and that the intervals cover.

    python scripts/studies/instruments.py --draws 2000              # every design
    python scripts/studies/instruments.py --draws 2000 "sar" "sem"  # some of them

y has the regressors x and d, both with a coefficient of 1, and d has two instruments. λ or ρ is 0.4, and
`sac` has ρ = 0.3. A cross-section is a 40 × 40 grid, and a panel a 20 × 20 grid in 4 periods with unit
effects. Each draw is fitted three times, once under each test's null hypothesis:

- d is endogenous and its instruments are valid, for `overidentification` and the coverages;
- d is exogenous, for `endogeneity`;
- the instruments do not move d, for d's own row of `first_stage()`.

"unequal" errors have a spread that grows with an instrument. With "clusters", each block of the grid has a
shock to the errors, to d, to x and to the instruments, as large as the rest. With "nearby", each of those is
v + Wv, and the errors are HAC over two links. A rate of 5% has a Monte Carlo
error of 0.5 points at 2,000 draws.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm import trange

import sarscore
from sarscore.results.result import fitted_of

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common.designs import spread
from studies.panel_gaps import grid

TRUTHS = {"sar": {"lambda": 0.4}, "sdm": {"lambda": 0.4}, "sem": {"rho": 0.4}, "linear": {}}
TRUTHS["sac"] = {"lambda": 0.4, "rho": 0.3}
NULLS = {"overidentification": (1, 1), "endogeneity": (1, 0), "first_stage": (0, 1)}
"""Whether the instruments move d, and whether the errors do."""


@dataclass(frozen=True)
class Design:
    """How the data are simulated, and the further options of their fit."""

    model: str = "sar"
    errors: str = "equal"  # or "unequal", "clusters" or "nearby"
    block: tuple[int, int] = (4, 4)
    absorbs: bool = False  # an effect for each of 200 groups, drawn at random
    periods: int = 1  # with "clusters", a unit's shocks follow an AR(0.8)
    missing: float = 0.0  # the share of y
    options: dict[str, Any] = field(default_factory=dict)


DESIGNS = {
    "iv": Design("linear"),
    "sar": Design(),
    "sdm, with Wd": Design("sdm", options={"durbin": "x + d"}),
    "sem": Design("sem"),
    "sac": Design("sac"),
    "sar, absorbed": Design(absorbs=True),
    "sar, missing y": Design(missing=0.1),
    "sar, panel": Design(periods=4, options={"effects": "twoway"}),
    "sem, absorbed": Design("sem", absorbs=True),
    "sac, panel": Design("sac", periods=4, options={"effects": "twoway"}),
    "sac, panel with gaps": Design("sac", periods=4, missing=0.1),
    "sar, unequal": Design(errors="unequal"),
    "sar, unequal, absorbed": Design(errors="unequal", absorbs=True),
    "sar, unequal, missing y": Design(errors="unequal", missing=0.1),
    "iv, 100 clusters": Design("linear", "clusters"),
    "sar, 100 clusters": Design(errors="clusters"),
    "sar, 40 clusters": Design(errors="clusters", block=(5, 8)),
    "sar, 100 clusters, absorbed": Design(errors="clusters", absorbs=True),
    "sem, 100 clusters": Design("sem", "clusters"),
    "sar, HAC": Design(errors="nearby", options={"cov": "hac", "hops": 2, "kernel": "uniform"}),
    "sar, panel with gaps, by unit": Design(errors="clusters", periods=4, missing=0.1),
}


def fits(design: Design, random: np.random.Generator) -> Iterator[tuple[str, sarscore.Result]]:
    """Yield each test's name, with the fit of one simulated sample under its null hypothesis."""
    side = 40 if design.periods == 1 else 20
    weights, shape, truth = grid((side, side)), (side**2, design.periods), TRUTHS[design.model]
    unit, period = np.indices(shape)
    blocks = unit // side // design.block[0] * side + unit % side // design.block[1]

    def series() -> np.ndarray:
        values = random.normal(size=shape)
        if design.errors == "nearby":
            return values + weights.to_scipy() @ values
        if design.errors != "clusters":
            return values
        if design.periods == 1:
            return (values + random.normal(size=side**2)[blocks]) / 2**0.5
        for later in range(1, design.periods):
            values[:, later] = 0.8 * values[:, later - 1] + 0.6 * values[:, later]
        return values

    x, z1, z2, noise, errors = (series() for _ in range(5))
    if design.errors == "unequal":
        errors, noise = (each * np.sqrt(0.5 + z1**2 / 2) for each in (errors, noise))
    groups = random.integers(0, 200, shape)
    effects = design.absorbs * random.normal(size=200)[groups]
    effects = effects + (design.periods > 1) * random.normal(size=(side**2, 1))
    is_recorded = random.uniform(size=shape) >= design.missing

    options = {"estimator": "iv"} if design.model == "linear" else {"model": design.model}
    options |= design.options | ({"missing": "marginalize"} if design.missing else {})
    if design.periods > 1:
        options |= {"time": "period", "cov": "robust" if design.errors == "clusters" else "sandwich"}
    elif design.errors in ("unequal", "clusters"):
        options |= (
            {"cov": "cluster", "cluster": "block"} if design.errors == "clusters" else {"cov": "robust"}
        )
    for test, (is_relevant, is_endogenous) in NULLS.items():
        d = is_relevant * (z1 + z2) / 2 + is_endogenous * errors / 2 + noise + x / 2 + effects
        mean = 1 + x + d + effects + (design.model == "sdm") * (weights.to_scipy() @ (x + d))
        y = spread(weights, truth.get("lambda", 0.0), mean + spread(weights, truth.get("rho", 0.0), errors))
        columns = {"y": np.where(is_recorded, y, np.nan), "x": x, "d": d, "z1": z1, "z2": z2}
        columns |= {"id": unit, "period": period, "block": blocks, "group": groups}
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        formula = f"y ~ x {'| group' * design.absorbs} | d ~ z1 + z2"
        yield test, sarscore.fit(formula, table, weights, id="id", **options)


def outcomes(design: Design, seed: int) -> dict[str, float]:
    """Return whether each test rejects at 5%, and whether each interval covers, in percent."""
    found = {}
    for test, result in fits(design, np.random.default_rng(seed)):
        pvalue = np.nan
        if result.converged and test == "first_stage":
            pvalue = result.first_stage().loc["d", "pvalue"]
        elif result.converged:  # the summary's own tests, which spares the rest of `diagnostics()`
            pvalue = fitted_of(result).tested.tables["instruments"]["tests"][test]["pvalue"]
        found[test] = np.nan if np.isnan(pvalue) else 100.0 * (pvalue < 0.05)
        found["untested"] = found.get("untested", 0.0) + 100 * np.isnan(pvalue) / len(NULLS)
        if test == "overidentification":
            found["failed"] = 100.0 * (not result.converged)
            for name, true in (TRUTHS[design.model] | {"d": 1.0}).items():
                lower, upper = result.conf_int().loc[name]
                found[name] = 100.0 * (lower <= true <= upper)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help="; ".join(DESIGNS))
    parser.add_argument("--draws", type=int, default=300)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", sarscore.SarscoreWarning)
    for name in arguments.designs or DESIGNS:
        seeds = trange(arguments.draws, leave=False, disable=None)
        rates = pd.DataFrame([outcomes(DESIGNS[name], seed) for seed in seeds]).mean()
        print(f"{name}: {', '.join(f'{key} {rate:.1f}' for key, rate in rates.items())}", flush=True)


if __name__ == "__main__":
    main()
