"""A fit's files with a value for each unit or level: predictions, impacts, fixed effects and maps."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from sarscore.cli.fit import inputs
from sarscore.cli.fit.request import MAPS_OF_A_VARIABLE, OutputRequest
from sarscore.cli.settings import Settings
from sarscore.errors import SarscoreError
from sarscore.io.atomic import write_atomically
from sarscore.io.tables.read import column_of
from sarscore.report.frames import frame_csv
from sarscore.results.result import Result


def write_predictions(
    result: Result, request: OutputRequest, settings: Settings, table: pd.DataFrame, folder: Path
) -> None:
    """Write predictions.csv, for the fitted rows or for those of `predict_data`."""
    new = weights = None
    if settings["predict_data"] is not None:
        table = new = inputs.read_data(settings["predict_data"], settings["data"])
    if settings["predict_weights"] is not None:
        weights = inputs.read_matrices("weights", settings["predict_weights"], settings["weights"])
        new = table
    options: dict[str, Any] = {"kind": request.predict, "interval": request.interval}
    predictions = result.predict(new, weights, **options)
    frame = predictions.to_frame("prediction") if isinstance(predictions, pd.Series) else predictions
    write_atomically(folder / "predictions.csv", frame_csv(_by_id(frame, table, settings)))


def write_unit_impacts(
    result: Result, request: OutputRequest, settings: Settings, table: pd.DataFrame, folder: Path
) -> None:
    """Write unit_impacts.csv: each unit's own impacts of each requested variable."""
    variables = request.unit_impacts
    frames = [_by_id(result.unit_impacts(variable), table, settings) for variable in variables]
    write_atomically(
        folder / "unit_impacts.csv", frame_csv(pd.concat(frames, keys=variables, names=["variable"]))
    )


def write_unit_values(result: Result, settings: Settings, table: pd.DataFrame, folder: Path) -> None:
    """Write unit_values.csv: the parameters that differ by unit, from `Result.unit_values`."""
    write_atomically(folder / "unit_values.csv", frame_csv(_by_id(result.unit_values(), table, settings)))


def write_fixed_effects(result: Result, folder: Path) -> None:
    """Write fixed_effects.csv, with a row for each level of each factor."""
    by_level = {
        factor: each.set_axis(each.index.astype(str)) for factor, each in result.fixed_effects().items()
    }
    effects = pd.concat(by_level, names=["factor", "level"]).to_frame("effect")
    write_atomically(folder / "fixed_effects.csv", frame_csv(effects))


def write_map(result: Result, kind: str, settings: Settings, table: pd.DataFrame, folder: Path) -> None:
    """Write map_KIND.png, a map of the residuals, the fitted values or a kind of impact."""
    from sarscore.report.figure import png

    options = {"values": kind, "period": settings["map_period"], **_places(settings, table)}
    if kind in MAPS_OF_A_VARIABLE:
        options["variable"] = settings["map_variable"]
    if kind == "spillover":
        options["unit"] = settings["map_unit"]
    try:
        figure = result.plot("map", **options)
    except SarscoreError as error:
        error.args = (re.sub(r"(?<![\w.])(variable|unit|period|coordinates|id)=", r"map_\1=", str(error)),)
        raise
    write_atomically(folder / f"map_{kind}.png", png(figure))


def _places(settings: Settings, table: pd.DataFrame) -> dict[str, Any]:
    """Return the map's `geometry`, `coordinates` and `id` options.

    They come from the first of these that is given: `map_data`, `map_coordinates` or the data's own shapes,
    the places from which the weights were built, and the coordinates of the HAC covariance.
    """
    weights, coordinates = settings["weights"], inputs.column_list(settings["map_coordinates"])
    if settings["map_data"] is not None:
        shapes = inputs.read_plain_table("map_data", settings["map_data"])
        return {"geometry": shapes, "coordinates": coordinates, "id": settings["map_id"]}
    if coordinates is not None or any(dtype.name == "geometry" for dtype in table.dtypes):
        return {"geometry": table, "coordinates": coordinates}
    if weights["kind"] in ("knn", "distance_band", "contiguity"):
        own = table if weights["path"] is None else inputs.read_plain_table("weights.path", weights["path"])
        coordinates = inputs.column_list(weights.get("coordinates"))
        return {"geometry": own, "coordinates": coordinates, "id": weights.get("id")}
    if settings["coordinates"] is not None:
        return {"geometry": table, "coordinates": inputs.column_list(settings["coordinates"])}
    raise SarscoreError("The data has no shapes. Give map_coordinates=X,Y, or a map as map_data=FILE.")


def _by_id(frame: pd.DataFrame, table: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Return `frame`, which has the table's index, indexed by id and period, or else by row number from 1."""
    keys = [key for key in (settings["data"]["id"], settings["data"]["time"]) if key is not None]
    # If some units are only in the weights, the frame is indexed by id already.
    if keys and (list(frame.index.names) == keys or frame.index.nlevels == len(keys) > table.index.nlevels):
        return frame.rename_axis(keys)
    if keys := [key for key in keys if key in table.columns or key in table.index.names]:
        labels = pd.DataFrame({key: column_of(table, key, key).to_numpy() for key in keys}, index=table.index)
        return frame.set_axis(pd.MultiIndex.from_frame(labels.loc[frame.index]))
    return frame.set_axis(pd.Index(table.index.get_indexer(frame.index) + 1, name="row"))
