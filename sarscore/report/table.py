"""One table, rendered as text, Markdown, HTML, LaTeX or CSV.

pandas can write each of these, but not with spanning headings, rules and notes in all of them, and it
escapes neither Markdown nor spreadsheet formulas.
"""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field

from sarscore.errors import check_choice
from sarscore.report import escape

FORMATS = ("text", "markdown", "html", "latex", "csv")
SUFFIXES = {"text": ".txt", "markdown": ".md", "html": ".html", "latex": ".tex", "csv": ".csv"}

_GAP = "  "
_LINE = "1px solid currentColor"


@dataclass(frozen=True)
class TableCell:
    """A cell's text, how many columns it spans, and any LaTeX or HTML form, which is not escaped."""

    text: str
    span: int = 1
    latex: str | None = None
    html: str | None = None
    mark: str = ""  # significance stars, set after the text as a superscript


Row = Sequence[str | TableCell]


@dataclass
class Table:
    """Heading rows, then sections of rows with a rule between them. A plain string is always escaped."""

    header: Sequence[Row]
    sections: Sequence[Sequence[Row]]
    labels: int = 1  # how many leading columns are aligned left
    notes: Sequence[str | TableCell] = field(default_factory=list)  # under the table; CSV leaves them out

    def render(self, format: str) -> str:
        """Return the table as text in one of FORMATS, by the method of that name, such as `_latex`."""
        check_choice("format", format, FORMATS)
        return getattr(self, f"_{format}")()

    def _blocks(self) -> list[list[list[TableCell]]]:
        """Return the header and each section that has rows, with every cell as a TableCell."""
        blocks = [self.header, *filter(None, self.sections)]
        return [
            [[c if isinstance(c, TableCell) else TableCell(c) for c in row] for row in rows]
            for rows in blocks
        ]

    def _notes(self) -> list[TableCell]:
        return [note if isinstance(note, TableCell) else TableCell(note) for note in self.notes]

    def _text(self) -> str:
        blocks = _with_marks(self._blocks(), self.labels)
        widths = _column_widths([row for rows in blocks for row in rows])
        rule = "-" * (sum(widths) + len(_GAP) * (len(widths) - 1))
        lines = []
        for rows in filter(None, blocks):
            lines += [rule, *(self._text_row(row, widths) for row in rows)]
        lines.append(rule)
        for note in self._notes():
            lines += wrap(note.text, min(max(len(rule), 78), 110))
        return "\n".join(lines)

    def _text_row(self, row: list[TableCell], widths: list[int]) -> str:
        parts = []
        for column, cell in _placed(row):
            text = escape.one_line(cell.text)
            room = _spanned(widths, column, cell) - escape.display_width(text)
            before = 0 if column < self.labels else room // 2 if cell.span > 1 else room
            parts.append(" " * before + text + " " * (room - before))
        return _GAP.join(parts).rstrip()

    def _markdown(self) -> str:
        header, *sections = self._blocks()
        rows = [_merged_heading(header), *(_unspanned(row) for rows in sections for row in rows)]
        cells = [[TableCell(escape.markdown(text)) for text in row] for row in rows]
        widths = [max(width, 3) for width in _column_widths(cells)]
        marks = [(":" + "-" * (w - 1))[:: 1 if j < self.labels else -1] for j, w in enumerate(widths)]
        lines = [marks]
        for row in cells:
            pads = [" " * (w - escape.display_width(c.text)) for c, w in zip(row, widths, strict=False)]
            lines.append(
                [c.text + pads[j] if j < self.labels else pads[j] + c.text for j, c in enumerate(row)]
            )
        if header:
            lines[0], lines[1] = lines[1], lines[0]
        else:
            lines = [[" " * width for width in widths], marks, *lines[2:]]
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return "\n\n".join([body, *(escape.markdown(note.text) for note in self._notes())])

    def _html(self) -> str:
        lines = [f'<table style="border-collapse:collapse;border-bottom:{_LINE};margin:0.5em 0">']
        for index, rows in enumerate(self._blocks()):
            group = "tbody" if index else "thead"
            lines.append(f'<{group} style="border-top:{_LINE}">')
            for row in rows:
                cells = (self._html_cell(cell, column, heading=index == 0) for column, cell in _placed(row))
                lines.append(f"<tr>{''.join(cells)}</tr>")
            lines.append(f"</{group}>")
        lines.append("</table>")
        for note in self._notes():
            lines.append(f'<p style="margin:0.2em 0;max-width:60em">{note.html or _html_text(note.text)}</p>')
        # Notebooks would otherwise typeset whatever lies between two dollar signs in users' names.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *lines, "</div>"])

    def _html_cell(self, cell: TableCell, column: int, *, heading: bool) -> str:
        tag = "th" if heading else "td"
        align = "left" if column < self.labels else "center" if cell.span > 1 else "right"
        span = f' colspan="{cell.span}"' if cell.span > 1 else ""
        wrapping = ";white-space:nowrap" if align == "right" else ""
        style = f"text-align:{align};padding:0.15em 1.3em 0.15em 0.4em{wrapping}"
        # The mark hangs outside the cell, so that the digits above and below it stay in line.
        hanging = "display:inline-block;width:0;line-height:0"
        mark = f'<sup style="{hanging}">{_html_text(cell.mark)}</sup>' if cell.mark else ""
        return f'<{tag}{span} style="{style}">{cell.html or _html_text(cell.text)}{mark}</{tag}>'

    def _latex(self) -> str:
        blocks = self._blocks()
        columns = len(_column_widths([row for rows in blocks for row in rows]))
        has_marks = any(cell.mark for rows in blocks for row in rows for cell in row)
        right = r"r@{\hspace{2em}}" if has_marks else "r"  # marks hang into this space
        lines = [rf"\begin{{tabular}}{{{'l' * self.labels}{right * (columns - self.labels)}}}"]
        for rows in filter(None, blocks):
            lines.append(r"\hline\noalign{\smallskip}")
            for row in rows:
                lines.append(" & ".join(self._latex_cell(c, column) for column, c in _placed(row)) + r" \\")
        lines += [r"\hline", r"\end{tabular}"]
        if self.notes:
            lines.append(r"\par\smallskip")
        lines += [rf"{{\footnotesize {note.latex or escape.latex(note.text)}\par}}" for note in self._notes()]
        return "\n".join(lines)

    def _latex_cell(self, cell: TableCell, column: int) -> str:
        text = cell.latex or escape.latex(cell.text)
        if cell.latex is None and column >= self.labels:
            text = _typeset_numbers(text)
        if cell.mark:
            text += rf"\rlap{{\textsuperscript{{{escape.latex(cell.mark)}}}}}"
        align = "l" if column < self.labels else "c"
        return rf"\multicolumn{{{cell.span}}}{{{align}}}{{{text}}}" if cell.span > 1 else text

    def _csv(self) -> str:
        header, *sections = self._blocks()
        rows = [_merged_heading(header)] if header else []
        rows += [_unspanned(row) for rows in sections for row in rows]
        stream = io.StringIO()
        csv.writer(stream, lineterminator="\n").writerows(map(escape.spreadsheet, row) for row in rows)
        return stream.getvalue().removesuffix("\n")


