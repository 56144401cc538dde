"""The output that a config asks for, checked before any time is spent on the fit."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from sarscore.cli.quoting import split_commas
from sarscore.cli.settings import Settings, schema_of
from sarscore.errors import SarscoreError, check_choice
from sarscore.report.plots import PLOTS
from sarscore.report.table import FORMATS

MAPS_OF_A_VARIABLE = ("direct", "spill_in", "spill_out", "spillover")

_SWITCHES = ("unit_values", "fixed_effects", "diagnostics", "first_stage", "save")


@dataclass(frozen=True)
class OutputRequest:
    """What to print and write after a fit. An output that is not wanted is None, False or empty."""

    format: str
    impacts: str | None  # by "term" or by "variable"
    horizon: str | None
    hops: int | None
    unit_impacts: list[str]
    unit_values: bool
    fixed_effects: bool
    diagnostics: bool
    first_stage: bool
    wald: str | None
    predict: str | None
    interval: float | None
    tables: list[str]
    plots: list[str]
    every_plot: bool  # plots=true, under which a plot that does not apply is only a warning
    maps: list[str]
    save: bool

    @classmethod
    def of(cls, given: Settings) -> "OutputRequest":
        """Return the request in the settings, refusing invalid values.

        An output's option also turns that output on: `interval=0.9` implies `predict=true`.
        """
        settings = schema_of("fit").keys | given
        check_choice("format", settings["format"], (*FORMATS, "json"))
        check_choice("horizon", settings["horizon"], (None, "short", "long"))
        switches = {key: settings[key] for key in _SWITCHES}
        for key, value in switches.items():
            if value not in (True, False):
                raise SarscoreError(f"{key} must be true or false, not {value!r}.")
        interval = 0.95 if settings["interval"] is True else settings["interval"] or None
        if interval is not None and not (isinstance(interval, float) and 0 < interval < 1):
            raise SarscoreError(f"interval must be true, or a level such as 0.9, not {interval!r}.")
        plots = _chosen("plots", settings["plots"], PLOTS, also=["map"])
        variables = settings["unit_impacts"] or []
        if isinstance(variables, bool) or variables == "true":
            raise SarscoreError("unit_impacts names a variable, as in unit_impacts=income.")
        variables = variables if isinstance(variables, list) else split_commas(str(variables))
        return cls(
            format=settings["format"],
            impacts=_kind(settings, "impacts", ("term", "variable"), ("horizon", "impact_hops")),
            horizon=settings["horizon"],
            hops=settings["impact_hops"],
            unit_impacts=[str(variable) for variable in variables],
            wald=None if settings["wald"] in (None, False) else str(settings["wald"]),
            predict=_kind(
                settings,
                "predict",
                ("reduced", "trend", "best"),
                ("predict_data", "predict_weights", "interval"),
            ),
            interval=interval,
            tables=_chosen("tables", settings["tables"], FORMATS),
            plots=[kind for kind in plots if kind != "map"],
            every_plot=settings["plots"] is True,
            maps=_maps(settings, wanted="map" in plots),
            **switches,
        )

    @property
    def writes_files(self) -> bool:
        """Return whether anything is wanted besides the table on stdout."""
        return any(value for key, value in vars(self).items() if key != "format")


def _kind(settings: Settings, key: str, kinds: tuple[str, ...], implied_by: tuple[str, ...]) -> str | None:
    """Return the one of `kinds` that `key` asks for, or None if that output is not wanted.

    `true`, or setting one of the keys in `implied_by`, gives the first kind.
    """
    value = settings[key] or None
    if value in (True, None):
        return kinds[0] if value or any(settings[other] for other in implied_by) else None
    check_choice(key, value, (*kinds, "true", "false"))
    return {"true": kinds[0], "false": None}.get(value, value)


def _chosen(key: str, value: Any, choices: Collection[str], also: Collection[str] = ()) -> list[str]:
    """Return the items that an option lists. `true` stands for all of `choices`, but for none of `also`."""
    if value is None or isinstance(value, bool):
        return list(choices) if value else []
    chosen = value if isinstance(value, list) else [value]
    for item in chosen:
        check_choice(key, item, [*choices, *also])
    return chosen


def _maps(settings: Settings, wanted: bool) -> list[str]:
    value = settings["map"]
    maps = _chosen("map", value or wanted, ["residuals"], also=["fitted", *MAPS_OF_A_VARIABLE])
    for kind in maps:
        if kind in MAPS_OF_A_VARIABLE and settings["map_variable"] is None:
            raise SarscoreError(f"map={kind} needs map_variable=, the regressor that changes.")
        if kind == "spillover" and settings["map_unit"] is None:
            raise SarscoreError("map=spillover needs map_unit=, the id of the unit where the change is made.")
    if not maps and (
        key := next((k for k in settings if k.startswith("map_") and settings[k] is not None), "")
    ):
        raise SarscoreError(f"{key} belongs to a map. Say what to draw, as in map=residuals.")
    return maps
