"""Benchmark sarscore beside spreg and R's spatialreg, in one run.

    python scripts/benchmark.py --plot docs/scaling.png      # everything; about 20 minutes
    python scripts/benchmark.py --cases 1e4 house            # some cases

Each measurement has a process of its own, so peak memory includes the interpreter and the data.
Weights objects are built outside the timing and reported on their own rows.
"""

import argparse
import json
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from benchmark_report import (
    ABSORBED,
    BARE_GM,
    DEFAULT,
    GM,
    MISSING,
    POINT,
    PRODUCT,
    QMLE,
    draw_scaling,
    render,
)

import sarscore
from sarscore.simulation import draw_sample

HERE = Path(__file__).resolve().parent
REAL = {
    "elect80": ("log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)", "id"),
    "house": (
        "log(price) ~ age + I(age**2) + I(age**3) + log(lotsize) + rooms + log(TLA) + beds + C(syear)",
        "id",
    ),
    "twitch_ENGB": ("np.log1p(views) ~ log(days) + mature + partner", "new_id"),
}
SIMULATED: dict[str, dict[str, Any]] = {
    **{f"1e{power}": {"n": 10**power} for power in range(3, 8)},
    "lattice": {"n": 100_000, "network": "lattice", "lam": 0.9},
    "50 regressors": {"n": 100_000, "beta": [2.0] + [1.0] * 50},
}
OTHER_ESTIMATORS = ["qsm", "2sls", "best_2sls", "gmm", "lse", "one_step", "robust", "ols"]
# Chebyshev and Matrix need symmetric links, LU fills in on a large random network, and "moments" fails here.
R_METHODS = {
    "1e3": ["MC", "LU"],
    "1e4": ["MC"],
    "1e5": ["MC"],
    "lattice": ["MC", "Chebyshev", "Matrix"],
    "50 regressors": ["MC"],
    "elect80": ["MC", "Chebyshev", "Matrix"],
    "house": ["MC", "Chebyshev", "Matrix", "LU"],
    "twitch_ENGB": ["MC", "Chebyshev"],
}
Task = tuple[str, Any]


def tasks(case: str) -> dict[str, Task]:
    chosen: dict[str, Task] = {
        POINT: ("sarscore", {"cov": None}),
        DEFAULT: ("sarscore", {}),
        QMLE: ("sarscore", {"estimator": "qmle"}),
    }
    if case != "1e7":  # libpysal keeps its links in Python lists, which do not fit the time limit there
        chosen[BARE_GM] = (
            "spreg",
            {"class": "GM_Lag", "w_lags": 2, "spat_diag": False, "spat_impacts": None},
        )
        chosen[GM] = ("spreg", {"class": "GM_Lag", "w_lags": 2})
    if case in ("1e3", "elect80"):
        chosen["spreg ML_Lag, LU"] = ("spreg", {"class": "ML_Lag", "method": "LU"})
    chosen |= {f"spatialreg {method}": ("spatialreg", method) for method in R_METHODS.get(case, [])}
    if case == "1e4":
        chosen["sarscore dense qmle"] = ("sarscore", {"estimator": "qmle", "logdet": "dense", "cov": None})
    if case in ("1e6", "1e7"):
        chosen[PRODUCT] = ("scipy", {})
    if case == "1e6":
        chosen["sarscore impacts"] = ("sarscore", {"impacts": True})
        chosen |= {f"sarscore {name}": ("sarscore", {"estimator": name}) for name in OTHER_ESTIMATORS}
        chosen |= {f"sarscore model {name}": ("sarscore", {"model": name}) for name in ("sem", "sac")}
        chosen[MISSING] = ("sarscore", {"blank": 0.2, "missing": "marginalize"})
        chosen[ABSORBED] = ("sarscore", {"absorb": [50_000, 100]})
    return chosen


def store_case(case: str, data: Path, folder: Path) -> bool:
    """Write y, X and the 0/1 links as raw arrays, which Python and R both read."""
    if case in SIMULATED:
        y, X, weights, _ = draw_sample(**SIMULATED[case])
    elif (data / case).is_dir():
        formula, id = REAL[case]
        weights = sarscore.read_weights(data / case / "edges.csv", directed=case != "twitch_ENGB")
        table = pd.read_csv(data / case / "nodes.csv").set_index(id).loc[weights.ids]
        y, X = formulaic.model_matrix(formula, table, context={"np": np})
    else:
        print(f"Skipping {case}: {data / case} is missing.", file=sys.stderr)
        return False
    links = weights.to_scipy()
    np.asarray(y, float).tofile(folder / "y")
    np.asarray(X, float).T.copy().tofile(folder / "X")
    links.indptr.astype(np.int32).tofile(folder / "starts")
    links.indices.astype(np.int32).tofile(folder / "columns")
    return True


def run(task: Task, folder: Path, limit: float) -> dict[str, Any]:
    tool, options = task
    if tool != "spatialreg":
        command = [sys.executable, str(HERE / "benchmark_worker.py"), tool, str(folder), json.dumps(options)]
    elif shutil.which("Rscript"):
        command = ["Rscript", str(HERE / "benchmark_spatialreg.R"), str(folder), options]
    else:
        return {"failure": "skipped: R is not installed"}
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=None if tool == "sarscore" else limit
        )
    except subprocess.TimeoutExpired:
        return {"failure": f"stopped after {limit:g} s"}
    if done.returncode:
        print(done.stderr[-600:], file=sys.stderr)
        return {"failure": "skipped: not installed" if "no package called" in done.stderr else "failed"}
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=[*SIMULATED, *REAL], default=[*SIMULATED, *REAL])
    parser.add_argument("--skip", nargs="*", default=[], help="leave out rows whose name holds one of these")
    parser.add_argument("--only", nargs="+", default=[""], help="keep rows whose name holds one of these")
    parser.add_argument(
        "--data", type=Path, default=HERE.parents[1] / "shared" / "data", help="the real data sets"
    )
    parser.add_argument("--limit", type=float, default=150, help="seconds that a peer gets for all its runs")
    parser.add_argument("--json", type=Path, help="where to keep the measurements")
    parser.add_argument("--plot", type=Path, help="where to draw time against n")
    arguments = parser.parse_args()
    results: dict[str, dict[str, dict[str, Any]]] = {}
    for case in arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            if not store_case(case, arguments.data, Path(folder)):
                continue
            for name, task in tasks(case).items():
                wanted = any(word in name for word in arguments.only)
                if wanted and not any(word in name for word in arguments.skip):
                    found = results.setdefault(case, {})[name] = run(task, Path(folder), arguments.limit)
                    shown = found.get("failure") or f"{found.get('seconds', math.nan):.4g} s"
                    print(f"{case}: {name}: {shown}", file=sys.stderr)
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))
    print(render(results))
    if arguments.plot:
        draw_scaling(results, arguments.plot)


if __name__ == "__main__":
    main()
