"""What stands in a dataset for the values that a marginalised row lacks."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.columns import filled
from sarscore.data.dataset import Dataset
from sarscore.formula.design import NUMBER_ROLES


def fill_unknown_values(dataset: Dataset) -> None:
    """Replace each NaN of y, X and the further columns, in place, by the mean of its column.

    A fit projects those values out. But a row's case weight, place and regime still bear on its
    neighbours, so in a panel they first come from the same unit's last recorded period, or else its next.
    """
    if (units := _units(dataset)) is not None:
        for role in set(NUMBER_ROLES) & set(dataset.extras):
            for column in dataset.extras[role].values.unbind(1):
                _carry(column, column.isnan(), units)
        for groups in dataset.groups.get("regimes", {}).values():
            _carry(groups.codes, groups.codes < 0, units)
    for block in (dataset.y[:, None], dataset.X, *(columns.values for columns in dataset.extras.values())):
        filled(block)


def _units(dataset: Dataset) -> np.ndarray | None:
    """Return each row's unit, or None for a cross-section. A unit's rows are in the order of its periods."""
    if dataset.stack is not None:
        return dataset.stack.units.codes.cpu().numpy()
    return None if dataset.periods is None else np.arange(len(dataset.y)) // len(dataset.periods)


def _carry(values: Tensor, unknown: Tensor, units: np.ndarray) -> None:
    if unknown.any():
        rows = np.arange(len(units))
        known = pd.Series(np.where(unknown.cpu().numpy(), np.nan, rows)).groupby(units)
        sources = known.ffill().fillna(known.bfill()).fillna(pd.Series(rows))
        values.copy_(values[torch.from_numpy(sources.to_numpy(np.int64)).to(values.device)])
