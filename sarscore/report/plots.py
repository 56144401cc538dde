"""Plots of one fit. They never touch pyplot, so they need no display and leave no global state."""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from sarscore.errors import SarscoreError, check_choice, import_extra
from sarscore.report.escape import one_line
from sarscore.report.facts import model_label
from sarscore.report.frames import EFFECTS, impacts_heading
from sarscore.report.maps import Layer, MapGeometry, draw_map
from sarscore.report.names import chosen_by, sets_as_text, without_large_sets
from sarscore.report.numbers import number
from sarscore.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_BLUE, _ORANGE, _GREEN, _GREY = "#0072b2", "#d55e00", "#009e73", "#777777"
_MAX_DOTS = 5_000
_MAX_PANELS = 32
_LONGEST_LABEL = 40


class Plottable(Protocol):
    """What the plots need from a fit: its record, and functions that only some plots call."""

    record: Record
    impacts: Callable[..., pd.DataFrame]

    def loss_profile(self) -> pd.Series:
        """Return the concentrated score-matching loss D_n, indexed by a grid of the spatial parameter."""

    def residuals(self) -> pd.Series:
        """Return the residual of each row that has one."""

    def moran_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals e and their spatial lag We, as two vectors of the same length."""

    def layer(
        self,
        places: MapGeometry,
        values: Any,
        variable: str | None,
        unit: Any,
        period: Any,
        id: str | None,
        horizon: str,
    ) -> Layer:
        """Return the `values` to map, such as "residuals", for each of the places."""


PlotKind = Literal["coefficients", "impacts", "loss", "qq", "moran", "map"]


def plot(fit: Plottable, kind: str = "coefficients", *, ax: "Axes | None" = None, **options: Any) -> "Figure":
    """Draw one of PLOTS or a map, on `ax` or on a new figure, and return the figure."""
    kinds = {**PLOTS, "map": _map}
    check_choice("kind", kind, kinds)
    draw = kinds[kind]
    for option in options:
        check_choice(
            f"an option of the {kind} plot", option, ["ax", *list(inspect.signature(draw).parameters)[2:]]
        )
    axes = _new_figure(6.4, 4.4).add_subplot() if ax is None else ax
    height = draw(fit, axes, **options)
    axes.spines[["top", "right"]].set_visible(False)
    figure: Any = axes.figure.figure  # the root, should the axes be in a subfigure
    if ax is None and height is not None:
        figure.set_size_inches(7.2, min(height, 60))
    return figure


def plot_fits(fits: Mapping[str, Record]) -> "Figure":
    """Return a figure with a panel for each parameter, showing every fit's estimate and 95% interval."""
    spatial = [name for fit in fits.values() for name in fit.spatial]
    others = [name for fit in fits.values() for name in without_large_sets(fit.names, fit)[0]]
    every = list(dict.fromkeys([*spatial, *others]))
    names = every[:_MAX_PANELS]
    columns = min(len(names), 4)
    rows = -(-len(names) // columns)
    figure = _new_figure(1.6 + 2.4 * columns, min(0.4 + rows * (0.8 + 0.2 * len(fits)), 60))
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    frames = [fit.conf_int().assign(estimate=fit.params) for fit in fits.values()]
    for axes, name in zip(panels, names, strict=False):
        values = pd.concat([frame.reindex([name]) for frame in frames])
        _intervals(
            axes, np.arange(len(fits)), values["estimate"], values["lower"], values["upper"], color=_BLUE
        )
        _label_rows(
            axes, [label if fit.converged else f"{label} (not converged)" for label, fit in fits.items()]
        )
        axes.set_title(_short(name), fontsize="medium", parse_math=False)
        axes.locator_params(axis="x", nbins=3)
        axes.spines[["top", "right"]].set_visible(False)
    for unused in panels[len(names) :]:
        unused.set_visible(False)
    count = len({name for fit in fits.values() for name in fit.names})
    cut = f", for {len(names)} of {count} parameters" if len(names) < count else ""
    figure.supxlabel(f"Estimate and 95% interval{cut}", fontsize="medium")
    return figure


def _new_figure(width: float, height: float) -> "Figure":
    import_extra("matplotlib", "plot", "Plotting")
    from sarscore.report.figure import NotebookFigure

    return NotebookFigure(figsize=(width, height), layout="constrained")


def _coefficients(
    fit: Plottable, axes: "Axes", level: float = 0.95, terms: Sequence[str] | None = None
) -> float:
    """Draw estimates and intervals. The intercept and σ², on other scales, are drawn if `terms` asks."""
    names = fit.record.names
    usual = [name for name in names[:-1] if name != "Intercept"] or names
    shown, note = _chosen(terms, names, usual, fit.record)
    estimates, interval = fit.record.params[shown], fit.record.conf_int(level).loc[shown]
    _intervals(axes, np.arange(len(shown)), estimates, interval["lower"], interval["upper"], color=_BLUE)
    _label_rows(axes, shown)
    # Print the values too, since one axis cannot resolve coefficients of very different sizes.
    values = axes.secondary_yaxis("right")
    values.set_yticks(range(len(shown)), [number(value) for value in estimates], color=_GREY)
    values.tick_params(length=0)
    values.spines["right"].set_visible(False)
    axes.set_xlabel(_interval_label("Estimate", fit, level) + note, parse_math=False)
    _title(axes, "Coefficients", fit)
    return _height(len(shown), 0.3, 0.17)


def _impacts(
    fit: Plottable,
    axes: "Axes",
    level: float = 0.95,
    terms: Sequence[str] | None = None,
    by: str = "term",
    horizon: str = "short",
) -> float:
    impacts = fit.impacts(level, by, horizon=horizon)
    shown, note = _chosen(terms, list(impacts.index), list(impacts.index))
    if not shown:
        raise SarscoreError("The model has no regressor that varies, so it has no impacts.")
    styles = zip(EFFECTS, (-0.22, 0, 0.22), (_BLUE, _ORANGE, _GREEN), "osD", strict=True)
    for effect, offset, colour, marker in styles:
        columns = (impacts.loc[shown, effect + part] for part in ("", "_lower", "_upper"))
        _intervals(axes, np.arange(len(shown)) + offset, *columns, color=colour, marker=marker, label=effect)
    _label_rows(axes, shown)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.set_xlabel(_interval_label("Average effect", fit, level) + note, parse_math=False)
    _title(axes, impacts_heading(impacts), fit)
    return _height(len(shown), 0.55, 0.28)


def _loss(fit: Plottable, axes: "Axes") -> None:
    profile = fit.loss_profile()
    name = fit.record.names[0]
    estimate, (lower, upper) = fit.record.params[name], fit.record.conf_int().loc[name]
    axes.plot(profile.index, profile.to_numpy(), color=_BLUE)
    axes.axvline(estimate, color=_ORANGE, linewidth=1, label=f"estimate, {number(estimate)}")
    if np.isfinite(lower):
        axes.axvspan(lower, upper, color=_ORANGE, alpha=0.15, linewidth=0, label="95% interval")
    axes.legend(frameon=False)
    axes.set_xlabel(_short(name), parse_math=False)
    axes.set_ylabel("Concentrated loss, $D_n$")
    _title(axes, "Score-matching loss", fit)


def _qq(fit: Plottable, axes: "Axes") -> None:
    residuals = np.sort(fit.residuals().to_numpy())
    n = len(residuals)
    ranks = np.arange(n)
    if n > _MAX_DOTS:
        # An even sample along the horizontal axis, which keeps every point of the two thin tails.
        scores = np.linspace(ndtri(0.5 / n), -ndtri(0.5 / n), _MAX_DOTS)
        ranks = np.unique((n * ndtr(scores)).astype(int))
    standardised = (residuals[ranks] - residuals.mean()) / residuals.std()
    axes.axline((0, 0), slope=1, color=_ORANGE, linewidth=1)
    axes.plot(ndtri((ranks + 0.5) / n), standardised, "o", color=_BLUE, markersize=4 if n < 500 else 2)
    axes.set_xlabel("Normal quantile")
    axes.set_ylabel("Standardised residual")
    _title(axes, "Residual quantiles", fit)


def _moran(fit: Plottable, axes: "Axes") -> None:
    residuals, lagged = fit.moran_pairs()
    if len(residuals) > _MAX_DOTS:
        cells = axes.hexbin(residuals, lagged, gridsize=70, bins="log", mincnt=1, linewidths=0.2)
        axes.figure.colorbar(cells, ax=axes, label="Observations")
    else:
        few = len(residuals) < 500
        axes.scatter(residuals, lagged, s=18 if few else 7, color=_BLUE, alpha=0.8 if few else 0.35, lw=0)
    centred = residuals - residuals.mean()
    slope = centred @ lagged / (centred @ centred)
    axes.axhline(0, color=_GREY, linewidth=0.6)
    axes.axvline(0, color=_GREY, linewidth=0.6)
    axes.axline((residuals.mean(), lagged.mean()), slope=slope, color=_ORANGE, label=f"slope {number(slope)}")
    axes.legend(loc="upper left")
    axes.set_xlabel("Residual")
    axes.set_ylabel("Spatial lag of the residual")
    _title(axes, "Moran scatter", fit)


def _map(
    fit: Plottable,
    axes: "Axes",
    geometry: Any = None,
    coordinates: Sequence[str] | None = None,
    values: str | pd.Series = "residuals",
    variable: str | None = None,
    unit: Any = None,
    period: Any = None,
    id: str | None = None,
    horizon: str = "short",
) -> float:
    places = MapGeometry.of(geometry, coordinates)
    layer = fit.layer(places, values, variable, unit, period, id, horizon)
    _title(axes, one_line(layer.title), fit)
    return draw_map(axes, places, layer)


def _chosen(
    terms: Sequence[str] | None, names: list[str], usual: list[str], record: Record | None = None
) -> tuple[list[str], str]:
    """Return the names to draw, and a line that says which sets of dummies are left out."""
    chosen: list[str] = []
    for term in [] if terms is None else [terms] if isinstance(terms, str) else terms:
        found = chosen_by(term, names, record)
        if not found:
            check_choice("terms", term, names)
        chosen += found
    shown, sets = without_large_sets(usual, record)
    if chosen or not sets or not shown:
        return list(dict.fromkeys(chosen or usual)), ""
    return shown, "\n" + textwrap.fill(f"Not shown: {one_line(sets_as_text(sets))}", 70)


def _height(rows: int, roomy: float, tight: float) -> float:
    """Return the figure's height in inches: `roomy` for each row, or as little as `tight` if many."""
    return 1.4 + max(min(roomy * rows, 8), tight * rows)


def _intervals(axes: "Axes", rows: np.ndarray, *columns: pd.Series, **style: str) -> None:
    estimates, lower, upper = (column.to_numpy() for column in columns)
    axes.hlines(rows, lower, upper, color=style["color"], linewidth=1.5)
    appearance: dict[str, Any] = {"marker": "o", "markersize": 4.5, "linestyle": "none", **style}
    axes.plot(estimates, rows, **appearance)


def _label_rows(axes: "Axes", names: list[str]) -> None:
    axes.axvline(0, color=_GREY, linewidth=0.8, zorder=1)
    axes.set_yticks(range(len(names)), [_short(name) for name in names], parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(axis="y", color="#eeeeee")
    axes.set_axisbelow(True)


def _interval_label(what: str, fit: Plottable, level: float) -> str:
    return what if fit.record.covariance is None else f"{what} and {100 * level:g}% interval"


def _title(axes: "Axes", what: str, fit: Plottable) -> None:
    record = fit.record
    state = "" if record.converged else ", NOT CONVERGED"
    about = f"{_short(record.response)}: {model_label(record)}, {record.estimator}, n = {record.nobs:,}"
    axes.set_title(f"{what}{state}\n{about}", loc="left", fontsize="medium", parse_math=False)


def _short(name: str) -> str:
    """Return a label shortened in the middle, so that it keeps any category's level at its end."""
    text, half = one_line(name), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


# Each draws on the axes, and returns the height in inches that it needs if that depends on the fit.
PLOTS: dict[str, Callable[..., float | None]] = {
    "coefficients": _coefficients,
    "impacts": _impacts,
    "loss": _loss,
    "qq": _qq,
    "moran": _moran,
}
