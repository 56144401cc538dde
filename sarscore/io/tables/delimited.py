"""Delimited text as a DataFrame, however it was saved. pandas does the parsing."""

import io
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, check_choice, counted, some, warn
from sarscore.io.cells import MISSING, decimal_marks, is_code, is_number, tidy_text
from sarscore.io.ids import clean_text
from sarscore.io.tables import codes, comments, margins, sniff
from sarscore.io.tables.sniff import WHITESPACE, Row, offset_of

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_LAST_ROWS = 10
# From 3.1, pandas always reads floats exactly and deprecates the option.
_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


@dataclass(frozen=True)
class TextOptions:
    """What the user says about a file; None leaves it to be detected."""

    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    na_values: Collection[str] | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (".", ",", None))
        if self.header is not None and not isinstance(self.header, bool):
            raise SarscoreError(
                f"header must be True or False, not {self.header!r}. To skip lines, use skip_rows=."
            )
        if not isinstance(self.skip_rows, int) or self.skip_rows < 0:
            raise SarscoreError(f"skip_rows must be a number of lines, not {self.skip_rows!r}.")


class Delimited:
    """A delimited file's text without comments and footnotes, its separator and decimal mark, and a sample.

    `links` marks a file of links, and `ragged` one whose rows differ in length by design.
    """

    def __init__(
        self, data: bytes, path: Path, options: TextOptions, links: bool = False, ragged: bool = False
    ) -> None:
        self.path, self.options, self.links = path, options, links
        self._padding = 0  # the width of zero-padded ids that were read as integers, for speed
        if options.skip_rows:  # lines are blanked, not removed, so that messages count as an editor does
            data = b"\n" * options.skip_rows + data[offset_of(data, options.skip_rows + 1) :]
        declared = re.match(rb'"?sep=(.)"?\n', data)  # Excel's way to name the separator
        data = data[declared.end() - 1 :] if declared else data
        given = declared[1].decode() if declared else None
        given = given if options.separator is None else sniff.named_separator(options.separator)
        self.had_attributes = False  # networkx's {...} after each link
        if links:
            plain = comments.with_plain_weights(data)
            data, self.had_attributes = comments.links_only(plain, path, given, ragged), plain != data
        self.separator = given or sniff.find_separator(data)
        data = data if links else comments.without_short_comments(data, self.separator)
        self.data, self.sample = data, sniff.sample_of(data, self.separator)
        if self.sample and not ragged:
            self.data = margins.without_notes(data, self.separator, self.sample, path, links)
            self.sample = self.sample if self.data is data else sniff.sample_of(self.data, self.separator)
        if not self.sample:
            raise SarscoreError(f"{path} has no rows of data.")
        marks = decimal_marks(cell for row in self.sample for cell in row.cells)
        self.decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)

    def frame(self) -> pd.DataFrame:
        """Return the whole table as a DataFrame. Without a header, its columns are numbered from 0."""
        header, body = self._split()
        if not body:
            raise SarscoreError(f"{self.path} has a header but no rows of data.")
        body = body if header is None else margins.without_label_rows(body, self.path)
        names = self._names(header, body)
        self._padding = codes.padded_width(body) if self.links else 0
        labels = [column for column in codes.label_columns(body) if column > 1 or not self._padding]
        frame = self._parse(body, len(names), labels)
        self._check_widths(frame, body, len(names), header)
        frame = frame.iloc[:, : len(names)]
        frame.columns = pd.Index(names, dtype=object if header is None else None)
        frame = self._without_total(frame)
        for position, dtype in enumerate(frame.dtypes):
            # An edge list's ids are tidied once each, after the links are numbered.
            if dtype.kind == "O" and not (self.links and position in labels):
                frame.isetitem(
                    position, tidy_text(frame.iloc[:, position], self.decimal, self.options.na_values)
                )
        self._warn_of_ambiguous_points(body)
        return _without_empty(frame)

    def as_written(self, ids: pd.Index | None) -> pd.Index | None:
        """Return an edge list's ids with the leading zeros that `frame` dropped, if any, put back."""
        if ids is None or ids.dtype != np.int64 or not self._padding:
            return ids
        return pd.Index([text.zfill(self._padding) for text in map(str, ids.tolist())], dtype=object)

    def _split(self) -> tuple[Row | None, list[Row]]:
        """Return the header, or None, and the sample's rows of data."""
        start, has_header = 0, self.options.header
        if has_header is None:
            start, has_header = sniff.find_start(self.sample, self.links)
            if not has_header and not self.links:
                raise SarscoreError(
                    f"{self.path} seems to have no header: line {self.sample[start].line} holds only "
                    "numbers. Pass header=True if they are the columns' names, or header=False to number "
                    "the columns."
                )
        lost = [row for row in self.sample[:start] if sum(map(is_number, row.cells)) == row.filled > 0]
        if lost:
            warn(f"Line {lost[0].line} of {self.path.name} ({some(lost[0].cells)}) was skipped as a title.")
        return (self.sample[start], self.sample[start + 1 :]) if has_header else (None, self.sample[start:])

    def _names(self, header: Row | None, body: list[Row]) -> list[Any]:
        if header is None:
            return list(range(sniff.usual_width(body)))
        cells = [" ".join(clean_text(cell).split()) for cell in header.cells]
        one_more = all(len(row.cells) == len(cells) + 1 and row.cells[-1] for row in body)
        quoted = self.data.startswith(b'"', offset_of(self.data, body[0].line))
        if (
            one_more
            and (self.separator != "," or quoted)
            and len({row.cells[0] for row in body}) == len(body)
        ):
            cells.insert(0, "")  # R's write.table gives its row names no header
        return [cell or f"Unnamed: {position}" for position, cell in enumerate(cells)]

    def _parse(self, body: list[Row], width: int, labels: list[int]) -> pd.DataFrame:
        """Return the data as pandas parses it, with columns of codes such as 01001 kept as text."""
        start = offset_of(self.data, body[0].line)
        count = max(width, *(len(row.cells) for row in body))
        numeric = sniff.numeric_columns(body)
        gaps = MISSING if self.options.na_values is None else {"", *self.options.na_values}

        def read(**options: Any) -> pd.DataFrame:
            stream = io.BytesIO(self.data)
            stream.seek(start)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # mixed columns are read again
                return pd.read_csv(
                    stream,
                    sep=r"\s+" if self.separator == WHITESPACE else self.separator,
                    header=None,
                    names=range(count),
                    index_col=False,
                    skipinitialspace=b" " in self.data,  # it slows pandas down
                    keep_default_na=False,
                    na_values={column: list(gaps) if column in numeric else [""] for column in range(count)},
                    **options,
                )

        try:
            if self.decimal == "," == self.separator:
                return read(dtype=str)
            precision = {} if self.links else _EXACT_FLOATS
            # pandas finds for itself that words are text, far quicker than if it is told so.
            coded = [column for column in labels if column in numeric]
            frame = read(decimal=self.decimal or ".", dtype=dict.fromkeys(coded, str), **precision)
            if self._padding and not (
                frame[0].dtype == frame[1].dtype == np.int64
                and codes.keeps_width(self.data, start, self.separator, self._padding, len(frame))
            ):
                self._padding = 0
            guessed = [
                column for column in frame if column not in labels and (column > 1 or not self._padding)
            ]
            padded = bool(guessed) and codes.has_leading_zero(self.data, start)
            doubtful = [column for column in guessed if codes.may_have_lost_text(frame[column], padded)]
            doubtful += [column for column in labels if pd.api.types.infer_dtype(frame[column]) != "string"]
            for column, texts in read(usecols=doubtful, dtype=str).items() if doubtful else ():
                kind = frame[column].dtype.kind
                large = kind == "f" and frame[column].abs().max() >= 2**53
                is_text = kind == "O" or large or column in labels
                if is_text or any(is_code(text.strip()) for text in texts.dropna().unique()):
                    frame[column] = texts
        except pd.errors.ParserError as error:
            if "out of memory" in str(error):
                raise MemoryError from error
            self._refuse_long_rows(body[0].line, count)
            raise SarscoreError(
                f"{self.path} could not be split into columns ({str(error).strip()}). Look for a quotation "
                "mark that is never closed, or pass separator=."
            ) from error
        return frame

    def _rows_from(self, line: int) -> Any:
        return (row for row in sniff.rows_of(self.data, self.separator) if row.line >= line)

    def _refuse_long_rows(self, line: int, width: int, blanks_count: bool = True) -> None:
        for row in self._rows_from(line):
            if any(row.cells[width:]) or (blanks_count and len(row.cells) > width):
                raise SarscoreError(
                    f"Line {row.line} of {self.path} has {len(row.cells)} cells where {width} were expected "
                    f"({some(row.cells)}). Put quotation marks round a cell that holds the separator, "
                    f"{self.separator!r}, or pass separator= or skip_rows=."
                )

    def _check_widths(self, frame: pd.DataFrame, body: list[Row], width: int, header: Row | None) -> None:
        """Refuse or warn of rows with too many or too few cells, whose values may be in the wrong columns."""
        if frame.iloc[:, width:].notna().any(axis=None):
            self._refuse_long_rows(body[0].line, width, blanks_count=False)
        if not frame[width - 1].hasnans or (header is not None and not header.cells[-1]):
            return
        if self.separator != WHITESPACE and b'"' not in self.data:
            separators = self.data.count(self.separator.encode(), offset_of(self.data, body[0].line))
            if separators == len(frame) * (frame.shape[1] - 1):
                return
        short = [
            row
            for row in self._rows_from(body[0].line)
            if len(row.cells) < width and any(map(is_number, row.cells))
        ]
        if short:
            problem = f"Line {short[0].line} of {self.path.name} has {len(short[0].cells)} of {width} cells"
            if self.separator == WHITESPACE:
                raise SarscoreError(
                    f"{problem}, and spaces do not show which is absent. Write NA for a missing value."
                )
            warn(
                f"{problem} ({counted(len(short), 'short row')} in all). The last cells were taken as "
                "missing."
            )

    def _without_total(self, frame: pd.DataFrame) -> pd.DataFrame:
        last = (
            frame.tail(_LAST_ROWS).dropna(how="all").tail(1)
            if frame.dtypes.iloc[0].kind == "O"
            else frame[:0]
        )
        if self.links or last.empty or not _TOTAL.fullmatch(str(last.iat[0, 0]).strip()):
            return frame
        if (frame.iloc[:, 0] == last.iat[0, 0]).sum() > 1:  # a category, not a sum
            return frame
        warn(f"Skipped the last row of {self.path.name}, {last.iat[0, 0]!r}: a total is not a unit.")
        return frame.iloc[: last.index[0]].copy()

    def _warn_of_ambiguous_points(self, body: list[Row]) -> None:
        if self.decimal is None and self.separator == ";":
            cells = [cell for row in body for cell in row.cells if is_number(cell)]
            dotted = [cell for cell in cells if "." in cell]
            if dotted and not decimal_marks(dotted):
                warn(
                    f"{self.path.name} is separated by semicolons, so the point in {dotted[0]!r} could mark "
                    'thousands. It was read as a decimal point: pass decimal="." to confirm, or decimal=",".'
                )


def _without_empty(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame without empty rows and empty nameless columns, and with its integers restored."""
    nameless = [isinstance(name, int) or name.startswith("Unnamed: ") for name in frame.columns]
    empty = [blank and bool(frame.iloc[:, at].isna().all()) for at, blank in enumerate(nameless)]
    frame = frame.loc[:, np.logical_not(empty)] if any(empty) else frame
    if not all(column.hasnans for _, column in frame.items()):
        return frame
    full = frame.dropna(how="all").reset_index(drop=True)
    for position, (_, column) in enumerate(full.items() if len(full) < len(frame) else ()):
        whole = column.dtype.kind in "if" and (column.abs() < 2**63).all() and (column % 1 == 0).all()
        if not column.hasnans and (whole or column.dtype.kind == "b"):
            full.isetitem(position, column.astype(np.int64 if whole else bool))
    return full
