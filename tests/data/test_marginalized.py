import numpy as np
import pandas as pd
import pytest

from sarscore import SarscoreError, SarscoreWarning, Weights
from sarscore.data.arrays import prepare_arrays
from sarscore.data.prepare import prepare, prepare_new

pytestmark = pytest.mark.filterwarnings("error")


def marked(marks):
    return [] if marks is None else marks.nonzero()[:, 0].tolist()


def blank(table, **rows):
    return table.assign(**{name: table[name].mask(table.index.isin(at)) for name, at in rows.items()})


def marginalized(formula, table, edges, **options):
    return prepare(formula, table, [edges], **{"id": "id", "missing": "marginalize", **options})


@pytest.mark.parametrize("spelling", ["marginalize", "marginalise"])
def test_nothing_missing_leaves_no_marks(ring, spelling):
    dataset = marginalized("y ~ x", *ring, missing=spelling)
    assert (dataset.unobserved, dataset.incomplete, dataset.table_order) == (None, None, None)
    assert not dataset.absent().any()


def test_incomplete_units_stay_with_what_is_known_of_them(ring):
    table, edges = ring
    gappy = blank(table, y=[1, 2], x=[2, 3], g=[4]).drop(7)[::-1]
    dataset = marginalized("y ~ log(x) + z + g", gappy, edges)
    assert (marked(dataset.unobserved), marked(dataset.incomplete)) == ([1, 2, 7], [2, 3, 4, 7])
    assert (dataset.weights[0].nnz, dataset.dropped, marked(dataset.absent())) == (24, {}, [7])
    assert dataset.ids()[7] == 108
    whole = gappy.reindex(table.index)
    expected = whole.assign(x=np.log(whole.x), b=(whole.g == "b").where(whole.g.notna()))[
        ["y", "x", "z", "b"]
    ]
    expected = expected.astype(float).fillna(expected.astype(float).mean())
    np.testing.assert_allclose(np.c_[dataset.y, dataset.X[:, 1:4]], expected)
    assert (dataset.X[:, 0] == 1).all()
    pd.testing.assert_series_equal(dataset.labelled(dataset.X[:, 2], "z"), gappy.z)
    assert list(dataset.variables.index) == [0, 1, 5, 6, 8, 9, 10, 11]


def test_transforms_learn_from_the_rows_that_have_the_values(ring):
    table, edges = ring
    dataset = marginalized("center(y) ~ center(x)", blank(table, y=[0], x=[1]), edges)
    np.testing.assert_allclose(dataset.y[1:], table.y[1:] - table.y[1:].mean())
    assert float(dataset.X[0, 1]) == pytest.approx(table.x[0] - table.x.drop(1).mean())


@pytest.mark.parametrize("level", ["A0", "z"])
def test_a_level_with_no_outcome_gets_no_coefficient(ring, level):
    table, edges = ring
    table = blank(table, y=[5, 6]).assign(g=table.g.mask(table.index == 5, level))
    with pytest.warns(SarscoreWarning, match=rf"only where the response is missing \('{level}'\).*ids 106"):
        dataset = marginalized("y ~ x + C(g)", table, edges)
    assert dataset.names == ["Intercept", "x", "C(g)[T.b]", "C(g)[T.c]"]
    assert (marked(dataset.incomplete), float(dataset.X[5, 1])) == ([5], table.x[5])
    with pytest.warns(SarscoreWarning, match="counts as unknown"):
        np.testing.assert_allclose(
            prepare_new(dataset.design, table, dataset.weights, known=dataset).X, dataset.X
        )


