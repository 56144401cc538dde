"""From the text of a formula's sides to their terms.

formulaic does the algebra of terms. It sees each factor under an alias, so no name can confuse it.
"""

import ast
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from sarscore.errors import SarscoreError, warn
from sarscore.formula.expressions import Expression, pieces_of, quote_awkward_columns
from sarscore.formula.terms import Terms
from sarscore.formula.time_operators import TIME_FUNCTIONS, in_standard_form
from sarscore.formula.time_spellings import each_lag, without_stata_operators

_ALIAS = re.compile(r"_f(\d+)_")
_STATA_PREFIX = re.compile(r"(i|c|ibn?\d*)\.(\w+)")
_HOW_TO_WRITE = (
    "Put a name with spaces or signs in backticks, as in `median income`, and arithmetic in I(), as in "
    "I(x**2)."
)


def parse_response(text: str, columns: Collection[str]) -> Terms:
    """Return the left side of a formula as one term. As in R, its operators are arithmetic."""
    side = _Side(text, columns)
    if _ALIAS.fullmatch(side.aliased.strip()):
        return Terms([[side.factors[0]]])
    pieces = pieces_of(quote_awkward_columns(f"({without_stata_operators(text, columns)})", columns))
    signs = {"^": "**", "{": "(", "}": ")"}
    expression = _expression("".join(signs.get(piece, piece) for piece in pieces), text)
    if isinstance(expression.tree, ast.Name):
        return Terms([[[expression.column(expression.tree), "lookup"]]])
    if isinstance(expression.tree, ast.Tuple) or not side.factors:
        raise SarscoreError(
            f'The formula needs one response before "~", not {text.strip()!r}. {_HOW_TO_WRITE}'
        )
    return Terms([[[expression.source(expression.tree), "python"]]])


def parse_terms(text: str, columns: Collection[str], available: Sequence[str]) -> Terms:
    """Return the terms of a formula's right side, in which `.` stands for the `available` columns."""
    side = _Side(text, columns)
    dot = [side.alias(name, "lookup") for name in available] if "." in side.aliased.split() else []
    context: dict[str, Any] = {
        "__formulaic_variables_available__": dot,
        "__formulaic_variables_used_lhs__": [],
    }
    try:
        parsed = getattr(Formula(f"y ~ {side.aliased}", _context=context), "rhs", None)
        if not isinstance(parsed, SimpleFormula):
            raise SarscoreError(f'{text.strip()!r} must be terms such as "z1 + z2", with no "~" or "|".')
        tree = DefaultFormulaParser().get_ast(f"y ~ {side.aliased}", context=context)
        side.check_for_arithmetic(tree, context)
    except SarscoreError:
        raise
    except (FormulaicError, SyntaxError, ValueError, LookupError, TypeError, StopIteration) as error:
        reason = side.as_written(str(error).partition("\n")[0])
        raise SarscoreError(
            f"The formula's {text.strip()!r} cannot be read: {reason} {_HOW_TO_WRITE}"
        ) from error
    return Terms(
        [[side.factor(factor.expr) for factor in term.factors] for term in parsed], if_numeric=side.ratios
    )


