"""This process's share of the table's parts, with each column read in the same way by all processes."""

from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from contextvars import Context
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sarscore.distributed.ids import decoded, joined_keys, keys_of
from sarscore.distributed.parts import ArrowArray, Batch, Parts, arrow
from sarscore.distributed.processes import Processes
from sarscore.errors import SarscoreError
from sarscore.formula.expressions import Usage
from sarscore.formula.variables import variables
from sarscore.io.cells import MISSING, tidy_text

MAX_LEVELS = 10_000

_SUMMARY_ROWS = 100_000
# The kinds of batch that can make up one column: NumPy's kinds, or "gaps" for nothing but words such as NA.
_COMPATIBLE = ({"text"}, {"i", "f", "gaps"}, {"b", "gaps"})


@dataclass
class Variable:
    """One column in a form that can be sent: numbers, truth values, or positions in `levels`.

    Where the mask `missing` is set, the value means nothing.
    """

    values: np.ndarray
    missing: np.ndarray
    levels: pd.Index | None = None

    @classmethod
    def of(cls, column: pd.Series) -> "Variable":
        """Return the variable for a numeric, boolean or categorical column."""
        missing = column.isna().to_numpy()
        if isinstance(column.dtype, pd.CategoricalDtype):
            return cls(column.cat.codes.to_numpy(np.int32), missing, column.cat.categories)
        dtype = {"b": np.bool_, "i": np.int64, "u": np.int64}.get(column.dtype.kind, np.float64)
        return cls(column.to_numpy(dtype, na_value=0), missing)

    def column(self) -> np.ndarray | pd.Categorical:
        """Return the values as an array, or as a Categorical if there are levels. `missing` is ignored."""
        return self.values if self.levels is None else pd.Categorical.from_codes(self.values, self.levels)


@dataclass
class _Column:
    """One column's batches so far. A batch of text holds positions among the keys of `counts`."""

    pieces: list[Variable] = field(default_factory=list)
    kinds: set[str] = field(default_factory=set)
    counts: Counter[str] = field(default_factory=Counter)
    complaint: str | None = None  # the error that one machine would give if a batch were the whole column


