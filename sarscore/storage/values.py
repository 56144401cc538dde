"""Arrays, pandas indexes and plain values as strict JSON, and back."""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_ARRAY_KINDS = "biufMm"  # numbers and times; never objects


def plain(value: Any) -> Any:
    """Return nested values in JSON's types. NaN and infinity, which JSON lacks, become None."""
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        return {str(label): plain(row) for label, row in value.iterrows()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, str | int) else str(value)


def encode_array(array: np.ndarray) -> dict[str, Any]:
    """Return an array's dtype, shape and bytes: little-endian, in row order, compressed and in base 64."""
    dtype = array.dtype.newbyteorder("<")
    packed = zlib.compress(array.astype(dtype, copy=False).tobytes(), level=1)
    return {"dtype": dtype.str, "shape": list(array.shape), "bytes": base64.b64encode(packed).decode()}


def decode_array(stored: dict[str, Any], kinds: str = _ARRAY_KINDS) -> np.ndarray:
    """Return the array that `encode_array` stored. Its dtype's kind must be in `kinds`, as "f" for floats."""
    dtype = np.dtype(stored["dtype"])
    require(dtype.kind in kinds, f"an array has the type {dtype}")
    shape = [int(length) for length in stored["shape"]]
    size = math.prod(shape) * dtype.itemsize
    require(size >= 0, "an array has a negative size")
    # Inflate no further than the shape says, and allocate nothing for a shape that the bytes cannot fill.
    raw = zlib.decompressobj().decompress(base64.b64decode(stored["bytes"], validate=True), size + 1)
    require(len(raw) == size, "an array's bytes do not fit its shape")
    return np.frombuffer(raw, dtype).reshape(shape).astype(dtype.newbyteorder("="))


def encode_index(index: pd.Index | None) -> dict[str, Any] | None:
    """Return an index in JSON's types. A label that is not a number, a time or text is stored as its text."""
    if index is None:
        return None
    if isinstance(index, pd.MultiIndex):
        levels = [encode_index(index.get_level_values(level)) for level in range(index.nlevels)]
        return {"kind": "multi", "levels": levels}
    if isinstance(index, pd.CategoricalIndex) and index.ordered:
        return {"kind": "ordered", "name": plain(index.name), **encode_categories(index.array)}
    if isinstance(index, pd.CategoricalIndex):
        return encode_index(pd.Index(np.asarray(index), name=index.name))
    content: dict[str, Any]
    if isinstance(index, pd.RangeIndex):
        content = {"kind": "range", "range": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.PeriodIndex):
        content = {"kind": "period", "freq": index.freqstr, "array": encode_array(index.asi8)}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        content = {
            "kind": "zoned",
            "zone": str(index.tz),
            "array": encode_array(index.tz_convert(None).values),
        }
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind in _ARRAY_KINDS:
        content = {"kind": "array", "array": encode_array(index.to_numpy())}
    elif index.inferred_type == "date":
        content = {"kind": "dates", "array": encode_array(np.array(index, dtype="datetime64[D]"))}
    else:
        content = {"kind": "list", "values": plain(index)}
    return {**content, "name": plain(index.name)}


def decode_index(stored: dict[str, Any] | None) -> pd.Index | None:
    """Return the index that `encode_index` stored."""
    if stored is None:
        return None
    kind = stored["kind"]
    if kind == "multi":
        return pd.MultiIndex.from_arrays([decode_index(level) for level in stored["levels"]])
    name = _hashable(stored["name"])
    if kind == "ordered":
        return pd.CategoricalIndex(decode_categories(stored), name=name)
    if kind == "range":
        return pd.RangeIndex(*map(int, stored["range"]), name=name)
    if kind == "list":
        return pd.Index([_hashable(value) for value in stored["values"]], name=name, tupleize_cols=False)
    values = decode_array(stored["array"])
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(values, freq=stored["freq"], name=name)
    if kind == "dates":
        return pd.Index(values.astype(object), name=name)
    if kind == "zoned":
        return pd.DatetimeIndex(values, name=name).tz_localize("UTC").tz_convert(stored["zone"])
    require(kind == "array", f"an index is of the unknown kind {kind!r}")
    return pd.Index(values, name=name)


def encode_categories(values: pd.Categorical) -> dict[str, Any]:
    """Return a Categorical's codes, levels and whether they are ordered, in JSON's types."""
    levels = encode_index(values.categories)
    return {"codes": encode_array(values.codes), "levels": levels, "ordered": bool(values.ordered)}


def decode_categories(stored: dict[str, Any]) -> pd.Categorical:
    """Return the Categorical that `encode_categories` stored."""
    codes, levels = decode_array(stored["codes"], "i"), decode_index(stored["levels"])
    return pd.Categorical.from_codes(codes, levels, ordered=bool(stored["ordered"]))


def require(condition: Any, problem: str) -> None:
    """Raise ValueError(problem) unless the condition holds. Readers report that as a damaged file."""
    if not condition:
        raise ValueError(problem)


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
