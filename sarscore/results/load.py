"""`load`: from a saved file to a result."""

import os

from sarscore.errors import SarscoreError
from sarscore.models.base import SpatialModel
from sarscore.models.registry import MODELS, find_model
from sarscore.results.result import Result
from sarscore.storage import result_file


def load(path: str | os.PathLike[str], *, model: type[SpatialModel] | None = None) -> Result:
    """Return the `Result` that `Result.save` wrote to a file.

    Nothing that the file names is imported. For a model of your own, pass its class as `model`; without
    it the result has its estimates and summary, but no impacts or predictions.
    """
    record, dataset, design = result_file.read(path)
    given = None if model is None else find_model(model)
    return Result(record, dataset, design, _model_class(record.model, given, path))


def _model_class(name: str, given: type[SpatialModel] | None, path: object) -> type[SpatialModel] | None:
    """Return the class of the stored model `name`: `given` if it matches, else the built-in one or None."""
    if given is None:
        return MODELS.get(name)
    # A class may have moved from a script to a module since the fit, so only its own name must agree.
    if given is not MODELS.get(name) and (name in MODELS or given.__name__ != name.rpartition(".")[2]):
        raise SarscoreError(f"{path} holds a fit of the model {name}, not of {given.__name__}.")
    return given
