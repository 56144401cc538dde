"""Slopes after "|", against explicit dummies times the variable; and new tables with gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_series_equal
from panels import lattice

import sarscore
from sarscore import SarscoreError
from sarscore.data.prepare import prepare, prepare_new
from sarscore.distributed.supported import check_design
from sarscore.formula.design import Design

pytestmark = pytest.mark.usefixtures("quiet")
W, WEIGHTS = lattice(5)
PANEL = {"id": "id", "time": "year"}


def panel(years=(2001, 2002, 2003, 2005, 2006, 2007)):
    rng = np.random.default_rng(1)
    table = pd.MultiIndex.from_product([range(25), years], names=["id", "year"]).to_frame(index=False)
    x, z, errors = rng.normal(size=(3, len(table)))
    y = x + table.id % 4 * (table.year - 2000) / 5 + errors
    return table.assign(x=x, z=z, y=y, a=table.id % 2, b=table.id % 3).sample(frac=1, random_state=0)


def least_squares(table, effects, slopes):
    """The coefficient on x, with a dummy for each level of `effects` and of `slopes` times its variable."""
    table = table.assign(ab=10 * table.a + table.b, one=1).dropna()
    dummies = [pd.get_dummies(table[name], dtype=float) for name in effects]
    dummies += [pd.get_dummies(table[name], dtype=float).mul(table[by], axis=0) for name, by in slopes]
    return np.linalg.lstsq(np.column_stack([table.x, *dummies]), table.y, rcond=None)[0][0]


@pytest.mark.parametrize(
    ("absorbed", "effects", "dummies", "slopes"),
    [
        ("id[year]", "unit", ["id"], [("id", "year")]),
        ("id + id[year]", "twoway", ["id", "year"], [("id", "year")]),
        ("id[year]", "none", ["id"], [("id", "year")]),
        ("id[[year]]", "unit", ["id"], [("id", "year")]),
        ("id[[z]]", "none", ["one"], [("id", "z")]),
        ("id[year, z]", "unit", ["id"], [("id", "year"), ("id", "z")]),
        ("a^b[z] + b^a", "none", ["ab"], [("ab", "z")]),
    ],
)
@pytest.mark.parametrize("gaps", [False, True])
def test_trends_match_explicit_dummies(absorbed, effects, dummies, slopes, gaps):
    table = panel()
    if gaps:
        table = table.assign(**{slopes[-1][1].replace("year", "x"): lambda t: t.z.mask(t.index == 8)}).drop(
            20
        )
    result = sarscore.fit(f"y ~ x | {absorbed}", table, WEIGHTS, estimator="ols", effects=effects, **PANEL)
    assert_allclose(result.params["x"], least_squares(table, dummies, slopes), rtol=1e-6)
    assert ("Intercept" in result.params) == (dummies == ["one"])


def test_a_cross_section_takes_slopes_by_group():
    table = panel().query("year == 2001")
    result = sarscore.fit("y ~ x | b[z]", table, WEIGHTS, id="id", estimator="ols")
    assert_allclose(result.params["x"], least_squares(table, ["b"], [("b", "z")]), rtol=1e-6)


def test_effects_and_trends_are_named_once():
    table = panel().assign(**{"c[d]": 1, "my z": 2.0})
    formula = "y ~ . | id + id[year] + id[[year, `my z`]] + a^b[[z]] + c[d]"
    data = prepare(formula, table, [WEIGHTS], **PANEL)
    assert list(data.absorbed) == ["id", "c[d]"] and data.names == ["x"]
    assert list(data.trends) == ["id[year]", "id[my z]", "a^b[z]"]


@pytest.mark.parametrize(
    "label", [lambda k: str(pd.Period("2001Q1") + k), lambda k: pd.Timestamp(2001 + k, 1, 1)]
)
def test_labelled_periods_count_steps_from_the_first_fitted_one(label):
    years = panel([2001, 2002, 2003, 2005, 2006, 2009, 2010])
    table = years.assign(year=(years.year - 2001).map(label))
    data = prepare("y ~ L(x) | id[[year]]", table[years.year < 2009], [WEIGHTS], **PANEL)
    assert_array_equal(data.trends["id[year]"].values[:3], [0, 1, 4])
    new = prepare_new(data.design, table[years.year >= 2009], data.weights, known=data)
    assert_array_equal(new.trends["id[year]"].values, [8] * 25)


def test_a_new_table_takes_the_trends_of_absent_rows_from_the_fit():
    table = panel()
    data = prepare("y ~ x | b[z]", table, [WEIGHTS], **PANEL)
    new = prepare_new(data.design, table[table.b > 0], data.weights, known=data)
    ours, fitted = new.trends["b[z]"], data.trends["b[z]"]
    assert_array_equal(ours.values, fitted.values)
    assert_array_equal(ours.groups.levels[ours.groups.codes], fitted.groups.levels[fitted.groups.codes])


@pytest.mark.parametrize(
    ("absorbed", "message"),
    [
        ("id[year**2]", "names of numeric columns"),
        ("id[]", "names of numeric columns"),
        ("id[word]", r"id\[word\] needs numbers"),
        ("id[endless]", "infinite"),
        ("id[yeer]", "Did you mean 'year'"),
        ("i.id#c.year", r"id\[\[year\]\]"),
        ("[year]", "not a column"),
    ],
)
def test_refusals_name_the_fix(absorbed, message):
    with pytest.raises(SarscoreError, match=message):
        prepare(f"y ~ x | {absorbed}", panel().assign(word="w", endless=np.inf), [WEIGHTS], **PANEL)


@pytest.mark.parametrize(("formula", "message"), [("y ~ x | b[[z]]", "trend"), ("y ~ L(x)", "lags")])
def test_fits_across_processes_refuse_trends_and_lags(formula, message):
    with pytest.raises(SarscoreError, match=message):
        check_design(Design.parse(formula, [], None, None, {}))


def test_training_refuses_trends():
    with pytest.raises(SarscoreError, match="cannot absorb the trend"):
        sarscore.from_config(
            {"data": {"example": "columbus", "id": "id"}, "formula": "CRIME ~ INC | id[[HOVAL]]"}
        )


@pytest.mark.parametrize(
    ("effects", "missing"),
    [
        ("unit", None),
        ("none", None),
        ("random", None),
        ("unit", "drop"),
        ("none", "drop"),
        ("random", "drop"),
    ],
)
def test_a_table_with_gaps_predicts_as_its_fit_does(effects, missing):
    table = panel().drop([4, 50]).assign(x=lambda t: t.x.mask((t.index == 8) | (t.year == 2006)))
    result = sarscore.fit("y ~ x", table, WEIGHTS, effects=effects, missing=missing, **PANEL)
    assert_series_equal(result.predict(table), result.predict())


def test_a_stack_without_its_data_says_what_it_lacks(tmp_path):
    table = panel().drop([4, 50])
    result = sarscore.fit("y ~ x", table, WEIGHTS, effects="none", missing="drop", **PANEL)
    result.save(tmp_path / "fit.json", data=False)
    with pytest.raises(SarscoreError, match="saved with its data"):
        sarscore.load(tmp_path / "fit.json").predict(table, WEIGHTS)


def test_a_later_period_may_have_gaps_if_the_fit_had():
    table = panel().assign(size=lambda t: 1.0 + t.id)
    data = prepare("y ~ x", table.drop(0), [WEIGHTS], case_weights="size", **PANEL)
    later = table[table.year > 2005].assign(year=lambda t: t.year + 2, x=lambda t: t.x.mask(t.index == 4))
    new = prepare_new(data.design, later.drop(index=11, columns="y"), data.weights, known=data)
    assert (
        new.incomplete.nonzero()[:, 0].tolist() == [0, 3] and new.X.isfinite().all() and new.y.isnan().all()
    )
    assert_array_equal(new.extras["case_weights"].values[:4, 0], [1, 1, 2, 2])
