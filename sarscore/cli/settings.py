"""From a job's config to plain settings, checked against the keys that its command has."""

import difflib
import re
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from sarscore.errors import SarscoreError, warn

Settings = dict[str, Any]

_SAFE_LOADER = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader
_FORMATS = {"tex": "latex", "md": "markdown", "txt": "text", "plain": "text", "htm": "html"}
# Names that other tools, or sarscore's own tables, use for a config key.
_SYNONYMS = {
    **dict.fromkeys(("vcov", "vce", "se", "cov_type", "covariance", "robust", "standard_errors"), "cov"),
    **dict.fromkeys(("w", "listw"), "weights"),
    **dict.fromkeys(("table", "df", "dataset"), "data"),
    **dict.fromkeys(("reps", "nsim"), "replications"),
    **{"method": "estimator", "fml": "formula", "lambda": "lam", "coords": "coordinates"},
    **{"learning_rate": "optimizer.lr", "lr": "optimizer.lr", "random_state": "seed"},
    **{"w_lags": "instrument_lags", "yend": "endog"},
}
# Many groups have these, so they say nothing about where a stray key belongs.
_COMMON_KEYS = ("name", "kind", "_target_", "_partial_")


@dataclass(frozen=True)
class Schema:
    """The defaults of a command's config.

    `keys` holds its top-level keys. `groups` holds, for each config group such as `data`, the content of the
    group's default choice, or None if it has none.
    """

    keys: Settings
    groups: dict[str, Settings | None]


@cache
def schema_of(config: str) -> Schema:
    """Return the `Schema` of the packaged config of this name, including the configs that it extends."""
    content = _packaged(config)
    keys = {key: value for key, value in content.items() if key not in ("defaults", "hydra")}
    groups: dict[str, Settings | None] = {}
    for item in content.get("defaults", []):
        if isinstance(item, dict):
            [(group, choice)] = item.items()
            if not group.startswith("override "):
                groups[group] = choice and _packaged(f"{group}/{choice}")
        elif item != "_self_":
            keys, groups = schema_of(item).keys | keys, groups | schema_of(item).groups
    return Schema(keys, groups)


def _packaged(config: str) -> Settings:
    return yaml.load(files("sarscore.conf").joinpath(f"{config}.yaml").read_text("utf-8"), _SAFE_LOADER)


def plain_settings(config: DictConfig, command: str, groups: Settings | None = None) -> Settings:
    """Return the config as a dict with its ${...} resolved.

    A key that it lacks, as one saved by an older version may, gets its default. A whole group that it lacks
    is taken from `groups`, or else refused.
    """
    schema = schema_of(command)
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    settings = (groups or {}) | settings
    further = {key: "weights" for key in settings if re.fullmatch(r"weights\d+", str(key))}
    for key, group in ({name: name for name in schema.groups} | further).items():
        if (default := schema.groups.get(group)) is not None:
            settings[key] = _completed_group(key, settings.get(key), default, command)
    return schema.keys | settings


def settings_of(config: DictConfig, command: str) -> Settings:
    """Return the running job's settings as a dict, refusing a misspelt key and warning of an unknown one.

    If they name a class of the user's, the working directory is added to `sys.path`.
    """
    schema = schema_of(command)
    settings = plain_settings(config, command)
    known = [*schema.keys, *schema.groups]
    nested = [f"{group}.{key}" for group in schema.groups for key in settings.get(group) or ()]
    for key in settings:
        is_further = "data" in known and re.fullmatch(r"weights\d+", str(key))
        if key not in known and not is_further and not _is_user_key(str(key), config):
            _report_unknown_key(str(key), known, nested)
    for key in ("format", "tables"):
        if key in settings:
            settings[key] = format_name(settings[key])
    if any(user_classes(settings)) and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # a console script, unlike `python`, does not look here
    return settings


def user_classes(settings: Settings) -> Iterator[str]:
    """Yield the dotted name of each class in the settings that is not from sarscore or torch."""
    groups = (value for value in settings.values() if isinstance(value, dict))
    for name in (group.get(key) for group in groups for key in ("name", "_target_")):
        if isinstance(name, str) and "." in name and not re.match(r"(sarscore|torch)\.", name):
            yield name


