"""Which units stay: the rules for unmatched ids, missing values and isolates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
import pandas as pd

from sarscore.data import alignment, evidence
from sarscore.data.alignment import LinkLoss, Units, lost_links
from sarscore.data.dataset import Dataset
from sarscore.data.layout import Layout
from sarscore.data.options import Isolates, Missing, Unmatched
from sarscore.data.rows import RowNames, gaps
from sarscore.errors import SarscoreError, check_choice, counted, some, warn
from sarscore.io.ids import IdTally, number_keys, tally
from sarscore.weights.weights import Weights, origin_of


@dataclass(frozen=True)
class Rules:
    """The options that say which rows a fit uses."""

    id: str | None
    time: str | None
    missing: Missing | None  # None is "drop", until `with_one_network` says otherwise
    unmatched: Unmatched = "raise"
    isolates: Isolates = "keep"
    can_marginalize: bool = True  # False where the fit would refuse it, so that no message advises it

    def __post_init__(self) -> None:
        if not self.marginalizes and self.missing is not None:
            check_choice("missing", self.missing, ("drop", "raise", "marginalize"))
        check_choice("unmatched", self.unmatched, get_args(Unmatched))
        check_choice("isolates", self.isolates, get_args(Isolates))

    @property
    def marginalizes(self) -> bool:
        """Whether units with missing values stay in the network, under either spelling of the option."""
        return isinstance(self.missing, str) and self.missing in ("marginalize", "marginalise")

    def with_one_network(self) -> "Rules":
        """Return the rules for a panel whose weights do not change. By default its gaps are unrecorded."""
        return replace(self, missing=self.missing or "marginalize")

    def advice(self, text: str) -> str:
        """Return `text`, which advises missing="marginalize", or "" if the fit has no such option."""
        return text if self.can_marginalize else ""


def units_of(layout: Layout, weights: Sequence[Weights]) -> Units:
    """Return the units of the table and the weights, matched by id if both have ids, and else by position."""
    if layout.ids is None or weights[0].ids is None:
        return alignment.match_by_position(layout.ids, len(layout.rows), weights, layout.periods is not None)
    return alignment.match(layout.ids, weights)


def matched(table: pd.DataFrame, units: Units, weights: Sequence[Weights], rules: Rules) -> Units:
    """Return the units that stay, of those that the table or the weights have, or raise on a mismatch."""
    in_table = units.in_table >= 0
    in_weights = np.maximum.reduce(units.in_weights) >= 0
    for matrix, positions in zip(weights, units.in_weights, strict=True):
        if origin_of(matrix).complete:
            in_weights &= positions >= 0
    shared = in_table & in_weights
    if units.ids is None or shared.all():
        return units
    noun = "id" if units.ids.nlevels == 1 else "unit-period"
    weights_only, table_only = units.ids[~in_table], units.ids[in_table & ~in_weights]
    sides, ids = (tally(weights_only), tally(table_only)), weights[0].ids
    of_weights, of_table = _describe_sides(*sides, noun)
    counting = (
        evidence.row_number_hint(table, ids, rules.id) if ids is not None and of_table and of_weights else ""
    )
    if rules.marginalizes and shared.any() and (table_only.empty or rules.unmatched == "drop"):
        if of_weights and (doubt := evidence.chance_match_hint(table, units, ids)):
            warn(f"Marginalised {of_weights}. Check that the table's ids are the right ones: {doubt}")
        if in_weights.all():
            return units
        dropped = of_table or f"{counted((~in_weights).sum(), noun)} that some weights lack"
        warn(f"Dropped {dropped}. {lost_links(units, in_weights, weights).describe()}{counting}")
        return units.keep(in_weights)
    named, unnamed = (number_keys(each.get_level_values(0)) for each in (units.ids[in_weights], table_only))
    drops = drops_unmatched(
        *sides,
        rules,
        has_shared=shared.any(),
        are_numbers=(named.dtype == np.int64, unnamed.dtype == np.int64),
        loss=lambda: lost_links(units, shared, weights),
        hint=lambda: "" if ids is None else evidence.suggest_column(table, ids, besides=rules.id),
        counting=counting,
        from_edges=not any(origin_of(matrix).complete for matrix in weights),
        noun=noun,
    )
    return units.keep(shared) if drops else units


def drops_unmatched(
    weights_only: IdTally,
    table_only: IdTally,
    rules: Rules,
    *,
    has_shared: bool,
    are_numbers: Sequence[bool],
    loss: Callable[[], LinkLoss],
    hint: Callable[[], str],
    counting: str = "",
    from_edges: bool = True,
    noun: str = "id",
) -> bool:
    """Apply `unmatched=` to ids that only one side has: return whether to drop them, or raise.

    Either answer comes with a warning. False keeps the table's further units, with no neighbour.

    Args:
        has_shared: whether any id is on both sides.
        are_numbers: whether the weights' ids are all whole numbers, and whether those of `table_only` are.
        loss: counts the links that dropping would lose.
        hint: gives the error's sentence on the likely cause, with a leading space, or "".
        counting: such a sentence for weights whose ids may be only row numbers.
        from_edges: whether all the weights come from edge lists.
        noun: what the messages call an id.
    """
    sides = " and ".join(filter(None, _describe_sides(weights_only, table_only, noun)))
    if rules.unmatched == "drop" and has_shared:
        fix = rules.advice('To keep the units that only the weights have, add missing="marginalize".')
        lost = loss().describe(fix if weights_only.size else "")
        warn(f"Kept only the units that both sides have, and dropped {sides}. {lost}{counting}")
        return True
    # An edge list cannot name a unit with no link, but "Total" among numbered units is no such unit.
    if from_edges and not weights_only.size and (are_numbers[1] or not are_numbers[0]):
        _warn_of_unnamed(table_only, ' To drop such units, pass isolates="drop".')
        return False
    if not has_shared:
        fix = "They have no id in common."
    elif rules.marginalizes:
        fix = 'If the ids are right, pass unmatched="drop" to leave out the units that only the table has'
        fix += ", or build the weights with ids= to keep them with no neighbour." if from_edges else "."
    else:
        fix = 'To keep only the units that both have, pass unmatched="drop".'
        if weights_only.size and not table_only.size:
            fix = rules.advice('If the table is a sample of the network, pass missing="marginalize". ') + fix
    if counting and has_shared:
        fix = f"Only if the ids do name the same units on both sides: {fix[0].lower()}{fix[1:]}"
    raise SarscoreError(f"The table and the weights do not match: {sides}.{hint()}{counting} {fix}")


def _describe_sides(weights_only: IdTally, table_only: IdTally, noun: str) -> list[str]:
    """Return a phrase for the ids that only the weights have and one for the table's; "" for none."""
    sides = (*weights_only, "weights", "table"), (*table_only, "table", "weights")
    return [
        f"{counted(size, noun)} in the {here} but not in the {there} ({examples})" if size else ""
        for size, examples, here, there in sides
    ]


