"""What the plots of a study and of a diagnosis share: grids of panels, and the QQ plot."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from sarscore.errors import import_extra
from sarscore.io.atomic import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "osD^vP"
GREY = "#777777"


def style(index: int) -> dict[str, Any]:
    """Return the `plot` keywords for series number `index`. Markers are hollow, so that overlaps show."""
    colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 5, "fillstyle": "none", "linewidth": 1.2}


def plain(text: str) -> str:
    """Return the text escaped, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def panels(titles: Sequence[str], heading: str) -> tuple["Figure", list["Axes"]]:
    """Return a new figure and its axes, one for each title and at most four in a row."""
    import_extra("matplotlib", "plot", "Plotting")
    from sarscore.report.figure import NotebookFigure

    rows = math.ceil(len(titles) / 4)
    columns = math.ceil(len(titles) / rows)
    figure = NotebookFigure(figsize=(max(3.2 * columns, 7), 3 * rows + 0.5), layout="constrained")
    figure.suptitle(plain(heading), wrap=True)
    grid = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for axes, title in zip(grid, titles, strict=True):
        axes.set_title(plain(title), fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def add_legend(figure: "Figure") -> None:
    """Add one legend for all the panels, below them."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        fitting = int(figure.get_figwidth() / (0.075 * max(map(len, entries)) + 0.7))
        columns = min(max(fitting, 1), len(entries))
        figure.set_figheight(figure.get_figheight() + 0.23 * math.ceil(len(entries) / columns))
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
        )


def size_axis(axes: "Axes", sizes: Sequence[int]) -> None:
    """Make the horizontal axis a logarithmic one of n, with ticks at up to five of the sizes."""
    axes.set_xscale("log")
    ticks = sorted(set(sizes))
    ticks = ticks[:: math.ceil(len(ticks) / 5)]
    axes.set_xticks(ticks, [f"{n:,}" for n in ticks], fontsize=8)
    axes.set_xticks([], minor=True)
    axes.set_xlabel("n")


def log_values(axes: "Axes") -> None:
    """Make the vertical axis logarithmic, with at least three plain labels however narrow its range."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    axes.set_yscale("log")
    low, high = axes.get_ylim()
    locators = [LogLocator(subs=subs, numticks=9) for subs in ((1,), (1, 2, 5), (1, 1.5, 2, 3, 5, 7))]
    enough = (
        each for each in locators if sum(low <= tick <= high for tick in each.tick_values(low, high)) > 2
    )
    axes.yaxis.set_major_locator(next(enough, MaxNLocator(5, min_n_ticks=3)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def root_n_line(axes: "Axes", sizes: Sequence[int], start: float) -> None:
    """Draw the line start·√(n₀/n), where n₀ is the smallest size: slope −1/2 on logarithmic axes."""
    ends = np.array([min(sizes), max(sizes)])
    axes.plot(ends, start * np.sqrt(ends[0] / ends), "--", color=GREY, linewidth=1, label="slope −1/2")


def qq_points(axes: "Axes", sample: np.ndarray, law: Any, **options: Any) -> None:
    """Draw the sorted sample against the quantiles of `law`, a SciPy distribution."""
    positions = (np.arange(len(sample)) + 0.5) / len(sample)
    options.update(linewidth=0, markersize=2.5)
    axes.plot(law.ppf(positions), np.sort(sample), **options)


def qq_band(axes: "Axes", count: int, law: Any) -> None:
    """Draw a QQ plot's diagonal, and the pointwise 95% band for `count` ordered draws from `law`."""
    ranks = np.arange(1, count + 1)
    expected = law.ppf((ranks - 0.5) / count)
    lower, upper = (law.ppf(stats.beta.ppf(p, ranks, count + 1 - ranks)) for p in (0.025, 0.975))
    axes.fill_between(expected, lower, upper, color=GREY, alpha=0.2, linewidth=0, label="pointwise 95% band")
    axes.plot(expected, expected, color=GREY, linewidth=1)


def save_figures(figures: Mapping[str, "Figure"], folder: Path) -> None:
    """Write each figure as NAME.png."""
    from sarscore.report.figure import png

    for name, figure in figures.items():
        write_atomically(folder / f"{name}.png", png(figure))
