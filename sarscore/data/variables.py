"""The table's columns as a formula needs them: floats, booleans or categories."""

import difflib
from typing import Any

import numpy as np
import pandas as pd

from sarscore.data.expressions import Usage
from sarscore.errors import SarscoreError


def variables(table: pd.DataFrame, usage: Usage) -> pd.DataFrame:
    return table[list(usage.columns)].reset_index(drop=True)


def complete_rows(frame: pd.DataFrame, rows: np.ndarray, usage: Usage) -> pd.DataFrame:
    """Some rows with nothing missing, and without the levels that only other rows have."""
    columns = {}
    for name, whole in frame.items():
        column = whole.array.take(rows)
        if isinstance(column, pd.Categorical):
            columns[name] = column.remove_unused_categories()
        elif column.dtype.kind == "b":
            # NumPy adds booleans with "or", so they stay booleans only where that is what is meant.
            columns[name] = column.to_numpy(bool if name in usage.as_labels else np.float64)
        else:
            columns[name] = column.to_numpy()
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False)
