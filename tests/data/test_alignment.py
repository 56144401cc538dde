import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import sarscore
from sarscore import SarscoreError, SarscoreWarning, Weights
from sarscore.data.arrays import prepare_arrays
from sarscore.data.prepare import prepare

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")
RING = np.roll(np.eye(12), 1, 1) + np.roll(np.eye(12), -1, 1)
SPELLINGS = [int, float, str, "{:08d}".format, " {}.0 ".format]


def dense(weights):
    return weights.to_scipy().toarray()


def shuffled(table):
    return table.sample(frac=1, random_state=0)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    ids=st.lists(st.integers(0, 10**7), min_size=3, max_size=8, unique=True),
    spell=st.tuples(st.sampled_from(SPELLINGS), st.sampled_from(SPELLINGS)),
    data=st.data(),
)
def test_any_spelling_and_order_of_ids_matches(ids, spell, data):
    rows = data.draw(st.permutations(ids))
    table = pd.DataFrame({"id": [spell[0](unit) for unit in rows], "y": rows})
    dataset = prepare(
        "y ~ 1", table, [Weights(1 - np.eye(len(ids)), [spell[1](unit) for unit in ids])], id="id"
    )
    assert dataset.y.tolist() == ids
    assert dataset.labelled(dataset.y, "y").tolist() == rows


@pytest.mark.parametrize("base", [2**53, 2**63, 10**30])
def test_huge_ids_survive_files(ring, write, base):
    table, edges = ring
    nodes = table.assign(id=[base + int(unit) for unit in table["id"]])[::-1].to_csv(index=False)
    links = "".join(f"{base + int(a)},{base + int(b)}\n" for a, b in edges.to_numpy())
    dataset = prepare("y ~ x", write(nodes), [write(links, "edges.csv")], id="id")
    assert sorted(dataset.y.tolist()) == sorted(table["y"])
    by_y = {y: int(unit) - base for y, unit in zip(dataset.y.tolist(), dataset.weights[0].ids, strict=True)}
    assert by_y == dict(zip(table["y"], table["id"], strict=True))


def test_ids_that_differ_only_in_zeros_match_exactly_or_not_at_all():
    weights = Weights(1 - np.eye(3), ["1", "01", "2"])
    table = pd.DataFrame({"id": ["2", "01", "1"], "y": [3, 2, 1]})
    assert prepare("y ~ 1", table, [weights], id="id").y.tolist() == [1, 2, 3]
    with pytest.raises(SarscoreError, match="'1', '01' on one side and 1 on the other .* ambiguous"):
        prepare("y ~ 1", table.assign(id=[1, 2, 3]), [weights], id="id")


def test_an_index_is_used_only_when_it_settles_the_match(ring):
    table, edges = ring
    expected, counted = table["y"].tolist(), Weights(RING, range(12))
    assert prepare("y ~ x", shuffled(table).set_index("id"), [edges]).y.tolist() == expected
    assert prepare("y ~ x", shuffled(table).set_index("id"), [edges], id="id").y.tolist() == expected
    with pytest.warns(SarscoreWarning, match="matched by the index"):
        assert prepare("y ~ x", shuffled(table), [counted]).y.tolist() == expected
    with pytest.raises(SarscoreError, match="does not settle.*fit id='id'"):
        prepare("y ~ x", table, [edges])
    with pytest.raises(SarscoreError, match="does not settle.*fit id='key'"):
        prepare("y ~ x", table.assign(key=np.arange(12)[::-1]), [counted])
    with pytest.raises(SarscoreError, match="first_id=0"):
        prepare("y ~ x", table, [edges - 100])


