"""How summaries and comparisons describe a fit's instruments and their tests."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from sarscore.errors import counted
from sarscore.report.names import without_large_sets
from sarscore.report.numbers import number, pvalue
from sarscore.report.table import Row, Table
from sarscore.storage.record import Record

_COLUMNS = ["F", "df", "pvalue", "partial_r2", "shea_r2"]
_MOST_STATISTICS = 6
_MOST_IN_A_CELL = 6


def first_stage_frame(names: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Return the frame of `Result.first_stage`, from a row for each name."""
    return pd.DataFrame(list(rows), pd.Index(names), _COLUMNS, dtype=float)


def stored_first_stage(record: Record) -> pd.DataFrame | None:
    """Return the first stage that a record holds, or None."""
    table = record.tables.get("instruments", {})
    return first_stage_frame(table["endogenous"], table["first_stage"]) if "first_stage" in table else None


def first_stage_table(frame: pd.DataFrame) -> Table:
    """Return a table with a row for each endogenous term."""
    rows: list[Row] = [
        [str(name), number(F, 2), f"{df:g}", pvalue(p), number(r2), number(shea)]
        for name, F, df, p, r2, shea in frame.itertuples(name=None)
    ]
    return Table([["First stage", "F", "df", "p-value", "partial R2", "Shea's R2"]], [rows])


def named_instruments(record: Record) -> list[tuple[str, str]]:
    """Return the summary's lines that name the endogenous terms and the instruments."""
    if (table := record.tables.get("instruments")) is None:
        return []
    parts = [", ".join(_shortened(table["outside"], record))] if table["outside"] else []
    if table["lags"]:
        whose = "these and of the controls" if parts else "the regressors"
        parts.append(f"spatial lags of {whose}, up to order {table['lags']}")
    return [
        ("Endogenous", ", ".join(_shortened(table["endogenous"], record))),
        ("Instruments", "; ".join(parts)),
    ]


def tested_instruments(record: Record) -> list[tuple[str, str]]:
    """Return the summary's lines with the first-stage F, and the other tests that the data allow."""
    strengths = [f"{number(F, 2)} for {name}" for name, F in _strengths(record).items()]
    lines = [("First-stage F", ", ".join(strengths))] if strengths else []
    tests = record.tables.get("instruments", {}).get("tests", {})
    for name in ("overidentification", "endogeneity"):
        if name in tests and (test := tests[name])["df"]:
            degrees = f"{counted(int(test['df']), 'degree')} of freedom"
            text = f"{test['title']} {number(test['statistic'], 2)} on {degrees}"
            lines.append((name.capitalize(), f"{text}, p-value {pvalue(test['pvalue'])}"))
    return lines


def instrument_rows(records: Sequence[Record]) -> dict[str, list[str | float | None]]:
    """Return a comparison's rows on instruments, each with a value for every fit."""
    columns = [_cells(record) for record in records]
    labels = dict.fromkeys(label for column in columns for label in column)
    return {label: [column.get(label) for column in columns] for label in labels}


def _cells(record: Record) -> dict[str, str | float]:
    if (table := record.tables.get("instruments")) is None:
        return {}
    lags = [f"lags to order {table['lags']}"] * bool(table["lags"])
    return {
        "Endogenous": ", ".join(_shortened(table["endogenous"], record, _MOST_IN_A_CELL)),
        "Instruments": ", ".join(_shortened(table["outside"], record, _MOST_IN_A_CELL) + lags),
        **{f"First-stage F: {name}": F for name, F in _strengths(record).items()},
    }


def _strengths(record: Record) -> dict[str, float]:
    """Return the first-stage F by term: all that are known, or the smallest of many."""
    frame = stored_first_stage(record)
    if frame is None:
        return {}
    known = frame["F"].dropna()
    chosen = known if len(known) <= _MOST_STATISTICS else known.nsmallest(1).add_suffix(", the weakest")
    return {str(name): float(F) for name, F in chosen.items()}


def _shortened(names: list[str], record: Record, most: float = math.inf) -> list[str]:
    """Return names with each large set of dummies as one item, and a count in place of any beyond `most`."""
    shown, sets = without_large_sets(names, record)
    items = shown + [f"{term} ({len(members):,} columns)" for term, members in sets.items()]
    return items if len(items) <= most else [*items[: int(most) - 1], f"{len(items) - int(most) + 1:,} more"]
