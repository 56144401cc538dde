"""Read a user's YAML as they would have meant it on the command line.

To Hydra, `estimator: qmle` in a file replaces the estimator's whole config with a word, `data.id: id` is
a key with a dot in its name, and either one silently beats `estimator=gmm` on the command line.
"""

import re
from collections.abc import Collection, Iterator
from typing import Any

from hydra._internal.config_repository import ConfigRepository
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.default_element import ConfigDefault, GroupDefault, InputDefault
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf

from sarscore.cli.settings import Schema, schema_of
from sarscore.errors import SarscoreError

_KEY_OF_A_CLASS = {"model": "name", "mean": "_target_"}
_CONFIG_OF_KIND = {"contiguity": "queen"}


def key_for_value(group: str, value: str) -> str | None:
    """Return the key of `group` that takes `value`: "path" for a file, "name" or "_target_" for a class.

    It is None if the value looks like the name of a config, or if the group takes no file or class.
    """
    if not re.search(r"[./\\]", value):
        return None
    return "path" if re.fullmatch(r"data|weights\d*", group) else _KEY_OF_A_CLASS.get(group)


class UserConfigs(ConfigRepository):
    """Hydra's repository of configs, which rewrites a user's files as it loads them.

    `primary` names the top-level config. `chosen` holds the keys set on the command line, whose choice of a
    group's config beats a file's.
    """

    def __init__(self, path: ConfigSearchPath, command: str, primary: str, chosen: Collection[str]) -> None:
        super().__init__(path)
        self._command = command
        self._primary = primary.removesuffix(".yaml")
        self._chosen = set(chosen)

    def load_config(self, config_path: str) -> ConfigResult | None:
        """Return the config at this path, or None. A user's top-level config is rewritten first."""
        try:
            loaded = super().load_config(config_path)
        except (ValueError, OSError) as error:  # a malformed defaults list, or a file that is not UTF-8
            raise SarscoreError(f"Cannot read the config {config_path}: {error}") from error
        if loaded is None or loaded.provider in ("main", "hydra", "schema"):
            return loaded
        if not isinstance(loaded.config, DictConfig):
            raise SarscoreError(f"The config {config_path} must hold lines of `key: value`, not a list.")
        is_primary = config_path.removesuffix(".yaml") == self._primary
        if is_primary or "/" not in config_path or loaded.header.get("package") == "_global_":
            self._rewrite(loaded, stands_alone=is_primary and not loaded.defaults_list)
        return loaded

    def _rewrite(self, loaded: ConfigResult, stands_alone: bool) -> None:
        """Nest the dotted keys, and move choices such as `estimator: qmle` into the defaults list.

        A config that `stands_alone` has no defaults list, and is given the command's.
        """
        schema = schema_of(self._command)
        content: Any = OmegaConf.to_container(loaded.config, resolve=False)
        dotted = {str(key): content.pop(key) for key in list(content) if "." in str(key)}
        choices: dict[str, str] = {}
        # Twice, since `weights: knn` must be out of the way before `weights.k: 4` can be placed.
        for keys in ({}, dotted):
            config = OmegaConf.create(content)
            for key, value in keys.items():
                OmegaConf.update(config, key, value)
            content = OmegaConf.to_container(config, resolve=False)
            choices = self._take_choices(content, schema, stands_alone) | choices
        loaded.config = OmegaConf.create(content)

        defaults: list[InputDefault] = list(loaded.defaults_list or [])
        if stands_alone:
            defaults = [ConfigDefault(path=f"/{self._command}"), ConfigDefault(path="_self_")]
        for group, choice in choices.items():
            earlier = [each for each in defaults if _group_of(each) == group]
            for each in earlier:
                vars(each)["value"] = choice
            if not earlier:
                defaults.append(GroupDefault(group=f"/{group}", value=choice, override=True))
        loaded.defaults_list = defaults

    def _take_choices(self, content: dict[str, Any], schema: Schema, stands_alone: bool) -> dict[str, str]:
        """Remove from `content` the choices such as `estimator: qmle`, and return them by group."""
        choices = {}
        for key, value in list(content.items()):
            group = "weights" if re.fullmatch(r"weights\d+", str(key)) else key
            if group not in schema.groups:
                continue
            if isinstance(value, dict):
                named = value.get("name") or _CONFIG_OF_KIND.get(str(value.get("kind")), value.get("kind"))
                if key in self._chosen:
                    content[key] = {
                        name: item for name, item in value.items() if name not in ("name", "kind")
                    }
                elif stands_alone and key == group and self.config_exists(f"{group}/{named}"):
                    choices[group] = str(named)  # so that it is not merged into another choice's keys
            elif value is None or key in self._chosen:
                del content[key]
            elif group == "weights" and isinstance(value, list):
                content[key] = {"path": value}
            elif not isinstance(value, str):
                raise SarscoreError(
                    f"`{key}: {value}` in a config must name one choice. To run several, use -m {key}=A,B."
                )
            elif "${" in value:
                continue
            elif not self.config_exists(f"{group}/{value}") and (under := key_for_value(key, value)):
                content[key] = {under: value}
            elif key == group:
                choices[group] = content.pop(key)
            else:
                further = self.load_config(f"weights/{value}")
                content[key] = {"kind": value} if further is None else further.config
        return choices


def _group_of(default: InputDefault) -> str | None:
    is_plain_choice = isinstance(default, GroupDefault) and default.package is None
    return str(vars(default)["group"]).lstrip("/") if is_plain_choice else None


def unread_configs(loader: ConfigLoader, config: DictConfig) -> Iterator[str]:
    """Yield a warning for each of the user's files that Hydra ignores, or whose values it overwrites."""
    primary, command = config.hydra.job.config_name, config.hydra.job.name
    choices = config.hydra.runtime.choices.items()
    used = [primary, *(f"{group.partition('@')[0]}/{choice}" for group, choice in choices)]
    ours = next(source for source in loader.get_sources() if source.provider == "main")
    for source in (source for source in loader.get_sources() if source.provider == "command-line"):
        for name in (name for name in used if source.is_config(name) and ours.is_config(name)):
            yield f"{name}.yaml in --config-dir is not read, as sarscore has one of that name. Rename it."
        if source.is_config(primary) and not ours.is_config(primary):
            content = source.load_config(primary).config
            order = list(content.get("defaults") or ()) if isinstance(content, DictConfig) else []
            if command in order and "_self_" in order[: order.index(command)]:
                yield f"{command}'s defaults overwrite the values in {primary}. Put _self_ last."
