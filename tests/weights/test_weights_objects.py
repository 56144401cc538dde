import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from sarscore import SarscoreError, SarscoreWarning, Weights
from sarscore.weights.weights import Origin, origin_of, restore, select

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")
PATH = np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])


def dense(weights):
    return weights.to_scipy().toarray()


def edges(*rows):
    return pd.DataFrame(rows, columns=["source", "target", "weight"][: len(rows[0])])


def test_normalisations_leave_the_source_alone():
    source = sp.csr_array(PATH)
    np.testing.assert_allclose(dense(Weights(source)), [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])
    np.testing.assert_allclose(dense(Weights(source, normalize="spectral")), PATH / np.sqrt(2))
    np.testing.assert_array_equal(dense(Weights(source, normalize="none")), PATH)
    np.testing.assert_array_equal(source.toarray(), PATH)


def test_self_links():
    with pytest.warns(SarscoreWarning, match=r"Dropped 3 self-links \(units 'a', 'b', 'c'\)"):
        weights = Weights(PATH + np.eye(3), list("abc"))
    np.testing.assert_array_equal(dense(weights), dense(Weights(PATH)))
    assert "self-links" in origin_of(weights).warnings[0]
    assert dense(Weights(PATH + np.eye(3), self_links="keep"))[0].tolist() == [0.5, 0.5, 0]


def test_repeated_links_count_once():
    with pytest.warns(SarscoreWarning, match="1 repeated link counted once"):
        weights = Weights(edges((1, 2), (2, 1), (2, 3), (2, 3), (3, 2)), normalize="none")
    np.testing.assert_array_equal(dense(weights), PATH)
    both_ways = edges((1, 2, 4), (2, 1, 4), (3, 2, 4))
    np.testing.assert_array_equal(dense(Weights(both_ways, normalize="none", directed=False)), 4 * PATH)


def test_negative_weights_are_kept():
    with pytest.warns(SarscoreWarning, match="Kept 1 negative weight"):
        weights = Weights([[0, 0.25, -0.75], [1, 0, 0], [1, 0, 0]])
    assert dense(weights)[0].tolist() == [0, 0.25, -0.75]


def test_a_one_way_edge_list_is_suspect():
    with pytest.warns(SarscoreWarning, match="probably undirected"):
        Weights(edges((1, 2), (2, 3)))
    for source in (edges((1, 2), (2, 3)), np.triu(PATH), pl.DataFrame({"a": [1, 2], "b": [2, 3]})):
        np.testing.assert_array_equal(dense(Weights(source, directed=False, normalize="none")), PATH)
    np.testing.assert_array_equal(dense(Weights(nx.path_graph(3), normalize="none")), PATH)


def test_only_meaningful_rescaling_is_reported():
    with pytest.warns(SarscoreWarning, match="neither 0/1 nor already normalised"):
        Weights(PATH * [1, 2, 3])
    rounded = 0.3333 * (1 - np.eye(4))
    np.testing.assert_allclose(dense(Weights(rounded)).sum(1), 1)


def test_ids_order_and_complete_an_edge_list():
    weights = Weights(edges((1, 2), (2, 1), (2, 3)), ids=["9", "03", "02", "01"], normalize="none")
    assert dense(weights).tolist() == [[0, 0, 0, 0], [0, 0, 0, 0], [0, 1, 0, 1], [0, 0, 1, 0]]
    assert weights.n_isolates == 2
    assert Weights(torch.tensor([[0, 1, 1], [1, 0, 2]]), n=5).n_isolates == 3
    assert Weights(nx.grid_2d_graph(2, 2)).ids[1] == "(0, 1)"


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.ones((3, 4)), {}, "must be square"),
        ("edges.csv", {}, "read_weights"),
        (None, {}, "Cannot make weights from this NoneType"),
        (PATH * 1j, {}, "real numbers"),
        (PATH * [1, np.nan, 1], {}, "missing or infinite, in the rows of units 0, 1, 2"),
        (torch.tensor(PATH, requires_grad=True), {}, "with_values"),
        (PATH, {"ids": [1, 2]}, "ids has 2 entries, but the weights have 3"),
        (PATH, {"ids": [1, 2, 2]}, r"1 id repeated \(2\)"),
        (PATH, {"ids": [1, None, 2]}, "1 id missing"),
        (PATH, {"ids": "abc"}, "one id a unit"),
        (PATH, {"ids": [1.0, 2.0, 2.0**60]}, "lost their last digits"),
        (PATH, {"normalize": "rows"}, "Did you mean 'row'"),
        (PATH, {"directed": "no"}, "True or False"),
        (PATH, {"n": 4}, "n=4, but"),
        (PATH, {"columns": ["a", "b"]}, "applies to a table of edges"),
        (np.triu(PATH), {"normalize": "spectral"}, "no cycle"),
        (edges((1, 2, 1), (1, 2, 3)), {}, r"link \(1, 2\) is repeated with different weights"),
        (edges((1, 2, 1), (2, 1, 3)), {"directed": False}, "repeated with different weights"),
        (edges((1, 2), (2, 3)), {"ids": [1, 2]}, r"ids lacks 1 unit of the weights \(3\)"),
        (nx.path_graph(2), {"ids": [0, 1, 2]}, r"units that the weights lack \(2\)"),
        (nx.Graph([(0, 1, {"weight": "high"})]), {}, "weight is not a number"),
        ({1: [2]}, {}, r"not among the units \(2\)"),
        ({1: 2}, {}, "list of its neighbours"),
        (np.array([[0, 1, 2], [1, -1, 0]]), {}, "holds positions from 0"),
        (np.array([[0, 1, 2], [1, 0, 10**12]]), {}, "units, and the limit is 50,000,000"),
        (sp.coo_array((10**12, 10**12)), {}, "units, and the limit is 50,000,000"),
        (pd.DataFrame(1 - np.eye(4), list("abcd"), list("abce")), {}, "no column of the same label"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(source, options, message):
    with pytest.raises(SarscoreError, match=message):
        Weights(source, **options)


def test_restore_changes_nothing():
    weights = Weights(PATH, list("abc"), "spectral")
    restored = restore(weights.to_scipy(), list(weights.ids), "spectral", Origin(warnings=("a note",)))
    np.testing.assert_array_equal(dense(restored), dense(weights))
    assert (list(restored.ids), origin_of(restored).warnings) == (list("abc"), ("a note",))


@pytest.mark.usefixtures("quiet")
@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    seed=st.integers(0, 10**6), size=st.integers(2, 8), normalize=st.sampled_from(["row", "spectral", "none"])
)
def test_dropping_units_equals_normalising_what_is_left(seed, size, normalize):
    rng = np.random.default_rng(seed)
    raw = rng.uniform(0.1, 5, (8, 8)) * (1 - np.eye(8))
    kept = rng.permutation(8)[:size]
    left = raw[kept][:, kept]
    scale = {"row": left.sum(1, keepdims=True), "spectral": abs(np.linalg.eigvals(left)).max(), "none": 1}
    selected = select(Weights(raw, normalize=normalize), kept, None)
    np.testing.assert_allclose(dense(selected), left / scale[normalize])
    np.testing.assert_allclose(selected.transpose.to_dense(), dense(selected).T)
