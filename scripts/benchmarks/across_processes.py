"""Time, peak memory and traffic of one fit across processes, for docs/distributed.md. Linux only.

    python scripts/benchmarks/across_processes.py make FOLDER --units 10000000
    python scripts/benchmarks/across_processes.py run FOLDER --processes 0 --threads 2    # on one machine
    python scripts/benchmarks/across_processes.py run FOLDER --processes 4

The simulated network has five links per unit, placed at random, so that no partition could keep them
local. Processes run in a network namespace that has only loopback.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

LINKS_PER_UNIT, LAMBDA, PARTS = 5, 0.3, 16
FORMULA, EDGES = "y ~ x", {"flow": "target_to_source"}


def make(folder: Path, n: int) -> None:
    """The same rows, in random order, as one file for one machine and as a folder of parts."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq
    import scipy.sparse as sp

    rng = np.random.default_rng(0)
    rows, columns = rng.integers(n, size=(2, LINKS_PER_UNIT * n), dtype=np.int32)
    links = sp.coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(n, n)).tocsr().astype(float)
    x, counts = rng.normal(size=n), np.diff(links.indptr).clip(min=1)
    y = shocks = 2 + x + rng.normal(size=n)
    for _ in range(12):
        y = shocks + LAMBDA * (links @ y) / counts
    order = rng.permutation(n)
    tables = {
        "nodes": pa.table({"id": order, "y": y[order], "x": x[order]}),
        "edges": pa.table({"source": rows.astype(np.int64), "target": columns.astype(np.int64)}),
    }
    for name, table in tables.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        pq.write_table(table, folder / f"{name}.parquet", use_dictionary=False)
        size = -(-len(table) // PARTS)
        for part in range(PARTS):
            path = folder / name / f"part-{part:05}.parquet"
            pq.write_table(table.slice(part * size, size), path, use_dictionary=False)


def megabytes(name: str) -> float:
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def work(folder: Path, processes: int) -> None:
    """The default fit with its notes, reading included. Memory counts from just after torch's import."""
    import torch.distributed as dist

    floor = megabytes("VmRSS")
    from sarscore import fit, fit_distributed, read_table, read_weights
    from sarscore.results.result import fitted_of

    warnings.simplefilter("ignore")
    if processes:
        dist.init_process_group("gloo")
    start = time.perf_counter()
    if processes:
        parts = folder / "nodes", folder / "edges"
        result = fit_distributed(FORMULA, *parts, id="id", weights_options=EDGES, impacts=False)
    else:
        table, weights = read_table(folder / "nodes.parquet"), read_weights(folder / "edges.parquet", **EDGES)
        result = fit(FORMULA, table, weights, id="id")
    record = fitted_of(result).reported
    figures = {
        "seconds": round(time.perf_counter() - start, 1),
        "peak_mb_beyond_torch": round(megabytes("VmHWM") - floor),
        "lambda": result.params["lambda"],
        "std_error": result.std_errors["lambda"],
        "se_mc_error": record.statistics["se_mc_error"],
    }
    for name in ("bytes_sent_reading", "bytes_sent_fitting") if processes else ():
        figures[f"{name}_per_link"] = round(record.statistics[name] / record.weights[0].links, 1)
    print(json.dumps(figures), flush=True)
    if processes:
        dist.destroy_process_group()


def run(folder: Path, processes: int, threads: int) -> None:
    settings = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "29500"}
    settings |= dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    worker = [sys.executable, __file__, "work", str(folder), "--processes", str(processes)]
    ranks = " ".join(map(str, range(processes or 1)))
    script = f'ip link set lo up || exit; for rank in {ranks}; do RANK=$rank "$@" & done; wait'
    command = ["unshare", "--map-root-user", "--net", "sh", "-c", script, "sh", *worker]
    subprocess.run(command, env=os.environ | settings | {"WORLD_SIZE": str(processes)}, check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("step", choices=("make", "run", "work"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("--units", type=int, default=10_000_000)
    parser.add_argument("--processes", type=int, default=4, help="0 for the fit on one machine")
    parser.add_argument("--threads", type=int, default=1, help="of each process")
    given = parser.parse_args()
    if given.step == "make":
        make(given.folder, given.units)
    elif given.step == "run":
        run(given.folder, given.processes, given.threads)
    else:
        work(given.folder, given.processes)
