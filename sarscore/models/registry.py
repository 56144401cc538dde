"""The built-in models by name, and the look-up of a user's model by its import path."""

from importlib import import_module
from typing import Literal

from sarscore.errors import SarscoreError, check_choice
from sarscore.models.base import SpatialModel
from sarscore.models.car import CAR
from sarscore.models.influence import NetworkInfluence
from sarscore.models.inward_outward import InwardOutward
from sarscore.models.mess import MESS
from sarscore.models.sac import SAC
from sarscore.models.sar import SAR
from sarscore.models.sdem import SDEM
from sarscore.models.sdm import SDM
from sarscore.models.sem import SEM
from sarscore.models.slx import SLX
from sarscore.models.sma import SMA

ModelName = Literal[
    "sar", "sdm", "sem", "sdem", "sac", "slx", "mess", "influence", "inward_outward", "car", "sma"
]

MODELS: dict[str, type[SpatialModel]] = {
    "sar": SAR,
    "sdm": SDM,
    "sem": SEM,
    "sdem": SDEM,
    "sac": SAC,
    "slx": SLX,
    "mess": MESS,
    "influence": NetworkInfluence,
    "car": CAR,
    "sma": SMA,
    "inward_outward": InwardOutward,
}
_NAMES = {model: name for name, model in MODELS.items()}
# What spatialreg, spreg, Stata and the literature call them.
_SPELLINGS = {
    spelling: name
    for name, spellings in {
        "sar": "lag slm lagsarlm ml_lag gm_lag spatial_lag",
        "sem": "error err errorsarlm ml_error gm_error spatial_error",
        "sac": "sarar combo sacsarlm gm_combo kelejian-prucha",
        "sdm": "durbin mixed spatial_durbin",
        "sdem": "emixed durbin_error",
        "slx": "lmslx",
    }.items()
    for spelling in spellings.split()
}


def find_model(model: str | type[SpatialModel]) -> type[SpatialModel]:
    """Return the model class for a built-in name, a dotted import path, or a class."""
    found: object = model
    if isinstance(model, str) and "." not in model:
        if model.lower() in _SPELLINGS:
            raise SarscoreError(f'model={model!r} is called model="{_SPELLINGS[model.lower()]}" here.')
        check_choice("model", model, MODELS)
        return MODELS[model]
    if isinstance(model, str):
        module, _, name = model.rpartition(".")
        try:
            found = getattr(import_module(module), name)
        except (ImportError, AttributeError, ValueError, TypeError) as error:
            raise SarscoreError(
                f"model={model!r} could not be imported ({error}). Give module.Class, with the module on "
                "Python's path."
            ) from error
    if not (isinstance(found, type) and issubclass(found, SpatialModel)):
        raise SarscoreError(
            f"model must be one of {', '.join(MODELS)}, or a subclass of sarscore.models.SpatialModel."
        )
    return found


def model_name(model: type[SpatialModel]) -> str:
    """Return a built-in model's short name, or any other model's dotted import path."""
    return _NAMES.get(model) or f"{model.__module__}.{model.__qualname__}"
