import datetime
import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.linalg

from sarscore import SarscoreError, SarscoreWarning, Weights
from sarscore.data.arrays import prepare_arrays
from sarscore.data.periods import evenly_spaced, periods_of
from sarscore.data.prepare import prepare, prepare_new
from sarscore.data.stack import is_by_period

pytestmark = pytest.mark.filterwarnings("error")
IDS, YEARS = list("abcdef"), [9, 10, 11]
LINKS = np.triu(np.random.default_rng(1).random((6, 6)) < 0.7, 1) * 1.0
LINKS += LINKS.T
TABLE = pd.DataFrame([(unit, year) for year in YEARS for unit in IDS], columns=["id", "year"])
TABLE = TABLE.assign(y=np.arange(18.0), x=np.arange(18.0) ** 2, g=[1, 2, 3] * 6)
GAPPY = TABLE.drop([0, 8, 9]).sample(frac=1, random_state=0)


def stacked(table=GAPPY, weights=None, formula="y ~ x", **options):
    weights = Weights(LINKS, IDS) if weights is None else weights
    return prepare(formula, table, [weights], id="id", time="year", **options)


def blocks(members, normalize="row"):
    parts = [LINKS[np.ix_(units, units)] for units in members]
    if normalize == "row":
        parts = [part / np.maximum(part.sum(1, keepdims=True), 1) for part in parts]
    if normalize == "spectral":
        parts = [part / np.linalg.eigvalsh(part)[-1] for part in parts]
    return scipy.linalg.block_diag(*parts)


def dense(dataset):
    return dataset.weights[0].to_scipy().toarray()


MEMBERS = [[1, 2, 3, 4, 5], [0, 1, 4, 5], range(6)]


@pytest.mark.parametrize("normalize", ["row", "spectral", "none"])
def test_units_enter_and_leave(normalize):
    with pytest.warns(
        SarscoreWarning, match=r"3 of its 18 .*out of the network.*marginalize.*% of the links"
    ):
        dataset = stacked(weights=Weights(LINKS, IDS, normalize), missing="drop")
    np.testing.assert_allclose(dense(dataset), blocks(MEMBERS, normalize), atol=1e-7)
    assert (dataset.periods, dataset.names, dataset.unobserved, dataset.dropped) == (None, ["x"], None, {})
    assert dataset.y.tolist() == sorted(GAPPY.y)
    assert list(dataset.ids()) == list(GAPPY.sort_index().set_index(["id", "year"]).index)
    assert dataset.ids().names == ["id", "year"]
    pd.testing.assert_series_equal(dataset.labelled(dataset.y, "y"), GAPPY.y)


def test_absent_rows_can_be_marginalised_or_refused():
    with_nan = TABLE.assign(y=GAPPY.y)
    for table, missing in itertools.product((GAPPY, with_nan), ("marginalize", None)):
        dataset = stacked(table, missing=missing)
        np.testing.assert_allclose(dense(dataset), blocks([range(6)]))
        assert sorted(dataset.ids()[dataset.unobserved.numpy()]) == [("a", 9), ("c", 10), ("d", 10)]
        assert (dataset.incomplete is None) == (table is with_nan)
    assert stacked(TABLE, missing="marginalize").stack is None
    with pytest.raises(SarscoreError, match=r"unbalanced.*\('a', '9'\).*marginalize.*drop"):
        stacked(missing="raise")


def test_an_unbalanced_panel_drops_a_row_and_not_its_unit():
    with (
        pytest.warns(SarscoreWarning, match="unbalanced"),
        pytest.warns(SarscoreWarning, match="Dropped 1 row"),
    ):
        dataset = stacked(GAPPY.assign(x=GAPPY.x.mask(GAPPY.y == 17)), missing="drop")
    np.testing.assert_allclose(dense(dataset), blocks([*MEMBERS[:2], range(5)]))
    assert dataset.dropped == {"missing": 1}


def test_a_balanced_panel_with_absorbed_effects_keeps_its_one_matrix():
    dataset = stacked(TABLE, formula="y ~ x | g^year")
    assert (list(dataset.periods), len(dataset.absorbed["g^year"].levels)) == (YEARS, 9)
    np.testing.assert_allclose(dense(dataset), blocks([range(6)]))


def by_year(spell=int):
    return {
        spell(year): Weights(LINKS[np.ix_(units, units)], np.array(IDS)[units])
        for year, units in zip(YEARS, MEMBERS, strict=True)
    }


def test_weights_that_change_say_who_is_in_the_network(tmp_path):
    paths = {year: tmp_path / f"{year}.csv" for year in YEARS}
    for year, weights in by_year().items():
        pd.DataFrame(weights.ids.to_numpy()[weights.edge_index.T], columns=["from", "to"]).to_csv(
            paths[year], index=False
        )
    for weights in (by_year(), by_year(str), paths):
        dataset = stacked(weights=weights)
        order = dataset.y.argsort()
        np.testing.assert_allclose(dense(dataset)[np.ix_(order, order)], blocks(MEMBERS))
    assert stacked(GAPPY.drop(17), by_year(), missing="marginalize").unobserved.sum() == 1
    with pytest.warns(SarscoreWarning, match="dropped 3 unit-periods in the table but not in the weights"):
        assert stacked(TABLE, by_year(), unmatched="drop").dropped == {"unmatched": 3}
    for table, weights, message in [
        (GAPPY.drop(17), by_year(), r"1 unit-period in the weights but not in the table \(\('f', '11'\)\)"),
        (GAPPY, {9: by_year()[9]}, r"no weights for 2 periods of the table \(10, 11\)"),
        (GAPPY, by_year() | {11: Weights(LINKS, IDS, "none")}, "normalised in different ways"),
        (GAPPY, dict.fromkeys(YEARS, LINKS[1:, 1:]), "Build them with ids="),
    ]:
        with pytest.raises(SarscoreError, match=message):
            stacked(table, weights)
    with pytest.raises(SarscoreError, match="by period.*time="):
        prepare("y ~ x", TABLE[:6], [by_year()], id="id")


