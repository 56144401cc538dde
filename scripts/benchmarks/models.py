"""Time the panel, regime and error models beside the plain default fit, with standard errors.

    python scripts/benchmarks/models.py                 # 1,000,000 rows; about 5 minutes
    python scripts/benchmarks/models.py --only car sma
    python scripts/benchmarks/models.py --spreg 2500    # spreg's random-effects lag model, on so many units

The network is the paper's Bernoulli design, or a lattice with period effects, and panels have 10 periods.
Each model has a process of its own, which warms up on a small sample and then times one fit.
Peak memory includes the interpreter and the data.
"""

import argparse
import contextlib
import io
import multiprocessing
import sys
import time
import warnings
from pathlib import Path

import scipy.sparse as sp
from peers.worker import peak_megabytes

import sarscore
from sarscore.simulation import draw_network

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common import designs

PERIODS = 10
MODELS = ["plain", *designs.CROSS_SECTIONS, *designs.PANELS, *designs.DYNAMIC]


def draw(name: str, rows: int) -> designs.Case:
    if name in designs.PANELS or name in designs.DYNAMIC:
        # Period effects need every unit to have a neighbour.
        network = "lattice" if name in ("sar, period effects", "dynamic, two-way effects") else "bernoulli"
        weights = designs.with_ids(draw_network(network, rows // PERIODS))
        if name in designs.PANELS:
            return designs.static_panel(*designs.PANELS[name], weights, PERIODS, 0)
        return designs.dynamic_panel(designs.DYNAMIC[name], weights, PERIODS, 0)
    weights = draw_network("bernoulli", rows)
    if name == "car":
        weights = sarscore.Weights(weights.to_scipy() > 0, normalize="spectral", directed=False)
    return designs.cross_section(name, weights, 0)


def measure(name: str, rows: int) -> tuple[float, float, float]:
    """Seconds, peak megabytes, and the first parameter's estimate."""
    warnings.simplefilter("ignore", sarscore.SarscoreWarning)
    draw(name, 10_000).fit()
    case = draw(name, rows)
    start = time.perf_counter()
    result = case.fit()
    seconds = time.perf_counter() - start
    if result.std_errors.hasnans:
        raise RuntimeError(f"{name} has no standard errors")
    return seconds, peak_megabytes(), result.params.iloc[0]


def beside_spreg(units: int) -> None:
    import libpysal
    import spreg

    weights = designs.with_ids(draw_network("lattice", units))
    case = designs.static_panel("sar", "random", weights, PERIODS, 0)
    peer = libpysal.weights.WSP(sp.csr_matrix(weights.to_scipy())).to_W(silence_warnings=True)
    y, x = (values.reshape(units, PERIODS).T.reshape(-1, 1) for values in (case.y, case.X.x.to_numpy()))
    case.fit()
    start = time.perf_counter()
    ours = case.fit().params["lambda"]
    print(f"sarscore: {time.perf_counter() - start:.2f} s, {peak_megabytes():,.0f} MB, lambda = {ours:.5f}")
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        theirs = float(spreg.ML_LagRE(y, x, peer).rho)
    print(f"spreg: {time.perf_counter() - start:.2f} s, {peak_megabytes():,.0f} MB, lambda = {theirs:.5f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--only", nargs="+", default=MODELS, choices=MODELS, metavar="MODEL")
    parser.add_argument("--spreg", type=int, metavar="UNITS")
    arguments = parser.parse_args()
    if arguments.spreg:
        beside_spreg(arguments.spreg)
        return
    baseline = None
    for name in dict.fromkeys(["plain", *arguments.only]):
        with multiprocessing.get_context("fork").Pool(1) as process:
            seconds, megabytes, estimate = process.apply(measure, (name, arguments.rows))
        baseline = baseline or seconds
        print(
            f"{name}: {seconds:.1f} s, {seconds / baseline:.1f} x, {megabytes:,.0f} MB, {estimate:.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
