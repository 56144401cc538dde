"""The table, weights and options that a config of `sarscore fit` describes."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from sarscore.api import fit
from sarscore.cli.arguments import TERM_OPTIONS
from sarscore.cli.quoting import split_commas
from sarscore.data import examples
from sarscore.errors import SarscoreError, check_choice
from sarscore.io.tables.read import column_of, read_table
from sarscore.models.registry import find_model
from sarscore.weights.read import read_weights
from sarscore.weights.weights import Weights

_Value = TypeVar("_Value")
Matrix = Weights | dict[Any, Weights]  # in a panel, there may be one for each period

BUILDERS: dict[str, Callable[..., Weights]] = {
    "knn": Weights.knn,
    "distance_band": Weights.distance_band,
    "contiguity": Weights.contiguity,
    "groups": Weights.from_groups,
    "nominations": Weights.from_nominations,
}
_COLUMN_LISTS = ("coordinates", "columns", "group")
FIT_KEYS = [
    name
    for name, parameter in inspect.signature(fit).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name not in ("id", "time", "model", "estimator")
]


def read(settings: dict[str, Any]) -> tuple[str, pd.DataFrame, list[Matrix]]:
    """Return the formula, the table and the list of weights matrices that the settings describe."""
    data, formula = settings["data"], settings["formula"]
    path, weights = data["path"], settings["weights"]
    if (example := data["example"]) is not None:
        check_choice("data", example, examples.FORMULAS)
        formula = examples.FORMULAS[example] if formula is None else formula
        path = examples.FOLDER / example / "nodes.csv" if path is None else path
    table = read_data(path, data)
    if example is not None and weights["kind"] == "file" and weights["path"] is None:
        weights = {**weights, "path": examples.FOLDER / example / "edges.csv"}
        if data["path"] is None:
            weights["ids"] = table["id"]
    further = sorted((key for key in settings if re.fullmatch(r"weights\d+", key)), key=lambda k: int(k[7:]))
    configs = {"weights": weights, **{key: settings[key] for key in further}}
    return formula, table, [w for key, each in configs.items() for w in _weights(key, each, table, data)]


def fit_options(settings: dict[str, Any], lenient: bool = False) -> dict[str, Any]:
    """Return the settings that are keywords of `fit`. One under `model` or `estimator` beats a top-level one.

    `lenient` leaves out `durbin` and `covariates` where the model has no use for them, so that one command
    can sweep over models with and without them.
    """
    options = {name: settings[name] for name in FIT_KEYS if name in settings}
    for group in ("model", "estimator"):
        for name, value in settings.get(group, {}).items():
            if name != "name":
                check_choice(f"a key under {group}", name, FIT_KEYS)
            if value is not None:
                options[group if name == "name" else name] = value
    for name in TERM_OPTIONS:
        if name != "durbin" and isinstance(options.get(name), int | float):  # a column such as 2020
            options[name] = str(options[name])
        if isinstance(options.get(name), str) and len(terms := split_commas(options[name])) > 1:
            options[name] = terms
    if str(options.get("cov")).lower() == "none":
        options["cov"] = None
    if lenient:
        model = find_model(options.get("model", "sar"))
        for name, applies in (("durbin", model.lags_regressors), ("covariates", model.takes_covariates)):
            if not applies:
                options.pop(name, None)
    return {**options, "id": settings["data"]["id"], "time": settings["data"]["time"]}


def read_data(path: Any, data: dict[str, Any]) -> pd.DataFrame:
    """Return the table at `path`, read with the options of the `data` group."""
    return _call("data", read_table, _path("data.path", path), table_options(data))


def table_options(data: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords for `read_table` that the `data` group sets."""
    return _given(data, besides=("example", "path", "id", "time"))


def read_plain_table(key: str, path: Any) -> pd.DataFrame:
    """Return another table or map, read without the `data` group's options. `key` names it in errors."""
    return read_table(_path(key, path))


def column_list(value: Any) -> Any:
    """Return columns written as `x,y` as a list. A list or None is returned unchanged."""
    return split_commas(str(value)) if isinstance(value, str | int | float) else value


