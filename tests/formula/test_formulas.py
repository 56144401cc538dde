import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import DATASETS, REFERENCE, load

import sarscore
from sarscore import SarscoreError, SarscoreWarning, Weights
from sarscore.data.prepare import prepare, prepare_new
from sarscore.formula.design import Design

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")


@pytest.fixture
def build(ring):
    """Prepare a formula on the ring, with some columns changed."""
    table, edges = ring
    return lambda formula, extras=None, **columns: prepare(
        formula, table.assign(**columns), [edges], id="id", **(extras or {})
    )


def stored(dataset):
    return Design.from_dict(json.loads(json.dumps(dataset.design.to_dict(), allow_nan=False)))


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", DATASETS)
def test_terms_of_the_reference_data(name):
    formula, table, weights, id = load(name)
    dataset = prepare(formula, table, [weights], id=id)
    assert dataset.names == REFERENCE[name]["terms"]
    assert dataset.X.stride() == (1, REFERENCE[name]["n"])


@pytest.mark.parametrize(
    ("name", "n", "isolates"), [("columbus", 49, 0), ("boston", 506, 0), ("elect80", 3107, 4)]
)
def test_examples_load_without_warnings(name, n, isolates):
    table, weights, formula, id = sarscore.load_example(name)
    assert (len(table), weights.n_isolates, formula) == (n, isolates, REFERENCE[name]["formula"])
    assert prepare(formula, table, [weights], id=id).table_order is None


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("log1p(x)", lambda t: np.log(1 + t.x)),
        ("np.sqrt(x)", lambda t: t.x**0.5),
        ("x:z", lambda t: t.x * t.z),
        ("I(id**12)", lambda t: t.id.astype(float) ** 12),
        ("I(flag + flag)", lambda t: 2 * (t.z > 0)),
        ("I(~flag & (x > 1.5))", lambda t: (t.z <= 0) & (t.x > 1.5)),
        ("I(g == 'a')", lambda t: t.g == "a"),
        ("I(digit == '1')", lambda t: t.id % 2),
        ("I(g.isin(['a', 'b']).astype(int))", lambda t: t.g != "c"),
        ("I(x - x.mean())", lambda t: t.x - t.x.mean()),
        ("scale(x)", lambda t: (t.x - t.x.mean()) / t.x.std()),
        ("log(`median income`)", lambda t: np.log(t.x)),
        ("log(pop.density)", lambda t: np.log(t.x)),
        ("log(lambda)", lambda t: np.log(t.x)),
        ("I(`lambda` * yield)", lambda t: t.x * t.z),
        ("lambda", lambda t: t.x),
        ("text", lambda t: t.x),
    ],
)
def test_values_of_terms(ring, build, term, expected):
    table, _ = ring
    columns = dict.fromkeys(["median income", "pop.density", "lambda"], table.x) | {"yield": table.z}
    others = {"flag": table.z > 0, "text": table.x.map(repr), "digit": (table.id % 2).astype(str)}
    np.testing.assert_allclose(build(f"y ~ 0 + {term}", **columns, **others).X[:, 0], expected(table))


def test_names_and_columns_of_terms(build):
    assert build("y ~ 1").names == ["Intercept"]
    assert build("y ~ 0").X.shape == (12, 0)
    assert build("y ~ .").terms == {"Intercept": [0], "x": [1], "z": [2], "g": [3, 4]}
    assert build("y ~ C(g, Treatment('b'))").X[:3, 1:].tolist() == [[1, 0], [0, 0], [0, 1]]
    assert build("y ~ C(k)", k=[1.0, 2.0] * 6).names[1] == "C(k)[T.2]"
    assert build("y ~ C(class)", **{"class": ["01", "02"] * 6}).X.shape == (12, 2)
    assert build("y ~ g", g=pd.Categorical(list("ba" * 6), list("cba"))).names == ["Intercept", "g[T.a]"]
    extras = build("y ~ x", {"endog": "z", "instruments": ["I(x**2)", "g"]}).extras
    assert (extras["endog"].names, extras["instruments"].names) == (["z"], ["I(x ** 2)", "g[T.b]", "g[T.c]"])


