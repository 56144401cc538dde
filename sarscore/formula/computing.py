"""The value of one expression of a formula, found by walking its checked syntax tree."""

import ast
import functools
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS, C

from sarscore.errors import SarscoreError, some, warn
from sarscore.formula.expressions import (
    CODINGS,
    NUMPY_FUNCTIONS,
    STATEFUL,
    TYPES,
    Expression,
    is_library_name,
    is_summary,
)
from sarscore.formula.levels import as_levels, locate_labels
from sarscore.formula.time_operators import Shifted, TimeCall, time_call

_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift, ast.MatMult: operator.matmul},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne},
    ast.Invert: operator.invert,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
}
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.Invert)
_UFUNCS_KEEPING_BOOLEANS = ("logical", "bitwise", "invert", "maximum", "minimum", "multiply", "absolute")
_VARIADIC = (
    np.maximum,
    np.minimum,
    np.fmax,
    np.fmin,
    np.add,
    np.multiply,
    np.hypot,
    np.logical_and,
    np.logical_or,
)
_MAX_ARGUMENTS: dict[object, int] = {np.clip: 3, np.round: 2, np.max: 1, np.min: 1, np.quantile: 2}


@dataclass
class Computation:
    """Evaluates a formula's expressions on the columns of `frame`.

    `state` holds what center, poly and the like have learnt, by the text of each call. It is filled in here
    unless `is_fitted`.

    `version_1_rules` keeps NumPy's own behaviour, as results in format version 1 had it: booleans add up with
    "or", and a spare argument receives the output. The coefficients of such a result need the same columns.

    Under a time operator, columns are read `steps` periods back. What a call learns there is kept apart, as
    it comes from the whole table and serves every period.
    """

    frame: pd.DataFrame
    state: dict[str, Any]
    is_fitted: bool
    version_1_rules: bool = False
    is_under_operator: bool = False
    steps: int = 0

    def of(self, text: str) -> Any:
        """Return an expression's value, usually one for each row. It must have passed `inspect`."""
        self.expression = Expression(text)
        try:
            with np.errstate(all="ignore"):
                return self._value(self.expression.tree)
        except SarscoreError:
            raise
        except Exception as error:  # a term is the user's expression, and can fail in any way
            raise SarscoreError(f"The term {text} could not be evaluated: {error}") from error

    def _value(self, node: Any) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                return self.frame[Shifted(self.expression.column(node), self.steps).name]
            case ast.Attribute():
                return getattr(TRANSFORMS[node.value.id], node.attr)  # type: ignore[attr-defined]
            case ast.List() | ast.Tuple():
                return [self._value(item) for item in node.elts]
            case ast.Dict():
                return dict(zip(map(self._value, node.keys), map(self._value, node.values), strict=True))
            case ast.BinOp():
                return self._operate(node.op, self._value(node.left), self._value(node.right))
            case ast.UnaryOp():
                return self._operate(node.op, self._value(node.operand))
            case ast.Compare():
                sides = [self._value(side) for side in (node.left, *node.comparators)]
                if not self.is_fitted and any(np.any(side != side) for side in sides):
                    warn(
                        f"In {self.expression.text}, a compared value is undefined in some rows, as log(x) "
                        "is below 0. There != counts as true, and any other comparison as false."
                    )
                return functools.reduce(operator.and_, map(self._compare, node.ops, sides, sides[1:]))
        if call := time_call(node, self.expression.text):
            earlier = self._earlier(call, call.steps)
            return _difference(self._earlier(call, 0), earlier) if call.is_difference else earlier
        if self.is_under_operator and is_summary(node):
            state = self._state(node)
            if "value" not in state:
                state["value"] = np.asarray(self._call(node), np.float64).tolist()
            return state["value"]
        return self._call(node)

    def _earlier(self, call: TimeCall, steps: int) -> Any:
        """Return the value of a time operator's operand, `steps` periods before the present ones."""
        inner = replace(self, is_under_operator=True, steps=self.steps + steps)
        return inner.of(self.expression.source(call.operand))

    def _operate(self, sign: ast.AST, *operands: Any) -> Any:
        if not self.version_1_rules and isinstance(sign, _LOGICAL):
            if not any(type(operand) is int for operand in operands):  # flags & 4 picks a bit
                operands = tuple(map(_as_boolean, operands))
        elif not self.version_1_rules and not isinstance(sign, ast.Mult):
            operands = tuple(map(_as_number, operands))
        return _operator(sign)(*operands)

    def _compare(self, sign: ast.AST, left: Any, right: Any) -> Any:
        if isinstance(sign, ast.In | ast.NotIn) and isinstance(right, list):
            return self._among(left, right) == isinstance(sign, ast.In)
        if isinstance(sign, ast.Eq | ast.NotEq) and not self.version_1_rules:
            for values, label in ((left, right), (right, left)):
                if np.ndim(values) == 1 and np.ndim(label) == 0:
                    return self._among(values, [label]) == isinstance(sign, ast.Eq)
        return _operator(sign)(left, right)

    def _among(self, values: Any, labels: list[Any]) -> pd.Series:
        """Return whether each value is among the labels, even if one side has numbers and the other text."""
        values = pd.Series(values)
        if values.dtype.kind in "biuf" and not any(isinstance(label, str) for label in labels):
            return pd.Series(np.isin(values, labels))
        codes, distinct = pd.factorize(values)
        found = [locate_labels(pd.Index([label]), distinct)[0] for label in labels]
        return pd.Series(np.isin(codes, found) & (codes >= 0))

    def _call(self, node: ast.Call) -> Any:
        name = getattr(node.func, "id", None) or getattr(node.func, "attr", "")
        is_method = isinstance(node.func, ast.Attribute) and not is_library_name(node.func)
        named = TYPES if name == "astype" else {each: TRANSFORMS[each] for each in CODINGS if name == "C"}
        arguments = [
            named[item.id]
            if isinstance(item, ast.Name) and item.id in named and (at or is_method)
            else self._value(item)
            for at, item in enumerate(node.args)
        ]
        options = {str(item.arg): self._value(item.value) for item in node.keywords}
        if isinstance(node.func, ast.Name):
            if name == "Q":
                return self.frame[Shifted(str(arguments[0]), self.steps).name]
            if name in STATEFUL:
                return TRANSFORMS[name](
                    *map(_as_float, arguments[:1]), *arguments[1:], **options, _state=self._state(node)
                )
            if name not in NUMPY_FUNCTIONS:
                return (_category if name == "C" else TRANSFORMS[name])(*arguments, **options)
            return self._numpy(NUMPY_FUNCTIONS[name], name, arguments, options)
        if not is_method:
            return self._numpy(self._value(node.func), name, arguments, options)
        owner = self._value(node.func.value)  # type: ignore[attr-defined]
        if name in ("isin", "min", "max") and not self.version_1_rules:
            return self._numpy(getattr(np, name), name, [owner, *arguments], options)
        return getattr(pd.Series(owner) if name in ("between", "isin", "abs") else owner, name)(
            *arguments, **options
        )

    def _numpy(self, function: Any, name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
        """Return a NumPy function's value, refusing a spare argument that would be `out` or `axis`."""
        if self.version_1_rules:
            return function(*arguments, **options)
        if function is np.isin and len(arguments) == 2 and isinstance(arguments[1], list) and not options:
            return self._among(*arguments)
        is_ufunc = isinstance(function, np.ufunc)
        if is_ufunc and not function.__name__.startswith(_UFUNCS_KEEPING_BOOLEANS):
            arguments = list(map(_as_number, arguments))
        if function is np.log and len(arguments) + len(options) == 2 and set(options) <= {"base"}:
            values, base = *arguments, *options.values()
            return np.log(values) / np.log(base)
        if function in _VARIADIC and len(arguments) > 2 and not options:
            return functools.reduce(function, arguments)
        most = function.nin if is_ufunc else _MAX_ARGUMENTS.get(function, len(arguments))
        if len(arguments) > most or (is_ufunc and options):
            hint = (
                f" For the {name}imum in each row, write {name}imum(a, b)." if name in ("min", "max") else ""
            )
            raise SarscoreError(
                f"The term {self.expression.text} gives {name} more than its {most} "
                f"argument{'s' * (most > 1)}.{hint}"
            )
        return function(*arguments, **options)

    def _state(self, call: ast.Call) -> dict[str, Any]:
        """Return the dict in which a call such as center(x) keeps what it learns from the fitted rows."""
        key = self.expression.source(call) + " in the whole table" * self.is_under_operator
        if not self.is_fitted:
            return self.state.setdefault(key, {})
        if self.version_1_rules:
            key = next(filter(self._version_1_key(call).fullmatch, self.state), key)
        if key not in self.state:
            raise SarscoreError(f"The result does not hold what {key} learnt. Fit and save it again.")
        return self.state[key]

    def _version_1_key(self, call: ast.Call) -> re.Pattern[str]:
        """Return a pattern for the call's key in the state of a result in format version 1.

        That version wrote "_" for each sign in a column's name, and added ten random letters if the name was
        taken.
        """

        def spelt(name: str) -> str:
            if name.isidentifier():
                return name
            plain = "_" * name[0].isdigit() + re.sub(r"\W", "_", name)
            return f"{plain}(_[a-z]{{10}}){'' if plain in self.frame else '?'}"

        return re.compile(self.expression.respelt(re.escape(ast.unparse(call)), spelt))


def _operator(sign: ast.AST) -> Callable[..., Any]:
    if type(sign) not in _OPERATORS:
        raise ValueError("write == for is, ~ for not, and a list after in.")
    return _OPERATORS[type(sign)]


def _difference(now: Any, before: Any) -> Any:
    """Return now − before, for numbers, truth values, or the several columns of poly() or a spline."""
    if isinstance(now, FactorValues) and now.__formulaic_metadata__.kind is not Factor.Kind.CATEGORICAL:
        change = _difference(now.__wrapped__, before.__wrapped__)
        return FactorValues(change, metadata=now.__formulaic_metadata__)
    if isinstance(now, dict):
        return {key: _difference(values, before[key]) for key, values in now.items()}
    if isinstance(now, FactorValues) or np.asarray(now).dtype.kind not in "biuf":
        raise ValueError("categories have no difference. For that of one dummy, write D(g == 'a').")
    return _as_number(now) - _as_number(before)


def _is_boolean(values: Any) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", None) == "b"


def _as_number(values: Any) -> Any:
    """Return booleans as integers, since NumPy adds them with "or" and takes their exp in half precision."""
    return values.astype(np.int64) if _is_boolean(values) else values


def _as_float(values: Any) -> Any:
    return values.astype(np.float64) if _is_boolean(values) else values


def _as_boolean(values: Any) -> Any:
    if getattr(getattr(values, "dtype", None), "kind", "b") not in "biuf":
        raise ValueError("&, | and ~ take truth values, such as (g == 'a'), not text.")
    return np.not_equal(values, 0)


def _category(data: Any, *arguments: Any, **options: Any) -> Any:
    """Return formulaic's C(data), with whole floats as integers so that a level reads 1994, not 1994.0."""
    if any(isinstance(argument, pd.Series) for argument in arguments):
        raise ValueError("C takes one column. Write C(a):C(b) for each combination of two.")
    column = pd.Series(data)
    if column.dtype.kind == "f" and (column.abs() < 2**53).all() and (column == column.round()).all():
        column = column.astype(np.int64)
    if options.get("levels") is not None:
        listed = pd.Series(as_levels(column, options["levels"]))
        if listed.hasnans:
            raise ValueError(f"levels= leaves out {some(column[listed.isna()].unique())}")
        column = listed
    return C(column, *arguments, **options)
