import datetime

import geopandas
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sarscore import SarscoreError, SarscoreWarning
from sarscore.data.arrays import prepare_arrays
from sarscore.data.groups import groups_of, locate_levels
from sarscore.data.prepare import prepare, prepare_new

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def build(ring):
    table, edges = ring
    table = table.assign(h=[1, 2] * 6, **{"my class": [0] * 6 + [1] * 6})
    return lambda formula, change=lambda table: table, **options: prepare(
        formula, change(table), [edges], id="id", **options
    )


def labels(groups):
    return [groups.levels[code] if code >= 0 else None for code in groups.codes.tolist()]


@pytest.mark.parametrize(
    ("formula", "names", "sizes"),
    [
        ("y ~ x | g + h", ["x"], {"g": 3, "h": 2}),
        ("y ~ 1 | g^h", [], {"g^h": 6}),
        ("y ~ x|g:h + h ^ g + C(h)", ["x"], {"g^h": 6, "h": 2}),
        ("y ~ 0 + g | `my class`^h", ["g[T.b]", "g[T.c]"], {"my class^h": 4}),
        ("y ~ I((x > 1.5) | (z > 0)) | factor(g)", ["I((x > 1.5) | (z > 0))"], {"g": 3}),
        ("y ~ . | g + `my class`", ["x", "z", "h"], {"g": 3, "my class": 2}),
        ("y ~ x | 0", ["Intercept", "x"], {}),
    ],
)
def test_absorbed_effects(build, formula, names, sizes):
    dataset = build(formula)
    assert (dataset.names, dataset.X.shape[1]) == (names, len(names))
    assert sorted(at for columns in dataset.terms.values() for at in columns) == list(range(len(names)))
    assert {name: len(groups.levels) for name, groups in dataset.absorbed.items()} == sizes


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ 1 | g | h | x ~ z", "instruments="),
        ("y ~ 1 + [x ~ z] | g", "instruments="),
        ("y ~ x | g * h", "a\\^b"),
        ("y ~ x |", "is not a column"),
        ("y ~ x | G", "Did you mean 'g'"),
    ],
)
def test_refused_effects(build, formula, message):
    with pytest.raises(SarscoreError, match=message):
        build(formula)


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([10, 9, None, 10], "Int64"),
        ([10.0, 9.0, None, 10.0], float),
        ([1.5, 0.5, None, 1.5], float),
        ([2**60 + 1, 2**60, None, 2**60 + 1], object),
        (["10", "9", "", " 10"], object),
        (["NA", "EU", None, "NA"], "string"),
        (["1.10", "1.1", "NA", "1.10"], object),
        ([True, False, None, True], "boolean"),
        (["low", "none", None, "low"], pd.CategoricalDtype(["none", "unused", "low"])),
        (["2021", "2020", None, "2021"], "datetime64[s]"),
        (["2021", "2020", None, "2021"], "period[Y]"),
        ([datetime.date(2021, 1, 1), datetime.date(2020, 1, 1), None, datetime.date(2021, 1, 1)], object),
    ],
)
def test_labels_of_any_type(values, dtype):
    groups = groups_of([pd.Series(values, dtype=dtype, name="g")])
    assert (groups.codes.tolist(), groups.codes.dtype, len(groups.levels)) == ([1, 0, -1, 1], torch.int64, 2)
    assert locate_levels(groups.levels[::-1], groups.levels).tolist() == [1, 0]


@given(st.lists(st.tuples(*[st.sampled_from([None, 1, 2, 3])] * 3), min_size=1))
def test_an_interaction_has_a_level_for_each_combination(rows):
    groups = groups_of([column for _, column in pd.DataFrame(rows, dtype=float).items()])
    assert labels(groups) == [None if None in row else row for row in rows]
    assert list(groups.levels) == sorted({row for row in rows if None not in row})


def test_levels_match_however_they_are_spelt():
    wanted = pd.MultiIndex.from_tuples([("07", "a"), ("8", "b"), ("9", "a")])
    assert locate_levels(wanted, pd.MultiIndex.from_tuples([(8, "b"), (7, "a")])).tolist() == [1, 0, -1]
    assert locate_levels(pd.Index([1, 0]), pd.Index([False, True])).tolist() == [1, 0]
    assert locate_levels(pd.Index(["2020-03-01"]), pd.to_datetime(["2020-02-01", "2020-03-01"])).tolist() == [
        1
    ]


def test_further_roles_follow_the_weights(ring, build):
    table, edges = ring
    roles = {"cluster": ["g", "h"], "regimes": "h", "coordinates": ["x", "z"], "case_weights": "x"}
    with pytest.warns(SarscoreWarning, match=r"Dropped 1 row \(ids 101\) with missing values \(g: 1\)"):
        dataset = build("y ~ 1", lambda t: t.assign(g=t.g.mask(t.id == 101))[::-1], **roles)
    assert labels(dataset.groups["cluster"]["g"]) == list(table.g[1:])
    assert (list(dataset.groups["cluster"]), labels(dataset.groups["regimes"]["h"])[:2]) == (
        ["g", "h"],
        [2, 1],
    )
    np.testing.assert_array_equal(dataset.extras["coordinates"].values, table[["x", "z"]][1:])
    new = prepare_new(
        dataset.design, table[3:5].assign(h=7, x=9.0)[["id", "h", "x"]], dataset.weights, known=dataset
    )
    assert (list(new.groups), labels(new.groups["regimes"]["h"])[:5]) == (["regimes"], [2, 1, 7, 7, 2])
    assert new.extras["case_weights"].values[1:4, 0].tolist() == [table.x[2], 9, 9]
    arrays = prepare_arrays(
        table.y,
        None,
        [edges],
        cluster=[table.g, [1, 2] * 6],
        regimes=torch.arange(12) % 2,
        coordinates=table[["x", "z"]],
        case_weights=table.x,
    )
    assert (list(arrays.groups["cluster"]), list(arrays.groups["regimes"])) == (
        ["g", "cluster1"],
        ["regimes"],
    )
    assert (arrays.extras["coordinates"].names, arrays.extras["case_weights"].names) == (["x", "z"], ["x"])


@pytest.mark.parametrize(("crs", "lonlat"), [(4326, True), (3857, False), (None, False)])
def test_a_map_gives_its_centroids(ring, build, crs, lonlat):
    def as_map(table):
        return geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.x, table.z), crs=crs)

    dataset = build("y ~ 1", as_map, coordinates="geometry")
    np.testing.assert_allclose(dataset.extras["coordinates"].values, ring[0][["x", "z"]])
    assert dataset.lonlat is lonlat


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ["g", "h", "id"]}, "one or two columns"),
        ({"cluster": np.arange(12)}, "must be names of columns"),
        ({"regimes": "g + h"}, "one column of labels"),
        ({"coordinates": "x"}, "two numeric columns"),
        ({"coordinates": ["x", "g"]}, "needs numbers.*'a'"),
        ({"coordinates": "geometry"}, "no geometry"),
        ({"case_weights": "my class"}, "must be positive.*6 rows"),
        ({"case_weights": np.ones(12)}, "names of the table's columns"),
    ],
)
def test_refused_roles(build, options, message):
    with pytest.raises(SarscoreError, match=message):
        build("y ~ x", **options)
