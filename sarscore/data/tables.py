"""Tables from files and from other libraries' frames."""

import os
from typing import Any

import pandas as pd


def read_table(
    path: Any,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | int | None = None,
    sheet: str | int | None = None,
    layer: str | None = None,
    na_values: Any = None,
    format: str | None = None,
) -> pd.DataFrame:
    return pd.read_csv(path)


def as_frame(table: Any) -> pd.DataFrame:
    return read_table(table) if isinstance(table, str | os.PathLike) else pd.DataFrame(table)
