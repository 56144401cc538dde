"""The results of a Monte Carlo study, and their summary."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError
from sarscore.simulation.arguments import check_number
from sarscore.simulation.store import Cell, batch_files, read_cells

# The order of the settings, as columns and as sort keys. Any other comes just before n.
_LEADING = ("model", "network", "errors", "regressors", "lam", "rho", "alpha", "beta", "sigma2")
_TRAILING = ("n", "estimator")


class Study:
    """The replications of one or more cells, a cell being one combination of design, n and estimator.

    Each table starts with the cells' settings as columns.
    """

    def __init__(self, cells: Sequence[Cell]) -> None:
        flat = [_flattened(cell.settings) for cell in cells]
        others = sorted({name for row in flat for name in row} - {*_LEADING, *_TRAILING})
        self._columns = [c for c in (*_LEADING, *others, *_TRAILING) if any(c in row for row in flat)]
        # Options that belong to one network or law must not outrank the settings that all cells have.
        ranked = sorted(self._columns, key=lambda column: column in others)
        order = sorted(range(len(cells)), key=lambda i: [_sort_key(flat[i].get(c)) for c in ranked])
        self._labelled = [
            ({column: flat[i].get(column) for column in self._columns}, cells[i]) for i in order
        ]

    def __repr__(self) -> str:
        done = sum(len(cell.replications) for _, cell in self._labelled)
        return f"<Study: {len(self._labelled):,} cell(s), {done:,} replications>"

    def estimates(self) -> pd.DataFrame:
        """Return a row for each replication and parameter: truth, estimate, std_error, seconds, failure."""
        rows = [
            (*settings.values(), number, *values, row.seconds, row.failure)
            for settings, cell in self._labelled
            for number, row in sorted(cell.replications.items())
            for values in zip(cell.names, row.truth, row.estimates, row.std_errors, strict=True)
        ]
        columns = ["replication", "parameter", "truth", "estimate", "std_error", "seconds", "failure"]
        return pd.DataFrame(rows, columns=[*self._columns, *columns])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each cell and parameter, over the replications that did not fail.

        `sd` divides by their number, as the paper does, so rmse² = bias² + sd². `bias_se` is the bias's
        Monte Carlo error, `coverage` is that of intervals at `level`, and `seconds` is a fit's median time.
        """
        tables = [summarize(cell, level).assign(**settings) for settings, cell in self._labelled]
        rows = [row for table in tables for row in table.to_dict("records")]
        return pd.DataFrame(rows, columns=list(dict.fromkeys([*self._columns, *tables[0].columns])))

    def problems(self) -> pd.DataFrame:
        """Return each cell's failures and warnings: kind, count, the first replication and its message."""
        rows = [{**settings, **row} for settings, cell in self._labelled for row in count_problems(cell)]
        return pd.DataFrame(rows, columns=[*self._columns, "kind", "count", "replication", "message"])


def labelled_cells(study: Study) -> list[tuple[dict[str, Any], Cell]]:
    """Return (settings, cell) pairs in table order. All have the same keys, with None where one is unused."""
    return study._labelled


def read_study(folder: str | os.PathLike[str]) -> Study:
    """Return the `Study` of all that `run_study` or `sarscore simulate` stored under a folder."""
    cells = read_cells(batch_files(Path(folder).expanduser()))
    if not cells:
        raise SarscoreError(f"{folder} holds no replications. Give the folder that the simulation ran in.")
    return Study(cells)


def successes(cell: Cell, column: str) -> np.ndarray:
    """Return "truth", "estimates" or "std_errors" of the successful fits, as (replication, parameter)."""
    rows = [getattr(row, column) for _, row in sorted(cell.replications.items()) if row.failure is None]
    return np.array(rows, dtype=float).reshape(len(rows), len(cell.names))


def summarize(cell: Cell, level: float) -> pd.DataFrame:
    """Return one cell's rows of `Study.summary`, one for each parameter, without the settings."""
    check_number("level", level, above=0, below=1)
    errors = pd.DataFrame(successes(cell, "estimates") - successes(cell, "truth"))
    std_errors = pd.DataFrame(successes(cell, "std_errors"))
    covered = errors.abs() <= NormalDist().inv_cdf((1 + level) / 2) * std_errors
    rows = [row for _, row in sorted(cell.replications.items())]
    return pd.DataFrame(
        {
            "parameter": cell.names,
            "truth": pd.DataFrame([row.truth for row in rows]).mean().round(12),
            "bias": errors.mean(),
            "bias_se": errors.sem(),
            "sd": errors.std(ddof=0),
            "rmse": (errors**2).mean() ** 0.5,
            "mean_se": std_errors.mean(),
            "coverage": covered.astype(float).where(std_errors.notna()).mean(),
            "seconds": pd.Series([row.seconds for row in rows if row.failure is None], dtype=float).median(),
            "replications": len(rows),
            "failed": len(rows) - len(errors),
        }
    )


def count_problems(cell: Cell) -> list[dict[str, Any]]:
    """Return one cell's rows of `Study.problems`. Messages that differ only in numbers count as one."""
    found: dict[tuple[str, str], dict[str, Any]] = {}
    for number, row in sorted(cell.replications.items()):
        kind, messages = ("warning", row.warnings) if row.failure is None else ("failure", [row.failure])
        for pattern, message in {re.sub(r"[-−+]?\d[\d.,e+-]*", "", text): text for text in messages}.items():
            first = {"kind": kind, "count": 0, "replication": number, "message": message}
            found.setdefault((kind, pattern), first)["count"] += 1
    return sorted(found.values(), key=lambda problem: (problem["kind"], -problem["count"]))


def _flattened(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings as scalars, under the names they have on the command line."""
    prefixes = {
        "network_options": "network.",
        "error_options": "errors.",
        "spatial": "spatial.",
        "fit_options": "",
    }
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if name in prefixes and isinstance(value, dict):
            flat |= {prefixes[name] + key: "none" if item is None else item for key, item in value.items()}
        else:
            flat[name] = value
    return {name: str(value) if isinstance(value, list | dict) else value for name, value in flat.items()}


def _sort_key(value: Any) -> tuple[int, float, str]:
    return (0, value, "") if isinstance(value, int | float) else (1, 0.0, str(value or ""))
