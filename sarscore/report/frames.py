"""Tables of a fit's impacts, tests and predictions."""

import os
import sys

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError
from sarscore.report.escape import printable, spreadsheet
from sarscore.report.facts import covariance_words
from sarscore.report.names import sets_as_text, without_large_sets
from sarscore.report.numbers import aligned, number, pvalue
from sarscore.report.table import Row, Table, TableCell
from sarscore.storage.record import Record

EFFECTS = ("direct", "indirect", "total")
IMPACT_COLUMNS = [*EFFECTS, *(f"{e}_{part}" for e in EFFECTS for part in ("se", "lower", "upper", "pvalue"))]


class _AnyFrame(type):
    def __instancecheck__(cls, instance: object) -> bool:
        """Count any DataFrame as an instance, which `assert_frame_equal(plain, impacts)` requires."""
        return isinstance(instance, pd.DataFrame)


class ImpactsFrame(pd.DataFrame, metaclass=_AnyFrame):
    """A DataFrame of impacts that prints in full: direct, indirect and total, one under another.

    Frames derived from it are ordinary DataFrames.
    """

    @classmethod
    def of(
        cls, frame: pd.DataFrame, record: Record, level: float, horizon: str | None = None
    ) -> "ImpactsFrame":
        """Return `frame` as an ImpactsFrame, with its level, horizon and covariance type in `attrs`."""
        impacts = cls(frame)
        impacts.attrs = {"level": level, "std_errors": covariance_words(record), "horizon": horizon}
        return impacts

    def __repr__(self) -> str:
        if not self._is_intact():
            return super().__repr__()
        return printable("\n\n".join(table.render("text") for table in _in_full(self)), sys.stdout)

    def _repr_html_(self) -> str | None:
        if not self._is_intact():
            return super()._repr_html_()
        return "\n".join(table.render("html") for table in _in_full(self))

    def _is_intact(self) -> bool:
        """Return whether the frame still has the columns and `attrs` that its own layout needs."""
        return (
            not self.empty
            and "level" in self.attrs
            and list(self.columns) == [*IMPACT_COLUMNS, *_hop_columns(self)]
            and all(dtype.kind == "f" for dtype in self.dtypes)
        )


def impacts_table(impacts: pd.DataFrame) -> Table:
    """Return a table of each term's three impacts, their standard errors, and any shares by hops."""
    shown, notes = _shown(impacts)
    hops = _hop_columns(impacts)
    rows: list[Row] = [
        [str(term), *(with_error(row[e], row[f"{e}_se"]) for e in EFFECTS), *map(_percent, row[hops])]
        for term, row in shown.iterrows()
    ]
    if hops:
        notes.insert(0, "Percentages are the shares of the total that arrive within so many hops.")
    if impacts["total_se"].notna().any():
        kind = impacts.attrs.get("std_errors")
        notes.insert(0, f"Standard errors in brackets{f': {kind}' if kind else ''}.")
    return Table([[impacts_heading(impacts), *EFFECTS, *map(_hops, hops)]], [rows], notes=notes)


