"""What the Python inside a formula may do, and which columns it reads.

A formula can come from a stored result or a config file, so its syntax tree is checked against
allow-lists before anything is evaluated.
"""

import ast
import keyword
import re
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
from formulaic.utils.code import sanitize_variable_names

from sarscore.errors import SarscoreError

_UFUNCS = {
    name for name, value in vars(np).items() if isinstance(value, np.ufunc) and value.signature is None
}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile"}
_NUMPY = _UFUNCS | _SUMMARIES | {"where", "clip", "round", "digitize", "isin", "pi", "e", "inf"}
_METHODS = _SUMMARIES | {"astype", "isin", "between", "clip", "round", "abs"}
_CONTRASTS = {"treatment", "sum", "helmert", "diff", "poly", "SAS"}
_STATEFUL = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "Q"}
_CODINGS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_TYPES = {"int", "float", "str", "bool"}
NUMPY_FUNCTIONS = {
    name: getattr(np, name)
    for name in (
        *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sign", "floor", "ceil"),
        *("sin", "cos", "tan", "tanh", "arcsinh", "asinh", "minimum", "maximum", "where", "clip", "round"),
    )
}
_FUNCTIONS = {*NUMPY_FUNCTIONS, *_STATEFUL, *_CODINGS, "I", "C"}
_PLAIN_NODES = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict, ast.Constant, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
_PIECES = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[^\W\d][\w.]*|.""", re.DOTALL)
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}


@dataclass
class Usage:
    """The columns that some expressions read, and how."""

    columns: dict[str, None] = field(default_factory=dict)  # an ordered set
    as_values: set[str] = field(default_factory=set)  # used as a term or in arithmetic
    as_labels: set[str] = field(default_factory=set)  # used in C(), a comparison or a logical operation
    as_text: set[str] = field(default_factory=set)  # compared with text, so "1" must not become 1
    transformed: list[str] = field(default_factory=list)  # what center, poly and the like are applied to
    summarising: list[str] = field(default_factory=list)  # expressions such as x - x.mean()

    def add(self, column: str, as_label: bool = False) -> None:
        self.columns[column] = None
        (self.as_labels if as_label else self.as_values).add(column)


def quote_awkward_columns(formula: str, columns: Collection[str]) -> str:
    """Let columns such as `yield`, `lambda` and `pop.density` stand inside a function call."""
    pieces, depth = [], 0
    for piece in _PIECES.findall(formula):
        depth += (piece in "({") - (piece in ")}")
        name = piece.strip("`")
        if depth and name in columns and piece not in _OPERATOR_WORDS:
            piece = f"Q({name!r})" if keyword.iskeyword(name) else f"`{name}`" if "." in name else piece
        pieces.append(piece)
    return "".join(pieces)


def split_outside_brackets(text: str, signs: str) -> list[str]:
    """The parts of the text between any of the signs, where those are in no brackets and no quotes."""
    parts, depth = [""], 0
    for piece in _PIECES.findall(text):
        depth += (piece in ("(", "{", "[")) - (piece in (")", "}", "]"))
        if depth == 0 and len(piece) == 1 and piece in signs:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def inspect_expression(expression: str, usage: Usage) -> None:
    """Refuse an expression that leaves the allow-lists, and add its columns to `usage`."""
    aliases: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(expression, {}, aliases, template="_quoted_{}"), mode="eval")
    except (SyntaxError, ValueError, IndexError, RecursionError) as error:
        raise SarscoreError(f"The term {expression} is not a valid expression.") from error
    _Inspector(expression, aliases, usage).visit(tree.body)


@dataclass
class _Inspector:
    expression: str
    aliases: dict[str, str]
    usage: Usage

    def refuse(self, node: ast.AST) -> SarscoreError:
        return SarscoreError(
            f"The term {self.expression} uses {ast.unparse(node)}, which a formula may not. Formulas take "
            "arithmetic, comparisons, NumPy's elementwise functions, I, C, center, scale, poly and splines. "
            "Compute anything else as a column of the table."
        )

    def visit(self, node: ast.AST, as_label: bool = False) -> None:
        if isinstance(node, ast.Name) and not node.id.startswith("__"):
            self.usage.add(self.aliases.get(node.id, node.id), as_label)
        elif isinstance(node, ast.Call):
            self.visit_call(node)
        elif isinstance(getattr(node, "op", None), ast.BitXor):
            raise SarscoreError(f"The term {self.expression} uses ^. Write a power with **, as in I(x**2).")
        elif isinstance(node, _PLAIN_NODES):
            logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)
            for child in ast.iter_child_nodes(node):
                self.visit(child, logical or _compares_text(node))
                if _compares_text(node):
                    self.mark_text(child)
        elif not _is_library_name(node):
            raise self.refuse(node)

    def visit_call(self, node: ast.Call) -> None:
        function, arguments = node.func, [*node.args, *node.keywords]
        if any(item.arg is None or item.arg == "out" or item.arg.startswith("_") for item in node.keywords):
            raise self.refuse(node)
        if isinstance(function, ast.Name) and function.id in _FUNCTIONS:
            # formulaic pastes the text of a stateful call into code, between double quotes.
            if function.id in _STATEFUL and re.search(r'["\\]', ast.unparse(node)):
                raise self.refuse(node)
            if function.id in _STATEFUL and node.args and function.id != "Q":
                self.usage.transformed.insert(0, self.source(node.args[0]))
            if function.id == "Q":
                if len(arguments) != 1 or not _is_text(arguments[0]):
                    raise self.refuse(node)
                self.usage.add(ast.literal_eval(node.args[0]))
            if function.id == "C" and node.args:
                self.visit_category(arguments.pop(0))
                arguments = [item for item in arguments if getattr(item, "id", None) not in _CODINGS]
                if any(_is_text(part) for item in arguments for part in ast.walk(item)):
                    self.mark_text(node.args[0])
        elif isinstance(function, ast.Attribute) and (
            _is_library_name(function) or function.attr in _METHODS
        ):
            if not _is_library_name(function):
                self.visit(function.value, as_label=function.attr in ("isin", "astype"))
            if function.attr == "isin" and any(map(_is_text, ast.walk(node))):
                self.mark_text(function.value)
            if function.attr == "astype":
                arguments = [item for item in arguments if getattr(item, "id", None) not in _TYPES]
            if function.attr in _SUMMARIES and getattr(function.value, "id", None) != "contr":
                self.usage.summarising.append(self.expression)
        else:
            raise self.refuse(function)
        for argument in arguments:
            self.visit(argument)

    def source(self, node: ast.AST) -> str:
        return re.sub(
            r"\b_quoted_\w+", lambda name: f"`{self.aliases.get(name[0], name[0])}`", ast.unparse(node)
        )

    def mark_text(self, node: ast.AST) -> None:
        if isinstance(node, ast.Name):
            self.usage.as_text.add(self.aliases.get(node.id, node.id))

    def visit_category(self, node: ast.AST) -> None:
        quoted = isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q"
        if isinstance(node, ast.Call) and quoted:
            inner = Usage()
            _Inspector(self.expression, self.aliases, inner).visit(node)
            self.usage.add(next(iter(inner.columns)), as_label=True)
        else:
            self.visit(node, as_label=True)


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _compares_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and any(map(_is_text, [node.left, *node.comparators]))


def _is_library_name(node: ast.AST) -> bool:
    if not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)):
        return False
    return node.attr in {"np": _NUMPY, "contr": _CONTRASTS}.get(node.value.id, ())
