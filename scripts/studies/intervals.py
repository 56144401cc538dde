"""Check by simulation that the intervals of impacts by variable, and of predictions, cover.

    python scripts/studies/intervals.py impacts predictions probes costs

The data is simulated. Each design keeps its network and regressors, and draws new errors. The truth comes
from dense or sparse algebra written here, not from the package.
"""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

import sarscore
from sarscore.simulation import draw_network, draw_sample

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common.studies import Row, requested

EFFECTS = ["direct", "indirect", "total"]


def impacts(draws: int) -> Iterator[Row]:
    """Coverage (%) of impacts by variable at n = 300, λ = 0.5, with skewed errors."""
    n, rng = 300, np.random.default_rng(1)
    weights = draw_network("bernoulli", n, seed=1)
    W = weights.to_scipy().toarray()
    inverse = np.linalg.inv(np.eye(n) - 0.5 * W)
    x, z, g = rng.uniform(1, 4, n), rng.normal(size=n), rng.choice(["a", "b"], n)
    b = 1.0 * (g == "b")
    mean = x - 0.2 * x**2 + np.log(x) * z + z + b + 0.5 * b * z
    slopes = {"x": 1 - 0.4 * x + z / x, "z": np.log(x) + 1 + 0.5 * b, "g[b vs a]": 1 + 0.5 * z}
    for model, gamma in (("sar", 0.0), ("sdm", 0.5)):
        spread = inverse @ (np.eye(n) + gamma * W)
        direct, total = spread.diagonal(), spread.sum(0)
        truth = np.array([[direct @ u, (total - direct) @ u, total @ u] for u in slopes.values()]) / n
        own, covered, units = direct * slopes["x"], [], []
        of_units = np.column_stack([own, spread @ slopes["x"] - own, total * slopes["x"] - own])
        for draw in range(draws):
            y = spread @ mean + inverse @ (1 + np.random.default_rng([2, draw]).exponential(size=n))
            table = pd.DataFrame({"y": y, "x": x, "z": z, "g": g})
            result = sarscore.fit("y ~ x + I(x**2) + log(x):z + z * g", table, weights, model=model)
            found = result.impacts(by="variable").loc[list(slopes)]
            lower, upper = (found[[f"{e}_{end}" for e in EFFECTS]].to_numpy() for end in ("lower", "upper"))
            covered.append((lower <= truth) & (truth <= upper))
            each = result.unit_impacts("x").to_numpy()
            units.append(np.abs(each[:, :3] - of_units) <= 1.959964 * each[:, 3:] + 1e-9)
        for name, shares in zip(slopes, 100 * np.mean(covered, 0), strict=True):
            yield {"model": model, "of": name, **dict(zip(EFFECTS, shares, strict=True))}
        shares = 100 * np.mean(units, (0, 1))
        yield {"model": model, "of": "each unit's x", **dict(zip(EFFECTS, shares, strict=True))}


@dataclass(frozen=True)
class Design:
    model: str = "sar"
    n: int = 300
    lam: float = 0.5
    rho: float = 0.0
    skewed: bool = False
    group_size: int = 0
    periods: int = 1
    blank_x: bool = False


DESIGNS = {
    "sar": Design(),
    "sem": Design("sem", lam=0, rho=0.5),
    "sac": Design("sac", rho=0.3),
    "sar, n = 50": Design(n=50),
    "sar, skewed errors": Design(skewed=True),
    "sar, λ = 0.9": Design(lam=0.9),
    "sar, absorbed groups of 6": Design(group_size=6),
    "sar, x missing with y": Design(blank_x=True),
    "sar, panel of 100 units in 4 periods": Design(n=100, periods=4),
    "sar, n = 5,000": Design(n=5000),
}


