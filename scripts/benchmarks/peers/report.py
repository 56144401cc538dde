"""The tables and the plot of against_peers.py."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

POINT, DEFAULT, QMLE = "sarscore, point estimates", "sarscore, default", "sarscore qmle"
BARE_GM, GM, PRODUCT = "spreg GM_Lag, bare", "spreg GM_Lag, default", "SciPy product"
MISSING, ABSORBED = "sarscore, 20% of y missing", "sarscore, 50,000 and 100 absorbed levels"
TABLE, ROBUST_ERRORS = "sarscore, default and its table", "sarscore, default with robust errors"
ROBUST, WHITE_GM = "sarscore robust", "spreg GM_Lag, bare, White"
ROBUST_TABLE, WHITE_TABLE = "sarscore, robust errors and their table", "spreg GM_Lag, default, White"
PRECONDITIONED = "sarscore preconditioned"
SAC, GS2SLS, COMBO = "sarscore model sac", "sarscore gs2sls", "spreg GM_Combo_Het"
IMPORT, COMMAND, R_SCRIPT = "importing torch", "sarscore fit", "R script"
SPREG_SCRIPT, SPARSE_SCRIPT = "spreg script", "spreg script, on a bare sparse matrix"
PROGRAMS = (IMPORT, COMMAND, SPREG_SCRIPT, SPARSE_SCRIPT, R_SCRIPT)
COMPARED = [
    (DEFAULT, BARE_GM),
    (PRECONDITIONED, BARE_GM),
    (TABLE, GM),
    (TABLE, WHITE_TABLE),
    (ROBUST_TABLE, WHITE_TABLE),
    (POINT, BARE_GM),
    (POINT, "sarscore dense qmle"),
    (ROBUST, WHITE_GM),
    (GS2SLS, COMBO),
    (SAC, COMBO),
    (QMLE, "spreg ML_Lag, LU"),
    (PRODUCT, POINT),
    (PRODUCT, DEFAULT),
    *((DEFAULT, other) for other in ("spatialreg MC", ROBUST_ERRORS, MISSING, ABSORBED, "sarscore impacts")),
    *((COMMAND, script) for script in (SPREG_SCRIPT, SPARSE_SCRIPT, R_SCRIPT)),
]
Results = dict[str, dict[str, dict[str, Any]]]


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def grid(results: Results, names: list[str], show: Callable[[dict[str, Any]], str]) -> list[list[str]]:
    return [
        [
            name,
            *(
                case[name].get("failure") or show(case[name]) if name in case else ""
                for case in results.values()
            ),
        ]
        for name in names
    ]


def ratios(results: Results) -> Iterator[tuple[str, dict[str, float]]]:
    """What is compared, and the measured ratio in each case."""

    def seconds(case: str, name: str) -> float:
        return results.get(case, {}).get(name, {}).get("seconds", math.nan)

    def quickest_in_r(case: str) -> float:
        times = [seconds(case, name) for name in results.get(case, {}) if name.startswith("spatialreg")]
        return min((time for time in times if not math.isnan(time)), default=math.nan)

    for ours, theirs in COMPARED:
        yield f"{theirs} ÷ {ours}", {case: seconds(case, theirs) / seconds(case, ours) for case in results}
    yield (
        f"spatialreg's quickest ÷ {QMLE}",
        {case: quickest_in_r(case) / seconds(case, QMLE) for case in results},
    )


def render(results: Results) -> str:
    files = {case: rows for case, rows in results.items() if set(rows) <= set(PROGRAMS)}
    fits = {case: rows for case, rows in results.items() if case not in files}
    sections = {"Ratios of times": ratio_table(fits), **fit_tables(fits)} if fits else {}
    if files:
        times = markdown(["", *files], grid(files, list(PROGRAMS), lambda m: duration(m["seconds"])))
        sections["From two CSV files to a printed table"] = f"{times}\n\n{ratio_table(files)}"
    return "\n\n".join(f"### {title}\n\n{table}" for title, table in sections.items())


def ratio_table(results: Results) -> str:
    rows = [
        [
            what,
            *(
                "" if math.isnan(x) else f"{x:,.{2 if x < 10 else 1 if x < 100 else 0}f}"
                for x in found.values()
            ),
        ]
        for what, found in ratios(results)
    ]
    return markdown(["", *results], [row for row in rows if any(row[1:])])


def fit_tables(results: Results) -> dict[str, str]:
    names = list(dict.fromkeys(name for case in results.values() for name in case))
    at_scale = [
        name
        for name in names
        if [*(c for c in results if name in results[c])] == ["1e6"] and "sarscore" in name
    ]
    names = sorted(
        (name for name in names if name not in at_scale), key=lambda name: (name[:3], "dense" in name)
    )
    header, fits = ["", *results], [name for name in names if name != PRODUCT]
    builders = {DEFAULT: "sarscore", BARE_GM: "libpysal", "spatialreg MC": "spdep"}
    building = grid(
        results, [name for name in builders if name in names], lambda m: duration(m["weights_seconds"])
    )
    sections = {
        "Time": markdown(
            header,
            grid(results, names, lambda m: duration(m["seconds"]))
            + [[f"building {builders[name]} weights", *cells] for name, *cells in building],
        ),
        "Peak memory (MB)": markdown(header, grid(results, fits, lambda m: f"{m['megabytes']:,.0f}")),
        "Estimate of λ": markdown(header, grid(results, fits, lambda m: f"{m['estimate']:.4f}")),
    }
    if at_scale:
        cells = {name: results["1e6"][name] for name in at_scale}
        sections["The rest at n = 1,000,000, with standard errors"] = markdown(
            ["", "time", "peak memory (MB)"],
            [
                [name, m["failure"], ""]
                if "failure" in m
                else [name, duration(m["seconds"]), f"{m['megabytes']:,.0f}"]
                for name, m in cells.items()
            ],
        )
    return sections


def draw_scaling(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    styles = {
        "spatialreg MC": ("#009E73", "^-"),
        GM: ("#D55E00", "s-"),
        BARE_GM: ("#D55E00", "s--"),
        QMLE: ("#56B4E9", "o-"),
        DEFAULT: ("#0072B2", "o-"),
        POINT: ("#0072B2", "o--"),
    }
    for name, (colour, style) in styles.items():
        cases = [
            case for case in results if case.startswith("1e") and "seconds" in results[case].get(name, {})
        ]
        times = [results[case][name]["seconds"] for case in cases]
        axes.loglog([float(case) for case in cases], times, style, color=colour, label=name)
    axes.set(xlabel="units (n)", ylabel="seconds", title="Time of one fit on a simulated Bernoulli network")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)
