"""Check by simulation the fits with missing values and absorbed effects.

    python scripts/studies/incomplete.py --towns boston_with_towns.csv

A design's network and groups are fixed. Every draw has a new regressor, effects, normal errors and
missing units. A coverage has a Monte Carlo error of 1.1 points at 400 draws. A fit that gives no
standard errors counts as a miss. Traces are probed even on Boston, where that is not the default.
The designs on Boston need a table of its tracts' `id` and `TOWN`, from the R package spData.
"""

import argparse
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from tqdm import tqdm

import sarscore
from sarscore.models import SAC, SAR, SDM, SEM
from sarscore.simulation import draw_network

RHO_OF_SAC = 0.3
LAGGED_SLOPE = 0.5


@dataclass(frozen=True)
class Design:
    weights: sarscore.Weights
    strength: float  # λ, or the ρ of "sem"
    model: str = "sar"
    no_y: float = 0.0
    neither: float = 0.0
    factors: list[np.ndarray] = field(default_factory=list)
    periods: int = 1


def classes(count: int = 100, size: int = 15) -> sarscore.Weights:
    """Each pupil names each classmate with probability 0.15, so that a tenth name no one."""
    named = np.random.default_rng(0).random((count, size, size)) < 0.15
    return sarscore.Weights(sp.block_diag(list(named * (1 - np.eye(size)))))


def designs(towns: str | None) -> dict[str, Design]:
    bernoulli = Design(draw_network("bernoulli", 1200), 0.6)
    counties = sarscore.load_example("elect80")
    states = (counties.table["FIPS"].astype(int) // 1000).to_numpy()[:1500]
    in_class = Design(classes(), 0.4, factors=[np.arange(1500) // 15])
    found = {
        **{f"y{share}": replace(bernoulli, no_y=share / 100) for share in (10, 30, 60)},
        "yx20": replace(bernoulli, neither=0.2),
        "states": Design(sarscore.Weights(counties.weights.to_scipy()[:1500, :1500]), 0.4, factors=[states]),
        "classes": in_class,
        "crossed": replace(
            in_class, factors=[*in_class.factors, np.random.default_rng(1).integers(0, 60, 1500)]
        ),
        "panel": Design(draw_network("lattice", 300), 0.4, neither=0.15, periods=5),
    }
    if towns is not None:
        boston = sarscore.load_example("boston")
        town = sarscore.read_table(towns).set_index("id").loc[boston.table["id"], "TOWN"].to_numpy()
        found["towns"] = Design(boston.weights, 0.4, "sem", factors=[town])
        found["towns_y20"] = replace(found["towns"], no_y=0.2)
    return found


def draw(design: Design, model: str, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """A table, and the true values. The regressor is correlated with the effects."""
    rng, n, strength = np.random.default_rng([seed, 12]), design.weights.n, design.strength
    factors = [np.arange(n)] if design.periods > 1 else design.factors
    effects = sum((rng.normal(size=codes.max() + 1)[codes] for codes in factors), np.zeros(n))
    module, spatial = {
        "sar": (SAR(2, strength, [1, 1]), {"lambda": strength}),
        "sem": (SEM(2, strength, [1, 1]), {"rho": strength}),
        "sdm": (SDM(2, strength, [1, 1, LAGGED_SLOPE]), {"lambda": strength, "W_x": LAGGED_SLOPE}),
        "sac": (SAC(2, strength, RHO_OF_SAC, [1, 1]), {"lambda": strength, "rho": RHO_OF_SAC}),
    }[model]
    frames = []
    for period in range(design.periods):
        x = effects / 2 + rng.normal(size=n)
        y = module.simulate(np.column_stack([2 + effects, x]), design.weights, rng.normal(size=n)).numpy()
        groups = {f"g{k}": codes for k, codes in enumerate(design.factors)}
        frame = pd.DataFrame({"y": y, "x": x, "unit": range(n), "period": period, **groups})
        frame.loc[rng.random(n) < design.no_y, "y"] = np.nan
        frames.append(frame[rng.random(n) >= design.neither])
    return pd.concat(frames, ignore_index=True), pd.Series({**spatial, "x": 1.0})


def cell(design: Design, model: str, estimator: str | None, draws: int, most: int) -> pd.DataFrame:
    """After `draws`, it goes on to `most` only if some coverage is outside 93% to 97%."""
    weights = sarscore.Weights(design.weights.to_scipy(), ids=range(design.weights.n))
    absorbed = " + ".join(f"g{k}" for k in range(len(design.factors)))
    formula, time = "y ~ x" + (absorbed and f" | {absorbed}"), "period" if design.periods > 1 else None
    options = {"model": model, "estimator": estimator, "missing": "marginalize", "traces": "probes"}
    estimates, errors = [], []
    for count in (draws, most):
        for seed in tqdm(range(len(errors), count), leave=False, disable=None):
            table, truth = draw(design, model, seed)
            result = sarscore.fit(formula, table, weights, id="unit", time=time, seed=seed, **options)
            estimates.append(result.params[truth.index].to_numpy())
            errors.append(result.std_errors[truth.index].to_numpy())
        found = summarise(np.array(estimates), np.array(errors), truth)
        if found["coverage"].between(93, 97).all():
            break
    return found


def summarise(estimates: np.ndarray, errors: np.ndarray, truth: pd.Series) -> pd.DataFrame:
    gaps, kept = estimates - truth.to_numpy(), ~np.isnan(errors).any(1)
    columns = {
        "truth": truth,
        "mean": estimates[kept].mean(0),
        "sd": gaps[kept].std(0),
        "bias/sd": gaps[kept].mean(0) / gaps[kept].std(0),
        "coverage": 100 * (np.abs(gaps) <= 1.959964 * errors).sum(0) / len(gaps),
    }
    return pd.DataFrame(columns).assign(failed=(~kept).sum(), draws=len(gaps))


def blank_real_outcomes(repeats: int = 10) -> None:
    """The QMLE's mean λ on real data, when a share of y is blanked at random."""
    table, weights, formula, id = sarscore.load_example("elect80")
    options = {"id": id, "estimator": "qmle", "cov": None}
    for share in (0.0, 0.1, 0.3, 0.5):
        blanks = np.random.default_rng(0).random((repeats if share else 1, len(table))) < share
        tables = [table.assign(pc_turnout=table["pc_turnout"].mask(blank)) for blank in blanks]
        for missing in ("drop", "marginalize"):
            fits = [sarscore.fit(formula, each, weights, missing=missing, **options) for each in tables]
            print(share, missing, f"{np.mean([fit.params['lambda'] for fit in fits]):.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--designs", nargs="+")
    parser.add_argument(
        "--models", nargs="+", default=["own", "sdm", "sac"], help="own: sar, or sem on Boston"
    )
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--most", type=int, default=1000, help="the draws of a cell that misses at first")
    parser.add_argument("--towns")
    parser.add_argument("--real", action="store_true", help="blank outcomes of elect80 instead")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", sarscore.SarscoreWarning)
    if arguments.real:
        blank_real_outcomes()
        return
    known = designs(arguments.towns)
    for kind in arguments.models:
        for name in arguments.designs or known:
            design = known[name]
            model = design.model if kind == "own" else kind
            for estimator in (
                [None, "qmle"] if kind == "own" and design.no_y and not design.factors else [None]
            ):
                found = cell(design, model, estimator, arguments.draws, arguments.most)
                print(f"{name}, {model}, {estimator or 'default'}\n{found.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
