"""Weights from files."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from sarscore.weights.weights import Weights


def read_weights(
    path: str | os.PathLike[str],
    *,
    directed: bool = True,
    normalize: str = "row",
    ids: Any = None,
    first_id: int | None = None,
    format: str | None = None,
    columns: Sequence[str | int] | None = None,
    self_links: str = "drop",
    header: bool | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Weights:
    return Weights(
        pd.read_csv(path), ids, normalize, directed=directed, columns=columns, self_links=self_links
    )


def as_weights(sources: Sequence[Any]) -> list[Weights]:
    """Weights for each path or object. One source given twice gives one object twice."""
    built: dict[int, Weights] = {}
    for source in sources:
        if id(source) not in built:
            convert = read_weights if isinstance(source, str | os.PathLike) else Weights
            built[id(source)] = source if isinstance(source, Weights) else convert(source)
    return [built[id(source)] for source in sources]
