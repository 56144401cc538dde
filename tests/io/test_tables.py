import bz2
import gzip
import lzma
import sys
import unicodedata
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sarscore import SarscoreError, SarscoreWarning, read_table
from sarscore.io.tables.read import as_frame

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")

CLEAN = "id,income,pop,town\n1,1.5,1200,Köln\n2,-2345.25,35000,São Paulo\n3,0.125,870,Köln\n"
VALUES = {
    "id": [1, 2, 3],
    "income": [1.5, -2345.25, 0.125],
    "pop": [1200, 35000, 870],
    "town": ["Köln", "São Paulo", "Köln"],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian, unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("São Paulo", '"São Paulo"').replace(",", "   "),
    "decimal commas": EUROPEAN,
    "decimal commas and thousands": EUROPEAN.replace("2345", "2.345").replace("1200", "1.200"),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()
    ),
    "quoted thousands": CLEAN.replace("35000", '"35,000"'),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Towns of the world\n" + CLEAN,
    "title with commas": "Towns, by size, 2020\nSource: simulated\n\n" + CLEAN,
    "padded title": "Towns,,,\n,,,\n" + CLEAN,
    "title over semicolons": "Städte, 2020\n\n" + EUROPEAN,
    "comments": "# made, for a test\n" + CLEAN.replace("\n3,", "\n# a note\n3,"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "padded cells": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the body": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "typographic minus and spaces": CLEAN.replace("-", "−").replace(" ", "\u00a0"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


def check(table):
    assert {name: table[name].tolist() for name in table.columns if name != "geometry"} == VALUES
    assert table["id"].dtype.kind == "i"


@pytest.mark.parametrize("variation", SAME)
def test_variation_reads_as_the_clean_file(write, variation):
    check(read_table(write(SAME[variation])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "read as Windows-1252: line 2 has 'Köln'"),
        (CLEAN + "\nSource: simulated\n", "text under the table.*Source: simulated"),
        (CLEAN + "Total,1,37070,\n", "a total is not a unit"),
    ],
)
def test_variation_reads_as_the_clean_file_with_a_warning(write, content, message):
    with pytest.warns(SarscoreWarning, match=message):
        check(read_table(write(content)))


def test_options_override_detection(write):
    assert read_table(write("a,b\n1,Łódź\n".encode("cp1250")), encoding="cp1250")["b"][0] == "Łódź"
    assert read_table(write("a;b\n1,234;2\n"), decimal=",")["a"][0] == 1.234
    assert read_table(write("a;b\n1,234;2\n"), decimal=".")["a"][0] == 1234
    assert read_table(write("a:b\n1:2\n"), separator=":")["b"][0] == 2
    assert read_table(write("1,2\n3,4\n"), header=False).to_dict("list") == {
        "column1": [1, 3],
        "column2": [2, 4],
    }
    assert list(read_table(write("p,q\n1990,2000\n3,4\n"), skip_rows=1, header=True)) == ["1990", "2000"]
    assert read_table(write("a,b\n-999,1\n2,3\n"), na_values=-999)["a"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    "spelling",
    [
        "",
        " ",
        "NA",
        "na",
        "N/A",
        "n.a.",
        "NaN",
        "NULL",
        "None",
        ".",
        ".a",
        "-",
        "?",
        "#N/A",
        "#DIV/0!",
        "missing",
    ],
)
@pytest.mark.parametrize("row", [0, 2])
def test_spellings_of_missing(write, spelling, row):
    cells, expected = ["1.5", "2.5", "3.5"], [1.5, 2.5, 3.5]
    cells[row], expected[row] = spelling, np.nan
    table = read_table(write("x,id\n" + "".join(f"{cell},{at}\n" for at, cell in enumerate(cells))))
    np.testing.assert_array_equal(table["x"].to_numpy(float), expected)


def test_words_that_can_be_categories_stay_in_text_columns(write):
    table = read_table(write("id,school\n1,None\n2,Primary\n3,NA\n"))
    assert table["school"].fillna("gap").tolist() == ["None", "Primary", "gap"]
    path = write("country,x\nNA,1\nZA,2\nBW,3\n")
    with pytest.warns(SarscoreWarning, match="Namibia"):
        assert read_table(path)["country"].tolist() == ["NA", "ZA", "BW"]
    assert read_table(path, na_values=["NA"])["country"].isna().sum() == 1


