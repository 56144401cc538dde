"""Benchmark sarscore beside spreg and R's spatialreg, in one run.

    python scripts/benchmarks/against_peers.py --plot docs/assets/scaling.png    # all; about 35 minutes
    python scripts/benchmarks/against_peers.py --cases 1e4 house                 # some cases

Each measurement has a process of its own, so peak memory includes the interpreter and the data.
Weights objects are built outside the timing and reported on their own rows.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from peers.report import (
    ABSORBED,
    BARE_GM,
    COMBO,
    COMMAND,
    DEFAULT,
    GM,
    GS2SLS,
    IMPORT,
    MISSING,
    POINT,
    PRECONDITIONED,
    PRODUCT,
    QMLE,
    R_SCRIPT,
    ROBUST,
    ROBUST_ERRORS,
    ROBUST_TABLE,
    SAC,
    SPARSE_SCRIPT,
    SPREG_SCRIPT,
    TABLE,
    WHITE_GM,
    WHITE_TABLE,
    draw_scaling,
    duration,
    render,
)
from peers.runs import WHOLE_PROCESS, Figures, Task, as_processes, in_r, in_turns

from sarscore.simulation import draw_sample

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common.real_data import NETWORKS, REAL, REAL_FOLDER, real_weights

LARGE_NETWORKS: dict[str, dict[str, Any]] = {
    "map": {"n": 10**6, "network": "lattice", "lam": 0.5},
    "shuffled map": {"n": 10**6, "network": "lattice", "lam": 0.5},
    "power law": {"n": 10**6, "network": "power_law"},
}
SIMULATED: dict[str, dict[str, Any]] = {
    **{f"1e{power}": {"n": 10**power} for power in range(3, 8)},
    "lattice": {"n": 100_000, "network": "lattice", "lam": 0.9},
    "50 regressors": {"n": 100_000, "beta": [2.0] + [1.0] * 50},
    **LARGE_NETWORKS,
}
FILES = {"columbus": ("CRIME", "INC+HOVAL"), "1e6 rows": ("y", "x")}
CASES = [*SIMULATED, *REAL, *FILES]
OTHER_ESTIMATORS = ["qsm", "2sls", "best_2sls", "gmm", "lse", "one_step", "ols"]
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


def tasks(case: str) -> dict[str, Task]:
    """The tasks that take turns."""
    chosen: dict[str, Task] = {POINT: ("sarscore", {"cov": None}), DEFAULT: ("sarscore", {})}
    if case in ("1e6", "1e7"):
        chosen[PRODUCT] = ("scipy", {})
    if case == "1e7":  # libpysal keeps its links in Python lists, which do not fit the time limit there
        return chosen
    bare = {"class": "GM_Lag", "w_lags": 2, "spat_diag": False, "spat_impacts": None}
    chosen |= {TABLE: ("sarscore", {"table": True}), QMLE: ("sarscore", {"estimator": "qmle"})}
    chosen[BARE_GM] = ("spreg", bare)
    if case not in LARGE_NETWORKS:
        chosen[GM] = ("spreg", {"class": "GM_Lag", "w_lags": 2})
    if case in ("1e4", "1e5", "1e6"):
        chosen[ROBUST_ERRORS] = ("sarscore", {"cov": "robust"})
        chosen[ROBUST] = ("sarscore", {"estimator": "robust"})
        chosen[WHITE_GM] = ("spreg", bare | {"robust": "white"})
    if case in REAL:
        chosen[ROBUST_TABLE] = ("sarscore", {"table": True, "cov": "robust"})
        chosen[WHITE_TABLE] = ("spreg", {"class": "GM_Lag", "w_lags": 2, "robust": "white"})
    if case in (*NETWORKS, "power law"):
        chosen[PRECONDITIONED] = ("sarscore", {"estimator": "preconditioned"})
    if case == "1e5":
        chosen[SAC] = ("sarscore", {"model": "sac"})
        chosen[GS2SLS] = ("sarscore", {"model": "sac", "estimator": "gs2sls", "cov": "robust"})
        chosen[COMBO] = ("spreg", {"class": "GM_Combo_Het", "w_lags": 2})
    if case in ("1e3", "elect80"):
        chosen["spreg ML_Lag, LU"] = ("spreg", {"class": "ML_Lag", "method": "LU"})
    return chosen


def alone(case: str) -> dict[str, Task]:
    """The tasks that are too slow or too large to take turns."""
    chosen = {f"spatialreg {method}": ("spatialreg", method) for method in R_METHODS.get(case, [])}
    options: dict[str, dict[str, Any]] = {}
    if case == "1e4":
        options["sarscore dense qmle"] = {"estimator": "qmle", "logdet": "dense", "cov": None}
    if case == "1e6":
        options[MISSING] = {"blank": 0.2, "missing": "marginalize"}
        options[ABSORBED] = {"absorb": [50_000, 100]}
        options["sarscore impacts"] = {"impacts": True}
        options |= {f"sarscore {name}": {"estimator": name} for name in OTHER_ESTIMATORS}
        options |= {"sarscore model sem": {"model": "sem"}, SAC: {"model": "sac"}}
    return {**chosen, **{name: ("sarscore", each) for name, each in options.items()}}


def commands(case: str, data: Path, folder: Path) -> dict[str, list[Any]]:
    """Whole programs that go from two CSV files to a printed table."""
    response, regressors = FILES[case]
    if case == "columbus":
        folder = data.resolve() / case
    else:
        y, X, weights, _ = draw_sample(**SIMULATED["1e6"])
        links = weights.to_scipy().tocoo()
        pd.DataFrame({"y": y, "x": X[:, 1]}).to_csv(folder / "nodes.csv", index_label="id")
        pd.DataFrame({"source": links.row, "target": links.col}).to_csv(folder / "edges.csv", index=False)
    nodes, edges = folder / "nodes.csv", folder / "edges.csv"
    keys = [f"data.path={nodes}", "data.id=id", f"weights.path={edges}", f"formula={response}~{regressors}"]
    given = [nodes, edges, response, regressors]
    return {
        IMPORT: [sys.executable, "-c", "import torch"],
        COMMAND: [sys.executable, "-m", "sarscore", "fit", *keys],
        SPREG_SCRIPT: [sys.executable, WHOLE_PROCESS / "with_spreg.py", *given, "W"],
        SPARSE_SCRIPT: [sys.executable, WHOLE_PROCESS / "with_spreg.py", *given, "sparse"],
        R_SCRIPT: ["Rscript", WHOLE_PROCESS / "with_spatialreg.R", *given],
    }


def store_case(case: str, data: Path, folder: Path) -> bool:
    """Write y, X and the 0/1 links as raw arrays, which Python and R both read."""
    if case in SIMULATED:
        y, X, weights, _ = draw_sample(**SIMULATED[case])
    elif (data / case).is_dir():
        formula, id = REAL[case]
        weights = real_weights(case, data)
        table = pd.read_csv(data / case / "nodes.csv").set_index(id).loc[weights.ids]
        y, X = formulaic.model_matrix(formula, table, context={"np": np})
    else:
        print(f"Skipping {case}: {data / case} is missing.", file=sys.stderr)
        return False
    links = weights.to_scipy()
    if case == "shuffled map":
        order = np.random.default_rng(0).permutation(weights.n)
        y, X, links = y[order], X[order], links[order][:, order].sorted_indices()
    np.asarray(y, float).tofile(folder / "y")
    np.asarray(X, float).T.copy().tofile(folder / "X")
    links.indptr.astype(np.int32).tofile(folder / "starts")
    links.indices.astype(np.int32).tofile(folder / "columns")
    return True


def measured(case: str, folder: Path, arguments: argparse.Namespace) -> Iterator[tuple[str, Figures]]:
    def wanted(rows: dict[str, Any]) -> dict[str, Any]:
        kept = [name for name in rows if any(word in name for word in arguments.only)]
        return {name: rows[name] for name in kept if not any(word in name for word in arguments.skip)}

    if case in FILES:
        rounds = 9 if case == "columbus" else 3
        yield from as_processes(
            wanted(commands(case, arguments.data, folder)), rounds, arguments.limit
        ).items()
    elif store_case(case, arguments.data, folder):
        yield from in_turns(wanted(tasks(case)), folder, arguments.limit).items()
        for name, task in wanted(alone(case)).items():
            if task[0] == "spatialreg":
                yield name, in_r(task[1], folder, arguments.limit)
            else:
                yield from in_turns({name: task}, folder, arguments.limit).items()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--skip", nargs="*", default=[], help="leave out rows whose name holds one of these")
    parser.add_argument("--only", nargs="+", default=[""], help="keep rows whose name holds one of these")
    parser.add_argument("--data", type=Path, default=REAL_FOLDER, help="the real data sets")
    parser.add_argument(
        "--limit", type=float, default=150, help="seconds that a peer gets to start, and for each turn"
    )
    parser.add_argument("--json", type=Path, help="where to keep the measurements")
    parser.add_argument("--plot", type=Path, help="where to draw time against n")
    arguments = parser.parse_args()
    results: dict[str, dict[str, Figures]] = {}
    for case in arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            for name, found in measured(case, Path(folder), arguments):
                results.setdefault(case, {})[name] = found
                print(
                    f"{case}: {name}: {found.get('failure') or duration(found['seconds'])}", file=sys.stderr
                )
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))
    print(render(results))
    if arguments.plot:
        draw_scaling(results, arguments.plot)


if __name__ == "__main__":
    main()
