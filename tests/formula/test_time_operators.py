"""Lags, leads and differences, against columns made by merging on id and year."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from panels import lattice

import sarscore
from sarscore import SarscoreError, SarscoreWarning
from sarscore.data.prepare import prepare
from sarscore.formula.design import Design

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")
W, WEIGHTS = lattice(5)
PANEL = {"id": "id", "time": "year"}
QUICK = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def panel(years=range(2001, 2008), seed=0):
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([range(25), years], names=["id", "year"]).to_frame(index=False)
    rows = len(table)
    table = table.assign(x=rng.uniform(1, 3, rows), z=rng.normal(size=rows), g=rng.choice(list("abc"), rows))
    mean = table.x + table.z + table.id % 3 + rng.normal(size=rows)
    y = np.linalg.solve(np.eye(25) - 0.3 * W, mean.to_numpy().reshape(25, -1))
    return table.assign(y=y.ravel(), on=table.z > 0).sample(frac=1, random_state=seed)


def with_gaps(table):
    return table.assign(x=table.x.mask(table.index % 41 == 7))[table.index % 29 != 3]


def lag(table, values, k=1):
    """Each row's value k years before."""
    earlier = table[["id"]].assign(year=table.year + k, value=values)
    return table[["id", "year"]].merge(earlier, how="left").value.set_axis(table.index)


def fit(formula, table, **options):
    return sarscore.fit(formula, table, WEIGHTS, **PANEL | options)


def column(term, table, **options):
    """A term's first column, where it is known, by the table's index."""
    data = prepare(f"y ~ {term}", table, [WEIGHTS], **PANEL | options)
    values = data.X[:, data.terms[list(data.terms)[-1]][0]].clone()
    if data.incomplete is not None:
        values[data.incomplete] = np.nan
    return data.labelled(values, "value").dropna().sort_index()


def assert_same_column(term, table, expected, **options):
    expected = expected.dropna().sort_index().astype(float)
    assert_series_equal(column(term, table, **options), expected, check_names=False, check_index_type=False)


BY_MERGING = {
    "L(x)": lambda t: lag(t, t.x),
    "F(x, 2)": lambda t: lag(t, t.x, -2),
    "D(x)": lambda t: t.x - lag(t, t.x),
    "D(x, 2)": lambda t: t.x - lag(t, t.x, 2),
    "D2.z": lambda t: t.z - 2 * lag(t, t.z) + lag(t, t.z, 2),
    "L(log(x), 2)": lambda t: lag(t, np.log(t.x), 2),
    "log(L(x))": lambda t: np.log(lag(t, t.x)),
    "D(L(x))": lambda t: lag(t, t.x) - lag(t, t.x, 2),
    "D(x * L(z))": lambda t: t.x * lag(t, t.z) - lag(t, t.x * lag(t, t.z)),
    "L(x):z": lambda t: lag(t, t.x) * t.z,
    "L(Q('x'))": lambda t: lag(t, t.x),
    "C(L(g))": lambda t: lag(t, 1.0 * (t.g == "b")),
    "L(C(g))": lambda t: lag(t, 1.0 * (t.g == "b")),
    "L(g)": lambda t: lag(t, 1.0 * (t.g == "b")),
    "I(L(g) == 'c')": lambda t: lag(t, 1.0 * (t.g == "c")),
    "D(g == 'c')": lambda t: (t.g == "c") - lag(t, 1.0 * (t.g == "c")),
    "D(on)": lambda t: t.on - lag(t, 1.0 * t.on),
    "C(L(id))": lambda t: lag(t, 1.0 * (t.id == 1)),
    "L(center(x))": lambda t: lag(t, t.x - t.x.mean()),
    "L(x - x.mean())": lambda t: lag(t, t.x - t.x.mean()),
    "D(scale(x))": lambda t: (t.x - lag(t, t.x)) / t.x.std(),
    "center(L(x))": lambda t: lag(t, t.x) - lag(t, t.x).mean(),
}


@pytest.mark.parametrize("term", BY_MERGING)
def test_terms_match_merges_in_a_panel_with_gaps(term):
    table = with_gaps(panel([2001, 2002, 2003, 2004, 2006, 2007, 2008]))
    assert_same_column(term, table, BY_MERGING[term](table))


@pytest.mark.parametrize("basis", ["poly(x, 2)", "bs(x, df=4)"])
def test_the_difference_of_a_basis_uses_one_basis(basis):
    table = panel()
    levels = column(basis, table).reindex(table.index)
    assert_same_column(f"D({basis})", table, levels - lag(table, levels))


