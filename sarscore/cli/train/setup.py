"""From a config to a module and its tensors, for `sarscore train` and for users' own Hydra scripts."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import chdir, nullcontext
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from torch import Tensor, nn

from sarscore.cli.fit import inputs
from sarscore.cli.settings import Settings, check_sources, plain_settings, schema_of
from sarscore.data.dataset import Dataset
from sarscore.data.prepare import prepare
from sarscore.errors import SarscoreError, check_count, counted
from sarscore.estimators.options.choice import Choice
from sarscore.models.base import SpatialModel, with_mean
from sarscore.problem.assembly import build_model, resolved
from sarscore.training.settings import seeded
from sarscore.weights.lag import Lags

_NOT_FOR_MODULES = ("time", "endog", "instruments", "regimes", "case_weights", "dynamic")


@dataclass(frozen=True)
class Setup:
    """A module and its data, whose rows follow `weights.ids`. It unpacks as `model, y, X, weights`."""

    model: SpatialModel
    y: Tensor
    X: Tensor
    weights: Lags
    names: list[str]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.model, self.y, self.X, self.weights))


def from_config(config: DictConfig | Mapping[str, Any]) -> Setup:
    """Build the data, weights and initialised module that a config describes, for a script of your own.

    ```python
    @hydra.main(config_path="pkg://sarscore.conf", config_name="train", version_base="1.3")
    def main(config):
        model, y, X, weights = sarscore.from_config(config)
    ```

    Args:
        config: has the keys of `sarscore train`. Those that it lacks take their defaults, and it may
            have keys of your own.

    Returns:
        `model`, `y` (NaN where it is missing), `X` and `weights`, which unpack in that order. Its `names`
            are those of X's columns.
    """
    given = config if isinstance(config, DictConfig) else OmegaConf.create(dict(config))
    settings = plain_settings(given, "train", schema_of("train").groups)
    check_sources(settings)
    # Under hydra.job.chdir, relative paths still mean what they meant where the command was typed.
    with chdir(HydraConfig.get().runtime.cwd) if HydraConfig.initialized() else nullcontext():
        setup = set_up(settings, *inputs.read(settings), inputs.fit_options(settings))
    setup.model.initialize(setup.y, setup.X, setup.weights)
    return setup


def set_up(
    settings: Settings, formula: str, table: pd.DataFrame, weights: list[Any], options: dict[str, Any]
) -> Setup:
    """Return the settings' module, not yet initialised, with its data. `options` are those of `fit`."""
    if name := next((name for name in _NOT_FOR_MODULES if options.get(name)), None):
        key = "data.time" if name == "time" else name
        raise SarscoreError(
            f"{key} belongs to `sarscore fit`. A module is trained on one plain cross-section."
        )
    choice = Choice.of(options)
    with inputs.errors_with_config_keys():
        dataset = prepare(formula, table, weights, **choice.data)
    if dataset.endogenous:
        raise SarscoreError(
            'The formula\'s part "| d ~ z" belongs to `sarscore fit`. A module takes no instruments.'
        )
    _check_complete(dataset)
    specification = resolved(choice.specification, dataset, choice.model)
    model, lags = build_model(dataset, choice.model, list(dataset.weights), dataset.names, specification)
    if settings["mean"].get("_target_") is not None:
        check_count("seed", settings["seed"], 0)
        with seeded(settings["seed"], dataset.y.device):
            mean = factory_of("mean", settings["mean"])(len(model.beta))
        if not isinstance(mean, nn.Module):
            raise SarscoreError(f"mean._target_ must make a torch module, not a {type(mean).__name__}.")
        model = with_mean(model, mean)
    elif others := [key for key in settings["mean"] if key != "_target_"]:
        raise SarscoreError(f"mean.{others[0]} does not apply to a linear mean. Choose mean=mlp.")
    y = dataset.y if dataset.unobserved is None else torch.where(dataset.unobserved, math.nan, dataset.y)
    return Setup(model, y, dataset.X, lags, dataset.names)


def factory_of(key: str, config: Settings) -> Callable[..., Any]:
    """Return a function that calls a config group's `_target_`, with the group's other keys as keywords.

    Its errors name the group, `key`.
    """

    def build(*arguments: Any, **options: Any) -> Any:
        try:
            return instantiate({**config, "_partial_": True}, _convert_="all")(*arguments, **options)
        except SarscoreError:
            raise
        except (HydraException, TypeError, ValueError, RuntimeError) as error:
            cause = str(error.__cause__ or error).partition("\n")[0]
            raise SarscoreError(f"Cannot build the {key} {config.get('_target_')}: {cause}") from error

    return build


def _check_complete(dataset: Dataset) -> None:
    if dataset.trends:
        raise SarscoreError(
            f"A module cannot absorb the trend {next(iter(dataset.trends))} after |. Use `sarscore fit`, or "
            "write the slopes as terms, as in C(group):x."
        )
    if dataset.absorbed:
        raise SarscoreError(
            "A module cannot absorb the effects after |. Use `sarscore fit`, or write C(group)."
        )
    if dataset.incomplete is not None:
        units = counted(int(dataset.incomplete.sum()), "unit")
        raise SarscoreError(
            f"The regressors of {units} are unknown, and a module can hold out only y. Fill them in, leave "
            "such units out with missing=drop unmatched=drop, or use `sarscore fit missing=marginalize`."
        )