def test_state_and_levels_come_from_the_kept_rows(ring, build):
    table, _ = ring
    with pytest.warns(SarscoreWarning, match=r"Dropped 4 rows .* \(z: 4\)"):
        dataset = build("y ~ center(x) + g", {"covariates": "z"}, z=table.z.where(table.g != "a"))
    assert dataset.names == ["Intercept", "center(x)", "g[T.c]"]
    assert float(dataset.X[:, 1].mean()) == pytest.approx(0, abs=1e-14)


def test_gaps_in_columns_of_every_type(ring):
    table, edges = ring
    columns = {
        "b": [None, True, False],
        "k": [1, None, 3],
        "s": ["u", "v", None, "v", "v"],
        "t": ["1", "2", "3", "n/a"],
    }
    filled = {
        name: values + [next(filter(None, values))] * (12 - len(values)) for name, values in columns.items()
    }
    frame = pl.DataFrame({"id": table["id"].tolist(), "y": table["y"].tolist(), **filled})
    with pytest.warns(SarscoreWarning, match=r"\(b: 1, k: 1, s: 1, t: 1\)"):
        assert prepare("y ~ b + k + s + t", frame, [edges], id="id").names == [
            "Intercept",
            "b",
            "k",
            "s[T.v]",
            "t",
        ]


def test_categories_spelt_two_ways_are_reported(build):
    with pytest.warns(SarscoreWarning, match="both 'North' and 'north'"):
        assert build("y ~ g", g=["North", "north", "South"] * 4).X.shape[1] == 3


NUMBERS = [f"{value}.5" for value in range(11)]


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        (
            "y ~ x",
            {"x": [*NUMBERS, "unknown"]},
            r"'x' looks numeric but holds 'unknown' in 1 row \(index 11\)",
        ),
        ("y ~ x", {"x": ["0", "1"] * 5 + ["1", "yes"]}, "looks numeric but holds 'yes'"),
        ("y ~ x", {"x": [f"{value}%" for value in NUMBERS] + ["$3"]}, "looks numeric but holds '0.5%'"),
        ("y ~ x", {"x": [*NUMBERS, "2,5"]}, "mixes decimal points and decimal commas"),
        ("y ~ x", {"x": ["1,200", "35"] * 6}, "decimals or thousands"),
        ("y ~ x", {"x": ["01", "02"] * 6}, r"holds codes .* C\(x\)"),
        ("y ~ x", {"x": pd.date_range("2020", periods=12)}, "holds datetime64"),
        ("y ~ x", {"x": [[1]] * 12}, "lists or other objects"),
        ("y ~ log(x)", {"x": [1, 0, 0] + [1] * 9}, r"log\(x\) is infinite in 2 rows \(ids 102, 103\)"),
        ("log(y) ~ x", {"y": [-1] + [1] * 11}, r"log\(y\) is undefined in 1 row \(ids 101\)"),
        ("y ~ scale(log(x))", {"x": [0] + [2] * 11}, r"log\(x\) is infinite in 1 row \(ids 101\)"),
        ("y ~ C(log(z))", {}, "is undefined"),
        ("y ~ C(g, levels=['a', 'b'])", {}, "leaves out 'c'"),
        ("y ~ log(g)", {}, "could not be evaluated"),
        ("y ~ X", {}, "no column 'X'.*Did you mean 'x'"),
        ("y ~ x", {" x": 1}, "2 columns called 'x'"),
        ("g ~ x", {}, "response g must be one numeric column"),
        ("y, z ~ x", {}, "one response"),
        ("x + z", {}, "one response"),
        ("y ~ (x", {}, "cannot be read"),
        ("y ~ median income", {}, "backticks"),
        ("y ~ I(x^2)", {}, r"\*\*"),
        ("y ~ lag(x)", {}, "uses lag, which a formula may not"),
        (np.ones(12), {}, "fit_arrays"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(build, formula, columns, message):
    with pytest.raises(SarscoreError, match=message):
        build(formula, **columns)


def test_many_dummies_need_asking_for_and_have_a_limit():
    n = 20_000
    table = pd.DataFrame({"y": np.ones(n), "name": [f"unit {at}" for at in range(n)]})
    weights = Weights(np.array([[0, 1, 2], [1, 0, 1]]), n=n)
    with pytest.raises(SarscoreError, match=r"20,000 different values.*C\(name\)"):
        prepare("y ~ name", table, [weights])
    with pytest.raises(SarscoreError, match="would need 20,000 dummies"):
        prepare("y ~ C(name)", table, [weights])


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x + twice", lambda t: t.assign(twice=2 * t.x), "twice"),
        ("y ~ x", lambda t: t.assign(y=3.0), "constant"),
        ("y ~ poly(x, 6) + poly(z, 6)", lambda t: t, "too few|rows"),
        ("y ~ lambda", lambda t: t.assign(**{"lambda": t.x}), "lambda"),
        ("y ~ sigma2", lambda t: t.assign(sigma2=t.x), "sigma2"),
    ],
)
def test_designs_that_cannot_be_fitted(ring, formula, change, message):
    table, edges = ring
    with pytest.raises(SarscoreError, match=message):
        sarscore.fit(formula, change(table), edges, id="id")


