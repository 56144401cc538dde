"""One side of a formula: its terms, what they learnt from the fitted rows, and their columns."""

import copy
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from sarscore.errors import SarscoreError, some
from sarscore.formula.expressions import NUMPY_FUNCTIONS, Usage, inspect_expression

MAX_DUMMY_CELLS = 250_000_000
INTERCEPT = [["1", "literal"]]


@dataclass
class Evaluated:
    values: np.ndarray
    names: list[str]
    terms: dict[str, list[int]]

    def without_intercept(self) -> "Evaluated":
        """Without the first term, which is the intercept."""
        terms = {term: [column - 1 for column in at] for term, at in list(self.terms.items())[1:]}
        return Evaluated(self.values[:, 1:], self.names[1:], terms)


@dataclass
class Terms:
    """Terms as lists of [expression, "lookup" | "python" | "literal"] factors."""

    factors: list[list[list[str]]]
    state: dict[str, Any] = field(default_factory=dict)  # of center, scale, poly and splines
    levels: dict[str, list[Any]] = field(default_factory=dict)
    names: list[str] | None = None  # None until the first evaluation, which learns state and levels

    @classmethod
    def of(cls, formula: SimpleFormula) -> "Terms":
        return cls([[[factor.expr, factor.eval_method.value] for factor in term.factors] for term in formula])

    def inspect(self, usage: Usage) -> Usage:
        """Check every expression, and add the columns read to `usage`."""
        for expression, method in (factor for term in self.factors for factor in term):
            if method == "lookup":
                usage.add(expression)
            elif method == "python":
                inspect_expression(expression, usage)
            elif method != "literal" or not expression.replace(".", "", 1).isdigit():
                raise SarscoreError(
                    f"{expression} is not a term. Put a column's name in backticks, not quotes."
                )
        return usage

    def categories(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """The values of each categorical factor, for complete rows."""
        materializer, spec = self._materializer(frame)
        materializer.spreads = False
        with _evaluating(), suppress(_Evaluated):
            materializer.get_model_matrix(spec)
        return materializer.categories

    def _materializer(self, frame: pd.DataFrame) -> tuple["_Materializer", ModelSpec]:
        terms = [Term([Factor(text, eval_method=method) for text, method in term]) for term in self.factors]
        spec = ModelSpec(
            formula=SimpleFormula(terms, _ordering="none"),
            output="numpy",
            na_action="ignore",
            transform_state=copy.deepcopy(self.state),
            encoder_state={
                text: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for text, levels in self.levels.items()
            },
        )
        materializer = _Materializer(
            frame[list(self.inspect(Usage()).columns)], {**NUMPY_FUNCTIONS, "C": _category}
        )
        materializer.fitted = self
        return materializer, spec

    def evaluate(self, frame: pd.DataFrame, unseen_is_unknown: bool = False) -> Evaluated:
        """The terms' columns for complete rows. A level that the fit did not see is refused, or gives NaN."""
        materializer, spec = self._materializer(frame)
        materializer.allows_unseen = unseen_is_unknown
        with _evaluating():
            matrix = materializer.get_model_matrix(spec)
            spec = matrix.model_spec
            names = list(spec.column_names)
            values = np.asarray(matrix, dtype=np.float64).reshape(len(frame), len(names))
        if self.names is None:
            self.names, self.state = names, dict(spec.transform_state)
            self.levels = {
                text: [
                    level.item() if isinstance(level, np.generic) else level for level in state["categories"]
                ]
                for text, (_, state) in spec.encoder_state.items()
                if "categories" in state
            }
        elif names != self.names:
            raise SarscoreError(
                f"The table gives the columns {some(names)}, but the fit had {some(self.names)}."
            )
        slices = {
            "Intercept" if term == "1" else str(term): list(at) for term, at in spec.term_indices.items()
        }
        if unseen_is_unknown:
            values = values.copy()
            for term, at in zip(self.factors, slices.values(), strict=True):
                for text in {text for text, _ in term} & set(self.levels):
                    values[np.ix_(~materializer.categories[text].isin(self.levels[text]), at)] = np.nan
        return Evaluated(values, names, slices)

    def to_dict(self) -> dict[str, Any]:
        return {
            "factors": self.factors,
            "state": _plain(self.state),
            "levels": self.levels,
            "names": self.names,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Terms":
        terms = cls(
            stored["factors"], _revived(stored["state"]), dict(stored["levels"]), list(stored["names"])
        )
        terms.inspect(Usage())
        return terms


@contextmanager
def _evaluating() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except SarscoreError:
        raise
    except Exception as error:  # a term is the user's expression, and can fail in any way
        raise SarscoreError(f"The formula could not be evaluated. {error}") from error


class _Evaluated(Exception):
    """Ends an evaluation whose columns are not wanted."""


def _category(data: Any, *arguments: Any, **options: Any) -> Any:
    """C(), naming the level 1994 as 1994 although numeric columns are held as floats."""
    column = pd.Series(data)
    if column.dtype.kind == "f" and (column.abs() < 2**53).all() and (column == column.round()).all():
        column = column.astype(np.int64)
    if options.get("levels") is not None:
        unlisted = [level for level in column.unique() if level not in options["levels"]]
        if unlisted:
            raise ValueError(f"levels= leaves out {some(unlisted)}")
    return C(column, *arguments, **options)


class _Materializer(PandasMaterializer):
    """Checks categories after they are evaluated and before they are spread into dummies."""

    INTERFACE_EXPLICIT_OVERRIDES = False
    fitted: Terms
    categories: dict[str, pd.Series]
    spreads = True
    allows_unseen = False

    def _build_model_matrix(self, spec: ModelSpec, drop_rows: Any) -> Any:
        self.categories = {}
        for text, factor in self.factor_cache.items():
            categorical = factor.metadata.kind is Factor.Kind.CATEGORICAL
            if self.fitted.names is not None and categorical != (text in self.fitted.levels):
                was, now = ("numbers", "text") if categorical else ("categories", "numbers")
                raise SarscoreError(f"{text} held {was} in the fit, but holds {now} in this table.")
            if categorical:
                self.categories[text] = pd.Series(factor.values.__wrapped__)
        if not self.spreads:
            raise _Evaluated
        counts = {text: self._count_levels(text, values) for text, values in self.categories.items()}
        for term in self.fitted.factors:
            width = math.prod(counts.get(text, 1) for text, _ in term)
            if width > 1 and width * self.nrows > MAX_DUMMY_CELLS:
                raise SarscoreError(
                    f"{':'.join(text for text, _ in term)} would need {width:,} dummies for {self.nrows:,} "
                    f"rows, and the limit is {MAX_DUMMY_CELLS:,} cells. Use fewer categories, or time= for "
                    "unit effects."
                )
        if not self.allows_unseen:
            return super()._build_model_matrix(spec, drop_rows)
        with warnings.catch_warnings(action="ignore"):
            return super()._build_model_matrix(spec, drop_rows)

    def _count_levels(self, text: str, values: pd.Series) -> int:
        if values.hasnans:
            raise SarscoreError(f"{text} is undefined in some rows. Correct them or mark them as missing.")
        present = values.unique()
        known = self.fitted.levels.get(text)
        if known is None:
            return len(present)
        unseen = set(present).difference(known)
        if unseen and not self.allows_unseen:
            raise SarscoreError(
                f"{text} has levels that the fit did not see ({some(sorted(unseen, key=str))}), so they "
                f"have no coefficient. The fitted levels are {some(known)}."
            )
        return len(known)


def _plain(value: Any) -> Any:
    """Transform state in JSON's types, keeping arrays and integer keys apart."""
    if isinstance(value, dict):
        return {"items": [[key, _plain(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _revived(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], dtype=np.float64)
    return {key: _revived(item) for key, item in value["items"]}
