"""Columns of labels: the effects and trends after a formula's "|", and the options that name groups."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from sarscore.errors import SarscoreError
from sarscore.formula.expressions import pieces_of, split_outside_brackets

Factors: TypeAlias = dict[str, list[str]]
"""Each factor's name, and the columns whose combinations are its levels."""

_AS_CATEGORY = re.compile(r"(?:C|factor|as\.factor)\((.*)\)|i\.(.*)")
_BACKTICKED = re.compile(r"`([^`]*)`")
_AFTER_THE_BAR = 'after "|"'


class TrendTerm(NamedTuple):
    """A slope on `variable` for each combination of the labels in `columns`."""

    columns: tuple[str, ...]
    variable: str

    @property
    def factor(self) -> str:
        """The name of its groups, such as "a^b"."""
        return "^".join(self.columns)

    @property
    def name(self) -> str:
        """Its own name, such as "id[year]"."""
        return f"{self.factor}[{self.variable}]"


def split_absorbed(formula: str, columns: Collection[str]) -> tuple[str, Factors, list[TrendTerm]]:
    """Return the formula's text before its "|", and the effects and trends after it, which are absorbed.

    As in fixest, g[x] is an effect and a slope on x for each level of g, and g[[x]] is the slopes alone.
    """
    model, *parts = split_outside_brackets(formula, "|")
    if not parts or parts[0].strip() in ("0", "1"):  # how fixest and lfe write "none"
        return model, {}, []
    spellings: dict[frozenset[str], list[str]] = {}  # b^a is a^b
    effects = []
    trends = []
    for term in _parts(parts[0], "+,", columns):
        factor, variables, has_effects = _split_slopes(term.strip(), columns)
        (names,) = parse_factors(factor, columns, _AFTER_THE_BAR).values()
        names = spellings.setdefault(frozenset(names), names)
        effects += [names] * has_effects
        trends += [TrendTerm(tuple(names), variable) for variable in variables]
    return model, named_factors(effects), list(dict.fromkeys(trends))


def _split_slopes(term: str, columns: Collection[str]) -> tuple[str, list[str], bool]:
    """Return the factor of a term such as g[x, z], its variables, and whether it has effects too."""
    pieces = pieces_of(term)
    if (
        "[" not in pieces
        or pieces[-1] != "]"
        or all(each.strip() in columns for each in _parts(term, "^:", columns))
    ):
        return term, [], True
    start = pieces.index("[")
    inside = "".join(pieces[start + 1 : -1]).strip()
    is_doubled = inside.startswith("[") and inside.endswith("]")
    variables = [each.strip() for each in _parts(inside[1:-1] if is_doubled else inside, ",", columns)]
    for variable in variables:
        if not (variable in columns or _BACKTICKED.fullmatch(variable) or re.fullmatch(r"[\w. ]+", variable)):
            raise SarscoreError(
                f"In {term}, the brackets take names of numeric columns, as in id[year] or id[year, z]. "
                "Compute anything else, such as a square, as a column of the table."
            )
    names = [each if each in columns else each.strip("`") for each in variables]
    return "".join(pieces[:start]), names, not is_doubled


def parse_factors(given: str | Sequence[str], columns: Collection[str], where: str) -> Factors:
    """Return the factors written as "a + b^c" or as a list; `a:b` is `a^b`. `where` places them in errors."""
    listed = [given] if isinstance(given, str) else given
    if (
        not isinstance(listed, list | tuple)
        or not listed
        or not all(isinstance(text, str) for text in listed)
    ):
        raise SarscoreError(f"The factors {where} must be names of columns, not {type(given).__name__}.")
    factors: dict[frozenset[str], list[str]] = {}
    for text in listed:
        for term in _parts(text, "+,", columns):
            names = list(dict.fromkeys(_column(part, columns, where) for part in _parts(term, "^:", columns)))
            factors.setdefault(frozenset(names), names)
    return named_factors(factors.values())


def named_factors(columns: Iterable[Sequence[str]]) -> Factors:
    """Return {name: columns} for factors given by their columns: ["a", "b"] is named "a^b"."""
    return {"^".join(names): list(names) for names in columns}


def _parts(text: str, signs: str, columns: Collection[str]) -> list[str]:
    return [text] if text.strip() in columns else split_outside_brackets(text, signs)


def _column(text: str, columns: Collection[str], where: str) -> str:
    text = text.strip()
    if text in columns:
        return text
    if quoted := _BACKTICKED.fullmatch(text):
        return quoted[1]
    if "#" in text:
        raise SarscoreError(
            f'{text!r} {where} is Stata\'s spelling. Write a^b for i.a#i.b. After "|", write id[year] for '
            "i.id##c.year, and id[[year]] for i.id#c.year."
        )
    if wrapped := _AS_CATEGORY.fullmatch(text):
        return _column(wrapped[1] or wrapped[2] or "", columns, where)
    if not re.fullmatch(r"[\w. ]+", text):
        raise SarscoreError(
            f'{text!r} {where} is not a column. Join factors with "+", and write a^b for each combination of '
            "a and b. Compute any other grouping as a column of the table."
        )
    return text