def test_empty_weights_cannot_be_fitted(ring):
    with pytest.raises(SarscoreError, match="no link"):
        sarscore.fit("y ~ x", ring[0], np.zeros((12, 12)))


def test_reserved_names_work_inside_a_term():
    table, edges, formula, _ = sarscore.load_example("columbus")
    renamed = table.rename(columns={"INC": "lambda", "HOVAL": "sigma2"})
    result = sarscore.fit("CRIME ~ I(lambda) + I(sigma2)", renamed, edges, id="id")
    np.testing.assert_allclose(result.params, sarscore.fit(formula, table, edges, id="id").params)


@pytest.mark.parametrize(
    "terms",
    [
        "center(x) + scale(z) + standardize(id)",
        "poly(x, 3)",
        "bs(x, df=5)",
        "cr(x, df=3, constraints='center') + cc(z, df=3)",
        "g * x",
        "0 + g",
        "C(g, contr.sum) + C(z > 0)",
        "C(id % 4, Treatment(2))",
        "C(day) + band",
    ],
)
def test_a_stored_design_rebuilds_rows_from_a_part_of_the_table(ring, terms):
    table, edges = ring
    table = table.assign(day=pd.to_datetime(["2020-01-01", "2021-01-01"] * 6), band=pd.cut(table.x, 3))
    fitted = prepare(f"scale(y) ~ {terms}", table, [edges], id="id", covariates="center(z)")
    new = prepare_new(stored(fitted), table.iloc[[5, 2]], [Weights(1 - np.eye(2), [103, 106])])
    assert new.names == fitted.names
    np.testing.assert_allclose(new.X, fitted.X[[2, 5]], atol=1e-13)
    np.testing.assert_allclose(new.y, fitted.y[[2, 5]])
    np.testing.assert_allclose(new.extras["covariates"].values, fitted.extras["covariates"].values[[2, 5]])


@pytest.mark.parametrize(
    "expression",
    [
        "open('marker', 'w')",
        "__import__('os')",
        "x.to_csv('marker')",
        "np.save('marker', x)",
        "x.apply(print)",
        "x.__class__",
        "np.log.reduce(x)",
        "(lambda: 1)()",
        "[v for v in x]",
        "f'{x}'",
        "(w := x)",
        "log(*x)",
        "center(x, _state=x)",
        "center(x, 'a\"b')",
        "Q(g)",
    ],
)
def test_a_stored_design_takes_only_listed_code(build, expression):
    plain = build("y ~ log(x)").design.to_dict()
    plain["regressors"]["factors"][1][0][0] = expression
    with pytest.raises(SarscoreError, match="which a formula may not"):
        Design.from_dict(plain)


def test_a_damaged_design_is_refused():
    with pytest.raises(SarscoreError, match="stored formula is damaged"):
        Design.from_dict({"formula": "y ~ x"})