@QUICK
@given(st.integers(0, 999), st.integers(-2, 2).filter(bool), st.sampled_from([None, 2003, 2005]))
def test_lags_follow_the_period_in_any_row_order(seed, k, absent_year):
    table = panel(range(2001, 2009), seed).sample(frac=0.9, random_state=seed).query("year != @absent_year")
    assert_same_column(f"L(x, {k})", table, lag(table, table.x, k))


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("missing", [None, "drop", "marginalize"])
@pytest.mark.parametrize("damage", ["none", "blank", "gaps"])
def test_fits_equal_those_of_columns_made_beforehand(missing, damage):
    table = panel()
    table = {
        "none": table,
        "blank": table.assign(x=table.x.mask(table.index == 9)),
        "gaps": with_gaps(table),
    }[damage]
    table = table.assign(lx=lag(table, table.x), dy=table.y - lag(table, table.y))
    for ours, theirs in (("y ~ z + L(x)", "y ~ z + lx"), ("D(y) ~ z", "dy ~ z")):
        first, second = (fit(formula, table, missing=missing) for formula in (ours, theirs))
        assert_allclose(first.params, second.params, rtol=1e-9)
        assert_allclose(first.std_errors, second.std_errors, rtol=1e-9)
        assert first.nobs == second.nobs


@pytest.mark.parametrize("missing", [None, "drop", "marginalize", "raise"])
def test_a_period_that_a_lag_empties_is_left_out_silently(missing):
    table = panel([2001, 2002, 2004, 2005, 2006])
    data = prepare("y ~ L(x)", table, [WEIGHTS], missing=missing, **PANEL)
    assert list(data.periods) == [2002, 2005, 2006] and not data.has_unknown_values
    assert data.dropped == {"empty periods": 50}
    later = table.assign(lx=lag(table, table.x)).dropna()
    assert_series_equal(fit("y ~ L(x)", table, missing=missing).resids, fit("y ~ lx", later).resids)


def test_raise_still_refuses_blank_cells_and_absent_rows():
    table = panel()
    for damaged in (table.assign(x=table.x.mask(table.year == 2001)), table.drop(0), table.drop(3)):
        with pytest.raises(SarscoreError, match=r"missing values|unbalanced"):
            fit("y ~ L(x)", damaged, missing="raise")


@pytest.mark.usefixtures("quiet")
def test_lags_serve_as_endogenous_regressors_and_instruments():
    table = panel()
    table = table.assign(dx=table.x - lag(table, table.x), l1=lag(table, table.x), l2=lag(table, table.x, 2))
    ours = fit("y ~ z", table, estimator="2sls", endog="D.x", instruments="l(x, 1:2)")
    theirs = fit("y ~ z", table, estimator="2sls", endog="dx", instruments=["l1", "l2"])
    assert_allclose(ours.params, theirs.params, rtol=1e-9)
    assert_allclose(ours.predict(table[table.year > 2002]), theirs.predict(), rtol=1e-9)


WORDS = ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
LABELS = {
    "dates": lambda t: pd.to_datetime({"year": 2000 + t, "month": 12, "day": 31}),
    "months": lambda t: t.map(lambda k: pd.Timestamp("2001-11-01") + pd.DateOffset(months=k)),
    "days": lambda t: t.map(lambda k: pd.Timestamp("2021-03-25", tz="Europe/Rome") + pd.DateOffset(days=k)),
    "quarters": lambda t: t.map(lambda k: pd.Period("2001Q3") + k),
    "text": lambda t: t.map(lambda k: str(pd.Period("2001Q3") + k)),
    "digits": lambda t: t.map(lambda k: int((pd.Period("2001-08") + k).strftime("%Y%m"))),
    "censuses": lambda t: 1950 + 10 * t,
    "ordered": lambda t: pd.Categorical.from_codes(t, WORDS, ordered=True),
}


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("kind", LABELS)
def test_periods_may_have_any_labels_that_tell_their_order(kind, tmp_path):
    years = panel([2000, 2001, 2002, 2004, 2005, 2006])
    table = years.assign(year=LABELS[kind](years.year - 2000))
    assert_same_column("L(x)", table, lag(years, years.x))
    last = years.year == 2006
    fit("y ~ L(x)", table[~last], effects="none").save(tmp_path / "fit.json")
    expected = fit("y ~ L(x)", years[~last], effects="none").predict(years)[last]
    assert_series_equal(sarscore.load(tmp_path / "fit.json").predict(table[last]), expected)


