"""What `sarscore fit` prints, and what it writes to the run's folder."""

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from sarscore.cli import fit_input
from sarscore.cli.fit_folder import ESTIMATES
from sarscore.cli.runner import PartlyDone
from sarscore.errors import SarscoreError, check_choice, import_extra, warn
from sarscore.inference.prediction import PredictionKind
from sarscore.io.atomic import write_atomically
from sarscore.report.frames import diagnostics_table, frame_csv, impacts_table
from sarscore.report.json_report import describe
from sarscore.report.plots import PLOTS, PlotKind
from sarscore.report.table import FORMATS, SUFFIXES, Table, html_page
from sarscore.results.compare import compare
from sarscore.results.result import Result, fitted_of
from sarscore.storage.values import plain

_TABLES: dict[str, Callable[[pd.DataFrame], Table]] = {
    "impacts": impacts_table,
    "diagnostics": diagnostics_table,
    "wald": diagnostics_table,
}


@dataclass(frozen=True)
class Request:
    """The output that a config asks for, checked before any time is spent on the fit."""

    format: str
    impacts: bool
    fixed_effects: bool
    diagnostics: bool
    wald: str | None
    predict: str | None
    tables: list[str]
    plots: list[str]
    save: bool

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "Request":
        """Read a config, refusing what could never be written."""
        check_choice("format", settings["format"], (*FORMATS, "json"))
        for key in ("impacts", "fixed_effects", "diagnostics", "save"):
            if settings[key] not in (True, False):
                raise SarscoreError(f"{key} must be true or false, not {settings[key]!r}.")
        predict = settings["predict"] or None
        if predict is True or (predict is None and (settings["predict_data"] or settings["predict_weights"])):
            predict = "reduced"
        if predict is not None:
            check_choice("predict", predict, ("reduced", "trend", "best"))
        if plots := _chosen("plots", settings["plots"], PLOTS):
            import_extra("matplotlib", "plot", "Plotting")
        tables = _chosen("tables", settings["tables"], FORMATS)
        keys = ("format", "impacts", "fixed_effects", "diagnostics", "wald", "save")
        as_given = {key: settings[key] for key in keys}
        return cls(predict=predict, tables=tables, plots=plots, **as_given)

    @property
    def writes_files(self) -> bool:
        """Whether anything is wanted besides the table on stdout."""
        return any(value for key, value in vars(self).items() if key != "format")


def write(
    result: Result, request: Request, settings: dict[str, Any], table: pd.DataFrame, folder: Path
) -> str:
    """Write the requested files and return the text for stdout. A refusal does not lose the rest."""
    frames: dict[str, pd.DataFrame] = {}
    refusals = []

    def keep(name: str, compute: Callable[[], pd.DataFrame]) -> None:
        frames[name] = compute()
        write_atomically(folder / f"{name}.csv", frame_csv(frames[name]))

    def attempt(name: str, step: Callable[..., object], *arguments: Any) -> None:
        try:
            step(*arguments)
        except SarscoreError as error:
            refusals.append(f"{name}: {error}")

    attempt(ESTIMATES, partial(result.save, data=False), folder / ESTIMATES)
    if request.save:
        attempt("save", result.save, folder / "result.json")
    if request.impacts:
        attempt("impacts", keep, "impacts", lambda: result.impacts().rename_axis("term"))
    if request.fixed_effects:
        attempt("fixed_effects", _write_effects, result, folder)
    if request.diagnostics:
        attempt("diagnostics", keep, "diagnostics", lambda: result.diagnostics().rename_axis("test"))
    if request.wald:
        attempt("wald", keep, "wald", partial(_wald, result, request.wald))
    if request.predict:
        attempt("predict", _write_predictions, result, request.predict, settings, table, folder)
    for format in request.tables:
        attempt("tables", _write_tables, result, frames, format, folder)
    for kind in request.plots:
        attempt(f"the {kind} plot", _write_plot, result, kind, folder, settings["plots"] is True)
    output = _shown(result, frames, request.format)
    if refusals:
        raise PartlyDone("\n".join(refusals), output)
    return output


def _chosen(key: str, value: Any, choices: Collection[str]) -> list[str]:
    if value is None or isinstance(value, bool):
        return list(choices) if value else []
    chosen = value if isinstance(value, list) else [value]
    for item in chosen:
        check_choice(key, item, choices)
    return chosen


def _wald(result: Result, restrictions: str) -> pd.DataFrame:
    return pd.DataFrame([result.wald(restrictions)], index=pd.Index([str(restrictions)], name="restrictions"))


def _write_predictions(
    result: Result, kind: PredictionKind, settings: dict[str, Any], table: pd.DataFrame, folder: Path
) -> None:
    new = weights = None
    if settings["predict_data"] is not None:
        table = new = fit_input.read_data(settings["predict_data"], settings["data"])
    if settings["predict_weights"] is not None:
        weights = fit_input.read_matrices("weights", settings["predict_weights"], settings["weights"])
        new = table
    predictions = result.predict(new, weights, kind=kind)
    keys = [key for key in (settings["data"]["id"], settings["data"]["time"]) if key in table.columns]
    frame = pd.DataFrame({"prediction": predictions})
    if keys:
        frame.index = pd.MultiIndex.from_frame(pd.DataFrame(table.loc[predictions.index, keys]))
    else:
        frame.index = pd.Index(table.index.get_indexer(predictions.index) + 1, name="row")
    write_atomically(folder / "predictions.csv", frame_csv(frame))


def _write_effects(result: Result, folder: Path) -> None:
    levels = {
        factor: values.set_axis(values.index.astype(str)) for factor, values in result.fixed_effects().items()
    }
    effects = pd.concat(levels, names=["factor", "level"]).to_frame("effect")
    write_atomically(folder / "fixed_effects.csv", frame_csv(effects))


def _write_tables(result: Result, frames: dict[str, pd.DataFrame], format: str, folder: Path) -> None:
    compare(result).save(folder / f"estimates{SUFFIXES[format]}")
    for name, frame in frames.items() if format != "csv" else ():
        text = _TABLES[name](frame).render(format)
        write_atomically(
            folder / f"{name}{SUFFIXES[format]}", html_page(text) if format == "html" else f"{text}\n"
        )


def _write_plot(result: Result, kind: PlotKind, folder: Path, optional: bool) -> None:
    from sarscore.report.figure import png

    try:
        figure = result.plot(kind)
    except SarscoreError as error:
        if not optional:
            raise
        warn(f"No {kind} plot. {error}")
    else:
        write_atomically(folder / f"{kind}.png", png(figure))


def _shown(result: Result, frames: dict[str, pd.DataFrame], format: str) -> str:
    if format == "json":
        return json.dumps({**describe(fitted_of(result).record), **plain(frames)}, indent=2, allow_nan=False)
    if format == "csv":  # one table, so that stdout stays one CSV file; the others are in the folder
        return compare(result).to_csv()
    if format in ("text", "html"):
        first = getattr(result.summary(), f"to_{format}")()
    else:
        first = compare(result).render(format)
    text = "\n\n".join([first, *(_TABLES[name](frame).render(format) for name, frame in frames.items())])
    return html_page(text) if format == "html" else text
