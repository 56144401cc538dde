"""What `sarscore fit` and `sarscore train` print, and what they write to the run's folder."""

import json
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from sarscore.cli.console import explain
from sarscore.cli.fit import files
from sarscore.cli.fit.folder import ESTIMATES, IMPACTS, TRAINING
from sarscore.cli.fit.request import OutputRequest
from sarscore.cli.runner import PartlyDone
from sarscore.cli.settings import Settings, schema_of
from sarscore.errors import SarscoreError, import_extra, warn
from sarscore.io.atomic import write_atomically
from sarscore.report.frames import diagnostics_table, frame_csv, impacts_table
from sarscore.report.instruments import first_stage_table
from sarscore.report.json_report import describe
from sarscore.report.numbers import number
from sarscore.report.plots import PlotKind
from sarscore.report.table import SUFFIXES, Row, Table, html_page
from sarscore.results.compare import compare
from sarscore.results.result import Result, fitted_of
from sarscore.storage.values import plain


def training_table(runs: pd.DataFrame) -> Table:
    """Return a table with a row for each training run: its epochs, and any best epoch and validation RMSE."""
    rows: list[Row] = [
        [str(name), f"{run['epochs']:.0f}", *([] if pd.isna(run["best_epoch"]) else _validated(run))]
        for name, run in runs.iterrows()
    ]
    width = max(map(len, rows))
    header = ["Training", "epochs", "best epoch", "validation RMSE"][:width]
    return Table([header], [[[*row, "", ""][:width] for row in rows]])


def _validated(run: pd.Series) -> list[str]:
    return [f"{run['best_epoch']:.0f}", number(run["validation_rmse"])]


_TABLES: dict[str, Callable[[pd.DataFrame], Table]] = {
    **dict.fromkeys(IMPACTS.values(), impacts_table),
    "diagnostics": diagnostics_table,
    "first_stage": first_stage_table,
    "wald": diagnostics_table,
    TRAINING: training_table,
}


def write(
    result: Result,
    request: OutputRequest,
    settings: Settings,
    table: pd.DataFrame,
    folder: Path,
    further: Mapping[str, pd.DataFrame] | None = None,
) -> str:
    """Write the requested files and return the text for stdout.

    `further` holds more tables to write and show, by file name. If an output fails, the others are still
    written, and `PartlyDone` is raised with the text.
    """
    settings = schema_of("fit").keys | settings
    frames: dict[str, pd.DataFrame] = {}
    refusals = []

    def keep(name: str, compute: Callable[[], pd.DataFrame]) -> None:
        frames[name] = compute()
        write_atomically(folder / f"{name}.csv", frame_csv(frames[name]))

    def attempt(name: str, step: Callable[..., object], *arguments: Any) -> bool:
        try:
            step(*arguments)
        except Exception as error:  # even a fault in a plotting library must not lose the table
            if os.environ.get("HYDRA_FULL_ERROR") == "1":
                raise
            refusals.append(f"{name}: {explain(error) or repr(error)}")
            return False
        return True

    attempt(ESTIMATES, partial(result.save, data=False), folder / ESTIMATES)
    if request.save:
        attempt("save", result.save, folder / "result.json")
    for name, frame in (further or {}).items():
        attempt(name, keep, name, frame.copy)
    for horizon in _horizons(request, settings):
        attempt("impacts", keep, IMPACTS[horizon], partial(_impacts, result, request, horizon))
    if request.unit_impacts:
        attempt("unit_impacts", files.write_unit_impacts, result, request, settings, table, folder)
    if request.unit_values:
        attempt("unit_values", files.write_unit_values, result, settings, table, folder)
    if request.fixed_effects:
        attempt("fixed_effects", files.write_fixed_effects, result, folder)
    if request.diagnostics:
        attempt("diagnostics", keep, "diagnostics", lambda: result.diagnostics().rename_axis("test"))
    if request.first_stage:
        attempt("first_stage", keep, "first_stage", lambda: result.first_stage().rename_axis("term"))
    if request.wald:
        attempt("wald", keep, "wald", partial(_wald, result, request.wald))
    if request.predict:
        attempt("predict", files.write_predictions, result, request, settings, table, folder)
    for format in request.tables:
        attempt("tables", _write_tables, result, frames, format, folder)
    if (request.plots or request.maps) and attempt("plots", import_extra, "matplotlib", "plot", "Plotting"):
        for kind in request.plots:
            attempt(f"the {kind} plot", _write_plot, result, kind, folder, request.every_plot)
        for kind in request.maps:
            attempt(f"map={kind}", files.write_map, result, kind, settings, table, folder)
    output = _stdout_text(result, frames, request.format)
    if refusals:
        raise PartlyDone("\n".join(refusals), output)
    return output


def _horizons(request: OutputRequest, settings: Settings) -> list[str]:
    if request.impacts is None:
        return []
    return (
        [request.horizon] if request.horizon else ["short", "long"] if settings.get("dynamic") else ["short"]
    )


def _impacts(result: Result, request: OutputRequest, horizon: str) -> pd.DataFrame:
    options: dict[str, Any] = {"by": request.impacts, "hops": request.hops}
    if horizon != "short":
        options["horizon"] = horizon
    return result.impacts(**options).rename_axis(request.impacts)


def _wald(result: Result, restrictions: str) -> pd.DataFrame:
    return pd.DataFrame([result.wald(restrictions)], index=pd.Index([restrictions], name="restrictions"))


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


def _stdout_text(result: Result, frames: dict[str, pd.DataFrame], format: str) -> str:
    """Return the text for stdout: the estimates, then each of `frames` unless the format is CSV."""
    if format == "json":
        return json.dumps(
            {**describe(fitted_of(result).reported), **plain(frames)}, indent=2, allow_nan=False
        )
    if format == "csv":  # one table, so that stdout stays one CSV file; the others are in the folder
        return compare(result).to_csv()
    if format in ("text", "html"):
        first = getattr(result.summary(), f"to_{format}")()
    else:
        first = compare(result).render(format)
    text = "\n\n".join([first, *(_TABLES[name](frame).render(format) for name, frame in frames.items())])
    return html_page(text) if format == "html" else text
