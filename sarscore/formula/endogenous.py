"""Which of a formula's terms are endogenous, and fixest's way to say so: "y ~ x | d ~ z"."""

import re
from collections.abc import Iterable

from sarscore.errors import SarscoreError
from sarscore.formula.expressions import Usage, split_outside_brackets
from sarscore.formula.terms import INTERCEPT, Terms, title_of

_Term = list[list[str]]

_EXAMPLE = '"y ~ x | school | price ~ cost + tax"'


def split_instrumented(formula: str) -> tuple[str, dict[str, str]]:
    """Return the formula without its part "| d ~ z", and that part's sides as `endog` and `instruments`."""
    model, *parts = split_outside_brackets(formula, "|")
    sides = [split_outside_brackets(_without_brackets(part.strip()), "~") for part in parts]
    found = [each for each in sides if len(each) > 1]
    others = [part for part, each in zip(parts, sides, strict=True) if len(each) == 1]
    is_whole = all(len(each) == 2 and all(side.strip() for side in each) for each in found)
    if len(found) > 1 or len(others) > 1 or not is_whole or re.search(r"[+~]\s*\[[^\]]*~", model):
        raise SarscoreError(
            f"The formula {formula!r} has parts that are not understood. After the terms come any absorbed "
            f"effects, and then any endogenous regressors with their instruments, as in {_EXAMPLE}. Those "
            "can also be named outside it, with endog= and instruments=, and clusters must be, with cluster=."
        )
    roles = {
        role: side.strip()
        for each in found
        for role, side in zip(("endog", "instruments"), each, strict=True)
    }
    return "|".join([model, *others]), roles


def _without_brackets(part: str) -> str:
    """Return lfe's "(d ~ z)" as "d ~ z", and any other part as it is."""
    is_enclosed = part[:1] + part[-1:] == "()" and len(split_outside_brackets(part, "~")) == 1
    return part[1:-1] if is_enclosed and len(split_outside_brackets(part[1:-1], "~")) > 1 else part


def mark_endogenous(regressors: Terms, named: Terms, adds_all: bool) -> list[str]:
    """Return the titles of the endogenous terms, after adding to `regressors` those that it lacks.

    A variable on its own, such as d or log(d), stands for every term that uses it. Once a further term with
    it is named, the list is taken term by term. With `adds_all`, as in "| d ~ z", each item is a regressor
    even if other terms use it.
    """
    items = [term for term in named.factors if term != INTERCEPT]
    regressors.if_numeric |= named.if_numeric
    chosen = []
    for item in items:
        stands_alone = len(item) == 1 and not any(_uses(other, item) for other in items if other is not item)
        users = [term for term in regressors.factors if stands_alone and _uses(term, item)]
        same = [term for term in regressors.factors if sorted(term) == sorted(item)]  # g:d is d:g
        if not same and (adds_all or not users):
            regressors.factors.append(item)
            same = [item]
        chosen += users + same
    return [title_of(term) for term in regressors.factors if term in chosen]


def _uses(term: _Term, variable: _Term) -> bool:
    """Return whether a term has the factor, or reads the column in any way and in any period."""
    text, method = variable[0]
    if method == "lookup":
        return text in Terms([term]).inspect(Usage()).unshifted().columns
    return variable[0] in term


def check_instruments(instruments: Terms, named: Terms, exogenous: Iterable[_Term], response: Terms) -> None:
    """Refuse an instrument that is computed from y, or from an endogenous variable, in the same period."""
    sources = (_columns([term]) for term in (*named.factors, *response.factors) if len(term) == 1)
    banned = {name for names in sources if len(names) == 1 for name in names} - _columns(exogenous)
    for term in instruments.factors:
        if name := min(_columns([term]) & banned, default=None):
            role = "the outcome" if name in _columns(response.factors) else "endogenous"
            is_itself = title_of(term) == name
            cause = f"is {role} itself" if is_itself else f"is computed from {name}, which is {role}"
            raise SarscoreError(
                f"The instrument {title_of(term)} {cause}, so it moves with the errors too. Use a variable "
                "from outside the equation, which bears on y only through the endogenous terms."
                + " To use such a function on purpose, make it a column of the table."
                * (not is_itself)
            )


def left_exogenous(regressors: Terms, endogenous: list[str]) -> dict[str, list[str]]:
    """Return each endogenous term whose variables all enter exogenous terms too, with those terms' titles."""
    reads = {title_of(term): _columns([term]) for term in regressors.factors}
    others = {title: names for title, names in reads.items() if title not in endogenous}
    shared = [title for title in endogenous if reads[title] <= set().union(*others.values())]
    # Where d explains why d:g is shared, g is in the clear.
    simplest = [title for title in shared if not any(reads[other] < reads[title] for other in shared)]
    return {title: [other for other, names in others.items() if names & reads[title]] for title in simplest}


def _columns(terms: Iterable[_Term]) -> set[str]:
    """Return the columns that some terms read. Each lag in time counts as a column of its own."""
    return set(Terms(list(terms)).inspect(Usage()).columns)