def test_a_wrong_id_column_does_not_pass_in_silence(ring):
    table, edges = ring
    with pytest.raises(SarscoreError, match=r"1 id in the table but not in the weights \(113\).*unmatched="):
        marginalized("y ~ x", table.assign(id=table.id + 1), edges)
    with pytest.raises(SarscoreError, match="no id in common"):
        marginalized("y ~ x", table.assign(id=table.id + 100), edges, unmatched="drop")
    part = table[3:].assign(id=table.id[3:] - 100, row=range(1, 10))
    with pytest.warns(SarscoreWarning, match="Marginalised 3 ids.*also fit id='id'"):
        marginalized("y ~ x", part, edges - 100, id="row")
    with pytest.warns(SarscoreWarning, match="from 1 to 9, as row numbers"):
        marginalized("y ~ x", part.drop(columns="id"), edges - 100, id="row")
    with pytest.warns(SarscoreWarning, match=r"Dropped 1 id in the table but not in the weights \(113\)"):
        dataset = marginalized("y ~ x", table.assign(id=table.id + 1), edges, unmatched="drop")
    assert (marked(dataset.unobserved), dataset.dropped) == ([0], {"unmatched": 1})


def test_dropping_says_what_it_costs(ring):
    table, edges = ring
    cost = 'loses 17% of the links, which pulls λ .* towards zero.*missing="marginalize"'
    with pytest.warns(SarscoreWarning, match=cost):
        prepare("y ~ x", blank(table, y=[3]), [edges], id="id")
    with pytest.warns(SarscoreWarning, match=cost):
        prepare("y ~ x", table.drop(3), [edges], id="id", unmatched="drop")
    pairs = Weights.from_groups(table.assign(pair=table.index // 2), "pair", id="id")
    with pytest.warns(SarscoreWarning, match=r"No remaining unit lost a neighbour\.$"):
        prepare("y ~ x", table[2:], [pairs], id="id", unmatched="drop")


def test_new_rows_take_the_rest_from_a_marginalised_fit(ring):
    table, edges = ring
    fitted = marginalized("y ~ x | g", blank(table, y=[0], x=[1], g=[2]).drop(3), edges)
    new = prepare_new(fitted.design, table[3:5].assign(g=["new", "b"]), fitted.weights, known=fitted)
    assert (marked(new.y.isnan()), marked(new.incomplete)) == ([0], [1, 2])
    groups = new.absorbed["g"]
    labels = [groups.levels[code] if code >= 0 else None for code in groups.codes.tolist()]
    assert labels == ["a", "b", None, "new", *table.g[4:]]


def test_arrays_agree_with_tables(ring):
    table, edges = ring
    gappy = blank(table, y=[1], x=[2], g=[4])
    expected = marginalized("y ~ x | g", gappy, edges)
    X = np.c_[np.ones(12), gappy.x]
    shuffled = gappy.set_index("id").sample(frac=1, random_state=0)
    for dataset in (
        prepare_arrays(gappy.y.to_numpy(), X, [edges], absorb=gappy.g.tolist(), missing="marginalize"),
        prepare_arrays(shuffled.y, shuffled[["x"]], [edges], absorb=shuffled.g, missing="marginalize"),
        prepare_arrays(
            gappy.y[::-1],
            X[::-1],
            [edges],
            absorb={"g": gappy.g[::-1]},
            id=gappy.id[::-1],
            missing="marginalize",
        ),
    ):
        np.testing.assert_allclose(np.c_[dataset.y, dataset.X], np.c_[expected.y, expected.X])
        assert (marked(dataset.unobserved), marked(dataset.incomplete)) == ([1], [2, 4])
        assert [each.codes.tolist() for each in dataset.absorbed.values()] == [
            expected.absorbed["g"].codes.tolist()
        ]
    assert marked(
        prepare_arrays(
            gappy.y.to_numpy(), None, [np.ones((12, 12)) - np.eye(12)], missing="marginalize"
        ).unobserved
    ) == [1]
    sampled = prepare_arrays(shuffled.y.drop(110), None, [edges], missing="marginalize")
    assert (marked(sampled.unobserved), marked(sampled.absent())) == ([1, 9], [9])
    with pytest.raises(SarscoreError, match='y is missing or infinite in 1 row.*missing="marginalize"'):
        prepare_arrays(gappy.y, None, [edges])
    with pytest.raises(SarscoreError, match="y is infinite in 1 row"):
        prepare_arrays(gappy.y.fillna(np.inf), None, [edges], missing="marginalize")
    with pytest.warns(SarscoreWarning, match=r"Dropped 2 rows \(ids 102, 103\)"):
        assert prepare_arrays(gappy.y, X, [edges], missing="drop").weights[0].n == 10