def test_codes_keep_their_digits(write):
    big = 2**53 + 1
    table = read_table(
        write(f"fips,big,gap,huge\n01001,{big},{big},{10**25}\n10003,{big + 2},,{10**25 + 1}\n")
    )
    assert table["fips"].tolist() == ["01001", "10003"]
    assert table["big"].tolist() == [big, big + 2]
    assert int(table["gap"][0]) == big
    assert table["huge"].tolist() == [str(10**25), str(10**25 + 1)]


def test_what_comes_after_the_sampled_rows_is_read_by_the_same_rules(write):
    rows = "".join(f"{at};{at};{at}\n" for at in range(1, 500))
    table = read_table(write(f"id;x;z\n{rows}007;2,5;n/a\n"))
    assert table.iloc[-1].fillna(-1).tolist() == ["007", 2.5, -1]


def test_row_names_from_r_and_pandas(write):
    assert read_table(write('"x" "y"\n"1" 5 6\n"2" 7 8\n'))["y"].tolist() == [6, 8]
    assert read_table(write(",x\n0,5\n1,7\n"))["x"].tolist() == [5, 7]
    assert list(read_table(write("town,1990,2000\nA,5,6\nB,7,8\n"))) == ["town", "1990", "2000"]


def test_doubtful_files_are_read_with_a_warning(write):
    with pytest.warns(SarscoreWarning, match="point in '1.200' could mark thousands"):
        assert read_table(write("a;b\n1.200;3\n"))["a"][0] == 1.2
    with pytest.warns(SarscoreWarning, match="Line 3 of file.csv has 2 of 3 cells"):
        assert read_table(write("a,b,c\n1,2,3\n4,5\n6,7,8\n"))["c"].isna().sum() == 1


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (" \n\n", {}, "is empty"),
        ("a,b\n", {}, "header but no rows"),
        ("1,2\n3,4\n", {}, "seems to have no header"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "Line 3 .* has 3 cells where 2"),
        ("a,b\n1,2,5\n3,4,5\n", {}, "Line 2 .* has 3 cells where 2"),
        ("a,b\n" + "1,2\n" * 300 + "3,4,5\n", {}, "Line 302 .* has 3 cells where 2"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n", {}, "spaces do not show which is absent"),
        ('a,b\n1,2\n3,"x\n5,6\n', {}, "quotation mark"),
        (b"\x89PNG\0\0\0\rIHDR", {}, "not plain text"),
        (b"a,b\n1,\x81\n", {}, "Line 2 .* neither UTF-8 nor Windows-1252"),
        (CLEAN.encode() + b"4,1,1,K\xf6ln\n", {}, "mostly UTF-8, but line 5"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "Line 2 .* not valid utf-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "could not be read"),
        (CLEAN, {"encoding": "utf-9"}, "is unknown"),
        (CLEAN, {"separator": ";;"}, "one character"),
        (CLEAN, {"decimal": "comma"}, "decimal='comma' is not one of"),
        (CLEAN, {"header": 0}, "use skip_rows"),
        (CLEAN, {"skip_rows": -1}, "number of lines"),
        (CLEAN, {"skip_rows": 9}, "no rows of data"),
        (CLEAN, {"format": "parquet"}, "could not be read as a Parquet file"),
        (CLEAN, {"format": "stata"}, "could not be read as a Stata file"),
        (CLEAN, {"format": "excel"}, "could not be read as an Excel workbook"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals(write, content, options, message):
    with pytest.raises(SarscoreError, match=message):
        read_table(write(content), **options)


def test_refused_paths(write, tmp_path, monkeypatch):
    write(CLEAN, "nodes.csv")
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
        archive.writestr("b.csv", CLEAN)
    monkeypatch.setattr("sarscore.io.text.MAX_TEXT_BYTES", 10)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    for path, message in [
        (tmp_path / "node.csv", "does not exist. Did you mean .*nodes.csv"),
        (tmp_path, "is a folder"),
        (tmp_path.as_uri(), "only local files"),
        (3, "path of a file"),
        (write(b"x", "table.pkl"), "does not read .pkl"),
        (tmp_path / "two.zip", "archive of 2 files"),
        (write(SAME["gzip"], "big.csv.gz"), "unpacks to more than"),
        (write(b"x", "table.parquet"), r"pip install pyarrow.*'io' extra"),
        (write(b"x", "map.shp"), "map.shx is not there"),
    ]:
        with pytest.raises(SarscoreError, match=message):
            read_table(path)


def as_map():
    return gpd.GeoDataFrame(VALUES, geometry=gpd.points_from_xy([0, 1, 2], [0, 1, 0]), crs=4326)


WRITERS = {
    "t.xlsx": lambda path: pd.DataFrame(VALUES).to_excel(path, index=False),
    "offset.xlsx": lambda path: pd.DataFrame(VALUES).to_excel(path, index=False, startrow=3, startcol=2),
    "t.parquet": lambda path: pd.DataFrame(VALUES).to_parquet(path),
    "t.feather": lambda path: pd.DataFrame(VALUES).to_feather(path),
    "t.dta": lambda path: pd.DataFrame(VALUES).to_stata(path, write_index=False, version=118),
    "t.csv.zip": lambda path: pd.DataFrame(VALUES).to_csv(path, index=False),
    "t.dbf": lambda path: as_map().to_file(path.with_suffix(".shp")),
    "t.shp": lambda path: as_map().to_file(path),
    "t.shp.zip": lambda path: as_map().to_file(path, driver="ESRI Shapefile"),
    "t.gpkg": lambda path: as_map().to_file(path),
    "t.geojson": lambda path: as_map().to_file(path),
    "map.parquet": lambda path: as_map().to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(tmp_path, name):
    WRITERS[name](tmp_path / name)
    check(read_table(tmp_path / name))


def test_frames_of_other_libraries():
    for frame in (pl.DataFrame(VALUES), pl.DataFrame(VALUES).lazy(), pa.table(VALUES), as_map(), VALUES):
        check(as_frame(frame))
    check(as_frame(pd.DataFrame(VALUES).rename(columns=" {} ".format)))
    with pytest.raises(SarscoreError, match="must be a DataFrame"):
        as_frame(np.ones((3, 2)))


def test_large_integers_beside_a_gap_survive(tmp_path):
    columns = {"friend": [2**53 + 1, None]}
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    assert int(read_table(tmp_path / "t.parquet")["friend"][0]) == 2**53 + 1
    assert int(as_frame(pl.DataFrame(columns))["friend"][0]) == 2**53 + 1


def test_sheets_and_layers(tmp_path):
    book, package = tmp_path / "t.xlsx", tmp_path / "t.gpkg"
    with pd.ExcelWriter(book) as writer:
        pd.DataFrame({"About": ["simulated"]}).to_excel(writer, sheet_name="cover", index=False)
        pd.DataFrame(VALUES).to_excel(writer, sheet_name="towns", index=False)
        pd.DataFrame({"a": [1.125], "b": ["2,5"]}).to_excel(writer, sheet_name="2020", index=False)
    with pytest.warns(SarscoreWarning, match="'towns' was read"):
        check(read_table(book))
    check(read_table(book, sheet=1))
    assert read_table(book, sheet=2020).iloc[0].tolist() == [1.125, 2.5]
    with pytest.raises(SarscoreError, match="no sheet 'town'"):
        read_table(book, sheet="town")
    for layer in ("first", "second"):
        as_map().to_file(package, layer=layer)
    check(read_table(package, layer="second"))
    with pytest.raises(SarscoreError, match="layers 'first', 'second'. Choose"):
        read_table(package)


def test_stata_value_labels(tmp_path):
    labels = {"sex": {1: "man", 2: "woman"}, "age": {99: "99 or more"}}
    table = pd.DataFrame({"sex": [1, 2, 1], "age": [20, 99, 30]})
    table.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    assert read_table(tmp_path / "t.dta").to_dict("list") == {
        "sex": ["man", "woman", "man"],
        "age": [20, 99, 30],
    }
    assert read_table(tmp_path / "t.dta", na_values=[99])["age"].isna().tolist() == [False, True, False]


@settings(derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_floats_round_trip_exactly(tmp_path, values, style, encoding):
    table = pd.DataFrame({"id": range(len(values)), "x": values, "half": 0.5})
    table.to_csv(tmp_path / "t.csv", index=False, sep=style[0], decimal=style[1], encoding=encoding)
    assert read_table(tmp_path / "t.csv")["x"].tolist() == values


def test_a_long_column_of_words_keeps_the_codes_at_its_end(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("id,x\n" + "a1,1\n" * 300 + "007,2\n" * 600_000)
    assert set(read_table(path)["id"]) == {"a1", "007"}
