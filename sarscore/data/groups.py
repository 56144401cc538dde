"""Groups from labels of any type, and matching one set of levels to another."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from sarscore.data.dataset import Groups
from sarscore.errors import SarscoreError
from sarscore.formula.levels import locate_labels
from sarscore.formula.variables import as_labels
from sarscore.io.ids import sort_order, tidy_ids


def groups_of(columns: Sequence[pd.Series]) -> Groups:
    """Return the groups of one column, or of each combination that several hold. Levels are sorted."""
    factors = [_coded(column) for column in columns]
    codes, levels = factors[0]
    if len(factors) > 1:
        known = np.flatnonzero(np.minimum.reduce([codes for codes, _ in factors]) >= 0)
        cells = codes[known]
        for other, its_levels in factors[1:]:  # coding afresh at each step keeps the products small
            cells = pd.factorize(cells * len(its_levels) + other[known], sort=True)[0]
        example = np.empty(cells.max(initial=-1) + 1, np.int64)
        example[cells] = known
        levels = pd.MultiIndex.from_arrays([each[its_codes[example]] for its_codes, each in factors])
        codes = np.full(len(codes), -1)
        codes[known] = cells
    return Groups(torch.from_numpy(codes), levels)


def _coded(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the column's sorted levels, or −1 if missing, and those levels."""
    name = str(column.name)
    if column.dtype.name == "geometry":
        raise SarscoreError(f"The column {name!r} holds shapes, not labels. Name a column of groups.")
    try:
        codes, distinct = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    except TypeError as error:
        raise SarscoreError(f"The column {name!r} holds lists or other objects, not labels.") from error
    levels = pd.Index(distinct.tolist(), tupleize_cols=False) if column.dtype.kind == "O" else distinct
    is_text = levels.dtype.kind == "O" and not isinstance(levels, pd.PeriodIndex)
    if is_text:
        merged, levels = pd.factorize(as_labels(pd.Series(levels.astype(object)), name))
        codes, levels = _recoded(codes, merged), levels.astype(object)
    elif levels.dtype.kind in "biuf":
        levels = pd.Index(levels.to_numpy(getattr(levels.dtype, "numpy_dtype", None)))
        if levels.dtype.kind != "b" and (whole := tidy_ids(levels, f"The column {name!r}")).dtype == np.int64:
            levels = whole
    if not isinstance(column.dtype, pd.CategoricalDtype):
        order = sort_order(levels) if is_text else levels.argsort()
        codes, levels = _recoded(codes, np.argsort(order)), levels[order]
    return codes.astype(np.int64, copy=False), levels.rename(name)


def _recoded(codes: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return new[codes], where the code −1 stays −1."""
    return np.append(new, -1)[codes]


def compact(codes: np.ndarray, levels: pd.Index) -> Groups:
    """Return the groups of `codes`, without the levels that no row has."""
    used = np.bincount(codes + 1, minlength=len(levels) + 1)[1:] > 0
    if not used.all():
        codes, levels = _recoded(codes, np.cumsum(used) - 1), levels[used]
    return Groups(torch.from_numpy(codes.astype(np.int64)), levels)


def at_rows(groups: Groups, rows: np.ndarray) -> Groups:
    """Return the groups of some rows, without unused levels. The row −1 has no group."""
    return compact(_recoded(rows, groups.codes.cpu().numpy()), groups.levels)


def locate_levels(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """Return the position in `among` of each wanted level, or −1. As with ids, 7, 7.0 and "07" match."""
    if wanted.nlevels != among.nlevels or wanted.empty or among.empty:
        return np.full(len(wanted), -1)
    if wanted.nlevels == 1:
        return locate_labels(wanted, among)
    ours, theirs = [], []
    for axis in range(wanted.nlevels):
        codes, levels = wanted.get_level_values(axis).factorize()
        their_codes, their_levels = among.get_level_values(axis).factorize()
        found = locate_levels(levels, their_levels)
        ours.append(np.where(found < 0, len(their_levels), found)[codes])
        theirs.append(their_codes)
    return pd.MultiIndex.from_arrays(theirs).get_indexer(pd.MultiIndex.from_arrays(ours))


def merged_groups(new: Groups, old: Groups, source: np.ndarray) -> Groups:
    """Return `new`, except that a row whose `source` is not −1 takes the group of that row of `old`."""
    old = at_rows(old, source)
    found = locate_levels(old.levels, new.levels)
    further = found < 0
    found[further] = len(new.levels) + np.arange(further.sum())
    codes = np.where(source < 0, new.codes.numpy(), _recoded(old.codes.numpy(), found))
    return compact(codes, new.levels.append(old.levels[further]) if further.any() else new.levels)
