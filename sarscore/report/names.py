"""Parsing a parameter's name: its term, whether it is a spatial lag, and its set of dummies."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from sarscore.storage.record import Record

MAX_LEVELS_SHOWN = 12

_BASIS = re.compile(r"(^|:)(bs|cr|cs|cc|poly)\([^:]*$")
_LEVEL_END = re.compile(r"\](?=[:|]|$)")
_REGIME = re.compile(r"\|[^|=()]+=.*$")
_CODED = re.compile(r"C\(\s*(`[^`]*`|[^,()]+?)\s*(,[^:]*)?\)")


@dataclass(frozen=True)
class Name:
    """The parts of a parameter's name.

    "W_x:C(g)[T.b]" is the spatial lag "W" of the column "x:C(g)[T.b]", whose term is "x:C(g)".
    """

    lag: str  # "", "W", or "W1" and so on with several matrices
    column: str
    term: str
    is_dummy: bool

    @property
    def group(self) -> str:
        """Return the term with any lag's prefix, as in "W_x:C(g)". A set of dummies shares it."""
        return f"{self.lag}_{self.term}" if self.lag else self.term


def parsed(name: str, record: Record | None = None) -> Name:
    """Return the parts of a parameter's name. Without a record, no name counts as a spatial lag."""
    if record is None:
        return Name("", name, *_without_levels(name))
    prefix, _, rest = name.partition("_")
    lagged = record.settings.get("durbin") or ()
    is_lag = re.fullmatch(r"W\d*", prefix) and (rest in lagged or _REGIME.sub("", rest) in lagged)
    lag, column = (prefix, rest) if is_lag else ("", name)
    term, is_dummy = (column, False) if record.formula is None else _without_levels(column)
    return Name(lag, column, term, is_dummy)


def _without_levels(column: str) -> tuple[str, bool]:
    """Return a column's term, and whether its [...] held a category's level rather than a spline's index."""
    term, depth, position, is_dummy = "", 0, 0, False
    while position < len(column):
        letter = column[position]
        end = _LEVEL_END.search(column, position) if letter == "[" and depth == 0 and term else None
        if end is None:
            depth += (letter == "(") - (letter == ")")
            term, position = term + letter, position + 1
        else:
            is_dummy, position = is_dummy or not _BASIS.search(term), end.end()
    return term, is_dummy


def without_large_sets(
    names: Iterable[str], record: Record | None = None
) -> tuple[list[str], dict[str, list[str]]]:
    """Return the names to show, and {term: names} for the sets of more than MAX_LEVELS_SHOWN dummies."""
    every = list(names)
    sets: dict[str, list[str]] = {}
    for name in every:
        if (parts := parsed(name, record)).is_dummy:
            sets.setdefault(parts.group, []).append(name)
    sets = {group: members for group, members in sets.items() if len(members) > MAX_LEVELS_SHOWN}
    hidden = {name for members in sets.values() for name in members}
    return [name for name in every if name not in hidden], sets


def sets_as_text(sets: dict[str, list[str]]) -> str:
    """Return the sets of dummies that are not shown as text, such as "C(year) (30 rows)"."""
    return ", ".join(f"{group} ({len(members):,} rows)" for group, members in sets.items())


def chosen_by(term: str, names: Iterable[str], record: Record | None = None) -> list[str]:
    """Return the names that an item of `terms=` selects: itself, its columns in any regime, their lags."""

    def spellings(name: str) -> set[str]:
        parts = parsed(name, record)
        full = (name, parts.column, parts.term, parts.group)
        return {text.replace(" ", "") for each in full for text in (each, _REGIME.sub("", each))}

    return [name for name in names if str(term).replace(" ", "") in spellings(name)]


def effects_label(term: str) -> str:
    """Return a factor's label, the same for dummies and absorbed effects: "g effects" for both C(g) and g."""
    return f"{_CODED.sub(lambda coded: coded[1].strip('`'), term).replace('^', ':')} effects"