@pytest.mark.parametrize(
    ("spellings", "names"),
    [
        ("L(x); L(x,1); l(x); l(x, k=1); L.x; l.x; L1.x; F(x, -1); L(1).x; c.L.x; L(L(F(x)))", ["L(x, 1)"]),
        ("L2.x; LL.x; L.L.x; L(L(x)); l(x, 2)", ["L(x, 2)"]),
        ("F.x; f(x, 1); L(x, -1); F(x)", ["F(x, 1)"]),
        ("D.x; d(x); D(x, 1); S.x", ["D(x)"]),
        ("S2.x; d(x, 2); d(x, lag=2)", ["D(x, 2)"]),
        ("D2.x; DD.x; D(D(x))", ["D(D(x))"]),
        ("LD.x; DL.x; D(L(x)); L.D.x", ["L(D(x), 1)"]),
        ("L(1/2).x; L(1 2).x; l(x, 1:2); L(x, [1, 2]); l(x, c(1, 2))", ["L(x, 1)", "L(x, 2)"]),
        ("l(x, -1:1); L(-1/1).x; F.x + x + L(0/1).x", ["F(x, 1)", "x", "L(x, 1)"]),
        ("l(x, 1:2):z; L(1/2).x:z", ["L(x, 1):z", "L(x, 2):z"]),
        ("log(L.x); log(l(x))", ["log(L(x, 1))"]),
        ("i.L.g; iL.g; C(L.g); factor(l(g))", ["C(L(g, 1))[T.b]", "C(L(g, 1))[T.c]"]),
        ("L.pop.density; L(pop.density); L(`pop.density`)", ["L(`pop.density`, 1)"]),
    ],
)
def test_spellings_share_their_names(spellings, names):
    table = panel().assign(**{"pop.density": lambda t: t.x})
    for spelling in spellings.split("; "):
        assert prepare(f"y ~ {spelling}", table, [WEIGHTS], **PANEL).names[1:] == names, spelling


def test_columns_named_like_operators_stay_columns():
    table = panel()
    table = table.assign(**dict.fromkeys([*"LDFldf", "L.x", "abs"], table.z))
    for term in (*"LDFldf", "L.x", "I(L.x)", "`L.x`"):
        assert_same_column(term, table, table.z)
    assert_same_column("I(D.abs())", table, table.z.abs())
    assert_same_column("L(L)", table, lag(table, table.z))
    assert_same_column("L.L.x", table, lag(table, table.z))
    assert prepare("D.y ~ .", table[["id", "year", "y", "x"]], [WEIGHTS], **PANEL).names[1:] == ["x"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lag(x)", r"write L\(x, 1\).*spatial lag"),
        ("y ~ lead(x)", r"write F\(x, 1\)"),
        ("y ~ diff(x)", r"write D\(x\)"),
        ("y ~ x.shift(1)", r"write L\(x, 1\)"),
        ("y ~ x.diff()", r"write D\(x\)"),
        ("y ~ x + c.year#i.id", r"\| id\[year\]"),
        ("y ~ L.(x z)", "a term for each"),
        ("y ~ D(1/2).x", "a term for each"),
        ("y ~ L(1/2).w", "no column 'w'"),
        ("y ~ L(x, 1.5)", "whole number"),
        ("y ~ L(x, z)", "whole number"),
        ("y ~ L()", "one expression"),
        ("y ~ D(x, 0)", "at least one period"),
        ("y ~ D9.x", "more than 6 differences"),
        ("y ~ D(g)", "categories have no difference"),
        ("y ~ D(C(g))", "categories have no difference"),
        ("y ~ log(L(x, 1:2))", "a range stands for several terms"),
        ("L(y, 1:2) ~ x", "a range stands for several terms"),
        ("y ~ L(log(z))", "undefined"),
        ("y ~ L(x, 7)", "none of year's 7 has"),
        ("y ~ L(x, 6)", "only one of year's 7 has"),
        ("y ~ L(x) + `L(x, 1)`", "Rename the column"),
        ("y ~ L(open('f'))", "may not"),
    ],
)
def test_refusals_name_the_fix(formula, message):
    with pytest.raises(SarscoreError, match=message):
        fit(formula, panel().assign(**{"L(x, 1)": 1.0}))