def check_sources(settings: Settings) -> None:
    """Refuse settings that name no data, formula or weights."""
    data, weights = settings["data"], settings["weights"]
    if data["example"] is not None:
        return
    if data["path"] is None:
        raise SarscoreError("There is no data. Give data.path=FILE, or try a bundled example: data=elect80")
    if settings["formula"] is None:
        raise SarscoreError('There is no formula. Give one in quotes: formula="y ~ x1 + x2"')
    if weights["kind"] == "file" and weights["path"] is None:
        raise SarscoreError(
            "There are no weights. Give weights.path=FILE, or build them from the data with weights=knn, "
            "distance_band, queen, rook, groups or nominations."
        )


def format_name(value: Any) -> Any:
    """Return the standard name of a format, or of each in a list: `tex`, `.tex` and `LaTeX` are `latex`."""
    if isinstance(value, list):
        return [format_name(item) for item in value]
    if not isinstance(value, str):
        return value
    name = value.lower().lstrip(".")
    return _FORMATS.get(name, name)


def likely_key(key: str, known: Iterable[str]) -> str | None:
    """Return the known key that `key` probably stands for, or None.

    `key` may be misspelt, be another tool's name for the option, or belong under a group.
    """
    word, known = key.lower(), list(known)
    if _SYNONYMS.get(word) in known:
        return _SYNONYMS[word]
    names = {name.rpartition(".")[2]: name for name in reversed(known)}
    names = {last: name for last, name in names.items() if last not in _COMMON_KEYS or last == name}
    near = difflib.get_close_matches(word, names, n=1, cutoff=0.75)
    near += [name for name in names if sorted(name) == sorted(word)]
    return names[near[0]] if near else None


def _completed_group(key: str, given: Any, default: Settings, command: str) -> Settings:
    """Return a group's checked settings, with defaults for any key of `data`, and for `kind` and `path`."""
    if given is None:
        raise SarscoreError(f"The config lacks {key}. Begin your own with `defaults: [{command}, _self_]`.")
    if not isinstance(given, dict):
        raise SarscoreError(
            f"{key} must be a group of keys, such as {key}.{next(iter(default))}, not {given!r}."
        )
    if key == "data":
        for name in (str(name) for name in given if name not in default):
            meant = likely_key(name, default)
            hint = f"Did you mean 'data.{meant}'?" if meant else f"It has {', '.join(default)}."
            raise SarscoreError(f"There is no option {name!r} under data. {hint}")
        numbered = {name: str(given[name]) for name in ("id", "time") if type(given.get(name)) is int}
        return default | given | numbered  # to YAML, a column called 2020 is a number
    for name in {"name", "_target_"} & default.keys() - given.keys():
        raise SarscoreError(f"The config of {key} lacks its `{name}`. It has {', '.join(map(str, given))}.")
    return {name: default[name] for name in ("kind", "path") if name in default} | given


def _is_user_key(key: str, config: DictConfig) -> bool:
    """Return whether a key is the user's own: it starts with "_", or another key reads it through ${...}."""
    sources = [config, HydraConfig.get()] if HydraConfig.initialized() else [config]
    text = str([OmegaConf.to_container(source, resolve=False) for source in sources])
    return (
        key.startswith("_")
        or re.search(rf"\$\{{(?:[^}}]*[:,\s])?\.*{re.escape(key)}(?![\w-])", text) is not None
    )


def _report_unknown_key(key: str, known: list[str], nested: list[str]) -> None:
    """Refuse an unknown key that resembles a known one, and warn of any other."""
    own = f"To keep a key of your own, call it _{key}."
    if meant := likely_key(key, [*known, *nested]):
        raise SarscoreError(f"There is no option {key!r}. Did you mean {meant!r}? {own}")
    warn(f"There is no option {key!r}, so it has no effect. --help lists the options. {own}")
