"""Columns of labels: the effects after a formula's "|", and the options that name groups."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

from sarscore.errors import SarscoreError
from sarscore.formula.expressions import split_outside_brackets

Factors: TypeAlias = dict[str, list[str]]
"""Each factor's name, and the columns whose combinations are its levels."""

_AS_CATEGORY = re.compile(r"(?:C|factor|as\.factor)\((.*)\)|i\.(.*)")
_BACKTICKED = re.compile(r"`([^`]*)`")


def split_absorbed(formula: str, columns: Collection[str]) -> tuple[str, Factors]:
    """Return the formula's text before its "|", and the factors after it, whose effects are absorbed."""
    model, *parts = split_outside_brackets(formula, "|")
    if len(parts) > 1 or "~" in _BACKTICKED.sub("", "".join(parts)) or re.search(r"\+\s*\[[^\]]*~", model):
        raise SarscoreError(
            f'The formula {formula!r} has more than terms and absorbed effects, as in "y ~ x | school + '
            'year". Name endogenous regressors and their instruments outside it, as in estimator="2sls", '
            'endog="price", instruments="cost + tax", and clusters with cluster=.'
        )
    if not parts or parts[0].strip() in ("0", "1"):  # how fixest and lfe write "none"
        return model, {}
    return model, parse_factors(parts[0], columns, 'after "|"')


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
    if wrapped := _AS_CATEGORY.fullmatch(text):
        return _column(wrapped[1] or wrapped[2] or "", columns, where)
    if slopes := re.fullmatch(r"([^\[]+)\[+([^\]]*)\]+", text):
        group, slope = slopes[1].strip(), slopes[2].split(",")[0].strip()
        raise SarscoreError(
            f"{text} asks for a slope in each group, which cannot be absorbed. Write the slopes as terms, as "
            f'in "y ~ C({group}):{slope} | {group}".'
        )
    if not re.fullmatch(r"[\w. ]+", text):
        raise SarscoreError(
            f'{text!r} {where} is not a column. Join factors with "+", and write a^b for each combination of '
            "a and b. Compute any other grouping as a column of the table."
        )
    return text
