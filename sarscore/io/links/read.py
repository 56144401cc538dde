"""Which reader a file of links goes to."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from sarscore.errors import SarscoreError
from sarscore.io.links import gis_files, graph_files
from sarscore.io.links.edges import ColumnChoice, from_edge_frame
from sarscore.io.links.graphs import apply_direction, from_square_frame, is_square_frame
from sarscore.io.links.links import Links
from sarscore.io.links.listed import LinkOptions
from sarscore.io.links.matrix_files import read_matrix_market
from sarscore.io.links.matrix_text import read_square_text
from sarscore.io.links.pajek import read_pajek
from sarscore.io.links.text_files import read_adjacency_lists, read_link_text
from sarscore.io.tables.delimited import Delimited, TextOptions
from sarscore.io.tables.read import open_delimited, read_typed, table_format
from sarscore.io.tables.stata import codes_of_labels
from sarscore.io.text import read_utf8, suffix_of

_IN_TABLES = ("edges", "matrix", "adjlist")
FORMATS = (
    *_IN_TABLES,
    *("gal", "gwt", "kwt", "mtx", "npz", "npy", "mat", "graphml", "gexf", "gml", "pajek", "json"),
    *gis_files.LIBPYSAL_FORMATS,
)
_SUFFIXES = {"mm": "mtx", "net": "pajek", "paj": "pajek", "cyjs": "json", "multiline_adjlist": "adjlist"}
_UNREAD_SUFFIXES = ("dot", "gv", "gdf", "dl", "sif", "lgl", "gw", "g6", "s6", "gpickle", "gephi", "gt", "vna")
_BEGINNINGS = {
    "mtx": rb"%%MatrixMarket",
    "pajek": rb"(?i)(?:%.*+\s++)*+\*(?:vertices|network)\b",
    "graphml": rb"(?s)<.*?(?<=<)graphml\b",
    "gexf": rb"(?s)<.*?(?<=<)gexf\b",
    "gml": rb"(?:(?:Creator|Version|#).*+\s++)*+graph\s*\[",
    "json": rb'\{\s*"|\[\s*[\[{]',
    "adjlist": rb"#.*\n# GMT .*\n#",  # the heading that networkx gives one
    "gwt": rb"0 \d+ [^\d\s]\S* \S+ *\n\S+ +\S+ +\S+ *\n",
    "gal": rb"(?:\d+|0 \d+ \S+ \S+) *\n\S+ \d+ *\n",
}


@dataclass(frozen=True)
class LinkFile:
    """The path of a file of links, with the user's options for reading it."""

    path: Path
    options: LinkOptions
    text: TextOptions
    columns: ColumnChoice
    encoding: str | None
    sheet: str | int | None

    def format_by_suffix(self) -> str | None:
        """Return the format that the file's suffix names, or None if its content must tell."""
        suffix = suffix_of(self.path)
        if suffix in _UNREAD_SUFFIXES:
            raise SarscoreError(
                f"sarscore does not read .{suffix} files. Save the graph as GraphML or as an edge list; if "
                'it is an edge list already, pass format="edges".'
            )
        return _SUFFIXES.get(suffix, suffix if suffix in FORMATS[2:] else None)

    def links(self, format: str | None, by_number: bool) -> Links:
        """Return the file's links. A `format` of None is found from the content.

        `by_number` keeps a graph file's node numbers as the ids, in place of their labels.
        """
        if format is not None and format not in ("edges", "matrix", "json") and self.columns is not None:
            raise SarscoreError(f"columns= applies to an edge list, not to a {format} file.")
        if format in gis_files.LIBPYSAL_FORMATS:
            return self._directed(gis_files.read_with_libpysal(self.path, str(format)))
        container = table_format(self.path) if format is None or format in _IN_TABLES else "text"
        if container == "excel":
            ragged = format == "adjlist"
            text = open_delimited(self.path, container, self.text, self.encoding, self.sheet, True, ragged)
            return self._delimited(text, format)
        if container != "text":
            return self._typed(container, format)
        data = read_utf8(self.path, self.encoding)
        if format is None and self.columns is None and not self.text.skip_rows:
            format = _format_by_content(data)
            if format == "gal":  # an edge list under a count of units starts alike
                with suppress(SarscoreError):
                    return self._of_format(data, format, by_number)
                format = None
        elif format == "pajek" and not re.search(rb"(?im)^\s*\*", data):  # .net is a name for edge lists too
            format = None
        if format is None or format in _IN_TABLES:
            text = Delimited(data, self.path, self.text, True, ragged=format == "adjlist")
            del data  # the text may be a changed copy
            return self._delimited(text, format)
        return self._of_format(data, format, by_number)

    def _of_format(self, data: bytes, format: str, by_number: bool) -> Links:
        path, options = self.path, self.options
        if format == "gal":
            if options.values == "inverse":
                raise SarscoreError('values="inverse" needs distances, and a GAL file has none.')
            return self._directed(gis_files.read_gal(data, path))
        if format in ("gwt", "kwt"):
            return gis_files.read_gwt(data, path, self.text.decimal, options, kernel=format == "kwt")
        if format == "mtx":
            return read_matrix_market(data, path, options)
        if format == "pajek":
            return read_pajek(data, path, options, by_number)
        if format == "json":
            return graph_files.read_json(data, path, options, self.columns)
        return graph_files.read_with_networkx(data, path, format, options, by_number)

    def _delimited(self, text: Delimited, format: str | None) -> Links:
        if format == "adjlist":
            return read_adjacency_lists(text, self.options)
        return read_link_text(text, format, self.options, self.columns)

    def _typed(self, container: str, format: str | None) -> Links:
        """Return the links of a table that stores its columns' types, such as Parquet or Stata."""
        if container == "gis" and self.columns is None:
            raise graph_files.map_error(self.path)
        table = read_typed(self.path, container, self.encoding)
        may_be_matrix = format is None and self.columns is None
        if may_be_matrix and container in ("parquet", "feather") and is_square_frame(table):
            return self._directed(from_square_frame(table))
        if format in ("matrix", "adjlist") or (may_be_matrix and _is_matrix(table)):
            written = table.to_csv(sep="\t", index=False, lineterminator="\n").encode()
            if format == "adjlist":
                text = Delimited(written, self.path, TextOptions("\t", ".", header=True), True, ragged=True)
                return read_adjacency_lists(text, self.options)
            text = Delimited(written, self.path, TextOptions("\t", ".", header=True), True)
            return self._directed(read_square_text(text, made_up=True))
        return from_edge_frame(_labelled_alike(table), self.options, self.columns)

    def _directed(self, links: Links) -> Links:
        return apply_direction(links, self.options)


def _format_by_content(data: bytes) -> str | None:
    start = data[:2000].lstrip()
    return next((format for format, pattern in _BEGINNINGS.items() if re.match(pattern, start)), None)


def _is_matrix(table: pd.DataFrame) -> bool:
    """Return whether a table has a column of numbers for each row, after at most one column of ids."""
    n = len(table)
    if (
        n < 4
        or table.shape[1] - n not in (0, 1)
        or any(kind.kind not in "biuf" for kind in table.dtypes[-n:])
    ):
        return False
    return n > 10 or not table.iloc[:, -n:].fillna(0).to_numpy().diagonal().any()


def _labelled_alike(table: pd.DataFrame) -> pd.DataFrame:
    """Return a Stata edge list with numbers for value labels, if only one end of the links has labels."""
    numbers = {name: codes_of_labels(table, column) for name, column in table.items()}
    labelled = {str(name): column for name, column in numbers.items() if column is not None}
    is_an_end = len(labelled) == 1 and next(iter(labelled)) in table.columns[:2]
    return table.assign(**labelled) if is_an_end else table
