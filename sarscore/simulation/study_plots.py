"""Plots of a Monte Carlo study."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from sarscore.report import panels as panel
from sarscore.simulation.store import Cell
from sarscore.simulation.study import Study, labelled_cells, successes, summarize
from sarscore.simulation.study_table import describe, varied_settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Series(NamedTuple):
    """One line of a plot: the cells that differ in n alone, and the one with the largest n."""

    label: str
    summary: pd.DataFrame
    largest: Cell


def study_figures(study: Study, level: float = 0.95) -> dict[str, "Figure"]:
    """Return the RMSE, bias, coverage, time and QQ figures by name. One with nothing to show is left out."""
    series = _series_of(study, level)
    if not series:
        return {}
    figures = {
        "rmse": _figure(series, "rmse", "Root mean squared error", level),
        "bias": _figure(series, "bias", "Bias, ± 2 Monte Carlo errors", level),
        "time": _figure(series, "seconds", "Median seconds per fit", level),
        "qq": _qq_figure(series),
    }
    if any(line.summary["coverage"].notna().any() for line in series):
        figures["coverage"] = _figure(series, "coverage", f"Coverage of {100 * level:g}% intervals", level)
    return figures


def _series_of(study: Study, level: float) -> list[_Series]:
    """Return the plots' lines, from the cells with at least two fits that did not fail."""
    named = [name for name in varied_settings(study) if name != "n"] or ["estimator"]
    groups: dict[str, list[Cell]] = {}
    for settings, cell in labelled_cells(study):
        if len(successes(cell, "estimates")) > 1:
            groups.setdefault(panel.plain(describe(settings, named)), []).append(cell)
    return [
        _Series(label, pd.concat(summarize(c, level).assign(n=c.settings["n"]) for c in cells), cells[-1])
        for label, cells in groups.items()
    ]


def _parameters(series: list[_Series]) -> list[str]:
    """Return the names of all the lines' parameters, in the order that they have within a cell."""
    merged: list[str] = []
    for line in series:
        position = len(merged)
        for name in reversed(line.largest.names):
            if name in merged:
                position = merged.index(name)
            else:
                merged.insert(position, name)
    return merged


def _figure(series: list[_Series], measure: str, heading: str, level: float) -> "Figure":
    """Return the figure of one column of the summary against n or, with a single n, for each series."""
    titles = [""] if measure == "seconds" else _parameters(series)
    sizes = sorted({n for line in series for n in line.summary["n"]})
    figure, grid = panel.panels(titles, heading if len(sizes) > 1 else f"{heading}, n = {sizes[0]:,}")
    for axes, parameter in zip(grid, titles, strict=True):
        shown = []
        for index, line in enumerate(series):
            rows = line.summary[line.summary["parameter"] == (parameter or line.largest.names[0])]
            # Sideways by a hair, so that error bars do not hide each other.
            shift = (sizes[-1] / sizes[0]) ** (0.08 * (index / len(series) - 0.5)) if measure == "bias" else 1
            across = rows["n"] * shift if len(sizes) > 1 else np.full(len(rows), index)
            errors = 2 * rows["bias_se"] if measure == "bias" else None
            if len(rows):
                axes.errorbar(across, rows[measure], errors, label=line.label, **panel.style(index))
                shown.append(rows)
        _add_reference(axes, measure, pd.concat(shown), level)
        axes.set_ylabel("RMSE" if measure == "rmse" else measure)
        if len(sizes) > 1:
            panel.size_axis(axes, sizes)
        else:
            axes.set(xticks=[], xlim=(-0.6, len(series) - 0.4))
    panel.add_legend(figure)
    return figure


def _add_reference(axes: "Axes", measure: str, rows: pd.DataFrame, level: float) -> None:
    """Draw what a measure is compared with: zero bias, the nominal coverage, or the 1/√n rate."""
    several_sizes = rows["n"].nunique() > 1
    if measure == "bias":
        axes.axhline(0, color=panel.GREY, linewidth=1)
    elif measure == "coverage":
        noise = 2 * math.sqrt(level * (1 - level) / (rows["replications"] - rows["failed"]).min())
        axes.axhline(level, color=panel.GREY, linewidth=1)
        band = (level - noise, min(level + noise, 1))
        axes.axhspan(*band, color=panel.GREY, alpha=0.2, linewidth=0, label="± 2 Monte Carlo errors")
    elif several_sizes and (rows[measure] > 0).all():
        if measure == "rmse":
            at_smallest_n = rows.loc[rows["n"] == rows["n"].min(), measure]
            panel.root_n_line(axes, list(rows["n"]), 0.8 * at_smallest_n.min())
        panel.log_values(axes)
    else:
        axes.set_ylim(0, 1.1 * rows[measure].max() or 1)


def _qq_figure(series: list[_Series]) -> "Figure":
    titles = _parameters(series)
    figure, grid = panel.panels(titles, "Estimates less the truth, over their SD, at the largest n")
    for axes, parameter in zip(grid, titles, strict=True):
        counts = []
        for index, (label, _, cell) in enumerate(series):
            if parameter in cell.names:
                column = cell.names.index(parameter)
                errors = (successes(cell, "estimates") - successes(cell, "truth"))[:, column]
                scaled = errors / (errors.std() or 1)
                panel.qq_points(axes, scaled, stats.norm, label=label, **panel.style(index))
                counts.append(len(errors))
        panel.qq_band(axes, min(counts), stats.norm)
        axes.set(xlabel="normal quantile", ylabel="error / SD")
    panel.add_legend(figure)
    return figure