def test_periods_are_told_from_neighbours():
    for value in (LINKS, LINKS.tolist(), "edges.csv", nx.path_graph(3), {"a": ["b"]}, TABLE, Weights(LINKS)):
        assert is_by_period({2001: value})
    for value in ([1, 2], [], {1, 2}, np.arange(2), {"b": 0.5}, [(0, 1)], "b"):
        assert not is_by_period({2001: value})


def test_a_what_if_table_for_a_stack():
    fitted = stacked(weights=by_year(), formula="y ~ center(x) | g")
    with pytest.warns(SarscoreWarning, match=r"No prediction for 1 row \(ids 'a'\)"):
        new = prepare_new(fitted.design, TABLE[:3].assign(x=TABLE.x + 1), fitted.weights, known=fitted)
    np.testing.assert_allclose(new.X[:, 0] - fitted.X[:, 0], (fitted.y < 3) * 1.0, atol=1e-12)
    assert (list(new.labels), new.stack) == ([1, 2], fitted.stack)
    with pytest.raises(SarscoreError, match="effects are unknown"):
        prepare_new(fitted.design, TABLE[:6].assign(year=12), fitted.weights, known=fitted)
    with pytest.raises(SarscoreError, match="Leave out weights"):
        prepare_new(fitted.design, TABLE, [LINKS], known=fitted)


def test_panels_from_arrays():
    for table, weights in ((TABLE, Weights(LINKS, IDS)), (GAPPY, by_year())):
        expected = stacked(table, weights)
        X = np.c_[np.ones(len(table)), table.x]
        dataset = prepare_arrays(
            table.y.to_numpy(), X, [weights], id=table.id.tolist(), time=table.year.to_numpy()
        )
        np.testing.assert_array_equal(np.c_[dataset.y, dataset.X], np.c_[expected.y, expected.X])
        np.testing.assert_array_equal(dense(dataset), dense(expected))
        assert dataset.labelled(dataset.y, "y").tolist() == table.y.tolist()
    for options, message in [
        ({"time": TABLE.year}, "needs id="),
        ({"id": "id"}, "takes an array"),
        ({}, "id= and time="),
    ]:
        with pytest.raises(SarscoreError, match=message):
            prepare_arrays(TABLE.y, None, [LINKS], **options)


def test_a_time_column_with_a_value_for_each_row_is_refused():
    table = pd.DataFrame({"id": range(2000), "year": range(2000), "y": 0.0})
    with pytest.raises(SarscoreError, match="coarser column"):
        stacked(table, formula="y ~ 1")


@pytest.mark.parametrize(
    ("periods", "is_even"),
    [
        ([1990, 1995, 2000], True),
        ([1990, 1991, 1993], False),
        (["9", "10", "11"], True),
        (["-1", "0", "1"], True),
        (["9.5", "10", "10.5"], True),
        ([2001.833, 2001.917, 2002.0, 2002.083], True),
        ([200111, 200112, 200201], True),
        ([20010131, 20010228, 20010331], True),
        (["2001.9", "2001.10", "2001.11"], True),
        (["wave 9", "wave 10", "wave 11"], True),
        (["t2", "t10", "t11"], False),
        (["2001Q3", "2001Q4", "2002Q1"], True),
        (["2001Q2", "2001Q3", "2002Q1"], False),
        (["Q4 2001", "Q1 2002", "Q2 2002"], True),
        (["2001m9", "2001m12", "2002m3"], True),
        (["2020-W52", "2020-W53", "2021-W01"], True),
        (["1999/00", "2000/01", "2001/02"], True),
        (["2001-9", "2001-10", "2001-11"], True),
        (["Dec 2001", "Jan 2002", "Feb 2002"], True),
        (["Dec-99", "Jan-00", "Feb-00"], True),
        (["January", "February", "April"], False),
        (["31dec2001", "01jan2002", "02jan2002"], True),
        (["12/1/2001", "1/1/2002", "2/1/2002"], True),
        (["30.01.2001", "31.01.2001", "01.02.2001"], True),
        (["2001-01-31", "2001-02-28", "2001-03-31"], True),
        ([datetime.date(year, 7, 1) for year in (2003, 2004, 2005)], True),
        (pd.bdate_range("2021-01-07", periods=4), True),
        (pd.date_range("2021-03-27", periods=3, tz="Europe/Paris"), True),
        (pd.to_datetime(["2001-01-01", "2001-02-01", "2001-04-01"]), False),
        (pd.period_range("2001Q4", periods=3, freq="Q"), True),
        (pd.to_timedelta([9, 10, 11], "D"), True),
        (pd.Categorical(["9", "10", "11"]), True),
        (pd.Categorical(["pre", "mid", "post"], ["pre", "mid", "post"], ordered=True), True),
        (pd.Categorical(["z", "y", "w"], list("zyxw"), ordered=True), False),
        (["after", "before", "during"], None),
    ],
    ids=lambda value: str(value)[:30],
)
def test_periods_come_in_their_true_order(periods, is_even):
    column = pd.Series(periods)
    moments, found = periods_of(column[::-1], "t")
    assert moments.tolist() == list(range(len(column)))[::-1]
    assert evenly_spaced(found) is is_even