def test_weights_without_ids_match_by_position(ring):
    table, _ = ring
    assert prepare("y ~ x", table, [RING]).table_order is None
    assert list(prepare("y ~ x", table.assign(id=range(1, 13)), [RING], id="id").weights[0].ids) == [
        *range(1, 13)
    ]
    with pytest.warns(SarscoreWarning, match="rows were reordered"):
        prepare("y ~ x", shuffled(table), [RING])
    with pytest.warns(SarscoreWarning, match="matched by position"):
        prepare("y ~ x", table, [RING], id="id")
    with pytest.raises(SarscoreError, match="table's order or the ids' sorted order"):
        prepare("y ~ x", shuffled(table.assign(id=range(12))), [RING], id="id")
    with pytest.raises(SarscoreError, match="table has 11 rows and the weights have 12"):
        prepare("y ~ x", table[1:], [RING])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(id=t.id.replace(102, 101)), {}, r"1 duplicate id \(101\).*time="),
        (lambda t: t.assign(id=t.id.mask(t.id == 103)), {}, r"1 id missing \(positions 2"),
        (lambda t: t[2:], {}, r"2 ids in the weights but not in the table \(101, 102\).*unmatched="),
        (lambda t: t.assign(key=t.id, id=range(12)), {"unmatched": "drop"}, "fit id='key'.*no id in common"),
        (lambda t: pd.concat([t, t[:1].assign(id="Total")]), {}, r"not in the weights \('Total'\)"),
        (lambda t: t.rename(columns={"id": "ID"}), {}, "no column 'id'.*Did you mean 'ID'"),
        (lambda t: t[:0], {}, "no rows"),
        (lambda t: t.assign(x=t.x.mask(t.id == 105)), {"missing": "raise"}, r"\(ids 105\) .* \(x: 1\)"),
        (lambda t: t.assign(x=np.nan), {}, "No complete unit"),
        (lambda t: t, {"missing": "skip"}, "missing='skip' is not one of"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(ring, change, options, message):
    table, edges = ring
    with pytest.raises(SarscoreError, match=message):
        prepare("y ~ x", change(table), [edges], id="id", **options)


def test_unmatched_units(ring):
    table, edges = ring
    longer = pd.concat([table[:1].assign(id=500), table], ignore_index=True)
    with pytest.warns(SarscoreWarning, match=r"never names 1 unit of the table \(500\)"):
        assert prepare("y ~ x", longer, [edges], id="id").weights[0].n_isolates == 1
    complete = Weights(RING, table["id"])
    with pytest.raises(SarscoreError, match=r"1 id in the table but not in the weights \(500\)"):
        prepare("y ~ x", longer, [complete], id="id")
    with pytest.warns(SarscoreWarning, match="only the units that both sides have"):
        dataset = prepare("y ~ x", longer[:-1], [complete], id="id", unmatched="drop")
    assert (dataset.dropped, list(dataset.labels)) == ({"unmatched": 1}, [*range(1, 12)])
    assert dense(dataset.weights[0])[0, 1] == 1


def test_a_missing_value_gives_the_fit_without_that_unit():
    table, weights, formula, id = sarscore.load_example("columbus")
    kept = np.arange(49) % 10 != 3
    adjacency = dense(weights)[kept][:, kept] > 0
    expected = sarscore.fit_arrays(
        table["CRIME"][kept], table[["INC", "HOVAL"]].assign(one=1)[kept], adjacency
    )
    with pytest.warns(SarscoreWarning, match=r"Dropped 5 rows \(ids .*\) with missing values \(INC: 5\)"):
        result = sarscore.fit(formula, shuffled(table.assign(INC=table["INC"].where(kept))), weights, id=id)
    assert result.nobs == 44
    assert result.params["lambda"] == pytest.approx(expected.params["lambda"], rel=1e-8)
    assert "Dropped 5 rows" in str(result.summary())
    assert weights.n == 49


def test_dropping_isolates_leaves_none():
    graph = nx.DiGraph([(0, 1), (1, 0), (1, 2), (2, 3), (4, 0)])
    table = pd.DataFrame({"id": range(5), "y": range(5)})
    assert prepare("y ~ 1", table, [graph], id="id").weights[0].n_isolates == 1
    dataset = prepare("y ~ 1", table, [graph], id="id", isolates="drop")
    assert (dataset.y.tolist(), dataset.dropped) == ([0, 1, 4], {"isolated": 2})
    assert dense(dataset.weights[0]).sum(1).tolist() == [1, 1, 1]
    with pytest.raises(SarscoreError, match="No unit is left"), pytest.warns(match="probably undirected"):
        prepare("y ~ 1", table, [nx.path_graph(5, nx.DiGraph)], id="id", isolates="drop")


def test_several_matrices_follow_the_first(ring):
    table, edges = ring
    order = np.random.default_rng(0).permutation(12)
    first, second = Weights(edges), Weights(RING[order][:, order], table["id"][order])
    pair = pd.DataFrame({"source": [112, 101], "target": [101, 112]})
    matrices = prepare("y ~ x", table, [first, second, pair], id="id").weights
    assert matrices[0] is first
    np.testing.assert_array_equal(dense(matrices[1]), RING / 2)
    assert matrices[2].edge_index.tolist() == [[0, 11], [11, 0]]
    np.testing.assert_array_equal(
        dense(prepare_arrays(np.ones(12), None, [first, second]).weights[1]), RING / 2
    )
    with pytest.warns(SarscoreWarning, match="Dropped 1 row"):
        twice = prepare("y ~ x", table.assign(x=table.x.shift()), [edges, edges], id="id").weights
    assert twice[0] is twice[1]
    for others, message in [
        ([first, RING], "Some of the weights have ids"),
        ([RING, RING[1:, 1:]], "differ in size"),
        ([first, Weights(RING, range(12))], "do not all have the same units"),
        ([], "list of weights is empty"),
    ]:
        with pytest.raises(SarscoreError, match=message):
            prepare_arrays(np.ones(12), None, others)


@pytest.fixture
def panel(ring):
    table, edges = ring
    long = pd.concat([table.assign(year=year, y=100 * table["id"] + year) for year in (10, 9, 11)])
    return shuffled(long.reset_index(drop=True)), edges


@pytest.mark.parametrize("spell", [int, str, lambda year: pd.Timestamp(2000 + year, 1, 1)])
def test_a_panel_runs_unit_by_unit(panel, spell):
    table, edges = panel
    dataset = prepare("y ~ x", table.assign(year=table["year"].map(spell)), [edges], id="id", time="year")
    assert dataset.y.tolist() == [100 * unit + year for unit in range(101, 113) for year in (9, 10, 11)]
    assert list(dataset.periods) == [spell(year) for year in (9, 10, 11)]
    pd.testing.assert_series_equal(dataset.labelled(dataset.y, "y"), table["y"].astype(float))


def test_dropping_a_blank_cell_of_a_panel_drops_the_unit(panel):
    table, edges = panel
    table = table.assign(x=table["x"].mask(table["y"] == 10310)).set_index(["id", "year"])
    with pytest.warns(SarscoreWarning, match="every period of 1 unit"):
        dataset = prepare("y ~ x", table, [edges], id="id", time="year", missing="drop")
    assert (len(dataset.y), dataset.weights[0].n, dataset.dropped) == (33, 11, {"missing": 3})


def test_panel_refusals(panel):
    table, edges = panel
    for changed, id, message in [
        (pd.concat([table, table[table["y"] == 10310]]), "id", r"1 duplicate pair .* \(103, 10\)"),
        (table.assign(year=table["year"].shift()), "id", "time column 'year' is missing"),
        (table, None, "needs id="),
    ]:
        with pytest.raises(SarscoreError, match=message):
            prepare("y ~ x", changed, [edges], id=id, time="year")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        pd.DataFrame,
        lambda a: a.astype(">i4"),
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.broadcast_to(a, a.shape),
        lambda a: torch.tensor(a, dtype=torch.bfloat16),
        lambda a: torch.tensor(a, requires_grad=True),
    ],
)
def test_arrays_are_copied_by_columns(convert):
    values = np.arange(36.0).reshape(12, 3)
    dataset = prepare_arrays(convert(values[:, :1]), convert(values), [RING])
    values[:] = -1
    assert dataset.X.tolist() == np.arange(36.0).reshape(12, 3).tolist()
    assert (dataset.X.stride(), dataset.X.dtype, dataset.y.shape) == ((1, 12), torch.float64, (12,))
    assert dataset.names == ["x0", "x1", "x2"]