def link_file_options(config: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords for `read_weights` that a weights group sets; only `normalize` if it is no file."""
    if config["kind"] != "file":
        return {"normalize": config.get("normalize", "row")}
    options = _given(config, besides=("kind", "path"))
    if isinstance(options.get("columns"), list):  # an edge list's columns may be given by position
        options["columns"] = [int(name) if str(name).isdecimal() else name for name in options["columns"]]
    return options


def read_matrices(key: str, paths: Any, config: dict[str, Any]) -> list[Matrix]:
    """Return a matrix for each path, or {period: matrix} for each {period: path}.

    They are read with the options in `config`, the weights group that errors call `key`.
    """
    options = link_file_options(config)

    def one(path: Any) -> Weights:
        return _call(key, read_weights, _path(f"{key}.path", path), options)

    return [
        {period: one(path) for period, path in item.items()} if isinstance(item, dict) else one(item)
        for item in (paths if isinstance(paths, list) and paths else [paths])
    ]


@contextmanager
def errors_with_config_keys() -> Iterator[None]:
    """Reword errors from `fit` inside the block to name config keys: `id=` becomes `data.id=`, and so on."""
    with options_under("data", "id", "time"), options_under("weights", "directed", "normalize"):
        yield


@contextmanager
def options_under(key: str, *names: str) -> Iterator[None]:
    """Reword errors inside the block, so that `NAME=` reads `KEY.NAME=` for each of `names`."""
    try:
        yield
    except SarscoreError as error:
        error.args = (re.sub(rf"(?<![\w./'-])({'|'.join(names)})=", rf"{key}.\1=", str(error)),)
        raise


def _call(key: str, function: Callable[..., _Value], source: Any, options: dict[str, Any]) -> _Value:
    """Return `function(source, **options)`, with errors that name its options as keys of the group `key`."""
    accepted = list(inspect.signature(function).parameters)[1:]
    for name in options:
        check_choice(f"a key under {key}", name, [*accepted, "path"])
    for name, parameter in inspect.signature(function).parameters.items():
        if name in accepted and name not in options and parameter.default is parameter.empty:
            raise SarscoreError(f"Give a value for {key}.{name}.")
    with options_under(key, *accepted):
        return function(source, **options)


def _weights(key: str, config: dict[str, Any], table: pd.DataFrame, data: dict[str, Any]) -> list[Matrix]:
    """Return the matrices of one weights group, read from files or built from a table."""
    check_choice(f"{key}.kind", config["kind"], ["file", *BUILDERS])
    if config["kind"] == "file":
        return read_matrices(key, config["path"], config)
    options = {"id": data["id"], **_given(config, besides=("kind", "path", "by_period"))}
    build = partial(_call, key, BUILDERS[config["kind"]], options=options)
    if config["path"] is not None:
        table = read_plain_table(f"{key}.path", config["path"])
    if config.get("by_period"):
        if data["time"] is None:
            raise SarscoreError(f"{key}.by_period belongs to a panel. Name its periods with data.time.")
        periods = table.groupby(column_of(table, data["time"], "data.time"), observed=True)
        return [{period: build(rows) for period, rows in periods}]
    if config["path"] is None and data["time"] is not None:
        table = _one_row_per_unit(key, table, options)
    return [build(table)]


def _one_row_per_unit(key: str, panel: pd.DataFrame, options: dict[str, Any]) -> pd.DataFrame:
    """Return each unit's first row, refusing a panel in which the columns that define the weights change."""
    id = options["id"]
    if id not in panel.columns:
        raise SarscoreError(f"A panel needs data.id to name the column of units, not {id!r}.")
    units = panel.drop_duplicates(id)
    for name in (name for role in _COLUMN_LISTS for name in options.get(role, ()) if name in panel.columns):
        if len(panel.drop_duplicates([id, name])) > len(units):
            raise SarscoreError(
                f"{name} changes over time within a unit, so the weights do too. Add {key}.by_period=true, "
                f"or build one matrix from a table with one row per unit: {key}.path=FILE."
            )
    return units


def _given(config: dict[str, Any], *, besides: tuple[str, ...]) -> dict[str, Any]:
    """Return the options that are not None or in `besides`, with columns written as `x,y` made lists."""
    options = {key: value for key, value in config.items() if value is not None and key not in besides}
    if "encoding" in options:  # encoding=1252 arrives as a number
        options["encoding"] = str(options["encoding"])
    return {key: column_list(value) if key in _COLUMN_LISTS else value for key, value in options.items()}


def _path(key: str, value: Any) -> Path:
    if not isinstance(value, str | Path) or value == "":
        raise SarscoreError(f"{key} must be the path of one file, not {value!r}.")
    return Path(value).expanduser()
