"""Tables from files and from other libraries' frames.

They are read in this layer because edge lists and the weights builders need them too.
"""

import difflib
import os
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, check_choice, import_extra, some, warn
from sarscore.io import archives
from sarscore.io.capacity import within_memory
from sarscore.io.ids import is_meaningful_index, unique_ids
from sarscore.io.progress import stage
from sarscore.io.tables.delimited import Delimited, TextOptions
from sarscore.io.tables.stata import read_stata
from sarscore.io.text import existing_file, read_utf8, reading, seekable, suffix_of

TABLE_SUFFIXES = {
    "excel": ("xlsx", "xlsm", "xls"),
    "parquet": ("parquet", "pq", "geoparquet"),
    "feather": ("feather", "arrow"),
    "stata": ("dta",),
    "dbf": ("dbf",),
    "gis": ("shp", "gpkg", "geojson", "json", "fgb"),
}
_UNREAD_SUFFIXES = ("pkl", "pickle", "pt", "pth", "rds", "rda", "rdata", "sav", "sas7bdat", "ods", "numbers")


class ForeignTable(Protocol):
    """A data frame of polars or pyarrow."""

    @property
    def columns(self) -> object: ...


TableSource: TypeAlias = pd.DataFrame | ForeignTable | Mapping[str, Any] | str | os.PathLike[str]