def test_shapes_and_names_of_arrays(ring):
    table, _ = ring
    for X, width in ((None, 0), (np.empty((12, 0)), 0), (np.full(12, 1e308), 1)):
        assert prepare_arrays(np.ones(12), X, [RING]).X.shape == (12, width)
    dataset = prepare_arrays(table["z"], table[["x", "y"]], [RING], endog=np.ones(12))
    assert (dataset.response, dataset.names, dataset.extras["endog"].names) == ("z", ["x", "y"], ["endog0"])


def test_pandas_arrays_are_matched_by_their_index(ring):
    table, edges = ring
    indexed = shuffled(table).set_index("id")
    dataset = prepare_arrays(indexed["y"], indexed[["x", "z"]], [edges])
    assert dataset.X.tolist() == table[["x", "z"]].to_numpy().tolist()
    assert dataset.X.stride() == (1, 12)
    pd.testing.assert_series_equal(dataset.labelled(dataset.y, "y"), indexed["y"])
    assert prepare_arrays(table["y"], None, [edges]).table_order is None
    with pytest.raises(SarscoreError, match="does not settle"):
        prepare_arrays(shuffled(table)["y"], None, [edges])
    with pytest.raises(SarscoreError, match="different indexes"):
        prepare_arrays(shuffled(table)["y"], table[["x"]], [RING])


@pytest.mark.parametrize(
    ("y", "X", "names", "message"),
    [
        (np.ones(11), None, None, r"y has shape \(11,\), but the weights have 12"),
        (np.ones((12, 2)), None, None, "y must be a vector"),
        (np.ones(12), np.where(np.eye(12)[:, 3:5], np.inf, 0), None, "X .*columns 0, 1; rows 3, 4"),
        (np.ma.masked_equal(np.arange(12), 2), None, None, "y is missing or infinite in 1 row"),
        (list("abc" * 4), None, None, "y must hold real numbers"),
        (torch.ones(12), torch.ones(12, device="meta"), None, "different devices"),
        (np.ones(12), np.ones((12, 2)), ["a"], "names has 1 name, but X has 2"),
        (np.ones(12), np.ones((12, 2)), ["a", "a"], "repeated"),
    ],
)
def test_refused_arrays(y, X, names, message):
    with pytest.raises(SarscoreError, match=message):
        prepare_arrays(y, X, [RING], names=names)