def test_lags_need_periods_in_a_known_order():
    table = panel()
    with pytest.raises(SarscoreError, match=r'time=.*model="sdm" or "slx"'):
        fit("y ~ L(x)", table[table.year == 2001], time=None)
    with pytest.raises(SarscoreError, match="ordered category"):
        fit("y ~ L(x)", table.assign(year=[WORDS[year - 2001] for year in table.year]))
    with pytest.raises(SarscoreError, match="not whole steps"):
        fit("y ~ L(x)", table.assign(year=np.sqrt(table.year - 2000)))


def test_the_design_names_the_lags_of_the_outcome():
    design = Design.parse("log(y) ~ L.y + D(y):z + F(y) + L(x) + L(F(y, 2))", list("xyz"), "id", "year", {})
    assert design.lags_outcome == ["L(y, 1)", "D(y):z"]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("formula", ["y ~ z + L(x)", "D(y) ~ z", "y ~ L(g) + D(on) + L(scale(x), 2)"])
@pytest.mark.parametrize(("gaps", "missing"), [(False, None), (False, "raise"), (True, None), (True, "drop")])
def test_the_fitted_table_predicts_as_the_fit_does(formula, gaps, missing, tmp_path):
    table = with_gaps(panel()) if gaps else panel()
    result = fit(formula, table, missing=missing)
    assert_series_equal(result.predict(table), result.predict())
    result = fit(formula, table, missing=missing, effects="none")
    result.save(tmp_path / "fit.json")
    last = table[table.year == 2007]
    predicted = sarscore.load(tmp_path / "fit.json").predict(last, kind="trend")
    known = result.resids.dropna().index.intersection(last.index)  # the others take their table's means
    assert len(known) > 10
    assert_series_equal(predicted[known], result.predict(kind="trend")[known])


def test_a_new_table_takes_its_own_lags_first_and_then_the_fitted_ones():
    whole = panel(range(2001, 2010))
    result = fit("y ~ z + L(x) + L(x, 2)", whole[whole.year < 2007], effects="none")
    whole = whole.assign(x=whole.x + (whole.year == 2006))
    trend = np.column_stack([np.ones(len(whole)), whole.z, lag(whole, whole.x), lag(whole, whole.x, 2)])
    expected = pd.Series(trend @ result.params.iloc[1:-1].to_numpy(), whole.index, name="trend")
    assert_series_equal(result.predict(whole[whole.year > 2005], kind="trend"), expected[whole.year > 2005])
    assert_series_equal(result.predict(whole, kind="trend"), expected.dropna())
    next_year = whole[whole.year == 2007]
    assert_series_equal(result.predict(next_year.drop(columns="x")), result.predict(next_year))
    with pytest.raises(SarscoreError, match="no column 'x'"):
        result.predict(whole.rename(columns={"x": "X"}))
    with pytest.raises(SarscoreError, match=r"Cannot predict 2009.*L\(x, 1\)"):
        result.predict(whole[whole.year == 2009])
    with pytest.warns(SarscoreWarning, match="No prediction for 2009"):  # a step stays one year
        assert len(result.predict(whole[whole.year.isin([2007, 2009])])) == 25


def test_a_result_without_its_data_lags_within_the_new_table(tmp_path):
    table = panel()
    result = fit("y ~ L(x)", table, effects="none")
    result.save(tmp_path / "fit.json", data=False)
    loaded = sarscore.load(tmp_path / "fit.json")
    assert_series_equal(loaded.predict(table, WEIGHTS), result.predict())
    with pytest.raises(SarscoreError, match="Cannot predict"):
        loaded.predict(table[table.year % 2 == 0], WEIGHTS)


def test_a_lag_is_its_own_variable_in_impacts():
    result = fit("y ~ x + D(x) + L(log(z + 9), 2)", panel())
    terms, variables = result.impacts().total, result.impacts(by="variable").total
    assert list(variables.index) == ["x", "L(x, 1)", "L(z, 2)"]
    assert_allclose(variables.iloc[:2], [terms["x"] + terms["D(x)"], -terms["D(x)"]], rtol=1e-6)
    table = panel().assign(dx=lambda t: t.x - lag(t, t.x), lz=lambda t: lag(t, t.z, 2))
    expected = fit("y ~ x + dx + log(lz + 9)", table).impacts(by="variable").total["lz"]
    assert_allclose(variables["L(z, 2)"], expected, rtol=1e-6)
