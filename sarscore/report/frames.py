"""Tables of a fit's impacts, tests and predictions."""

import pandas as pd

from sarscore.report.escape import spreadsheet
from sarscore.report.numbers import number, pvalue
from sarscore.report.table import Cell, Row, Table

EFFECTS = ("direct", "indirect", "total")


def impacts_table(impacts: pd.DataFrame) -> Table:
    """Each term's three effects, with standard errors in brackets."""
    rows: list[Row] = []
    for term, row in impacts.iterrows():
        rows.append([str(term), *(with_error(row[effect], row[f"{effect}_se"]) for effect in EFFECTS)])
    has_errors = impacts["total_se"].notna().any()
    return Table(
        [["Impacts", *EFFECTS]], [rows], notes=["Standard errors in brackets."] if has_errors else []
    )


def diagnostics_table(tests: pd.DataFrame) -> Table:
    """One row a test."""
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
    """A frame and its index at full precision, with no text that a spreadsheet would run."""
    flat = frame.reset_index(allow_duplicates=True)
    for position, dtype in enumerate(flat.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            flat.isetitem(position, flat.iloc[:, position].astype(str).map(spreadsheet, na_action="ignore"))
    return flat.to_csv(index=False, header=[spreadsheet(str(name)) for name in flat], lineterminator="\n")


def with_error(estimate: float, error: float, digits: int = 4) -> str:
    """An estimate and its standard error, if it has one, in one cell."""
    shown = number(estimate, digits, significant=2)
    return shown if pd.isna(error) else f"{shown} ({number(error, digits, significant=2)})"


def pvalue_cell(value: float, digits: int = 4) -> Cell:
    """A p-value, with a typeset form for those too small to show."""
    text = pvalue(value, digits)
    return Cell(text, latex=rf"$<10^{{-{digits}}}$" if text.startswith("<") else None)
