"""Several fits side by side."""

import html
import os
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from sarscore.errors import check_choice
from sarscore.io.atomic import write_atomically
from sarscore.report import escape
from sarscore.report.compare_rows import Line, Terms, left_out_facts, sections
from sarscore.report.facts import (
    NOT_CONVERGED,
    STATISTICS,
    covariance_kind,
    covariance_words,
    estimated_bias,
    model_label,
    regimes,
)
from sarscore.report.frames import pvalue_cell, with_error
from sarscore.report.instruments import instrument_rows
from sarscore.report.numbers import number
from sarscore.report.table import SUFFIXES, Row, Table, TableCell, html_page
from sarscore.storage.record import Record

Layout = Literal["auto", "wide", "stacked"]

_STARS = {"***": 0.01, "**": 0.05, "*": 0.1}
_MAX_FITS_WIDE = 3
_RANDOM_EFFECTS = {"random": "unit", "random_kkp": "unit, spatial"}
_FACTS: dict[str, Callable[[Record], str | int | float | None]] = {
    "Response": lambda record: record.response,
    "Model": model_label,
    "Estimator": lambda record: record.estimator,
    "Std. errors": covariance_kind,
    "Fixed effects": lambda record: record.effects if record.effects in ("unit", "twoway", "time") else None,
    "Random effects": lambda record: _RANDOM_EFFECTS.get(record.effects or ""),
    "Regimes": regimes,
    "Case weights": lambda record: record.settings.get("case_weights"),
    "Observations": lambda record: record.nobs,
    "Gaps": lambda record: record.settings.get("gaps"),
    "Marginalised": lambda record: sum(record.marginalized.values()) or None,
    "Rows dropped": lambda record: sum(record.dropped.values()) or None,
    STATISTICS["loglik"]: lambda record: record.statistics.get("loglik"),
    STATISTICS["aic"]: lambda record: record.statistics.get("aic"),
    STATISTICS["bic"]: lambda record: record.statistics.get("bic"),
    "Converged": lambda record: None if record.converged else "NO",
}