def without_absent(cells: Units, weights: Sequence[Weights], rules: Rules) -> Units:
    """Return the cells of an unbalanced panel that have a row, with a warning, or refuse the panel."""
    present = cells.in_table >= 0
    assert cells.ids is not None
    problem = (
        f"The panel is unbalanced: it has no row for {(~present).sum():,} of its {len(present):,} pairs of "
        f"unit and period ({some(cells.ids[np.flatnonzero(~present)[:4]], 3)})."
    )
    if rules.missing == "raise":
        keep = rules.advice('missing="marginalize" if those units were in the network but not recorded, or ')
        raise SarscoreError(f'{problem} Pass {keep}missing="drop" if they were out of the network then.')
    share = lost_links(cells, present, weights).percent
    keep = rules.advice('pass missing="marginalize": ')
    warn(
        f"{problem} Those units were taken to be out of the network then, as when units enter and leave, and "
        f"each period's weights were normalised again. If they were in it but not recorded, {keep}leaving "
        f"them out loses {share} of the links, which pulls λ (or ρ) towards zero."
    )
    return cells.keep(present)


def without_missing(
    lacking: pd.DataFrame, names: RowNames, units: Units, weights: Sequence[Weights], rules: Rules
) -> Units:
    """Return the units that stay under `missing=`. `names.rows` has shape (units, periods)."""
    flagged, description = gaps(lacking, names)
    if not flagged.any():
        return units
    lost = np.asarray(flagged.any(axis=1))
    if rules.marginalizes and (~flagged & (names.rows >= 0)).any():
        return units
    none_left = bool((lost | (units.in_table < 0)).all())
    if none_left and (~flagged & (names.rows >= 0)).any():
        description += rules.advice('. Pass missing="marginalize" to keep each unit\'s other periods')
    check_missing(description, none_left, rules)
    if flagged.shape[1] > 1:
        description = f"every period of {counted(lost.sum(), 'unit')}, because of {description},"
    warn_of_dropped(description, lost_links(units, ~lost, weights), rules)
    return units.keep(~lost)


