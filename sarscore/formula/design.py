"""A fitted formula: what turns any table into y, X and the extra columns."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from sarscore.errors import SarscoreError
from sarscore.formula.expressions import Usage, quote_awkward_columns
from sarscore.formula.terms import Terms


@dataclass
class Design:
    """A formula with the levels and transform state of the rows it was fitted on."""

    formula: str
    id: str | None
    time: str | None
    response: Terms
    regressors: Terms
    extras: dict[str, Terms]  # each with an intercept, so that categories lose a level; it is dropped later

    @classmethod
    def parse(
        cls,
        formula: str,
        columns: Sequence[str],
        id: str | None,
        time: str | None,
        extras: Mapping[str, str | Sequence[str] | None],
    ) -> "Design":
        """An unfitted design. In the formula, `.` stands for all other columns but the id and time."""
        if not isinstance(formula, str):
            raise SarscoreError(
                f'The formula must be text such as "y ~ x1 + x2", not {type(formula).__name__}. '
                "For arrays, use sarscore.fit_arrays."
            )
        available = [name for name in columns if name not in (id, time, "geometry")]
        parsed = _parse(formula, columns, available)
        response, regressors = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
        if not (
            isinstance(response, SimpleFormula)
            and isinstance(regressors, SimpleFormula)
            and len(response) == 1
        ):
            raise SarscoreError(
                f'The formula {formula!r} must have one response, "~", then terms joined by "+", as in "y ~ '
                'x1 + x2".'
            )
        parts = {}
        for role, given in extras.items():
            if given is not None:
                listed = [given] if isinstance(given, str) else list(given)
                if not listed or not all(isinstance(term, str) for term in listed):
                    raise SarscoreError(f'{role} must be terms such as "z1 + z2" or ["z1", "z2"].')
                text = " + ".join(f"`{term}`" if term in columns else term for term in listed)
                side = _parse(f"{text} + 1", columns, available)
                if not isinstance(side, SimpleFormula):
                    raise SarscoreError(f'{role} must be terms such as "z1 + z2", with no "~" or "|".')
                parts[role] = Terms.of(side)
        return cls(formula, id, time, Terms.of(response), Terms.of(regressors), parts)

    @staticmethod
    def usage(*sides: Terms) -> Usage:
        usage = Usage()
        for side in sides:
            side.inspect(usage)
        return usage

    def to_dict(self) -> dict[str, Any]:
        """The design in JSON's types."""
        return copy.deepcopy(
            {
                "formula": self.formula,
                "id": self.id,
                "time": self.time,
                "response": self.response.to_dict(),
                "regressors": self.regressors.to_dict(),
                "extras": {role: terms.to_dict() for role, terms in self.extras.items()},
            }
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Design":
        """The inverse of `to_dict`. No expression runs here, and one outside the allow-lists is refused."""
        try:
            sides = Terms.from_dict(stored["response"]), Terms.from_dict(stored["regressors"])
            extras = {role: Terms.from_dict(terms) for role, terms in stored["extras"].items()}
            return cls(stored["formula"], stored["id"], stored["time"], *sides, extras)
        except SarscoreError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise SarscoreError(
                f"The stored formula is damaged ({error!r}). Fit and save it again."
            ) from error


def _parse(text: str, columns: Sequence[str], available: Sequence[str]) -> Any:
    try:
        context = {"__formulaic_variables_available__": available}
        return Formula(quote_awkward_columns(text, set(columns)), _context=context)
    except (FormulaicError, SyntaxError, ValueError, IndexError, KeyError) as error:
        reason = str(error).partition("\n")[0]
        raise SarscoreError(
            f"The formula {text!r} cannot be read: {reason} Put a name with spaces or signs in backticks, "
            "as in `median income`, and arithmetic in I(), as in I(x**2)."
        ) from error
