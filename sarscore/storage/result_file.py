"""Saved results: versioned JSON that holds values only. docs/reporting.md describes the format."""

import hashlib
import json
import os
import zlib
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.formula.design import Calendar, Design
from sarscore.io.atomic import write_atomically
from sarscore.io.progress import stage
from sarscore.io.version import __version__
from sarscore.storage.dataset import decode_dataset, encode_dataset
from sarscore.storage.record import Record, WeightsInfo
from sarscore.storage.values import decode_index, encode_index, plain, require

FORMAT = "sarscore-result"
FORMAT_VERSION = 4

# What decoding a damaged file can raise.
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError, zlib.error)
_REQUIRED_SETTINGS = ("cov", "traces", "seed", "durbin", "bounds")  # what impacts, tests and predictions need
_TEXT_FIELDS = ("response", "model", "model_title", "estimator", "estimator_title", "version")


@stage("saving")
def write(
    path: str | os.PathLike[str], record: Record, dataset: Dataset | None, design: Design | None
) -> None:
    """Write a result, replacing any file at `path` only once the new one is complete."""
    content = {
        "fit": plain(asdict(record)),
        "design": None if design is None else _encode_design(design),
        "data": None if dataset is None else encode_dataset(dataset),
    }
    heading = {"format": FORMAT, "format_version": FORMAT_VERSION, "sarscore_version": __version__}
    document = {**heading, "sha256": checksum(content), **content}
    write_atomically(_as_path(path), json.dumps(document, indent=1, allow_nan=False) + "\n")


def read(path: str | os.PathLike[str]) -> tuple[Record, Dataset | None, Design | None]:
    """Return the record, dataset and design that `write` stored, refusing a damaged file.

    Nothing that the file names is imported or run.
    """
    document = _document(_as_path(path))
    try:
        content = {key: document[key] for key in ("fit", "design", "data")}
        require(
            document["sha256"] == checksum(content),
            "its content has changed since it was saved (the checksum differs)",
        )
        record = _record(content["fit"])
        design = None if content["design"] is None else _decode_design(content["design"])
        dataset = None if content["data"] is None else decode_dataset(content["data"], record, design)
    except _DAMAGE as error:
        problem = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise SarscoreError(
            f"{path} is damaged: {problem}. Use another copy, or fit and save again."
        ) from error
    return record, dataset, design


def checksum(content: Any) -> str:
    """Return the hex SHA-256 of JSON values, whatever their spacing, key order and spelling of numbers."""
    digest = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, dict):
            value = [part for key in sorted(value) for part in (key, value[key])]
        if isinstance(value, list):
            digest.update(b"[%d:" % len(value))
            for item in value:
                add(item)
        elif isinstance(value, str):
            encoded = value.encode("utf-8", "surrogatepass")
            digest.update(b'"%d:' % len(encoded))
            digest.update(encoded)
        else:
            digest.update(b"null;" if value is None else f"{float(value) + 0.0!r};".encode())

    add(content)
    return digest.hexdigest()


def _encode_design(design: Design) -> dict[str, Any]:
    stored: dict[str, Any] = plain(design.to_dict()) | {"calendar": None}
    if (calendar := design.calendar) is not None:
        fitted = calendar.periods.isin(calendar.fitted).tolist()
        stored["calendar"] = {"periods": encode_index(calendar.periods), "fitted": fitted}
    return stored


def _decode_design(stored: dict[str, Any]) -> Design:
    design = Design.from_dict(stored)
    if (calendar := stored.get("calendar")) is not None:  # versions 1 and 2 have none
        periods = decode_index(calendar["periods"])
        fitted = np.array(calendar["fitted"], bool)
        require(periods is not None and periods.is_unique, "the table's periods are not distinct")
        assert periods is not None
        require(fitted.shape == periods.shape and fitted.any(), "the fitted periods do not match the table's")
        design.calendar = Calendar(periods, periods[fitted])
    has_lags = design.usage(design.response, design.regressors, *design.extras.values()).shifted
    needs_calendar = has_lags or (design.trends and design.time is not None)
    require(not needs_calendar or (design.time and design.calendar), "its lags or trends have no periods")
    return design


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SarscoreError(f"path must name a file, and cannot be a {type(path).__name__}.")
    return Path(path).expanduser()


