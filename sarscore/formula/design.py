"""A fitted formula: what turns any table into y, X and the extra columns."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from sarscore.errors import SarscoreError
from sarscore.formula.endogenous import check_instruments, mark_endogenous, split_instrumented
from sarscore.formula.expressions import Usage, split_outside_brackets
from sarscore.formula.factors import Factors, TrendTerm, named_factors, parse_factors, split_absorbed
from sarscore.formula.parsing import parse_response, parse_terms
from sarscore.formula.terms import INTERCEPT, Terms, title_of

GROUP_ROLES = ("cluster", "regimes")
NUMBER_ROLES = ("coordinates", "case_weights")


@dataclass(eq=False)
class Calendar:
    """The periods of a panel's whole table, from first to last, and those of them that its fit kept."""

    periods: pd.Index
    fitted: pd.Index


@dataclass
class Design:
    """A formula with the levels and transform state of the rows it was fitted on."""

    formula: str
    id: str | None
    time: str | None
    response: Terms
    regressors: Terms
    extras: dict[str, Terms]  # each with an intercept, so that categories lose a level; it is dropped later
    absorbed: Factors = field(default_factory=dict)
    groups: dict[str, Factors] = field(default_factory=dict)  # by role: cluster, regimes
    numbers: dict[str, list[str]] = field(default_factory=dict)  # by role: coordinates, case_weights
    has_intercept: bool = True  # False where effects absorb it; `regressors` keeps it for the categories
    marginalizes: bool = False  # if so, a new table may have missing values too
    trends: list[TrendTerm] = field(default_factory=list)
    # Titles of regressors' terms. Files before format version 4 have extras["endog"], with its own columns.
    endogenous: list[str] = field(default_factory=list)
    calendar: Calendar | None = field(default=None, compare=False)  # `to_dict` leaves its labels to storage

    @classmethod
    def parse(
        cls,
        formula: str,
        columns: Sequence[str],
        id: str | None,
        time: str | None,
        extras: Mapping[str, str | Sequence[str] | None],
    ) -> "Design":
        """Return the unfitted design of a formula, given the names of the table's columns.

        `extras` holds the other options that name columns, by role: endog, instruments, cluster and so on. In
        the formula, `.` stands for every column but the response, id, time, geometry, regimes,
        instruments and the columns after "|".
        """
        if not isinstance(formula, str):
            raise SarscoreError(
                f'The formula must be text such as "y ~ x1 + x2", not {type(formula).__name__}. '
                "For arrays, use sarscore.fit_arrays."
            )
        model, in_formula = split_instrumented(formula)
        model, absorbed, trends = split_absorbed(model, columns)
        roles = {role: given for role, given in extras.items() if given is not None}
        if in_formula.keys() & roles:
            raise SarscoreError(
                "The formula names the endogenous regressors and their instruments already. Leave out endog= "
                "and instruments=."
            )
        roles |= in_formula
        groups = {
            role: parse_factors(roles.pop(role), columns, f"in {role}=")
            for role in GROUP_ROLES
            if role in roles
        }
        numbers = {role: _names(role, roles.pop(role), columns) for role in NUMBER_ROLES if role in roles}
        grouping = [name for names in (absorbed | groups.get("regimes", {})).values() for name in names]
        grouping += [name for trend in trends for name in (*trend.columns, trend.variable)]
        available = [name for name in columns if name not in (id, time, "geometry", *grouping)]
        sides = split_outside_brackets(model, "~")
        if len(sides) != 2 or not sides[0].strip():
            raise SarscoreError(
                f'The formula {formula!r} must have one response, "~", then terms joined by "+", as in "y ~ '
                'x1 + x2".'
            )
        response = parse_response(sides[0], columns)
        on_the_left = cls.usage(response).unshifted().columns
        parts = {role: _role_terms(role, given, columns, available) for role, given in roles.items()}
        named = parts.pop("endog", Terms([]))
        instruments = parts.get("instruments", Terms([]))
        excluded = {*on_the_left, *(term[0][0] for term in instruments.factors if len(term) == 1)}
        regressors = parse_terms(sides[1], columns, [name for name in available if name not in excluded])
        endogenous = mark_endogenous(regressors, named, adds_all=bool(in_formula))
        if instruments.factors:
            exogenous = [term for term in regressors.factors if title_of(term) not in endogenous]
            check_instruments(instruments, named, exogenous, response)
        return cls(
            *(formula, id, time, response, regressors, parts, absorbed, groups, numbers),
            trends=trends,
            endogenous=endogenous,
        )

    @property
    def lags_outcome(self) -> list[str]:
        """The regressors' terms that read an earlier period of a column that the response is made from."""
        outcomes = self.usage(self.response).unshifted().columns
        return [
            title_of(term)
            for term in self.regressors.factors
            if any(
                each.steps > 0 and each.column in outcomes
                for each in self.usage(Terms([term])).shifted.values()
            )
        ]

    def absorb_intercept(self) -> None:
        """Drop the intercept, which fixed effects replace. Categories lose a level even after "0 +"."""
        self.has_intercept = False
        if INTERCEPT not in self.regressors.factors:
            self.regressors.factors.insert(0, INTERCEPT)

    @staticmethod
    def usage(*sides: Terms) -> Usage:
        """Return which columns these terms read and how, refusing any expression that is not allowed."""
        usage = Usage()
        for side in sides:
            side.inspect(usage)
        return usage

    def to_dict(self) -> dict[str, Any]:
        """Return the design in JSON's types."""
        return copy.deepcopy(
            {
                "formula": self.formula,
                "id": self.id,
                "time": self.time,
                "response": self.response.to_dict(),
                "regressors": self.regressors.to_dict(),
                "extras": {role: terms.to_dict() for role, terms in self.extras.items()},
                "absorbed": list(self.absorbed.values()),  # lists, as a formatter may sort a mapping's keys
                "groups": {role: list(factors.values()) for role, factors in self.groups.items()},
                "numbers": self.numbers,
                "has_intercept": self.has_intercept,
                "marginalizes": self.marginalizes,
                "trends": [[list(trend.columns), trend.variable] for trend in self.trends],
                "endogenous": self.endogenous,
            }
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Design":
        """Return the design that `to_dict` stored. Its expressions are checked, but none is run."""
        try:
            sides = Terms.from_dict(stored["response"]), Terms.from_dict(stored["regressors"])
            extras = {role: Terms.from_dict(terms) for role, terms in stored["extras"].items()}
            return cls(
                *(stored["formula"], stored["id"], stored["time"], *sides, extras),
                absorbed=named_factors(stored.get("absorbed", [])),
                groups={role: named_factors(each) for role, each in stored.get("groups", {}).items()},
                numbers={role: list(names) for role, names in stored.get("numbers", {}).items()},
                has_intercept=bool(stored.get("has_intercept", True)),
                marginalizes=bool(stored.get("marginalizes", False)),
                trends=[
                    TrendTerm(tuple(map(str, names)), str(variable))
                    for names, variable in stored.get("trends", [])
                ],
                endogenous=list(map(str, stored.get("endogenous", []))),
            )
        except SarscoreError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise SarscoreError(
                f"The stored formula is damaged ({error!r}). Fit and save it again."
            ) from error


def _role_terms(
    role: str, given: str | Sequence[str], columns: Sequence[str], available: Sequence[str]
) -> Terms:
    """Return the terms of an option such as instruments=, with an intercept."""
    listed = [given] if isinstance(given, str) else list(given)
    if not listed or not all(isinstance(term, str) for term in listed):
        raise SarscoreError(f'{role} must be terms such as "z1 + z2" or ["z1", "z2"].')
    text = " + ".join(f"`{term}`" if term in columns else term for term in listed)
    return parse_terms(f"{text} + 1", columns, available)


def _names(role: str, given: str | Sequence[str], columns: Sequence[str]) -> list[str]:
    if isinstance(given, str):
        return [given] if given in columns else [name.strip(" `") for name in re.split("[+,]", given)]
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise SarscoreError(f"{role}= takes names of the table's columns, not values. Add those as a column.")
    return list(given)