def predictions(draws: int) -> Iterator[Row]:
    """Coverage (%) of fresh outcomes, and with "best" of the fifth of the outcomes that the fit lacked."""
    for name, design in DESIGNS.items():
        # Coverage is averaged over units too, so fewer draws do.
        yield {"design": name, **_predicted(design, max(draws * 40 // (design.n * design.periods), 2))}


def _predicted(design: Design, draws: int) -> Row:
    n, rng = design.n * design.periods, np.random.default_rng(3)
    weights = draw_network("bernoulli", design.n, seed=3)
    W = sp.kron(weights.to_scipy(), sp.eye_array(design.periods))
    spread, filtered = (_solver(W, value) for value in (design.lam, design.rho))
    units, periods = np.divmod(np.arange(n), design.periods)
    groups = rng.permutation(n) // design.group_size if design.group_size else units
    x = rng.normal(size=n)
    mean = 1 + x + (rng.normal(size=n)[groups] if design.group_size or design.periods > 1 else 0)
    table = pd.DataFrame({"x": x, "group": groups, "unit": units, "period": periods})
    formula = "y ~ x | group" if design.group_size else "y ~ x"
    options: dict[str, Any] = {"id": "unit", "time": "period"} if design.periods > 1 else {}
    covered: dict[str, list[float]] = {"reduced": [], "trend": [], "best": []}
    for draw in range(draws):
        rng = np.random.default_rng([4, draw])
        errors = rng.exponential(size=(2, n)) - 1 if design.skewed else rng.normal(size=(2, n))
        old, new = (mean + filtered(each) for each in errors)
        y, blank = spread(old), rng.random(n) < 0.2
        gaps = table.assign(y=np.where(blank, np.nan, y), x=np.where(blank & design.blank_x, np.nan, x))
        partial = sarscore.fit(formula, gaps, weights, model=design.model, missing="marginalize", **options)
        whole = partial
        if not design.blank_x:
            whole = sarscore.fit(formula, table.assign(y=y), weights, model=design.model, **options)
        cases = {"reduced": (whole, spread(new)), "trend": (whole, new), "best": (partial, y)}
        for kind, (result, outcome) in cases.items():
            if result.converged:
                found = result.predict(kind=kind, interval=0.95)
                inside = pd.Series(outcome)[found.index].between(found["lower"], found["upper"])
                covered[kind].append(100 * inside.mean())
    failed = draws - min(map(len, covered.values()))
    return {"draws": draws, **{kind: np.mean(shares) for kind, shares in covered.items()}, "failed": failed}


def _solver(W: sp.sparray, value: float) -> Callable[[np.ndarray], np.ndarray]:
    S = sp.csr_array(sp.eye_array(W.shape[0]) - value * W)
    return lambda v: sp.linalg.gmres(S, v, rtol=1e-12)[0]


def probes(draws: int) -> Iterator[Row]:
    """The probes' error (%) against exact traces on elect80: root mean square over units, and largest."""
    table, weights, formula, id = sarscore.load_example("elect80")
    gaps = table.assign(pc_turnout=table["pc_turnout"].where(np.arange(len(table)) % 4 > 0))
    found = []
    for traces in ("auto", "exact"):
        result = sarscore.fit(formula, table, weights, id=id, traces=traces)
        reduced = result.predict(interval=0.95)
        best = result.predict(gaps, kind="best", interval=0.95)
        found.append(
            {
                "average direct impact": result.impacts(by="variable")["direct"],
                "a unit's direct impact": result.unit_impacts("pc_income")["direct"],
                "width of a reduced interval": reduced["upper"] - reduced["lower"],
                "width of a best interval": best["upper"] - best["lower"],
            }
        )
    for name, exact in found[1].items():
        errors = 100 * (found[0][name] / exact - 1)
        yield {"of": name, "typical": np.sqrt((errors**2).mean()), "largest": errors.abs().max()}


def costs(draws: int) -> Iterator[Row]:
    """One run of each at n = 1,000,000 and λ = 0.5 on one thread, and the process's peak memory so far."""
    sample = draw_sample(1_000_000, lam=0.5, seed=0)
    table = pd.DataFrame({"y": sample.y.numpy(), "x": sample.X[:, 1].numpy()})
    gaps = table.assign(y=table["y"].where(table.index % 5 > 0))
    result = sarscore.fit("y ~ x + I(x**2)", table, sample.weights)
    steps = {
        "fit": lambda: sarscore.fit("y ~ x + I(x**2)", table, sample.weights),
        "impacts": result.impacts,
        "by variable, with hops": lambda: result.impacts(by="variable", hops=3),
        "each unit's": lambda: result.unit_impacts("x"),
        "reduced interval": lambda: result.predict(interval=0.95),
        "best interval, a fifth unknown": lambda: result.predict(gaps, kind="best", interval=0.95),
    }
    for name, step in steps.items():
        start = time.perf_counter()
        step()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        yield {"step": name, "seconds": time.perf_counter() - start, "GB": peak}


STUDIES = {study.__name__: study for study in (impacts, predictions, probes, costs)}


def main() -> None:
    chosen, draws = requested(STUDIES, __doc__)
    for study in chosen:
        print(study.__doc__)
        for row in study(draws):
            cells = (f"{key}: {f'{v:.4g}' if isinstance(v, float) else v}" for key, v in row.items())
            print(" | ".join(cells), flush=True)


if __name__ == "__main__":
    main()
