"""Links from group membership and from nominations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sarscore.errors import SarscoreError, check_choice, counted, some
from sarscore.io.cells import tidy_text
from sarscore.io.ids import locate, tidy_ids
from sarscore.io.links.links import Links, check_size, from_pairs
from sarscore.io.tables.read import as_frame, column_of, unit_ids


def _listed(names: str | Sequence[str], option: str) -> list[str]:
    listed = list(names) if pd.api.types.is_list_like(names) else [names]
    if not listed:
        raise SarscoreError(f"{option} must name at least one column.")
    return listed  # type: ignore[return-value]


def _labels(table: pd.DataFrame, name: str, role: str) -> pd.Series:
    column = column_of(table, name, role).reset_index(drop=True)
    return tidy_text(column) if column.dtype.kind == "O" else column


def same_group(source: Any, group: str | Sequence[str], id: str | None) -> Links:
    """Return links between every two units of one group; see `Weights.from_groups`."""
    table = as_frame(source)
    labels = pd.DataFrame({name: _labels(table, name, "group") for name in _listed(group, "group")})
    ids = unit_ids(table, id)
    codes = labels.groupby(list(labels.columns), observed=True).ngroup().fillna(-1).to_numpy(np.int64)
    members = np.flatnonzero(codes >= 0)
    sizes = np.bincount(codes[members]).astype(np.float64)
    check_size(len(table), float(sizes @ (sizes - 1)), f"Linking all members of each {group!r}")
    positions = members.astype(np.int32), codes[members].astype(np.int32)
    membership = sp.csr_array((np.ones(len(members)), positions), shape=(len(table), max(len(sizes), 1)))
    matrix = sp.csr_array(membership @ membership.T)
    matrix.sort_indices()
    matrix[members, members] = 0
    links = Links(matrix, ids, direction_is_known=True)
    if len(members) < len(table):
        alone = np.flatnonzero(codes < 0)
        links.warnings.append(
            f"{counted(len(alone), 'unit')} with no group ({links.name(alone)}) got no neighbour."
        )
    return links


def nominated(
    source: Any,
    columns: Sequence[str],
    id: str,
    key: str | None,
    within: str | None,
    rank_weights: Sequence[float] | None,
    unknown: str,
) -> Links:
    """Return links from each unit to those that it names; see `Weights.from_nominations`."""
    check_choice("unknown", unknown, ("raise", "drop"))
    table, names = as_frame(source), _listed(columns, "columns")
    weights = _rank_weights(rank_weights, len(names))
    ids, n = unit_ids(table, id), len(table)
    numbers, keys = tidy_ids(column_of(table, key or id, "key"), f"The column {key or id!r}").factorize()
    scopes = np.zeros(n, np.int64)
    if within is not None:
        scopes = tidy_ids(column_of(table, within, "within"), f"The column {within!r}").factorize()[0]
    roster = pd.Index(scopes * len(keys) + numbers)
    if not roster.is_unique:
        raise SarscoreError(
            f"The column {key!r} repeats {some(keys[np.unique(numbers[roster.duplicated()])])}, so a "
            "nomination does not say who is meant. If the numbers start again in each school or class, pass "
            "within=."
        )
    rows, targets, ranks, unknown_ids = [], [], [], []
    for rank, name in enumerate(names):
        column = _labels(table, name, "columns").dropna()
        codes, named = tidy_ids(column, f"The column {name!r}").factorize()
        number, nominators = locate(named, keys)[codes], column.index.to_numpy()
        target = np.where(number < 0, -1, roster.get_indexer(scopes[nominators] * len(keys) + number))
        unknown_ids += named[codes[target < 0]].tolist()
        rows.append(nominators[target >= 0])
        targets.append(target[target >= 0])
        ranks.append(np.full(len(rows[-1]), rank))
    pairs = np.concatenate(rows) * n + np.concatenate(targets)
    distinct, first = np.unique(pairs, return_index=True)  # the first is the highest rank
    links = from_pairs(distinct // n, distinct % n, weights[np.concatenate(ranks)[first]], n, ids)
    links.values_are_known = links.direction_is_known = True
    if len(distinct) < len(pairs):
        links.warnings.append(f"{counted(len(pairs) - len(distinct), 'repeated nomination')} counted once.")
    if unknown_ids:
        place = "the table" if within is None else f"the nominator's {within!r}"
        examples = some(dict.fromkeys(unknown_ids))
        problem = f"{counted(len(unknown_ids), 'nomination')} of someone not in {place} ({examples})"
        if unknown == "raise":
            raise SarscoreError(f'Found {problem}. To leave such nominations out, pass unknown="drop".')
        links.warnings.append(f"Dropped {problem}.")
    return links


def _rank_weights(given: Sequence[float] | None, count: int) -> np.ndarray:
    if given is None:
        return np.ones(count)
    weights = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(np.float64)
    if len(weights) != count or not np.isfinite(weights).all():
        raise SarscoreError(f"rank_weights needs one number for each of the {count} columns, not {given!r}.")
    return weights
