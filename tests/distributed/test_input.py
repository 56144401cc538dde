"""Parts, ids, links and formulas across processes follow the rules of one machine.

Point estimates suffice here: they change if any row or link does.
"""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import sarscore


@pytest.fixture(scope="module")
def small(network):
    return network(240)


def figures(text):
    """A message's counts, shares and ids, which must agree although its advice may not."""
    return re.findall(r"-?\d[\d,.]*\d%?|\d", str(text).split(" To keep")[0])


ADVICE_OF_ONE_SIDE = [
    'If the table is a sample of the network, pass missing="marginalize". ',
    ' To keep the units that only the weights have, add missing="marginalize".',
    ' To keep those units in the network, pass missing="marginalize".',
    'missing="marginalize" to keep those units in the network, or ',
    ' To keep their relative sizes across rows, pass normalize="spectral" or "none".',
    "; for a panel, pass time=.",
    ". Check that the folder holds no part twice.",
    " Check id=, and that no part is missing.",
]


def wording(message):
    """A message less the advice that suits only one machine or only parts, and less a cell's place."""
    for advice in ADVICE_OF_ONE_SIDE:
        message = message.replace(advice, "")
    return re.sub(r"; (links \d+|in \S+)\)", ")", message)


@pytest.fixture
def compare(as_parts, across, alone, assert_same):
    """Fit each (table, edges, options) both ways, and give what the processes made of them.

    With `same_words`, the errors and the warnings must be one machine's, word for word and in its order.
    """

    def compare(processes, cases, suffix="parquet", in_order=False, same_words=False):
        cases = [(table, edges, {"formula": "y ~ x", "cov": None, **rest}) for table, edges, rest in cases]
        calls = [
            {"table": as_parts(table, suffix, in_order=in_order), "weights": as_parts(edges, suffix), **rest}
            for table, edges, rest in cases
        ]
        outcomes = across(processes, *(call | {"impacts": False} for call in calls), small_batches=True)
        for found, (table, edges, rest) in zip(outcomes, cases, strict=True):
            expected = alone(rest.pop("formula"), table, edges, **rest)
            if isinstance(expected, str):
                assert isinstance(found, str), expected
                assert not same_words or wording(found) == wording(expected)
                continue
            assert_same(found, expected)
            assert sorted(map(figures, found.warnings)) == sorted(map(figures, expected.warnings))
            assert not same_words or [*map(wording, found.warnings)] == [*map(wording, expected.warnings)]
        return outcomes

    return compare