def read_impacts(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Return the frame of impacts in a CSV file that `frame_csv` made."""
    try:
        frame = pd.read_csv(path, dtype=str, keep_default_na=False)
        frame = frame.set_index(frame.columns[0])
        numbers = frame[[*IMPACT_COLUMNS, *_hop_columns(frame)]].replace("", "nan").astype(float)
    except (OSError, ValueError, KeyError) as error:
        raise SarscoreError(f"Cannot read the impacts in {path}: {error}. Run that fit again.") from error
    # Take off the apostrophe that keeps a spreadsheet from running a name.
    return numbers.rename(index=lambda name: name[1:] if spreadsheet(name[1:]) == name else name)


def _in_full(impacts: pd.DataFrame) -> list[Table]:
    """Return the tables that an ImpactsFrame prints: the impacts with intervals, and any shares by hops."""
    shown, notes = _shown(impacts)
    header: list[str | TableCell] = [impacts_heading(impacts), "", "estimate"]
    parts = [""]
    if impacts["total_se"].notna().any():
        header += ["std. error", "p-value", TableCell(f"{100 * impacts.attrs['level']:g}% interval", span=2)]
        parts += ["_se", "_pvalue", "_lower", "_upper"]
        notes.insert(0, f"Standard errors: {impacts.attrs['std_errors']}.")
    count, names = len(shown), list(map(str, shown.index))
    columns = [[effect if row == 0 else "" for effect in EFFECTS for row in range(count)], names * 3]
    for part in parts:
        values = [value for effect in EFFECTS for value in shown[effect + part]]
        columns.append(list(map(pvalue, values)) if part == "_pvalue" else aligned(map(number, values)))
    rows = list(zip(*columns, strict=True))
    tables = [Table([header], [rows[k * count : (k + 1) * count] for k in range(3)], labels=2, notes=notes)]
    if hops := _hop_columns(impacts):
        shares = [[str(name), *map(_percent, row)] for name, row in shown[hops].iterrows()]
        tables.append(Table([["Share of the total within", *map(_hops, hops)]], [shares]))
    return tables


def is_ruled_out(impacts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return a mask of the indirect impacts that are zero by the model's form, and so were not estimated."""
    return (impacts == 0) & ~(errors > 0)


def _shown(impacts: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return the impacts as tables show them, and a note on any large sets of dummies that were left out."""
    impacts = pd.DataFrame(impacts, copy=True)
    blank = is_ruled_out(impacts["indirect"].to_numpy(float), impacts["indirect_se"].to_numpy(float))
    impacts.loc[blank, [name for name in IMPACT_COLUMNS if name.startswith("indirect")]] = np.nan
    labels = impacts.index.map(str)
    names, sets = without_large_sets(labels)
    if not sets or not names:
        return impacts, []
    return impacts[labels.isin(names)], [
        f"Not shown: {sets_as_text(sets)}. The frame and its CSV have every row."
    ]


def impacts_heading(impacts: pd.DataFrame) -> str:
    """Return "Impacts" or, if they have a horizon, "Short-run impacts" or "Long-run impacts"."""
    horizon = impacts.attrs.get("horizon")
    return f"{horizon.capitalize()}-run impacts" if horizon else "Impacts"


def _hop_columns(impacts: pd.DataFrame) -> list[str]:
    return [name for name in impacts.columns if str(name).startswith("within_")]


def _hops(column: str) -> str:
    count = column.removeprefix("within_")
    return f"{count} hop{'' if count == '1' else 's'}"


def _percent(share: float) -> str:
    return "" if pd.isna(share) else f"{100 * share:.1f}%"


def diagnostics_table(tests: pd.DataFrame) -> Table:
    """Return a table with a row for each test: its estimate, statistic, degrees of freedom and p-value."""
    rows: list[Row] = []
    for name, row in tests.iterrows():
        degrees = "" if pd.isna(row["df"]) else f"{row['df']:g}"
        rows.append(
            [
                str(name),
                number(row.get("estimate", float("nan"))),
                number(row["statistic"]),
                degrees,
                pvalue_cell(row["pvalue"]),
            ]
        )
    return Table([["Test", "estimate", "statistic", "df", "p-value"]], [rows])


def frame_csv(frame: pd.DataFrame) -> str:
    """Return a frame and its index as CSV at full precision, with no text that a spreadsheet would run."""
    flat = frame.reset_index(allow_duplicates=True)
    for position, dtype in enumerate(flat.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            flat.isetitem(position, flat.iloc[:, position].astype(str).map(spreadsheet, na_action="ignore"))
    return flat.to_csv(index=False, header=[spreadsheet(str(name)) for name in flat], lineterminator="\n")


def with_error(estimate: float, error: float, digits: int = 4) -> str:
    """Return "estimate (standard error)", or the estimate alone if the standard error is NaN."""
    shown = number(estimate, digits, significant=2)
    return shown if pd.isna(error) else f"{shown} ({number(error, digits, significant=2)})"


def pvalue_cell(value: float, digits: int = 4) -> TableCell:
    """Return a p-value as a cell. One below 10^−digits is shown as that bound, in LaTeX as a power of ten."""
    text = pvalue(value, digits)
    return TableCell(text, latex=rf"$<10^{{-{digits}}}$" if text.startswith("<") else None)
