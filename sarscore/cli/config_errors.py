"""Hydra's and OmegaConf's errors, reworded for someone who has never met either."""

import difflib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue

from sarscore.cli.settings import likely_key
from sarscore.errors import SarscoreError


def explain_config_error(error: BaseException) -> str:
    """Return a short message that names the mistake behind an error of Hydra, OmegaConf or YAML."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        hint = _suggestion(choice, list(error.options))
        return f"{group}={choice} is not one of {', '.join(error.options)}.{hint}"
    if isinstance(error, MissingConfigException) and text.startswith("Cannot find primary config"):
        name = Path(str(error.missing_cfg_file))
        folder = "FOLDER" if name.parent == Path() else name.parent
        return f"Cannot find the config {name}. Name it as --config-dir {folder} --config-name {name.stem}."
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the argument {error.override!r}. Options are written KEY=VALUE with no space "
            'around the =, and a value with spaces goes in quotes: formula="y ~ x".'
        )
    if sweep := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{sweep[1]} gives several values. Add -m to run each in turn, or write a list as [a,b]."
    if isinstance(error, MissingMandatoryValue):
        return f"Give a value for {error.full_key}."
    text = re.split(r"\n\s*(?:Config search path:|full_key:)", text)[0].strip()
    if error.__cause__ is not None and (cause := str(error.__cause__).partition("\n")[0]) not in text:
        text = f"{text}: {cause}"
    return text


def refuse_model_synonym(choice: str) -> None:
    """Raise an error with sarscore's name for the model, if `choice` is another package's name for it."""
    from sarscore.models.registry import find_model

    try:
        find_model(choice)
    except SarscoreError as error:
        if "is not one of" not in str(error):  # Hydra's list is the better one: it has the user's configs
            raise SarscoreError(re.sub("['\"]", "", str(error))) from None


def unknown_key(error: BaseException) -> str | None:
    """Return the key that an override named, if the error is that the config lacks it; otherwise None."""
    found = re.match(r"Could not override '([^']+)'", str(error))
    return found[1] if found else None


def explain_unknown_key(key: str, config: Mapping[Any, Any]) -> str:
    """Return the message for a key that `config` lacks, suggesting the nearest key that it has."""
    known = list(_keys(config))
    nested = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    meant = nested[0] if nested else likely_key(key, known)
    hint = f" Did you mean {meant!r}?" if meant else _suggestion(key, known)
    group, _, name = key.rpartition(".")
    if siblings := [other.removeprefix(f"{group}.") for other in known if other.startswith(f"{group}.")]:
        hint = f" This choice of {group} has {', '.join(siblings)}.{_suggestion(name, siblings)}"
    return f"There is no option {key!r}.{hint} --help lists the options."


def _keys(config: Mapping[Any, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from _keys(value, f"{prefix}{key}.")


def _suggestion(word: str, choices: list[str]) -> str:
    near = difflib.get_close_matches(word.lower(), choices, n=1)
    return f" Did you mean {near[0]!r}?" if near else ""
