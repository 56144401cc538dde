"""Simulated tables in the layouts that statistical offices and other programs give them."""

import csv
import gzip
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import sarscore
from sarscore import SarscoreError, SarscoreWarning, read_table

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"name": [f"Ward {at}" for at in range(30)], "income": RANDOM.normal(size=30).round(4), "pop": range(30)}
)
HEADER, BODY = TABLE.to_csv(index=False).split("\n", 1)


def check(table):
    assert table[list(TABLE)].to_dict("list") == TABLE.to_dict("list")


@pytest.mark.parametrize(
    "labels",
    [
        "Geographic Area Name,Estimate!!Median income in 2022,Estimate!!Total\n",
        ",USD,persons\n",
        ",%,%\n",
        'Where do you live?,What do you earn?,How many?\n"{""ImportId"":""Q1""}",{Q2},{Q3}\n',
    ],
)
def test_rows_of_labels_under_the_header(write, labels):
    with pytest.warns(SarscoreWarning, match="under the header: labels"):
        check(read_table(write(f"{HEADER}\n{labels}{BODY}")))


@pytest.mark.parametrize("first", ["Ward x,(D),(D)", "Ward x,<1,5 p", "Ward x,,"])
def test_a_first_unit_without_figures_is_not_a_row_of_labels(write, first):
    assert len(read_table(write(f"{HEADER}\n{first}\n{BODY}"))) == 31


@pytest.mark.parametrize(
    "notes",
    [
        ",,\n,,\nData from database: World Development Indicators,,\nLast Updated: 07/01/2025,,\n",
        "Source: Statistics Office, 2020, table 3\n",
        "Source: Statistics Office, 2020, table 3, as revised\nAll rights reserved\n",
        '"Note: figures are rounded,\nand may not add up."\n',
        "(D) Not shown to avoid disclosure,,\n" * 14,
        "* provisional\n",
        "-----\n",
        "These figures were compiled from the returns of all wards,,\n",
        "\nSimulated\n",
        ",Compiled by the office,\n",
    ],
    ids=lambda notes: notes[:12],
)
@pytest.mark.parametrize("separator", [",", "\t"])
def test_notes_under_a_table_whose_first_column_is_text(write, notes, separator):
    notes = notes if ", " in notes else notes.replace(",", separator)
    with pytest.warns(SarscoreWarning, match="text under the table"):
        check(read_table(write(TABLE.to_csv(index=False, sep=separator) + notes)))


@pytest.mark.parametrize("last", ["Zimbabwe,,", "Saint Vincent and the Grenadines,,", '"Two\nlines",1,2'])
def test_a_last_unit_without_figures_is_not_a_note(write, last):
    assert len(read_table(write(f"{HEADER}\n{BODY}{last}\n"))) == 31


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC])
def test_spaces_between_cells_and_decimal_commas(write, index, quoting):
    table = TABLE.assign(town="Cook, IL", more=0.5)
    text = table.to_csv(sep=" ", decimal=",", index=index, index_label=False, quoting=quoting)
    check(read_table(write(text)))


def test_a_name_that_ends_in_a_number_is_not_a_decimal_comma(write):
    assert read_table(write(TABLE[["name", "pop"]].to_csv(index=False)))["pop"].tolist() == list(range(30))


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("row", [0, 29])
def test_a_very_long_cell(write, separator, row):
    shapes, limit = ["POINT (0 0)"] * 30, csv.field_size_limit()
    shapes[row] = f"LINESTRING ({'0.123 4.567, ' * 12_000}0 0)"
    table = read_table(write(TABLE.assign(shape=shapes).to_csv(index=False, sep=separator)))
    check(table)
    assert (table["shape"].tolist(), csv.field_size_limit()) == (shapes, limit)


def test_files_inside_archives(tmp_path):
    def zipped(files):
        with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
            archive.writestr("__MACOSX/data/._t.shp", "")
            archive.writestr("Read me.txt", "About")
            for folder, pattern in files.items():
                for file in tmp_path.glob(pattern):
                    archive.write(file, f"{folder}/{file.name}")
        return tmp_path / "download.zip"

    places = gpd.GeoDataFrame(TABLE, geometry=gpd.points_from_xy(TABLE["pop"], TABLE["pop"]), crs=4326)
    for name in ("map.shp", "t.gpkg", "t.geojson"):
        places.to_file(tmp_path / name)
    TABLE.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"pop": {0: "none"}})
    TABLE.to_excel(tmp_path / "t.xlsx", index=False)
    TABLE.to_parquet(tmp_path / "t.parquet")
    for pattern in ("map.*", "map.dbf", "t.gpkg", "t.geojson", "t.dta", "t.xlsx", "t.parquet"):
        check(read_table(zipped({"my data/2020": pattern})))
    with pytest.raises(SarscoreError, match="'a/map', 'b/map'. Choose one with layer="):
        read_table(zipped({"a": "map.*", "b": "map.*"}))
    check(read_table(tmp_path / "download.zip", layer="b/map"))
    for name in ("t.dta", "t.geojson"):
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
        check(read_table(tmp_path / f"{name}.gz"))


@pytest.mark.parametrize("periods", [1, 3])
@pytest.mark.parametrize("spell", [int, "Ward {}".format])
def test_a_stata_id_matches_by_its_numbers_or_by_its_labels(tmp_path, periods, spell):
    table, weights, formula, id = sarscore.load_example("columbus")
    noise = np.random.default_rng(0).normal(size=(periods, 3, 49))
    columns = ["CRIME", "INC", "HOVAL"]
    table = pd.concat([(table[columns] + noise[t].T).assign(id=table[id], t=t) for t in range(periods)])
    labels = {"id": {unit: f"Ward {unit}" for unit in range(1, 50)}}
    table.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    options = {"id": "id", "time": "t" if periods > 1 else None, "cov": None}
    named = sarscore.Weights(weights.to_scipy(), [spell(unit) for unit in weights.ids])
    found = sarscore.fit(formula, read_table(tmp_path / "t.dta").iloc[::-1], named, **options)
    np.testing.assert_allclose(found.params, sarscore.fit(formula, table, weights, **options).params)


@pytest.mark.parametrize("flagged", ["{} p", "{}e", "{} (b)", "{}†", "{}[1]", "{}.5 kg", "{} ± 2", "USD {}"])
def test_numbers_with_flags_do_not_become_dummies(flagged):
    table, weights, _, id = sarscore.load_example("columbus")
    table["x"] = ["7", *(flagged.format(number % 30) for number in range(48))]
    with pytest.raises(SarscoreError, match="looks numeric"):
        sarscore.fit("CRIME ~ x", table, weights, id=id)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("label", ["{}b", "District {}", "{} years"])
def test_labels_that_hold_a_number_still_do(label):
    table, weights, _, id = sarscore.load_example("columbus")
    table["x"] = [label.format(number % 12) for number in range(49)]
    assert len(sarscore.fit("CRIME ~ x", table, weights, id=id, cov=None).params) == 14
