"""Checkpoints: versioned JSON that holds values only. docs/training.md describes the format."""

import json
import os
import zlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from sarscore.errors import SarscoreError
from sarscore.io.atomic import write_atomically
from sarscore.io.version import __version__
from sarscore.storage.result_file import checksum
from sarscore.storage.values import decode_array, encode_array, require

FORMAT, FORMAT_VERSION = "sarscore-checkpoint", 1
FILE_NAME = "checkpoint.json"

_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError, zlib.error)
_Model = TypeVar("_Model", bound=nn.Module)


@dataclass
class Checkpoint:
    """The state of a training run at the end of an epoch."""

    identity: dict[str, Any]  # what must be the same for a run to resume
    history: list[dict[str, float]]  # one row for the start, and one for each epoch
    model: dict[str, Tensor]
    optimizer: dict[str, Any]
    best: dict[str, Tensor] | None = None  # the model at the lowest validation error
    trained: dict[str, Tensor] | None = None  # the model that a finished run returned


def write(path: Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint to `path` atomically, as JSON with a format version and a checksum."""
    content = {name: _encode(value) for name, value in vars(checkpoint).items()}
    heading = {"format": FORMAT, "format_version": FORMAT_VERSION, "sarscore_version": __version__}
    document = {**heading, "sha256": checksum(content), **content}
    write_atomically(path, json.dumps(document, allow_nan=False) + "\n")


def read(path: Path) -> Checkpoint:
    """Return the checkpoint that `write` stored. Nothing that the file names is imported or run."""
    try:
        document = json.loads(path.read_bytes())
        require(document["format"] == FORMAT, f"its format is {document['format']!r}")
        version = document["format_version"]
        if version <= FORMAT_VERSION:
            content = {field.name: document[field.name] for field in fields(Checkpoint)}
            require(document["sha256"] == checksum(content), "its content has changed since it was written")
            return Checkpoint(**{name: _decode(value) for name, value in content.items()})
    except OSError as error:
        raise SarscoreError(f"Cannot read {path}: {error.strerror or error}.") from error
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise SarscoreError(
            f"{path} is damaged or is not a checkpoint: {cause}. Move it away to train from the start."
        ) from error
    raise SarscoreError(
        f"{path} has format version {version}, and this sarscore reads up to {FORMAT_VERSION}. "
        "Upgrade sarscore to open it."
    )


def restore(model: _Model, path: str | os.PathLike[str]) -> _Model:
    """Load what `train` left in a folder, or its checkpoint file, and return the model in evaluation mode.

    The model must be built as it was for training. For a run that did not finish, the state is that of its
    best epoch, or without validation its last.
    """
    file = Path(path).expanduser()
    file = file / FILE_NAME if file.is_dir() else file
    checkpoint = read(file)
    try:
        model.load_state_dict(checkpoint.trained or checkpoint.best or checkpoint.model)
    except RuntimeError as error:
        raise SarscoreError(
            f"{file} holds another model ({checkpoint.identity['model']}). Build it as it was built for "
            f"training. {' '.join(str(error).split())}"
        ) from error
    return model.eval()


def _encode(value: Any) -> Any:
    """Return a value as JSON data, tagged with its type where JSON lacks that: tuple, tensor, dict or NaN."""
    if isinstance(value, Tensor):
        is_short = value.dtype == torch.bfloat16  # NumPy lacks it, and float32 holds it exactly
        return {"tensor": encode_array((value.float() if is_short else value).numpy(force=True))}
    if isinstance(value, dict):
        return {"dict": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item) for item in value]}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not abs(value) < float("inf"):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise SarscoreError(
        f"The model's or optimiser's state holds a {type(value).__name__}, and a checkpoint takes only "
        "tensors, numbers and text. Train without folder=."
    )


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind == "tensor":
        return torch.from_numpy(decode_array(content, "biuf"))
    if kind == "dict":
        return {_decode(key): _decode(item) for key, item in content}
    require(kind in ("tuple", "float"), f"a value is of the unknown kind {kind!r}")
    return tuple(_decode(content)) if kind == "tuple" else float(content)
