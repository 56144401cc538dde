"""One side of a formula: its terms, what they learnt from the fitted rows, and their columns."""

import copy
import math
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


@dataclass
class Evaluated:
    values: np.ndarray
    names: list[str]
    terms: dict[str, list[int]]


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

    def evaluate(self, frame: pd.DataFrame) -> Evaluated:
        """The terms' columns for complete rows."""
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
        try:
            with np.errstate(all="ignore"):
                matrix = materializer.get_model_matrix(spec)
            spec = matrix.model_spec
            names = list(spec.column_names)
            values = np.asarray(matrix, dtype=np.float64).reshape(len(frame), len(names))
        except SarscoreError:
            raise
        except Exception as error:  # a term is the user's expression, and can fail in any way
            raise SarscoreError(f"The formula could not be evaluated. {error}") from error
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

    def _build_model_matrix(self, spec: ModelSpec, drop_rows: Any) -> Any:
        counts = {}
        for text, factor in self.factor_cache.items():
            categorical = factor.metadata.kind is Factor.Kind.CATEGORICAL
            if self.fitted.names is not None and categorical != (text in self.fitted.levels):
                was, now = ("numbers", "text") if categorical else ("categories", "numbers")
                raise SarscoreError(f"{text} held {was} in the fit, but holds {now} in this table.")
            if categorical:
                counts[text] = self._count_levels(text, pd.Series(factor.values.__wrapped__))
        for term in self.fitted.factors:
            width = math.prod(counts.get(text, 1) for text, _ in term)
            if width > 1 and width * self.nrows > MAX_DUMMY_CELLS:
                raise SarscoreError(
                    f"{':'.join(text for text, _ in term)} would need {width:,} dummies for {self.nrows:,} "
                    f"rows, and the limit is {MAX_DUMMY_CELLS:,} cells. Use fewer categories, or time= for "
                    "unit effects."
                )
        return super()._build_model_matrix(spec, drop_rows)

    def _count_levels(self, text: str, values: pd.Series) -> int:
        if values.hasnans:
            raise SarscoreError(f"{text} is undefined in some rows. Correct them or mark them as missing.")
        present = values.unique()
        known = self.fitted.levels.get(text)
        if known is None:
            return len(present)
        unseen = set(present).difference(known)
        if unseen:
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