class TableReader:
    """Reads the columns that a formula uses, and gives each the same type in every process."""

    def __init__(
        self, processes: Processes, parts: Parts, usage: Usage, na_values: Collection[object] | str | None
    ) -> None:
        self._processes, self._parts, self._usage = processes, parts, usage
        listed = na_values if pd.api.types.is_list_like(na_values) else [na_values]
        self._na_values = None if na_values is None else [str(value) for value in listed or ()]
        self._as_text = set(usage.as_text if parts.is_typed else ())

    def read(self, id: str) -> tuple[np.ndarray, dict[str, Variable]]:
        """Return the keys, as written, of the rows that this process read, and their variables by name."""
        complaints: dict[str, str] = {}
        while True:
            with self._processes.together():
                keys, columns = self._read_share(id, complaints)
            shares = self._processes.shared(
                [[sorted(each.kinds), each.complaint] for each in columns.values()]
            )
            kinds = {}
            for name, found in zip(columns, zip(*shares, strict=True), strict=True):
                kinds[name] = {kind for each, _ in found for kind in each}
                if said := [complaint for _, complaint in found if complaint]:
                    complaints[name] = said[0]
            # A few rows of labels can look like numbers, so one part does not settle a column's type.
            mixed = {name for name, each in kinds.items() if not any(each <= alike for alike in _COMPATIBLE)}
            if not mixed:
                break
            self._as_text |= mixed
        return keys, {
            name: self._agreed_text(name, column, complaints.get(name))
            if kinds[name] == {"text"}
            else _joined(column.pieces, kinds[name])
            for name, column in columns.items()
        }

    def _read_share(self, id: str, complaints: dict[str, str]) -> tuple[np.ndarray, dict[str, _Column]]:
        keys, columns = [], {name: _Column() for name in self._usage.columns}
        for batch in self._parts.batches(list(dict.fromkeys([id, *columns]))):
            keys.append(keys_of(batch.cells[id], f"The id column {id!r} of {batch.path}", as_written=True))
            for name, column in columns.items():
                self._add(column, name, batch, keys[-1])
                if len(column.counts) > MAX_LEVELS:
                    raise SarscoreError(complaints.get(name) or column.complaint or too_many_levels(name))
        return joined_keys(keys), columns

    def _add(self, column: _Column, name: str, batch: Batch, keys: np.ndarray) -> None:
        """Append a batch's cells of the column `name` to `column`, and record their kind."""
        values = self._typed(batch.cells[name], name)
        if values.dtype.kind in "biuf":
            piece = Variable.of(values)
            kind = "gaps" if piece.missing.all() else str(piece.values.dtype.kind)
        else:
            codes, texts = pd.factorize(values)
            texts = [str(text) for text in texts]
            column.counts.update(dict(zip(texts, np.bincount(codes[codes >= 0]).tolist(), strict=True)))
            positions = np.append(pd.Index(list(column.counts), dtype=object).get_indexer(texts), -1)
            piece, kind = Variable(positions[codes], codes < 0), "text"
            if column.complaint is None and name in self._usage.as_values and name not in self._as_text:
                try:
                    # An empty context keeps this trial's warnings out of the result.
                    Context().run(self._as_variable, values.set_axis(decoded(keys)), name)
                except SarscoreError as error:
                    column.complaint = f"In {batch.path}: {str(error).replace('(index ', '(ids ')}"
        column.pieces.append(piece)
        column.kinds |= set() if batch.cells[name].null_count == len(values) else {kind}

    def _as_variable(self, values: pd.Series, name: str) -> pd.Series:
        return variables(values.to_frame(name), replace(self._usage, columns={name: None}))[name]

    def _typed(self, cells: ArrowArray, name: str) -> pd.Series:
        """Return the cells as numbers or truth values if they all are such, and otherwise as labels."""
        pa, parts = arrow(), self._parts
        is_text = pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)
        if is_text and name not in self._as_text and parts.decimal != ",":
            with suppress(pa.ArrowInvalid):
                cells = _plain_numbers(cells, MISSING if self._na_values is None else ["", *self._na_values])
        values = cells.to_pandas(
            types_mapper={pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}.get
        )
        if self._na_values:
            numbers = pd.to_numeric(pd.Series(self._na_values), errors="coerce").dropna()
            values = values.mask(values.isin([*self._na_values, *numbers]))
        if name in self._as_text:
            return values.astype(object).map(str, na_action="ignore").astype(object)
        if values.dtype.kind in "biuf" or isinstance(values.dtype, pd.CategoricalDtype):
            return values
        if values.dtype.kind != "O" or pa.types.is_nested(cells.type):  # dates become levels, or are refused
            return self._as_variable(values, name)
        tidy = Context().run(tidy_text, values, parts.decimal, self._na_values)
        return tidy if tidy.dtype.kind in "biuf" else values

    def _agreed_text(self, name: str, column: _Column, complaint: str | None) -> Variable:
        """Return a column of text as a variable with the same type and levels in every process.

        The rules for text need only the distinct cells and their shares, so every process applies them to the
        same small summary of the whole column.
        """
        counts = sum(map(Counter, self._processes.shared(column.counts)), Counter[str]())
        if not counts:
            return _joined(column.pieces, {"i"})
        if len(counts) > MAX_LEVELS:
            raise SarscoreError(complaint or too_many_levels(name))
        texts = pd.Index(sorted(counts), dtype=object)
        shares = np.array([counts[text] for text in texts]) * min(1, _SUMMARY_ROWS / counts.total())
        summary = pd.Series(texts.append(texts.repeat(np.ceil(shares).astype(int) - 1)), name=name)
        stored = self._parts.head[name].dtype
        if isinstance(stored, pd.CategoricalDtype):
            summary = summary.astype(stored if texts.isin(stored.categories).all() else "category")
        elif not self._parts.is_typed:
            summary = tidy_text(summary, self._parts.decimal, self._na_values)
        try:
            read = Variable.of(self._as_variable(summary, name))
        except SarscoreError as error:
            raise SarscoreError(complaint or str(error)) from error
        own = _joined(column.pieces, {"i"})
        at = np.append(texts.get_indexer(list(column.counts)), 0)[np.where(own.missing, -1, own.values)]
        return Variable(read.values[at], own.missing | read.missing[at], read.levels)


def _plain_numbers(cells: ArrowArray, gaps: Collection[str]) -> ArrowArray:
    """Return text as float64 or int64, quickly. Raise ArrowInvalid for words, or codes such as 007."""
    pa, compute = arrow(), arrow("compute")
    cells = compute.if_else(compute.is_in(cells, pa.array(list(gaps), cells.type)), None, cells)
    numbers = cells.cast(pa.float64())
    if not compute.all(compute.match_substring_regex(cells, r"^[+-]?\d+$")).as_py():
        return numbers
    if compute.any(compute.match_substring_regex(cells, r"^0\d")).as_py():
        raise pa.ArrowInvalid("codes")
    return cells.cast(pa.int64())


def _joined(pieces: list[Variable], kinds: set[str]) -> Variable:
    """Return the batches end to end, in the one dtype that suits all the `kinds`."""
    dtype = np.dtype(np.bool_ if "b" in kinds else np.float64 if "f" in kinds else np.int64)
    pieces = pieces or [Variable(np.empty(0), np.empty(0, bool))]
    values = np.concatenate([piece.values for piece in pieces], dtype=dtype, casting="unsafe")
    return Variable(values, np.concatenate([piece.missing for piece in pieces]))


def too_many_levels(name: str) -> str:
    """Return the message for a column or a term that would need too many dummies."""
    return f"{name} has more than {MAX_LEVELS:,} levels. Merge them into fewer groups."
