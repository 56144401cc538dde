"""Where a table's periods lie in time, counted in the steps of the fitted table."""

import numpy as np
import pandas as pd

from sarscore.data.groups import locate_levels
from sarscore.data.periods import period_steps
from sarscore.errors import SarscoreError, some


def steps_among(fitted: pd.Index, periods: pd.Index) -> np.ndarray:
    """Return how many steps each of `periods` lies after the first of `fitted`, the fitted table's periods.

    The step is the fitted table's: after a yearly fit, 2010 and 2012 are two apart even with no 2011.
    """
    own = period_steps(fitted)
    if own is None:
        raise SarscoreError(
            f"The labels of {fitted.name} ({some(fitted)}) do not tell which period follows which, as lags "
            "and trends need. Use numbers, dates written as 2001-12-31, or an ordered category."
        )
    found = locate_levels(periods, fitted)
    steps = own[found]
    if (is_new := found < 0).any():
        steps[is_new] = _of_new_periods(fitted, own, periods[is_new])
    return steps


def _of_new_periods(fitted: pd.Index, own: np.ndarray, new: pd.Index) -> np.ndarray:
    line = _joint_steps(fitted, new)
    if line is not None and own[-1] > 0:
        line = line - line[0]
        last = line[len(fitted) - 1]
        # More periods can change the reading of the labels, but must not move the fitted ones.
        if last > 0 and np.allclose(line[: len(fitted)] * own[-1] / last, own):
            return np.asarray(line[len(fitted) :] * own[-1] / last)
    raise SarscoreError(
        f"The periods {some(new)} cannot be placed in time among the fitted ones ({some(fitted)}). Write "
        f"{fitted.name} as in the fitted table; an ordered category must list the old and the new periods."
    )


def _joint_steps(fitted: pd.Index, new: pd.Index) -> np.ndarray | None:
    """Return `period_steps` of the fitted periods followed by the new ones."""
    together = pd.Index([*fitted, *new], tupleize_cols=False)
    for periods in (new, fitted):
        if isinstance(periods, pd.CategoricalIndex) and together.isin(periods.categories).all():
            ordered = pd.CategoricalIndex(together, dtype=periods.dtype)
            order = ordered.argsort()
            steps = period_steps(ordered[order])
            return None if steps is None else steps[np.argsort(order)]
    return period_steps(together)


def periods_before(steps: np.ndarray, count: int, among: np.ndarray) -> np.ndarray:
    """Return the position in `among` of the period `count` steps before each of `steps`, or −1 if none is."""
    return np.asarray(pd.Index(among.round(6)).get_indexer((steps - count).round(6)))
