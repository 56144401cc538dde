"""One side of a formula: its terms, what they learnt from the fitted rows, and their columns."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor, Term

from sarscore.errors import SarscoreError, some, warn
from sarscore.formula.computing import Computation
from sarscore.formula.expressions import Expression, Usage
from sarscore.formula.levels import as_levels
from sarscore.formula.variables import complete_rows
from sarscore.io.capacity import check_memory

MAX_DUMMY_CELLS = 250_000_000
INTERCEPT = [["1", "literal"]]
_COPIES_IN_A_FIT = 10  # of X, as measured at the peak of the default fit with its standard errors
_COPIES_IN_CODING = 3
_COLUMN_MARK = "\ue000"  # a prefix that tells a column named 1 or log(x) from the intercept or call


@dataclass
class DesignMatrix:
    """A design matrix: its (rows, k) values, its k column names, and the positions of each term's columns."""

    values: np.ndarray
    names: list[str]
    terms: dict[str, list[int]]

    def without_intercept(self) -> "DesignMatrix":
        """Return the matrix without its first column and term, which must be the intercept."""
        terms = {term: [column - 1 for column in at] for term, at in list(self.terms.items())[1:]}
        return DesignMatrix(self.values[:, 1:], self.names[1:], terms)


@dataclass
class Terms:
    """The terms of one side of a formula, and what they learnt from the fitted rows.

    A term is a list of factors to multiply. A factor is [text, method], where the method is "lookup" for a
    column, "python" for an expression, or "literal" for a number.
    """

    factors: list[list[list[str]]]
    state: dict[str, Any] = field(default_factory=dict)  # of center, scale, poly and splines
    levels: dict[str, list[Any]] = field(default_factory=dict)
    names: list[str] | None = None  # None until the first evaluation, which learns state and levels
    version_1_rules: bool = False  # see `Computation`; stored as "first_rules"
    if_numeric: dict[str, str] = field(default_factory=dict)  # by factor, a warning to give if it is numeric

    def inspect(self, usage: Usage) -> Usage:
        """Check every expression, add the columns that they read to `usage`, and return it."""
        usage.keeps_widths |= self.version_1_rules
        for expression, method in (factor for term in self.factors for factor in term):
            if method == "lookup":
                usage.add(expression)
            elif method == "python":
                Expression(expression).inspect(usage)
            elif method != "literal" or not expression.replace(".", "", 1).isdigit():
                raise SarscoreError(
                    f"{expression} is not a term. Put a column's name in backticks, not quotes."
                )
        return usage

    def learn_before_lags(self, read: Callable[[Usage], pd.DataFrame]) -> None:
        """Learn the state of calls under a time operator, as in L(scale(x)), from all of a table's rows.

        `read` gives the table's variables. D(scale(x)) must scale both of its periods alike.
        """
        for text in dict.fromkeys(self.inspect(Usage()).learnt_first):
            usage = Terms([[[text, "python"]]]).inspect(Usage())
            frame = read(usage)
            known = complete_rows(frame, np.flatnonzero(frame.notna().all(axis=1)), usage)
            Computation(known, self.state, is_fitted=False, is_under_operator=True).of(text)

    def categories(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """Return each categorical factor's values in complete rows, spelt as any fitted levels."""
        return _categories(self._factor_values(frame, copy.deepcopy(self.state), allows_unseen=True))

    def evaluate(self, frame: pd.DataFrame, unseen_is_unknown: bool = False) -> DesignMatrix:
        """Return the design matrix of rows with nothing missing. The first call learns the levels and state.

        A level that the fit did not see is refused or, with `unseen_is_unknown`, gives NaN in its terms'
        columns.
        """
        state = copy.deepcopy(self.state)
        factors = self._factor_values(frame, state, unseen_is_unknown)
        categories = _categories(factors)
        self._check_size(factors, categories, len(frame))
        values, spec = self._model_matrix(factors, len(frame))
        names = [name.replace(_COLUMN_MARK, "") for name in spec.column_names]
        if self.names is None:
            self._learn(names, state, spec)
        elif names != self.names:
            raise SarscoreError(
                f"The table gives the columns {some(names)}, but the fit had {some(self.names)}."
            )
        slices = {}
        for term, keys, at in zip(self.factors, self._keys(), spec.term_indices.values(), strict=True):
            slices[title_of(term)] = list(at)
            for key in keys if unseen_is_unknown else ():
                if key in categories:
                    values[np.ix_(~categories[key].isin(self.levels[key]), at)] = np.nan
        return DesignMatrix(values, names, slices)

    def _keys(self) -> list[list[str]]:
        """Return each term's factors, under the names by which formulaic and `levels` know them."""
        others = {"1"} | {text for term in self.factors for text, method in term if method != "lookup"}
        marked = set() if self.version_1_rules else others
        return [
            [_COLUMN_MARK * (how == "lookup" and text in marked) + text for text, how in term]
            for term in self.factors
        ]

    def _factor_values(
        self, frame: pd.DataFrame, state: dict[str, Any], allows_unseen: bool
    ) -> dict[str, Any]:
        frame = frame[list(self.inspect(Usage()).columns)].reset_index(drop=True)
        computation, factors = Computation(frame, state, self.names is not None, self.version_1_rules), {}
        for keys, term in zip(self._keys(), self.factors, strict=True):
            for key, (text, method) in zip(keys, term, strict=True):
                if method != "literal" and key not in factors:
                    values = frame[text] if method == "lookup" else computation.of(text)
                    if not isinstance(values, dict) and np.shape(values)[:1] != (len(frame),):
                        raise SarscoreError(
                            f"The term {text} does not give a value for each row. Put a column whose name is "
                            "a number in backticks, as in log(`2020`)."
                        )
                    factors[key] = self._as_fitted(key, text, values, allows_unseen)
        return factors

    def _as_fitted(self, key: str, text: str, values: Any, allows_unseen: bool) -> Any:
        """Return a factor's checked values; those of a category are spelt as the fitted levels."""
        labels, known = _labels(values), self.levels.get(key)
        if labels is not None and labels.hasnans:
            raise SarscoreError(f"{text} is undefined in some rows. Correct them or mark them as missing.")
        if known is None:
            if labels is not None and self.names is not None:
                raise SarscoreError(f"{text} held numbers in the fit, but holds text in this table.")
            return values
        given = pd.Series(values) if labels is None else labels
        matched = pd.Series(as_levels(given, known))
        if matched.hasnans and labels is None:
            raise SarscoreError(f"{text} held categories in the fit, but holds numbers in this table.")
        if matched.hasnans and not allows_unseen:
            unseen = sorted(given[matched.isna()].unique(), key=str)
            raise SarscoreError(
                f"{text} has levels that the fit did not see ({some(unseen)}), so they have no coefficient. "
                f"The fitted levels are {some(known)}."
            )
        if matched.hasnans:
            matched = matched.astype(object).where(matched.notna(), given.astype(object))
        return (
            FactorValues(matched, metadata=values.__formulaic_metadata__)
            if isinstance(values, FactorValues)
            else matched
        )

    def _check_size(self, factors: dict[str, Any], categories: dict[str, pd.Series], rows: int) -> None:
        """Refuse dummies that would exceed MAX_DUMMY_CELLS or the available memory."""
        counts = {
            key: len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
            for key, values in factors.items()
        }
        counts |= {key: len(self.levels.get(key) or values.unique()) for key, values in categories.items()}
        widths = {":".join(term): math.prod(counts.get(key, 1) for key in term) for term in self._keys()}
        widest = max(widths, key=widths.__getitem__, default="")
        if not categories or widths[widest] == 1:
            return
        fix = 'Absorb groups with "|", as in "y ~ x | school + year", which forms no dummy.'
        if widths[widest] * rows > MAX_DUMMY_CELLS:
            raise SarscoreError(
                f"{widest} would need {widths[widest]:,} dummies for {rows:,} rows, and the limit is "
                f"{MAX_DUMMY_CELLS:,} cells. {fix}"
            )
        columns, copies = sum(widths.values()), _COPIES_IN_A_FIT if self.names is None else _COPIES_IN_CODING
        task = f"With {widths[widest]:,} dummies for {widest}, a model of {rows:,} rows"
        check_memory(copies * 8 * columns * (rows + columns), task, fix)

    def _model_matrix(self, factors: dict[str, Any], rows: int) -> tuple[np.ndarray, ModelSpec]:
        """Return the matrix, with categories coded and interactions multiplied out, and formulaic's spec."""
        terms = [
            Term([Factor(key, eval_method="lookup" if key in factors else "literal") for key in term])
            for term in self._keys()
        ]
        spec = ModelSpec(
            formula=SimpleFormula(terms, _ordering="none"),
            output="numpy",
            na_action="ignore",
            encoder_state={
                key: (Factor.Kind.CATEGORICAL, {"categories": levels}) for key, levels in self.levels.items()
            },
        )
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # of unseen levels
                matrix = PandasMaterializer(pd.DataFrame(index=range(rows)), factors).get_model_matrix(spec)
            spec = matrix.model_spec
            return np.asarray(matrix, dtype=np.float64).reshape(rows, len(spec.column_names)), spec
        except Exception as error:  # such as a base level that the column lacks
            raise SarscoreError(f"The formula could not be evaluated. {error}") from error

    def _learn(self, names: list[str], state: dict[str, Any], spec: ModelSpec) -> None:
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise SarscoreError(
                f"Two of the formula's terms would be called {repeated!r}. Rename that column."
            )
        self.names, self.state = names, state
        self.levels = {
            key: [level.item() if isinstance(level, np.generic) else level for level in coding["categories"]]
            for key, (_, coding) in spec.encoder_state.items()
            if "categories" in coding
        }
        for text, message in self.if_numeric.items():
            if text not in self.levels:
                warn(message)

    def to_dict(self) -> dict[str, Any]:
        """Return the terms and what they learnt, in JSON's types."""
        return {
            "factors": self.factors,
            "state": _encode_state(self.state),
            "levels": self.levels,
            "names": self.names,
            "first_rules": self.version_1_rules,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Terms":
        """Return the terms that `to_dict` stored, refusing any expression that is not allowed."""
        learnt = _decode_state(stored["state"]), dict(stored["levels"]), list(stored["names"])
        terms = cls(stored["factors"], *learnt, version_1_rules=bool(stored.get("first_rules", True)))
        terms.inspect(Usage())
        return terms


def title_of(term: list[list[str]]) -> str:
    """Return a term's name, such as "log(x):z"."""
    if term == INTERCEPT:
        return "Intercept"
    return str(Term([Factor(text, eval_method=method) for text, method in term]))


def _labels(values: Any) -> pd.Series | None:
    """Return a factor's values as a Series if it is categorical, and otherwise None."""
    if isinstance(values, FactorValues):
        is_category = values.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
        return pd.Series(values.__wrapped__) if is_category else None
    return values if isinstance(values, pd.Series) and values.dtype.kind == "O" else None


def _categories(factors: dict[str, Any]) -> dict[str, pd.Series]:
    return {key: labels for key, values in factors.items() if (labels := _labels(values)) is not None}


def _encode_state(value: Any) -> Any:
    """Return the transforms' state in JSON's types, tagged so that arrays and integer keys survive."""
    if isinstance(value, dict):
        return {"items": [[key, _encode_state(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_encode_state(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode_state(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], dtype=np.float64)
    return {key: _decode_state(item) for key, item in value["items"]}
