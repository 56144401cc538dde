"""Lags, leads and differences in a formula's syntax tree: L(x, k), F(x, k) and D(x, k).

An operator moves every column under it, so L(log(x), 2) is the log of the variable "L(x, 2)", and D(x) is
made from the variables "x" and "L(x, 1)". Those are then missing, stored and differentiated like any others.
"""

import ast
from typing import NamedTuple

from sarscore.errors import SarscoreError

TIME_FUNCTIONS = ("L", "F", "D", "l", "f", "d")  # fixest writes them in lower case
MAX_STEPS = 10_000
_STEP_KEYWORDS = ("k", "lag", "lead")


class Shifted(NamedTuple):
    """A column as it was `steps` periods before; after, if they are negative."""

    column: str
    steps: int

    @property
    def name(self) -> str:
        """The variable's name: "L(x, 2)", "F(x, 1)", or the column's own if it is not moved."""
        if not self.steps:
            return self.column
        return f"{'L' if self.steps > 0 else 'F'}({self.column}, {abs(self.steps)})"


class TimeCall(NamedTuple):
    """One operator: `operand` as it was `steps` periods before, or else its change since then."""

    operand: ast.expr
    steps: int
    is_difference: bool


def time_call(node: ast.AST, text: str) -> TimeCall | None:
    """Return the operator that a node applies, or None if it is another node. Errors quote `text`."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return None
    if node.func.id not in TIME_FUNCTIONS:
        return None
    letter = node.func.id.upper()
    counts = [*node.args[1:], *(item.value for item in node.keywords)]
    steps = _whole_number(counts[0]) if counts else 1
    is_valid = node.args and len(counts) < 2 and all(item.arg in _STEP_KEYWORDS for item in node.keywords)
    if not is_valid or steps is None or abs(steps) > MAX_STEPS:
        raise SarscoreError(
            f"In {text}, {node.func.id} takes one expression and a whole number of periods, as in "
            f"{letter}(x, 2). For several, write a term for each."
        )
    if letter == "D" and steps < 1:
        raise SarscoreError(
            f"In {text}, a difference must span at least one period. For the change to come, write F(D(x))."
        )
    return TimeCall(node.args[0], -steps if letter == "F" else steps, letter == "D")


def _whole_number(node: ast.expr) -> int | None:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        size = _whole_number(node.operand)
        return -size if size is not None and isinstance(node.op, ast.USub) else size
    return node.value if isinstance(node, ast.Constant) and type(node.value) is int else None


def in_standard_form(tree: ast.expr, text: str) -> ast.expr:
    """Return the tree with one spelling for each run of operators: d(l(x)) becomes L(D(x), 1)."""
    standard: ast.expr = _Standardiser(text).visit(tree)
    return standard


class _Standardiser(ast.NodeTransformer):
    def __init__(self, text: str) -> None:
        self._text = text

    def visit_Call(self, node: ast.Call) -> ast.AST:
        calls: list[TimeCall] = []
        operand: ast.expr = node
        while call := time_call(operand, self._text):
            calls.append(call)
            operand = call.operand
        if not calls:
            return self.generic_visit(node)
        operand = self.visit(operand)
        # The operators commute, so the differences go inside and the lags add up.
        for span in sorted(call.steps for call in calls if call.is_difference):
            operand = _call("D", operand, None if span == 1 else span)
        steps = sum(call.steps for call in calls if not call.is_difference)
        return _call("L" if steps > 0 else "F", operand, abs(steps)) if steps else operand


def _call(letter: str, operand: ast.expr, steps: int | None) -> ast.Call:
    return ast.Call(ast.Name(letter, ast.Load()), [operand, *([ast.Constant(steps)] if steps else [])], [])
