"""The short forms that the commands accept, expanded into Hydra's overrides."""

import re
from collections.abc import Sequence

from sarscore.cli.launching import override_value
from sarscore.cli.user_configs import key_for_value

# Options whose value is terms or columns: one, or several with commas between.
TERM_OPTIONS = ("endog", "instruments", "covariates", "durbin", "cluster", "coordinates", "vary")

_NAMING_OPTIONS = "|".join([*TERM_OPTIONS, "regimes", "case_weights", "unit_impacts"])
_TEXT_KEYS = re.compile(
    rf"formula|wald|predict_data|predict_weights|(model\.|estimator\.)?({_NAMING_OPTIONS})"
    r"|(data|weights\d*)\.(path|id|time|separator|decimal|layer|na_values|coordinates|columns|group|key|within)"
    r"|map_(data|id|variable|unit|period|coordinates)"
)
# The commas in these separate the parts of one value, and a sweep must not split at them.
_LISTS = re.compile(r"weights\d*\.(coordinates|columns)|(map_)?coordinates|unit_impacts|map_unit")


def expand_short_forms(argv: Sequence[str]) -> list[str]:
    """Return the arguments with each short form expanded, as `data=a.csv` is to `data.path=a.csv`.

    `--multirun` is added if a launcher is chosen, since Hydra uses launchers only in sweeps.
    """
    arguments = _with_further_weights([_long_form(argument) for argument in argv])
    launched = any(override_value(arguments, key) for key in ("launcher", "hydra/launcher"))
    return ["--multirun", *arguments] if launched else arguments


def text_keys(arguments: Sequence[str]) -> list[str]:
    """Return the arguments' keys whose values (formulas, paths, column names) must stay exactly as typed."""
    keys = (argument.partition("=")[0].lstrip("+") for argument in arguments)
    return [key for key in keys if _TEXT_KEYS.fullmatch(key)]


def expand_model_class(argument: str) -> str:
    """Return `model=module.Class` as `model.name=module.Class`, and any other argument unchanged."""
    return _long_form(argument) if argument.startswith("model=") else argument


def _long_form(argument: str) -> str:
    key, _, value = argument.partition("=")
    if "." in value and (under := key_for_value(key, value)):
        return f"{key}.{under}={value}"
    if "," in value and _LISTS.fullmatch(key) and value[0] != "[":
        return f"{key}=[{value}]"
    if "," in value and key == "wald" and value[0] not in "'\"":
        return f'{key}="{value}"' if "'" in value else f"{key}='{value}'"
    return argument


def _with_further_weights(arguments: list[str]) -> list[str]:
    """Return the arguments with a weights config for weights2, weights3, ...: the one named, or `file`."""
    slots = {found[1] for item in arguments if (found := re.match(r"(weights\d+)[.=]", item))}
    placed = [re.sub(r"^(weights\d+)=", r"+weights@\1=", item) for item in arguments]
    unplaced = [slot for slot in sorted(slots) if not any(f"@{slot}=" in item for item in placed)]
    return [*(f"+weights@{slot}=file" for slot in unplaced), *placed]