def wrap(text: str, width: int, indent: str = "  ") -> list[str]:
    """Return the text as lines of about `width` characters, with `indent` before all but the first."""
    return textwrap.wrap(
        escape.one_line(text), width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def html_page(fragment: str) -> str:
    """Return a fragment of HTML as a whole page that declares its encoding."""
    head = '<!DOCTYPE html>\n<meta charset="utf-8">\n<title>sarscore</title>'
    return f'{head}\n<body style="font-family:sans-serif">\n{fragment}\n</body>\n'


def _with_marks(blocks: list[list[list[TableCell]]], labels: int) -> list[list[list[TableCell]]]:
    """Return the cells with their stars in the text, and padded so that the digits stay in line."""
    room = max((len(cell.mark) for rows in blocks for row in rows for cell in row), default=0)

    def marked(column: int, cell: TableCell) -> TableCell:
        if column < labels:
            return TableCell(cell.text + cell.mark, cell.span)
        hangs = room and cell.text.endswith(")")
        return TableCell(cell.text + cell.mark.ljust(room - bool(hangs)), cell.span)

    return [[[marked(column, cell) for column, cell in _placed(row)] for row in rows] for rows in blocks]


def _placed(row: list[TableCell]) -> list[tuple[int, TableCell]]:
    """Return (first column, cell) for each cell of a row."""
    return [(sum(cell.span for cell in row[:index]), cell) for index, cell in enumerate(row)]


def _spanned(widths: list[int], column: int, cell: TableCell) -> int:
    """Return the width in characters of the columns that a cell covers, with the gaps between them."""
    return sum(widths[column : column + cell.span]) + len(_GAP) * (cell.span - 1)


def _column_widths(rows: list[list[TableCell]]) -> list[int]:
    widths = [0] * max((sum(cell.span for cell in row) for row in rows), default=0)
    for column, cell in sorted(
        (item for row in rows for item in _placed(row)), key=lambda item: item[1].span
    ):
        short = escape.display_width(escape.one_line(cell.text)) - _spanned(widths, column, cell)
        widths[column] += max(short, 0)
    return widths


def _unspanned(row: list[TableCell]) -> list[str]:
    return [text for cell in row for text in [cell.text + cell.mark, *[""] * (cell.span - 1)]]


def _merged_heading(header: list[list[TableCell]]) -> list[str]:
    """Return several heading rows joined into one, for the formats in which cells cannot span columns."""
    repeated = [[cell.text for cell in row for _ in range(cell.span)] for row in header]
    return [" ".join(filter(None, column)) for column in zip(*repeated, strict=True)]


def _html_text(text: str) -> str:
    return html.escape(escape.one_line(text))


def _typeset_numbers(text: str) -> str:
    """Return a cell of numbers with LaTeX's minus signs and powers of ten, and any other cell unchanged."""
    if not re.fullmatch(r"[-+\d.,e() ]+", text):
        return text
    text = re.sub(r"(?<![\de])-(?=\d)", "$-$", text)
    return re.sub(r"(?<=\d)e\+?(-?)0*(\d+)", r"$\\times 10^{\1\2}$", text)