def test_new_rows_join_the_fitted_ones(ring):
    table, edges = ring
    with pytest.warns(SarscoreWarning):
        fitted = prepare("y ~ x", table.drop([3, 8]), [edges], id="id", unmatched="drop", covariates="z")
    new = prepare_new(fitted.design, table.loc[[8, 3]].drop(columns="y"), [edges], known=fitted)
    np.testing.assert_array_equal(new.X[:, 1], table.x)
    np.testing.assert_array_equal(new.extras["covariates"].values[:, 0], table.z)
    np.testing.assert_array_equal(new.y, table.y.mask(table.index.isin([3, 8])))
    pd.testing.assert_series_equal(new.labelled(new.X[:, 1], "x"), table.x[[8, 3]])
    with pytest.warns(SarscoreWarning, match=r"No prediction for 2 units .* \(104, 109\)"):
        assert list(prepare_new(fitted.design, table, fitted.weights, known=fitted).labels) == list(
            fitted.labels
        )
    with pytest.raises(SarscoreError, match=r"1 unit \(104\) with no data in the table or in the fit"):
        prepare_new(fitted.design, table.loc[[8]], [edges], known=fitted)
    with pytest.raises(SarscoreError, match="has only 1 unit that the weights lack"):
        prepare_new(fitted.design, table.loc[[8]], fitted.weights, known=fitted)


def test_new_panel_rows_take_their_own_periods_from_the_fit(ring):
    table, edges = ring
    long = pd.concat([table.assign(year=year, x=table.x + year) for year in (1, 2, 3)], ignore_index=True)
    fitted = prepare("y ~ x", long, [edges], id="id", time="year")
    new = prepare_new(stored(fitted), long[(long.year > 1) & (long.id == 105)], [edges], known=fitted)
    np.testing.assert_array_equal(new.X[:, 1].reshape(12, 2), fitted.X[:, 1].reshape(12, 3)[:, 1:])
    with pytest.raises(SarscoreError, match="for these periods"):
        prepare_new(fitted.design, table[:1].assign(year=9), [edges], known=fitted)


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("y ~ g", {"g": list("abd" * 4)}, r"g has levels that the fit did not see \('d'\)"),
        ("y ~ C(g)", {"g": list("abd" * 4)}, r"did not see \('d'\)"),
        ("y ~ g", {"g": 1.0}, "g held categories in the fit"),
        ("y ~ x", {"x": "high"}, "x held numbers in the fit"),
        ("y ~ x", {"x": [None] + [1.0] * 11}, r"Cannot predict.* \(ids 101\)"),
        ("y ~ I(x - x.mean())", {}, r"center\(\) or scale\(\)"),
    ],
)
def test_refused_new_tables(ring, build, formula, columns, message):
    table, edges = ring
    with pytest.raises(SarscoreError, match=message):
        prepare_new(stored(build(formula)), table.assign(**columns), [edges])


def test_prediction_without_ids_skips_the_rows_that_the_fit_dropped(ring):
    table, edges = ring
    table = table.assign(x=table.x.mask(table.index == 4))
    with pytest.warns(SarscoreWarning, match="Dropped 1 row"):
        fitted = prepare("y ~ x", table, [Weights(edges).to_scipy()])
    with pytest.warns(SarscoreWarning, match=r"1 row dropped from the fit \(index 4\)"):
        np.testing.assert_array_equal(
            prepare_new(fitted.design, table, fitted.weights, known=fitted).X, fitted.X
        )


def test_a_new_unit_is_never_silently_an_isolate(ring, build):
    table, edges = ring
    fitted, longer = build("y ~ x"), pd.concat([table, table[:1].assign(id=500)])
    with pytest.warns(SarscoreWarning, match=r"No prediction for 1 unit .* \(500\)"):
        assert len(prepare_new(fitted.design, longer, fitted.weights, known=fitted).y) == 12
    with pytest.warns(SarscoreWarning, match=r"never names 1 unit .* \(500\)"):
        assert len(prepare_new(fitted.design, longer, [edges], known=fitted).y) == 13
