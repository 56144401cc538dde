"""What the Python inside a formula may do, and which columns it reads.

A formula can come from a stored result or a config file, so its syntax tree is checked against
allow-lists before anything is evaluated.
"""

import ast
import keyword
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np

from sarscore.errors import SarscoreError
from sarscore.formula.time_operators import Shifted, TimeCall, time_call

_UFUNCS = {
    name for name, value in vars(np).items() if isinstance(value, np.ufunc) and value.signature is None
}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile"}
_NUMPY = _UFUNCS | _SUMMARIES | {"where", "clip", "round", "digitize", "isin", "pi", "e", "inf"}
_METHODS = _SUMMARIES | {"astype", "isin", "between", "clip", "round", "abs"}
_CONTRASTS = {"treatment", "sum", "helmert", "diff", "poly", "SAS"}
STATEFUL = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
CODINGS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
TYPES = {"int": int, "float": float, "str": str, "bool": bool}
NUMPY_FUNCTIONS = {
    name: getattr(np, name)
    for name in (
        *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sign", "floor", "ceil"),
        *("sin", "cos", "tan", "tanh", "arcsinh", "asinh", "minimum", "maximum", "where", "clip", "round"),
    )
}
_FUNCTIONS = {*NUMPY_FUNCTIONS, *STATEFUL, *CODINGS, "I", "C", "Q"}
_PLAIN_NODES = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict, ast.Constant, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
_PIECES = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|(?:[\w.]|[^\0-\x7f\s])+|.""", re.DOTALL)
_ALIAS = re.compile(r"\b_quoted_\d+_")
_EQUIVALENTS = {  # what to write here for functions of R, fixest and Stata
    "ln": "log(x)",
    "ns": "cr(x, df=3)",
    **dict.fromkeys(("ifelse", "cond"), "where(condition, a, b)"),
    **dict.fromkeys(("max", "pmax"), "maximum(a, b)"),
    **dict.fromkeys(("min", "pmin"), "minimum(a, b)"),
    **dict.fromkeys(("i", "ordered", "as.character", "Categorical"), "C(x)"),
    **dict.fromkeys(("relevel", "fct_relevel"), "C(x, Treatment('base'))"),
    **dict.fromkeys(("as.numeric", "as.integer", "int", "float"), "I(x.astype(float))"),
    **{"mean": "x.mean()", "median": "x.median()", "sd": "x.std()", "interaction": "C(a):C(b)"},
    **{"offset": "y - x on the left", "cut": "C(np.digitize(x, [10, 20]))", "c": "a list, as in [1, 2]"},
    **dict.fromkeys(
        ("lag", "Lag", "shift"), 'L(x, 1) in a panel with time=, or model="sdm" for a spatial lag'
    ),
    "lead": "F(x, 1) in a panel with time=",
    "diff": "D(x) in a panel with time=",
}
_MAX_DIFFERENCES = 6  # inside one another; each doubles the work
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
    keeps_widths: bool = False  # in format version 1, full-width and half-width text are separate levels
    shifted: dict[str, Shifted] = field(default_factory=dict)  # those of `columns` that are lags or leads
    learnt_first: list[str] = field(default_factory=list)  # scale(x), x.mean() and the like under L, F or D

    def add(self, column: str, as_label: bool = False, steps: int = 0) -> None:
        """Note that a column is read, as labels or as values, as it was `steps` periods before."""
        source = Shifted(column, steps)
        name = source.name
        if name in self.columns and self.shifted.get(name, Shifted(name, 0)) != source:
            raise SarscoreError(f"The formula uses both {name} and a column of that name. Rename the column.")
        if steps:
            self.shifted[name] = source
        self.columns[name] = None
        (self.as_labels if as_label else self.as_values).add(name)

    def unshifted(self) -> "Usage":
        """Return the usage of the table's own columns, in which a lag or lead counts as its column."""
        column = {name: self.shifted[name].column if name in self.shifted else name for name in self.columns}
        return Usage(
            dict.fromkeys(column.values()),
            as_values={column[name] for name in self.as_values},
            as_labels={column[name] for name in self.as_labels},
            as_text={column.get(name, name) for name in self.as_text},
            keeps_widths=self.keeps_widths,
        )


def pieces_of(text: str) -> list[str]:
    """Return the text split into words, numbers, quoted text, names in backticks and other characters."""
    return _PIECES.findall(text)


def quote_awkward_columns(formula: str, columns: Collection[str]) -> str:
    """Return the formula with columns such as `yield`, `pop.density` and `2020pop` quoted inside brackets.

    Python could not parse them there otherwise. R's TRUE and FALSE become True and False.
    """
    pieces, depth = [], 0
    for piece in pieces_of(formula):
        depth += (piece in ("(", "{")) - (piece in (")", "}"))
        name = piece.strip("`")
        if depth and name in columns and piece not in _OPERATOR_WORDS:
            if keyword.iskeyword(name):
                piece = f"Q({name!r})"
            elif (
                re.fullmatch(r"[\w.]+", piece)
                and not piece.isidentifier()
                and not re.fullmatch(r"[\d.]+(e\d*)?", piece)
            ):
                piece = f"`{name}`"
        elif depth and piece in ("TRUE", "FALSE"):  # as R writes them
            piece = piece.capitalize()
        pieces.append(piece)
    return "".join(pieces)