class Comparison:
    """The table of fits that `compare` returns. It prints as text, and shows as HTML in a notebook."""

    def __init__(
        self,
        fits: dict[str, Record],
        terms: Terms = None,
        layout: Layout = "auto",
        digits: int = 4,
        notes: bool = True,
        impacts: Sequence[pd.DataFrame | None] = (),
    ) -> None:
        self._fits, self._sections = fits, sections(list(fits.values()), impacts, terms)
        horizons = [None if each is None else each.attrs.get("horizon") for each in impacts]
        self._horizons = [horizon and f"{horizon}-run" for horizon in horizons]
        self._wide = layout == "wide" or (layout == "auto" and len(fits) <= _MAX_FITS_WIDE)
        self._digits, self._notes = digits, notes

    def to_text(self) -> str:
        """Return the table as plain text."""
        return self.render("text")

    def to_markdown(self) -> str:
        """Return the table as GitHub-flavoured Markdown."""
        return self.render("markdown")

    def to_html(self) -> str:
        """Return the table as a fragment of HTML."""
        return self.render("html")

    def to_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """Return a `tabular` that needs no package; with a caption (in LaTeX) or label, a `table` float."""
        tabular = self.render("latex")
        if caption is None and label is None:
            return tabular
        lines = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{caption or ''}}}"]
        if label is not None:
            lines.append(rf"\label{{{label}}}")
        return "\n".join([*lines, r"\smallskip", tabular, r"\end{table}"])

    def to_csv(self) -> str:
        """Return CSV text with estimates, standard errors and p-values in columns, at full precision."""
        return self.render("csv")

    def to_frame(self) -> pd.DataFrame:
        """Return a row per parameter or impact, with columns (fit, "estimate" | "std_error" | "pvalue")."""
        lines = [line for section in self._sections for line in section]
        return pd.DataFrame(
            [line.values.ravel() for line in lines],
            [f"{line.block}: {line.label.text}" if line.block else line.label.text for line in lines],
            pd.MultiIndex.from_product([list(self._fits), ["estimate", "std_error", "pvalue"]]),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table in the format that the suffix names: .txt, .md, .html, .tex or .csv."""
        formats = {suffix: format for format, suffix in SUFFIXES.items()}
        suffix = Path(path).suffix.lower()
        check_choice("the file's suffix", suffix, formats)
        text = self.render(formats[suffix])
        write_atomically(path, html_page(text) if suffix == ".html" else text + "\n")

    def __str__(self) -> str:
        return escape.printable(self.to_text(), sys.stdout)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.to_html()

    def render(self, format: str, remarks: Sequence[str] = ()) -> str:
        """Return the table as "text", "markdown", "html", "latex" or "csv".

        `remarks` go under it, before its own notes. CSV has neither.
        """
        table = self._exact_table() if format == "csv" else self._rounded_table()
        table.notes = [*remarks, *table.notes]
        return table.render(format)

    def _exact_table(self) -> Table:
        frame = self.to_frame()
        header = ["term", *(f"{heading} {column}" for heading, column in frame.columns)]
        rows = [[str(label), *map(_exact, row)] for label, *row in frame.itertuples(name=None)]
        for label, values in self._facts(folded=False).items():
            rows.append([label, *(text for value in values for text in (_exact(value), "", ""))])
        return Table([header], [rows])

    def _rounded_table(self) -> Table:
        span = 2 if self._wide else 1
        lay_out = self._wide_rows if self._wide else self._stacked_rows
        blocks = []
        for section in self._sections:
            rows = [row for line in section if not line.is_folded for row in lay_out(line)]
            if rows and section[0].block:
                title = f"{section[0].block.capitalize()} impacts"
                heading = TableCell(title, latex=rf"\textit{{{title}}}", html=f"<em>{title}</em>")
                rows.insert(0, [heading, *[""] * (span * len(self._fits))])
            blocks.append(rows)
        facts: list[Row] = [
            [label, *(TableCell(_rounded(value), span) for value in values)]
            for label, values in self._facts(folded=True).items()
        ]
        return Table(self._header(), [*blocks, facts], notes=self._footnotes())

    def _header(self) -> list[Row]:
        if self._wide:
            headings = [TableCell(heading, span=2) for heading in self._fits]
            return [["", *headings], ["", *["coef. (std. error)", "p-value"] * len(self._fits)]]
        # Headings of two words, such as "sdem improved", take two lines so that the columns stay narrow.
        words = [heading.split(" ") for heading in self._fits]
        if all(len(parts) == 2 for parts in words):
            return [["", *line] for line in zip(*words, strict=True)]
        return [["", *self._fits]]

    def _wide_rows(self, line: Line) -> list[Row]:
        row: list[str | TableCell] = [line.label]
        for estimate, error, p in line.shown:
            row += [with_error(estimate, error, self._digits), pvalue_cell(p, self._digits)]
        return [row]

    def _stacked_rows(self, line: Line) -> list[Row]:
        above, below = [line.label], [TableCell("")]
        for estimate, error, p in line.shown:
            stars = next((stars for stars, level in _STARS.items() if p < level), "")
            above.append(TableCell(number(estimate, self._digits, significant=2), mark=stars))
            bracketed = "" if pd.isna(error) else f"({number(error, self._digits, significant=2)})"
            below.append(TableCell(bracketed))
        return [above, below] if any(cell.text for cell in below) else [above]

    def _facts(self, folded: bool) -> dict[str, Sequence[str | int | float | None]]:
        """Return the rows under the estimates, such as "Observations", each with a value for every fit.

        With `folded`, the large sets of dummies are not in the table, and get a yes/no row here.
        """
        records = list(self._fits.values())
        shown = {
            line.name
            for section in self._sections
            for line in section
            if not line.block and not (folded and line.is_folded)
        }
        facts: dict[str, Sequence[str | int | float | None]] = {**left_out_facts(records, shown)}
        facts["Impacts"] = self._horizons
        facts |= {label: [fact(record) for record in records] for label, fact in _FACTS.items()}
        facts |= instrument_rows(records)
        if len(set(facts["Gaps"])) == 1:
            del facts["Gaps"]
        return {label: values for label, values in facts.items() if any(pd.notna(value) for value in values)}

    def _footnotes(self) -> list[str | TableCell]:
        records = self._fits
        lines: list[str | TableCell] = []
        if not self._wide and any(record.covariance is not None for record in records.values()):
            levels = ", ".join(f"{stars} p < {level}" for stars, level in _STARS.items())
            lines.append(f"Standard errors in brackets. {levels}.")
        assumed: dict[str, list[str]] = {}
        for heading, record in records.items():
            if record.covariance is not None:
                assumed.setdefault(covariance_words(record), []).append(heading)
        lines += [f"Standard errors{self._whose(headings)}: {words}." for words, headings in assumed.items()]
        if not self._notes:
            return lines
        labels = {line.name: line.label for line in self._sections[0]}
        meanings = dict.fromkeys(pair for record in records.values() for pair in record.spatial.items())
        lines += [_explained(labels[name], words) for name, words in meanings]
        told: dict[tuple[str, str], list[str]] = {}
        for heading, record in records.items():
            warnings = record.warnings if record.converged else [NOT_CONVERGED, *record.warnings]
            bias = [f"{words}."] if (words := estimated_bias(record)) else []
            for kind, texts in (("Warning", warnings), ("Note", record.notes), ("Estimated bias", bias)):
                for text in texts:
                    told.setdefault((kind, text), []).append(heading)
        return lines + [f"{kind}{self._whose(headings)}: {text}" for (kind, text), headings in told.items()]

    def _whose(self, headings: list[str]) -> str:
        """Return the words that say which fits a note is about, or "" if it is about all of them."""
        if len(headings) == len(self._fits):
            return ""
        listed = ", ".join(headings)
        return f" in {listed}" if listed.startswith("(") else f" ({listed})"


def _explained(label: TableCell, words: str) -> TableCell:
    """Return a note on what a parameter means, with its symbol typeset as in the table."""
    return TableCell(
        f"{label.text}: {words}.",
        latex=label.latex and f"{label.latex}: {escape.latex(words)}.",
        html=label.html and f"{label.html}: {html.escape(words)}.",
    )


def _exact(value: str | float | None) -> str:
    return "" if pd.isna(value) else str(value)


def _rounded(value: str | float | None) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    return number(value, 2) if isinstance(value, float) else value or ""


def default_headings(records: list[Record]) -> list[str]:
    """Return "MODEL ESTIMATOR" for each fit, or "(1)", "(2)", ... if two of those would be the same."""
    headings = [f"{model_label(record)} {record.estimator}" for record in records]
    if max(Counter(headings).values()) == 1:
        return headings
    return [f"({index})" for index in range(1, len(records) + 1)]