class _Side:
    """One side of a formula. `aliased` is its text with an alias for each column, call and {expression}."""

    def __init__(self, text: str, columns: Collection[str]) -> None:
        self.text, self.columns = text.strip(), columns
        self.factors: list[list[str]] = []
        self.ratios: dict[str, str] = {}
        self._aliases: dict[tuple[str, str], str] = {}
        spelt = quote_awkward_columns(without_stata_operators(text, columns), columns)
        self.aliased = "".join(self._tokens(pieces_of(spelt)))

    def alias(self, text: str, method: str) -> str:
        if (text, method) not in self._aliases:
            self._aliases[text, method] = f"_f{len(self.factors)}_"
            self.factors.append([text, method])
        return self._aliases[text, method]

    def factor(self, token: str) -> list[str]:
        alias = _ALIAS.fullmatch(token)
        return list(self.factors[int(alias[1])]) if alias else [token, "literal"]

    def as_written(self, text: str) -> str:
        return _ALIAS.sub(lambda alias: self.factors[int(alias[1])][0], text)

    def _tokens(self, pieces: list[str]) -> Iterator[str]:
        at = 0
        while at < len(pieces):
            piece, end = pieces[at], at + 1
            is_name = bool(re.match(r"[\w.]|[^\0-\x7f\s]", piece)) and not re.fullmatch(r"[0-9.]+", piece)
            if piece == "{" or (is_name and pieces[end : end + 1] in (["("], ["["])):
                end = self._closed(pieces, at)
                code = "".join(pieces[at + 1 : end - 1] if piece == "{" else pieces[at:end])
                aliases = [self._computed(each) for each in each_lag(code)]
                piece = f" {aliases[0]} " if len(aliases) == 1 else f" ({' + '.join(aliases)}) "
            elif len(piece) > 1 and piece[0] == "`":
                piece = f" {self.alias(piece[1:-1], 'lookup')} "
            elif is_name and pieces[at - 1 : at + 2] != ["%", "in", "%"]:
                piece = f" {self._named(piece)} "
            elif piece == "|":
                raise SarscoreError(
                    f'In {self.text!r}, "|" is out of place. Absorbed effects end the formula, as in "y ~ x '
                    '| school", and "or" goes inside I(), as in I((a > 1) | (b > 2)).'
                )
            elif piece == "#":
                raise SarscoreError(
                    f"In {self.text!r}, write a:b for Stata's a#b, and a*b for a##b. To absorb a trend for "
                    'each unit, c.year#i.id, end the formula with "| id[year]".'
                )
            yield " . " if piece == "." else piece
            at = end

    def _computed(self, code: str) -> str:
        """Return the alias of an expression. L(x, 0) is the column x."""
        expression = _expression(code, self.text)
        if isinstance(expression.tree, ast.Name) and code.partition("(")[0] in TIME_FUNCTIONS and "(" in code:
            return self.alias(expression.column(expression.tree), "lookup")
        return self.alias(expression.source(expression.tree), "python")

    def _closed(self, pieces: list[str], start: int) -> int:
        depth = 0
        for at in range(start, len(pieces)):
            depth += (pieces[at] in ("(", "[", "{")) - (pieces[at] in (")", "]", "}"))
            if depth == 0 and at > start:
                return at + 1
        raise SarscoreError(f"The formula's {self.text!r} cannot be read: a bracket is never closed.")

    def _named(self, name: str) -> str:
        stata = _STATA_PREFIX.fullmatch(name)
        if name in self.columns or not stata or stata[2] not in self.columns:
            return self.alias(name, "lookup")
        prefix, column = stata.groups()
        if prefix == "c":
            return self.alias(column, "lookup")
        if prefix == "i":
            return self.alias(quote_awkward_columns(f"C({column})", self.columns), "python")
        raise SarscoreError(
            f"For Stata's {name}, write C({column}, Treatment({prefix[2:].strip('n') or 'level'}))."
        )

    def check_for_arithmetic(self, node: Any, context: dict[str, Any]) -> None:
        """Refuse or warn of formula operators that were probably meant as arithmetic, as in x^2 or a/b."""
        if not isinstance(node, ASTNode):
            return
        for argument in node.args:
            self.check_for_arithmetic(argument, context)
        sign = node.operator.symbol
        if len(node.args) != 2 or sign not in ("^", "**", "*", ":", "-", "/"):
            return
        left, right = (set(argument.to_terms(context=context)) for argument in node.args)
        first, second = (self._text_of(argument) for argument in node.args)
        if sign in ("^", "**") and second != "1" and len(left - {"1"}) <= 1:
            raise SarscoreError(
                f"In a formula, {sign} crosses terms, so {first}{sign}{second} would be no power. Write "
                f"I({first}**{second})."
            )
        if sign in "*:" and left == right and len(left) == 1:
            raise SarscoreError(
                f"In a formula, {sign} crosses terms, so {first}{sign}{second} would be {first} alone. Write "
                f"I({first}**2)."
            )
        if sign == "-" and right != {"1"} and not left & right and "." not in self.aliased.split():
            warn(
                f"In a formula, - removes a term, and there is no term {second} to remove. For a difference, "
                f"write I(a - {second}); for the term itself, + {second}."
            )
        if sign == "/" and len(left) == len(right) == 1 and not isinstance(node.args[0], ASTNode):
            self.ratios[self.factor(node.args[0].token)[0]] = (
                f"In a formula, {first}/{second} stands for {first} + {first}:{second}. For the ratio, write "
                f"I({first} / {second})."
            )

    def _text_of(self, node: Any) -> str:
        if isinstance(node, ASTNode):
            return "(" + f" {node.operator.symbol} ".join(map(self._text_of, node.args)) + ")"
        text, method = self.factor(node.token)
        return f"`{text}`" if method == "lookup" and not text.isidentifier() else text


def _expression(code: str, side: str) -> Expression:
    """Return a factor's parsed Python, with R's factor() as C(), and time operators in standard form."""
    pieces = pieces_of(code.strip())
    pieces = [
        "C" if piece in ("factor", "as.factor") and following == "(" else piece
        for piece, following in zip(pieces, [*pieces[1:], ""], strict=False)
    ]
    try:
        expression = Expression("".join(pieces))
    except SarscoreError as error:
        raise SarscoreError(
            f"The formula's {side.strip()!r} cannot be read. {error} {_HOW_TO_WRITE}"
        ) from error
    expression.check_precedence()
    expression.tree = in_standard_form(expression.tree, code.strip())
    return expression