def check_missing(description: str, none_left: bool, rules: Rules) -> None:
    """Raise unless the incomplete rows in `description` may be dropped. `none_left` says that all would."""
    if none_left:
        raise SarscoreError(f"No complete unit is left: the table has {description}.")
    if rules.missing == "raise":
        keep = rules.advice('missing="marginalize" to keep those units in the network, or ')
        raise SarscoreError(
            f'The table has {description}. Fill them in, or pass {keep}missing="drop" to leave them out.'
        )


def warn_of_dropped(description: str, loss: LinkLoss, rules: Rules) -> None:
    """Warn that the incomplete rows in `description` were dropped, and of the links lost with them."""
    lost = loss.describe(rules.advice('To keep those units in the network, pass missing="marginalize".'))
    warn(f"Dropped {description} from the table and from the weights, which were normalised again. {lost}")


def _warn_of_unnamed(unnamed: IdTally, fix: str) -> None:
    warn(
        f"The edge list never names {counted(unnamed.size, 'unit')} of the table ({unnamed.examples}), kept "
        f"here with no neighbour.{fix}"
    )


def without_isolates(units: Units, weights: Sequence[Weights]) -> Units:
    """Return the units less those with no neighbour, and those that dropping them leaves with none."""
    kept = alignment.connected(units, weights)
    require_connected(int(kept.sum()))
    return units.keep(kept)


def require_connected(count: int) -> None:
    """Raise if the `count` of the units that isolates="drop" leaves is 0."""
    if not count:
        raise SarscoreError(
            'No unit is left once those with no neighbour are dropped. Pass isolates="keep", or build the '
            "weights with directed=False if links run both ways."
        )


def dropped_by_reason(sizes: Sequence[int]) -> dict[str, int]:
    """Return the rows lost for each reason, from the count of rows at first and that after each rule."""
    losses = zip(("unmatched", "missing", "isolated"), -np.diff(sizes), strict=True)
    return {reason: int(count) for reason, count in losses if count}


def without_dropped_rows(table: pd.DataFrame, fitted: Dataset) -> pd.DataFrame:
    """Return the table less the rows that a fit with no ids dropped, if it looks like the fitted table."""
    lost = sum(fitted.dropped.values())
    if lost and fitted.labels is not None and len(table) == len(fitted.y) + lost:
        kept = table.index.isin(fitted.labels)
        if table.index[kept].equals(fitted.labels):
            warn(
                f"No prediction for the {counted(lost, 'row')} dropped from the fit (index "
                f"{some(table.index[~kept])})."
            )
            return table[kept]
    return table


def predictable(units: Units, weights: Sequence[Weights], as_fitted: bool) -> Units:
    """Return the units that the weights cover, with a warning about the rest.

    A new edge list covers the units that it does not name, as having no neighbour. The fit's own weights
    (`as_fitted`) do not.
    """
    unnamed = np.maximum.reduce(units.in_weights) < 0
    outside = unnamed & as_fitted
    for matrix, positions in zip(weights, units.in_weights, strict=True):
        outside |= origin_of(matrix).complete & (positions < 0)
    if units.ids is not None and (unnamed & ~outside).any():
        _warn_of_unnamed(tally(units.ids[unnamed & ~outside]), "")
    if units.ids is None or not outside.any():
        return units
    description = f"{counted(outside.sum(), 'unit')} that the weights lack ({some(units.ids[outside])})"
    if not (units.in_table[~outside] >= 0).any():
        raise SarscoreError(f"The table has only {description}. Pass weights that include them.")
    warn(f"No prediction for {description}, new or dropped from the fit. Pass weights that include them.")
    return units.keep(~outside)