def _document(path: Path) -> dict[str, Any]:
    """Return the file's JSON, refusing anything but a result in a format that this version reads."""
    try:
        document = json.loads(path.read_bytes())  # from bytes, json detects UTF-16 and byte-order marks
    except OSError as error:
        raise SarscoreError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (ValueError, RecursionError) as error:
        raise SarscoreError(
            f"{path} is damaged, or is not a saved result: it is not complete JSON ({error})."
        ) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise SarscoreError(
            f"{path} is not a saved result. Those come from result.save(), or from `sarscore fit save=true`."
        )
    version = document.get("format_version")
    if not isinstance(version, int | float) or not version >= 1:
        raise SarscoreError(f"{path} is damaged: its format version is {version!r}.")
    if version > FORMAT_VERSION:
        raise SarscoreError(
            f"{path} has format version {version}, from a newer sarscore. This one ({__version__}) reads "
            f"up to version {FORMAT_VERSION}: upgrade sarscore."
        )
    return document


def _record(stored: dict[str, Any]) -> Record:
    names = _texts(stored["names"])
    estimates = np.array(stored["estimates"], dtype=np.float64)
    require(names and estimates.shape == (len(names),), "the estimates do not match their names")
    require(len(set(names)) == len(names), "a parameter's name is repeated")
    covariance = None if stored["covariance"] is None else np.array(stored["covariance"], dtype=np.float64)
    require(covariance is None or covariance.shape == (len(names),) * 2, "the covariance has the wrong shape")
    # In the order of the estimates, even if a JSON formatter has sorted the keys.
    spatial = {name: str(stored["spatial"][name]) for name in names[: len(stored["spatial"])]}
    weights = [
        WeightsInfo(int(each["units"]), int(each["links"]), int(each["isolates"]), str(each["normalize"]))
        for each in stored["weights"]
    ]
    require(weights and isinstance(stored["converged"], bool), "the description of the fit is incomplete")
    require(set(_REQUIRED_SETTINGS) <= set(stored["settings"]), "some of the fit's settings are missing")
    further: dict[str, Any] = {field: str(stored[field]) for field in _TEXT_FIELDS}
    return Record(
        names=names,
        estimates=estimates,
        covariance=covariance,
        spatial=spatial,
        formula=None if stored["formula"] is None else str(stored["formula"]),
        nobs=int(stored["nobs"]),
        periods=None if stored["periods"] is None else int(stored["periods"]),
        effects=None if stored["effects"] is None else str(stored["effects"]),
        weights=weights,
        dropped={reason: int(rows) for reason, rows in stored["dropped"].items()},
        settings={**stored["settings"], "seed": int(stored["settings"]["seed"])},
        statistics={key: np.nan if v is None else float(v) for key, v in stored["statistics"].items()},
        converged=stored["converged"],
        warnings=_texts(stored["warnings"]),
        notes=_texts(stored["notes"]),
        **further,
        **_optional(stored),
    )


def _optional(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the stored values of the Record's fields that have a default, which an older file may lack."""
    values = {}
    for field in fields(Record):
        default = field.default if field.default_factory is MISSING else field.default_factory()
        if default is not MISSING and field.name in stored:
            value = stored[field.name]
            require(
                not isinstance(default, dict | list) or type(value) is type(default),
                f"{field.name} is of the wrong type",
            )
            counts = field.type == dict[str, int]
            values[field.name] = {key: int(count) for key, count in value.items()} if counts else value
    return values


def _texts(stored: Any) -> list[str]:
    require(
        isinstance(stored, list) and all(isinstance(item, str) for item in stored), "a list is not of text"
    )
    return stored