@stage("reading the table")
@within_memory("Reading the table")
def read_table(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    na_values: Collection[Any] | str | None = None,
    sheet: str | int | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """Return the table in a file, one row per unit, as a DataFrame. Options left at None are detected.

    Args:
        format: "text", "excel", "parquet", "feather", "stata", "dbf" or "gis"; by default, from the suffix.
        separator: One character, "tab" or "whitespace".
        decimal: "." or ",".
        encoding: Such as "cp1250", for text that is neither UTF-8 nor UTF-16.
        header: Whether the first row names the columns. If False they are column1, column2, ...
        skip_rows: How many lines to skip first.
        na_values: The cells that mean missing, such as -999, in place of the usual spellings.
        sheet: A workbook's sheet, by name or by position from 0.
        layer: A GeoPackage's layer, or one of the shapefiles in a zip archive.
    """
    check_choice("format", format, (None, "text", *TABLE_SUFFIXES))
    file = existing_file(path)
    format = format or table_format(file)
    if na_values is not None:
        na_values = [
            str(value) for value in (na_values if pd.api.types.is_list_like(na_values) else [na_values])
        ]
    if format in ("text", "excel"):
        options = TextOptions(separator, decimal, header, skip_rows, na_values)
        table = open_delimited(file, format, options, encoding, sheet).frame()
        return table.rename(columns=lambda name: f"column{name + 1}" if isinstance(name, int) else name)
    table = read_typed(file, format, encoding, layer)
    for name in table.columns if na_values else ():
        if table[name].dtype.name != "geometry":
            numbers = pd.to_numeric(pd.Series(na_values), errors="coerce").dropna()
            table[name] = table[name].mask(table[name].isin([*(na_values or ()), *numbers]))
    return table


def table_format(path: Path) -> str:
    """Return the format that a file's suffix names: a key of TABLE_SUFFIXES, or else "text".

    Formats that sarscore does not read, such as pickles, are refused.
    """
    suffix = suffix_of(path)
    if suffix in _UNREAD_SUFFIXES:
        raise SarscoreError(f"sarscore does not read .{suffix} files. Save {path.name} as CSV or Parquet.")
    return next((format for format, suffixes in TABLE_SUFFIXES.items() if suffix in suffixes), "text")


def open_delimited(
    path: Path,
    format: str,
    options: TextOptions,
    encoding: str | None,
    sheet: str | int | None,
    links: bool = False,
    ragged: bool = False,
) -> Delimited:
    """Return a text file or an Excel sheet as a `Delimited`, so that both are read by the same rules."""
    if format != "excel":
        return Delimited(read_utf8(path, encoding), path, options, links, ragged)
    cells = _sheet(path, sheet)
    if options.decimal == ",":  # it describes numbers typed as text, so true numbers must be written alike
        cells = cells.map(lambda cell: repr(cell).replace(".", ",") if isinstance(cell, float) else cell)
    text = cells.to_csv(sep="\t", index=False, header=False, lineterminator="\n")
    options = TextOptions("\t", options.decimal, options.header, options.skip_rows, options.na_values)
    delimited = Delimited(text.encode(), path, options, links, ragged)
    if options.decimal is None and cells.map(lambda cell: isinstance(cell, float)).any(axis=None):
        delimited.decimal = "."
    return delimited


def _sheet(path: Path, sheet: str | int | None) -> pd.DataFrame:
    """Return a sheet's cells, with "" for an empty one. The default is the first sheet with a table."""
    with reading(path, "an Excel workbook"):
        source = seekable(path) if suffix_of(path) in TABLE_SUFFIXES["excel"] else path
        engine = "openpyxl" if zipfile.is_zipfile(source) else "xlrd"
        if engine == "openpyxl":
            with zipfile.ZipFile(source) as archive:
                archives.check_archive(archive, path)
        import_extra(engine, "io", "Reading Excel files")
        with pd.ExcelFile(source, engine=engine) as book:
            names = book.sheet_names
            if sheet is None:
                shapes = [pd.read_excel(book, name, header=None, nrows=100).shape for name in names]
                filled = [name for name, shape in zip(names, shapes, strict=True) if min(shape) > 1]
                sheet = (filled or names)[0]
                if len(filled) > 1:
                    warn(
                        f"{path.name} has the sheets {some(filled)}, and {sheet!r} was read. To choose, "
                        "pass sheet=."
                    )
            elif str(sheet) in names:
                sheet = str(sheet)
            elif sheet not in range(len(names)):
                raise SarscoreError(f"{path} has no sheet {sheet!r}; its sheets are {some(names)}.")
            cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    return cells.where(cells.notna(), "")


def read_typed(
    path: Path, format: str, encoding: str | None = None, layer: str | None = None
) -> pd.DataFrame:
    """Return the table in a file that stores its columns' types: Stata, Parquet, Feather, DBF or a map."""
    with reading(path, {"gis": "a map", "dbf": "a DBF table"}.get(format, f"a {format.title()} file")):
        if format == "stata":
            table = read_stata(seekable(path))
        elif format in ("parquet", "feather"):
            table = _arrow(path, format)
        else:
            table = _gis(path, format, encoding, layer)
    return table.rename(columns=lambda name: str(name).strip())


def _arrow(path: Path, format: str) -> pd.DataFrame:
    source = seekable(path)
    stored = import_extra(f"pyarrow.{format}", "io", f"Reading {format.title()} files").read_table(source)
    if b"geo" in (stored.schema.metadata or {}):
        return getattr(import_extra("geopandas", "geo", "Reading maps"), f"read_{format}")(source)
    table = stored.to_pandas()
    for name in table.columns:
        if (
            str(stored[str(name)].type) == "int64"
            and table[name].abs().max() >= 2**53
            and table[name].hasnans
        ):
            table[name] = pd.array(stored[str(name)].to_pylist(), dtype="Int64")
    return table


def _gis(path: Path, format: str, encoding: str | None, layer: str | None) -> pd.DataFrame:
    geopandas = import_extra("geopandas", "geo", "Reading maps and DBF files")
    options = {"ignore_geometry": format == "dbf"} | ({} if encoding is None else {"encoding": encoding})
    source: Any = path
    if path.suffix.lower() != ".zip":
        source = seekable(path)
    elif inside := _zipped_layers(path):
        name = _chosen_layer(list(inside), layer, path) if len(inside) > 1 else next(iter(inside))
        source = f"/vsizip/{path.resolve().as_posix()}/{inside[name]}"
        layer = None if len(inside) > 1 else layer
    if path.suffix.lower() == ".shp" and not any(
        path.with_suffix(part).exists() for part in (".shx", ".SHX")
    ):
        raise SarscoreError(f"A shapefile is several files, and {path.with_suffix('.shx')} is not there.")
    layer = _chosen_layer(list(geopandas.list_layers(source)["name"]), layer, path)
    return geopandas.read_file(source, layer=layer, **options)


def _zipped_layers(path: Path) -> dict[str, str]:
    """Return {layer: member} for an archive's shapefiles, or else its other maps, or else its DBF files.

    A layer is named by its file's stem, or by its path if stems repeat.
    """
    with zipfile.ZipFile(path) as archive:
        archives.check_archive(archive, path)
        names = archives.members(archive)
    for suffixes in ((".shp",), (".gpkg", ".geojson", ".json", ".fgb"), (".dbf",)):
        if files := [name for name in names if name.lower().endswith(suffixes)]:
            layers = {Path(name).stem: name for name in files}
            return layers if len(layers) == len(files) else {name.rpartition(".")[0]: name for name in files}
    return {}


def _chosen_layer(layers: list[str], layer: str | None, path: Path) -> str:
    if (layer is None and len(layers) != 1) or (layer is not None and layer not in layers):
        raise SarscoreError(f"{path} has the layers {some(layers)}. Choose one with layer=.")
    return layer or layers[0]


def as_frame(table: Any) -> pd.DataFrame:
    """Return a path, a pandas, polars or Arrow table, or a mapping of columns as a pandas DataFrame.

    Its columns' names are made trimmed text.
    """
    if isinstance(table, str | os.PathLike):
        return read_table(table)
    library = type(table).__module__.partition(".")[0]
    if library == "polars" and hasattr(table, "collect_schema"):
        table = table.collect() if hasattr(table, "collect") else table
        table = pd.DataFrame({column.name: _from_polars(column) for column in table.get_columns()})
    elif library == "pyarrow":
        table = table.to_pandas(integer_object_nulls=True)
    elif isinstance(table, Mapping) or getattr(getattr(table, "dtype", None), "names", None):
        try:
            table = pd.DataFrame(table)
        except (TypeError, ValueError) as error:
            raise SarscoreError(f"These columns do not make a table: {error}") from error
    if not isinstance(table, pd.DataFrame):
        raise SarscoreError(
            f"The table must be a DataFrame or the path of a file, not {type(table).__name__}."
        )
    if all(isinstance(name, str) and name == name.strip() for name in table.columns):
        return table
    return table.set_axis([str(name).strip() for name in table.columns], axis=1)


def _from_polars(column: Any) -> Any:
    """Return a polars column as an array for pandas, without needing pyarrow."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    values = column.to_numpy()
    return values if values.ndim == 1 else np.fromiter(values, object, len(values))


def column_of(table: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """Return the column or index level of this name. `role` is the option that named it, for the error."""
    if not isinstance(name, str):
        raise SarscoreError(f"{role} must be the name of a column, not {type(name).__name__}.")
    name = name.strip()
    if name in table.columns:
        column = table[name]
        if column.ndim > 1:
            raise SarscoreError(
                f"The table has {column.shape[1]} columns called {name!r}. Rename all but one."
            )
        return column
    if name in table.index.names:
        return pd.Series(table.index.get_level_values(name), index=table.index, name=name)
    names = {str(other).lower(): other for other in table.columns}
    near = difflib.get_close_matches(name.lower(), names, n=1)
    hint = f"Did you mean {names[near[0]]!r}?" if near else f"Its columns are {some(table.columns, 20)}."
    raise SarscoreError(f"The table has no column {name!r}, which {role} names. {hint}")


def unit_ids(table: pd.DataFrame, id: str | None) -> pd.Index | None:
    """Return the ids for weights built from a table: the `id` column, or else the index.

    It is None if there is no `id` and the index only numbers the rows.
    """
    if table.empty:
        raise SarscoreError("The table has no rows.")
    if id is not None:
        return unique_ids(column_of(table, id, "id"), f"The id column {id!r}")
    return unique_ids(table.index, "The index") if is_meaningful_index(table.index) else None