def respelt(table, edges, of_table, of_edges=None):
    numbers = pd.Series(np.random.default_rng(1).permutation(len(table)), table["id"])
    return table.assign(id=table["id"].map(numbers).map(of_table)), edges.map(numbers.get).map(
        of_edges or of_table
    )


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_ids_of_every_kind(suffix, small, compare):
    spellings = [
        (int,),
        (lambda k: f"Zürich {k}" * (1 + k % 3),),
        (lambda k: f"{k:05}", int),
        (int, lambda k: f"{k:04}"),
        (lambda k: 2**62 + k,),
        (lambda k: str(10**21 + k),),
        (lambda k: str(k) if k % 80 else f"x{k}",),
        (lambda k: "0" * (k % 2) + str(k // 2),),
        (float, int),
    ]
    outcomes = compare(3, [(*respelt(*small, *each), {}) for each in spellings], suffix)
    assert [found.nobs for found in outcomes] == [240] * len(spellings)


def test_unmatched_missing_and_isolated_units_get_one_machines_messages(small, compare):
    table, edges = small[0].sort_values("id", ignore_index=True), small[1]  # messages list ids in this order
    ids = table["id"].to_numpy()
    gaps = table.assign(y=table["y"].mask(table["id"] < ids[130]), g=table["g"].mask(table.index % 50 == 0))
    fewer = edges[~edges.isin(ids[-7:]).any(axis=1) & ~edges["source"].isin(ids[::3])].iloc[::2]
    strange = pd.concat([edges.astype(str), pd.DataFrame({"source": ["nobody"], "target": [str(ids[0])]})])
    total = pd.concat([table.astype({"id": str}), table.iloc[:1].assign(id="Total")])
    one_way = {"weights_options": {"flow": "target_to_source"}}
    outcomes = compare(
        4,
        [
            (table.iloc[20:], edges, {}),
            (gaps, edges, {"missing": "raise"}),
            (total, edges, {}),
            (pd.concat([table, table.iloc[:2]]), edges, {}),
            (table, strange, {}),
            (table.assign(id=np.arange(240) * 7), edges, {"unmatched": "drop"}),
            (table.assign(y=np.nan), edges, {}),
            (table, edges, {"formula": "g ~ x"}),
            (table, pd.DataFrame({"source": ids[:3], "target": ids[1:4]}), {"isolates": "drop", **one_way}),
            (table.iloc[20:], fewer, {"unmatched": "drop", **one_way}),
            (gaps, edges, {"formula": "y ~ x + g"}),
            (table, fewer, one_way),
            (table, fewer, {"isolates": "drop", **one_way}),
            (gaps.iloc[9:], edges, {"unmatched": "drop", "isolates": "drop"}),
        ],
        same_words=True,
    )
    assert "20 ids in the weights but not in the table" in outcomes[0]
    assert "130 rows" in outcomes[1] and "(y: 130)" in outcomes[1]
    assert "'Total'" in outcomes[2] and "2 duplicate ids" in outcomes[3] and "'nobody'" in outcomes[4]
    assert set(outcomes[-1]._record.dropped) == {"missing", "isolated"}


def test_repeated_weighted_and_self_links_get_one_machines_messages(small, compare):
    table, edges = small
    loops = pd.DataFrame({"source": table["id"][:3], "target": table["id"][:3]})
    messy = pd.concat([edges, edges[:11], loops], ignore_index=True)
    valued = messy.assign(weight=(messy["source"] + messy["target"]) % 7 - 1.0)
    far = edges.assign(km=(edges["source"] + edges["target"]) % 5 + 1.5)
    fifth = edges.index == 5
    options = [
        (edges, {"values": "inverse"}),
        (far.assign(km=far["km"].mask(fifth, 0)), {"values": "inverse"}),
        (far.assign(km=far["km"].mask(fifth, -2)), {"values": "inverse"}),
        (messy, {}),
        (messy, {"self_links": "keep", "flow": "source_to_target"}),
        (messy, {"directed": False}),
        (valued, {}),
        (valued, {"directed": False, "values": "weight"}),
        (valued, {"values": "binary"}),
        (valued, {"columns": [1, 0]}),
        (far, {}),
        (far, {"values": "inverse"}),
        (edges[edges["source"] < edges["target"]], {}),
        (messy.assign(weight=np.arange(1.0, len(messy) + 1)), {}),
        (edges.assign(weight=np.where(edges.index == 5, np.inf, 1)), {}),
        (edges.assign(weight=np.where(edges.index == 5, np.nan, 1)), {}),
    ]
    *_, one_way, clash, infinite, absent = compare(
        2, [(table, links, {"weights_options": each}) for links, each in options], "csv", same_words=True
    )
    assert "probably undirected" in one_way.warnings[0] and "repeated with different weights" in clash
    assert "infinite" in infinite and "part-0000" in absent


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_levels_and_transforms_are_agreed(suffix, small, compare):
    """The rows are sorted, so that each part and each process sees only some of the levels."""
    table = small[0].sort_values("id", ignore_index=True)
    block = table.index // 60
    table = table.assign(
        x=table["x"] + block,
        year=2000 + block,
        half=block / 2,
        mixed=np.array(["1", "2", "None", "b"])[block],
        code=np.array(["01", "02", "10", "11"])[block],
        truth=block % 2 == 1,
    )
    formulas = [
        "y ~ C(year) * x",
        "y ~ C(half, Sum) + C(g, Treatment('south'))",
        "y ~ C(mixed) + x",
        "y ~ C(code) + I(g == 'east')",
        "scale(y) ~ center(x) + standardize(log(z)) + truth",
        "y ~ poly(x, 3) + bs(z, df=6) + C(center(x) > 0)",
        "y ~ scale(center(x) ** 2, center=False) + bs(z, knots=[2], degree=2)",
        "y ~ log(x)",
    ]
    cases = [(table, small[1], {"formula": formula}) for formula in formulas]
    cases.append((table[["id", "y", "x", "g"]], small[1], {"formula": "y ~ ."}))
    if suffix == "parquet":
        ordered = table.astype({"g": pd.CategoricalDtype(["south", "unused", "north", "east"])})
        dated = table.assign(day=pd.to_datetime(table["year"], unit="D"), x=table["x"].astype(str))
        cases += [(ordered, small[1], {"formula": "y ~ g"}), (dated, small[1], {"formula": "y ~ x + C(day)"})]
    outcomes = compare(4, cases, suffix, in_order=True)
    assert re.match(r"log\(x\) is undefined in some rows \(ids such as -?\d+", outcomes[7])
    assert [isinstance(each, str) for each in outcomes].count(True) == 1


def test_layouts_of_parts(small, as_parts, across, alone, assert_same, tmp_path):
    table, edges = small
    table = table.assign(g=table["g"].replace({"north": "NA", "east": "a/b c"}))
    table.to_parquet(tmp_path / "hive", partition_cols=["g"])
    edges.to_parquet(tmp_path / "edges.parquet", row_group_size=100)
    coded = table.assign(x=table["x"].mask(table.index < 4, -999))
    bare = as_parts(edges, "tsv.bz2", sep="\t", header=False)
    (bare / "part-99999.tsv").touch()
    call = {"formula": "y ~ x + z", "cov": None, "impacts": False, "weights": tmp_path / "edges.parquet"}
    hive, european, with_code = across(
        3,
        call | {"table": tmp_path / "hive", "formula": "y ~ x + g"},
        call | {"table": as_parts(table, "csv", sep=";", decimal=",", encoding="utf-8-sig"), "weights": bare},
        call | {"table": as_parts(coded, "csv"), "table_options": {"na_values": [-999]}},
    )
    assert_same(hive, alone("y ~ x + g", table, edges, cov=None))
    assert_same(european, alone("y ~ x + z", table, edges, cov=None))
    assert_same(with_code, alone("y ~ x + z", coded.replace(-999, np.nan), edges, cov=None))


def _edit_line(edit):
    def damage(path):
        lines = path.read_text().splitlines()
        path.write_text("\n".join([*lines[:5], edit(lines[5]), *lines[6:]]))

    return damage


DAMAGE = [
    ("table", "parquet", lambda path: path.write_bytes(path.read_bytes()[:-40]), "could not be read"),
    ("weights", "parquet", lambda path: path.write_bytes(b""), "could not be read"),
    ("table", "parquet", lambda path: pd.read_parquet(path).drop(columns="x").to_parquet(path), "'x'"),
    ("weights", "csv.gz", lambda path: path.write_bytes(path.read_bytes()[:-99]), "could not be read"),
    ("table", "csv", _edit_line(lambda line: line.rpartition(",")[0]), "Expected 5 columns, got 4"),
    ("table", "csv", _edit_line(lambda line: line + "kg"), "'y' looks numeric"),
    ("table", "csv", lambda path: path.write_text(path.read_text().partition("\n")[2]), "header"),
    ("weights", "csv", _edit_line(lambda line: line.partition(",")[0] + ","), "in place of an id"),
]


def test_a_damaged_part_gives_every_process_the_same_message(small, as_parts, across):
    calls = []
    for side, suffix, damage, _ in DAMAGE:
        calls.append(
            {"formula": "y ~ x", "table": as_parts(small[0], suffix), "weights": as_parts(small[1], suffix)}
        )
        damage(calls[-1][side] / f"part-00003.{suffix}")
    for message, (*_, cause) in zip(across(3, *calls), DAMAGE, strict=True):
        assert "part-00003" in message and cause in message


def test_folders_that_cannot_be_trusted(small, as_parts, across, tmp_path):
    call = {"formula": "y ~ x", "table": as_parts(small[0]), "weights": as_parts(small[1])}

    def copy_with(name):
        (shutil.copytree(call["table"], tmp_path / name) / name).write_text("id\n")
        return {"table": tmp_path / name}

    cases = {
        "has not finished": copy_with("_temporary"),
        "Delta table": copy_with("_delta_log"),
        "neither a Parquet nor a CSV": copy_with("notes.md"),
        "mixes Parquet and CSV": copy_with("more.csv"),
        "does not exist": {"weights": tmp_path / "absent"},
        "have no rows": {"table": as_parts(small[0][:0])},
        "Did you mean 'x'": {"formula": "y ~ X"},
        "see different files": {"by_rank": {1: {"table": as_parts(small[0][1:])}}},
        "different formulas or options": {"by_rank": {1: {"seed": 1}}},
        "too few for 2 processes": {
            "table": as_parts(pd.DataFrame({"id": [1, 2, 3], "y": 1.0, "x": 2.0})),
            "weights": as_parts(pd.DataFrame({"from": [1, 2], "to": [2, 1]})),
        },
    }
    for cause, message in zip(cases, across(2, *(call | each for each in cases.values())), strict=True):
        assert cause in message


def test_what_is_not_supported_is_refused_before_any_file_is_opened(across):
    cases = {
        "model='sac'": {"model": "sac"},
        "estimator='qmle'": {"estimator": "qmle"},
        "cov='cluster'": {"cov": "cluster"},
        "missing='marginalize'": {"missing": "marginalize"},
        "time='year'": {"time": "year"},
        "solver='lbfgs'": {"solver": "lbfgs"},
        "endog=": {"endog": ["z"]},
        "endogenous regressors": {"formula": "y ~ x | d ~ z"},
        "normalize='spectral'": {"weights_options": {"normalize": "spectral"}},
        "sheet=1": {"table_options": {"sheet": 1}},
        'effects after "|"': {"formula": "y ~ x | g"},
        "x.mean()": {"formula": "y ~ I(x - x.mean())"},
        "cr()": {"formula": "y ~ cr(x, df=3)"},
        "lags of y only": {"model": "sem", "estimator": "2sls"},
        "needs id=": {"id": None},
        "weights_options={'directed': False}": {"directed": False},
        "Did you mean 'estimator'": {"estimater": "qsm"},
    }
    call = {"formula": "y ~ x", "table": "absent", "weights": "absent"}
    for name, message in zip(cases, across(2, *(call | each for each in cases.values())), strict=True):
        assert name in message


def test_a_process_group_is_needed():
    with pytest.raises(sarscore.SarscoreError, match="init_process_group"):
        sarscore.fit_distributed("y ~ x", "nodes", "edges", id="id")


def test_a_subgroup_fits_without_the_other_processes(small, as_parts, launch, alone, assert_same):
    call = {"formula": "y ~ x", "table": as_parts(small[0]), "weights": as_parts(small[1]), "id": "id"}
    folder, _ = launch(3, fits=[call | {"cov": None, "impacts": False}], group=[0, 2])
    assert_same(sarscore.load(folder / "0-2.json"), alone("y ~ x", *small, cov=None))
    assert "not in group=" in (folder / "0-1.txt").read_text()