def split_outside_brackets(text: str, signs: str) -> list[str]:
    """Return the parts of the text between the characters in `signs` that are outside brackets and quotes."""
    parts, depth = [""], 0
    for piece in pieces_of(text):
        depth += (piece in ("(", "{", "[")) - (piece in (")", "}", "]"))
        if depth == 0 and len(piece) == 1 and piece in signs:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


class Expression:
    """One Python expression of a formula, parsed into `tree`.

    Aliases stand in the tree for names in backticks or beyond ASCII, which Python would refuse or normalise.
    """

    def __init__(self, text: str) -> None:
        self.text, self._spellings = text, dict[str, str]()
        self._code = "".join(map(self._aliased, pieces_of(text.replace("\n", " ")))).strip()
        try:
            self.tree = ast.parse(self._code, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            if re.search(r"\b[LFDlfd]\(.*\d *: *-?\d", text):
                raise SarscoreError(
                    f"In {text}, a range stands for several terms. It works for lags and leads that are "
                    "terms of their own, as in y ~ L(log(x), 1:3). Write any others one by one."
                ) from error
            called = re.search(r"[\w.]+(?=\()", text)
            raise SarscoreError(
                f"The term {text} is not a valid expression.{_equivalent_hint(called[0] if called else '')}"
            ) from error

    def _aliased(self, piece: str) -> str:
        if piece[0] == "`" and len(piece) > 1:
            name, rest = piece, ""
        elif piece[0] not in "'\"" and not piece.isspace() and (not piece.isascii() or _ALIAS.match(piece)):
            name, dot, method = piece.partition(".")
            rest = dot + method
        else:
            return piece
        alias = f"_quoted_{len(self._spellings)}_"
        self._spellings[alias] = name
        return f" {alias}{rest} "

    def column(self, node: ast.Name) -> str:
        """Return the name of the column that a node of the tree refers to."""
        return self._spellings.get(node.id, node.id).strip("`")

    def source(self, node: ast.AST) -> str:
        """Return a node's text as the user would write it, evenly spaced."""
        return _ALIAS.sub(lambda alias: self._spellings.get(alias[0], alias[0]), ast.unparse(node))

    def respelt(self, code: str, spell: Callable[[str], str]) -> str:
        """Return `code` with each alias replaced by `spell(the column's name)`."""
        return _ALIAS.sub(lambda alias: spell(self._spellings.get(alias[0], alias[0]).strip("`")), code)

    def inspect(self, usage: Usage) -> None:
        """Refuse an expression that leaves the allow-lists, and add its columns to `usage`."""
        _Inspector(self, usage).visit(self.tree)

    def check_precedence(self) -> None:
        """Refuse a > 1 & b without brackets: Python reads it as a > (1 & b), and R as (a > 1) & b."""
        for node in (node for node in ast.walk(self.tree) if isinstance(node, ast.Compare)):
            for side in (node.left, *node.comparators):
                if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                    code = self._code.encode()  # offsets count bytes
                    before, after = code[: side.col_offset], code[side.end_col_offset :]
                    picks_bits = side is node.left and isinstance(side.right, ast.Constant)
                    if not (
                        picks_bits or (before.rstrip().endswith(b"(") and after.lstrip().startswith(b")"))
                    ):
                        raise SarscoreError(
                            f"In {self.text}, & and | would act before the comparison. Put each comparison "
                            "in brackets, as in I((a > 1) & (b > 2))."
                        )


def _equivalent_hint(function: str) -> str:
    return f" For {function}, write {_EQUIVALENTS[function]}." if function in _EQUIVALENTS else ""


@dataclass
class _Inspector:
    """Walks an expression's tree, refusing what is not allowed and noting in `usage` the columns read."""

    expression: Expression
    usage: Usage
    steps: int = 0  # how many periods back the operators above the present node look
    differences: int = 0  # how many of them are differences
    is_under_operator: bool = False

    def refuse(self, node: ast.AST) -> SarscoreError:
        used = self.expression.source(node)
        hint = " Write & for and, and | for or." if isinstance(node, ast.BoolOp) else _equivalent_hint(used)
        if isinstance(node, ast.Attribute) and node.attr in ("shift", "diff"):
            hint = _equivalent_hint(node.attr)
        return SarscoreError(
            f"The term {self.expression.text} uses {used}, which a formula may not.{hint} Formulas take "
            "arithmetic, comparisons, NumPy's elementwise functions, I, C, L, F, D, center, scale, poly and "
            "splines. Compute anything else as a column of the table."
        )

    def visit(self, node: ast.AST, as_label: bool = False) -> None:
        if isinstance(node, ast.Name) and not node.id.startswith("__"):
            self.usage.add(self.expression.column(node), as_label, self.steps)
        elif call := time_call(node, self.expression.text):
            for inspector in self.under(call):
                inspector.visit(call.operand, as_label and not call.is_difference)
        elif isinstance(node, ast.Call):
            self.visit_call(node)
            if self.is_under_operator and learns_from_rows(node):
                self.usage.learnt_first.append(self.expression.source(node))
        elif isinstance(getattr(node, "op", None), ast.BitXor):
            raise SarscoreError(
                f"The term {self.expression.text} uses ^. Write a power with **, as in I(x**2)."
            )
        elif isinstance(node, _PLAIN_NODES):
            logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)
            for child in ast.iter_child_nodes(node):
                self.visit(child, logical or _compares_text(node))
                if _compares_text(node):
                    self.mark_text(child)
        elif not is_library_name(node):
            raise self.refuse(node)

    def under(self, call: TimeCall) -> list["_Inspector"]:
        """Return an inspector for each period in which a time operator reads its operand."""
        if self.differences + call.is_difference > _MAX_DIFFERENCES:
            raise SarscoreError(
                f"The term {self.expression.text} takes more than {_MAX_DIFFERENCES} differences of "
                "differences. For the change over k periods, write D(x, k)."
            )
        inner = replace(self, differences=self.differences + call.is_difference, is_under_operator=True)
        return [inner] * call.is_difference + [replace(inner, steps=self.steps + call.steps)]

    def visit_call(self, node: ast.Call) -> None:
        function, arguments = node.func, [*node.args, *node.keywords]
        if any(item.arg is None or item.arg == "out" or item.arg.startswith("_") for item in node.keywords):
            raise self.refuse(node)
        if isinstance(function, ast.Name) and function.id in _FUNCTIONS:
            if function.id in STATEFUL and any(map(_is_text, node.args)):
                raise self.refuse(node)
            if function.id in STATEFUL and node.args and not self.is_under_operator:
                self.usage.transformed.insert(0, self.expression.source(node.args[0]))
            if function.id == "Q":
                if len(arguments) != 1 or not _is_text(arguments[0]):
                    raise self.refuse(node)
                self.usage.add(ast.literal_eval(node.args[0]), steps=self.steps)
            if function.id == "C" and node.args:
                self.visit_category(arguments.pop(0))
                arguments = [item for item in arguments if getattr(item, "id", None) not in CODINGS]
                if any(_is_text(part) for item in arguments for part in ast.walk(item)):
                    self.mark_text(node.args[0])
        elif isinstance(function, ast.Attribute) and (is_library_name(function) or function.attr in _METHODS):
            if not is_library_name(function):
                self.visit(function.value, as_label=function.attr in ("isin", "astype"))
            if function.attr == "isin" and any(map(_is_text, ast.walk(node))):
                self.mark_text(function.value)
            if function.attr == "astype":
                arguments = [item for item in arguments if getattr(item, "id", None) not in TYPES]
            if is_summary(node) and not self.is_under_operator:
                self.usage.summarising.append(self.expression.text)
        else:
            raise self.refuse(function)
        for argument in arguments:
            self.visit(argument)

    def mark_text(self, node: ast.AST) -> None:
        if isinstance(node, ast.Name):
            self.usage.as_text.add(Shifted(self.expression.column(node), self.steps).name)
        elif call := time_call(node, self.expression.text):
            self.under(call)[-1].mark_text(call.operand)

    def visit_category(self, node: ast.AST) -> None:
        quoted = isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q"
        if isinstance(node, ast.Call) and quoted:
            inner = Usage()
            _Inspector(self.expression, inner).visit(node)
            self.usage.add(next(iter(inner.columns)), as_label=True, steps=self.steps)
        elif (call := time_call(node, self.expression.text)) and not call.is_difference:
            self.under(call)[-1].visit_category(call.operand)
        else:
            self.visit(node, as_label=True)


def is_summary(node: ast.Call) -> bool:
    """Return whether a call reduces a column to a number, as x.mean() and np.max(x) do."""
    function = node.func
    if not isinstance(function, ast.Attribute):
        return False
    return function.attr in _SUMMARIES and getattr(function.value, "id", None) != "contr"


def learns_from_rows(node: ast.Call) -> bool:
    """Return whether a call's value in one row depends on the other rows."""
    return is_summary(node) or getattr(node.func, "id", None) in STATEFUL


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _compares_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and any(map(_is_text, [node.left, *node.comparators]))


def is_library_name(node: ast.AST) -> bool:
    """Return whether a node is an allowed name under `np.` or `contr.`, such as np.log or contr.sum."""
    if not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)):
        return False
    return node.attr in {"np": _NUMPY, "contr": _CONTRASTS}.get(node.value.id, ())
