"""The two readings of a panel's gaps, and requests that must mean the same."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from dense_panel import GAPS, WEIGHTS, fit, simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import SHARED

import sarscore
from sarscore import SarscoreWarning

pytestmark = pytest.mark.filterwarnings("error")

TABLE = simulated()[0]
BLANK = TABLE.assign(y=TABLE.y.mask(TABLE.index.isin(GAPS[:2])))


def assert_same(first, second, tolerance=1e-6):
    pd.testing.assert_series_equal(first.params, second.params, rtol=tolerance)
    pd.testing.assert_series_equal(first.std_errors, second.std_errors, rtol=tolerance)
    assert first.nobs == second.nobs


@settings(max_examples=8)
@given(
    st.sets(st.sampled_from(range(len(TABLE))), min_size=1, max_size=4),
    st.sampled_from([{}, {"effects": "twoway", "cov": "robust"}, {"effects": "random"}, {"model": "sem"}]),
)
def test_an_absent_row_is_a_row_of_blank_cells_in_any_order(rows, options):
    blank = TABLE.assign(**{name: TABLE[name].mask(TABLE.index.isin(rows)) for name in "xy"})
    with warnings.catch_warnings(action="ignore"):
        absent = fit("y ~ x", TABLE.drop(rows), **options)
        assert_same(fit("y ~ x", blank.sample(frac=1, random_state=0), **options), absent)
        assert_same(fit("y ~ x", TABLE.drop(rows), missing="marginalize", **options), absent)
    assert absent.nobs == len(TABLE) - len(rows)


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_blank_cell_costs_its_row_alone(column):
    result = fit("y ~ x", TABLE.assign(**{column: TABLE[column].mask(TABLE.index.isin(GAPS))}))
    assert result.nobs == len(result.resids) == len(TABLE) - len(GAPS)


def test_arrays_give_the_same_and_still_refuse_gaps_by_default():
    table = TABLE.drop(GAPS)
    arguments, keys = (table.y, table[["one", "x"]], WEIGHTS), {"id": table.id, "time": table.year}
    assert_same(sarscore.fit_arrays(*arguments, missing="marginalize", **keys), fit("y ~ x", table))
    with pytest.raises(sarscore.SarscoreError, match='unbalanced.*Pass missing="marginalize"'):
        sarscore.fit_arrays(*arguments, **keys)


@pytest.mark.usefixtures("quiet")
def test_arrays_advise_what_a_dynamic_panel_can_do_with_nan():
    options = {"id": BLANK.id, "time": BLANK.year, "dynamic": True}
    with pytest.raises(sarscore.SarscoreError, match='Pass missing="drop"'):
        sarscore.fit_arrays(BLANK.y, BLANK[["x"]], WEIGHTS, **options)
    dropped = sarscore.fit_arrays(BLANK.y, BLANK[["x"]], WEIGHTS, missing="drop", **options)
    assert_same(dropped, fit("y ~ x", BLANK, dynamic=True))


@pytest.mark.parametrize("table", [TABLE, TABLE.drop(GAPS)], ids=["complete", "gaps"])
@pytest.mark.parametrize(
    ("after_bar", "options"),
    [("id", {}), ("state", {"model": "sem"}), ("id + year", {"effects": "twoway", "cov": "robust"})],
)
@pytest.mark.usefixtures("quiet")
def test_redundant_effects_change_nothing(table, after_bar, options):
    assert_same(fit(f"y ~ x | {after_bar}", table, **options), fit("y ~ x", table, **options), 1e-10)


@pytest.mark.parametrize(
    "options",
    [{"estimator": "gmm"}, {"estimator": "improved"}, {"model": "mess"}, {"dynamic": True}],
    ids=str,
)
def test_what_cannot_take_unknowns_drops_the_units_and_says_why(options):
    with pytest.warns(SarscoreWarning) as caught:
        result = fit("y ~ x", BLANK, **options)
    assert [str(each.message) for each in caught] == result.warnings
    assert "could not be taken as unrecorded" in result.warnings[0]
    with pytest.warns(SarscoreWarning):
        dropped = fit("y ~ x", BLANK, missing="drop", **options)
    assert_same(result, dropped)
    assert not any("marginalize" in text for text in result.warnings + dropped.warnings)


def test_dropping_warns_where_the_other_reading_is_far():
    table = TABLE.assign(y=TABLE.y + 30 * TABLE["size"])
    with pytest.warns(SarscoreWarning):
        dropped = fit("y ~ x", table.drop(GAPS), missing="drop")
        near = fit("y ~ x", TABLE.drop(GAPS[:1]), missing="drop")
    assert (
        f"{fit('y ~ x', table.drop(GAPS)).params['lambda']:.3f} with them unrecorded" in dropped.warnings[-1]
    )
    assert not any("reading of the gaps" in text for text in near.warnings)


def test_a_period_that_a_hand_made_lag_empties_is_left_out():
    table = TABLE.assign(before=TABLE.groupby("id").x.shift())
    assert_same(fit("y ~ x + before", table), fit("y ~ x + before", table.dropna()), 1e-12)


@pytest.mark.parametrize("term", ["L(y, 1)", "before", "rounded", "L(exp(y), 2)"])
@pytest.mark.parametrize("table", [TABLE, TABLE.drop(GAPS)], ids=["complete", "gaps"])
def test_a_lag_of_y_points_to_a_dynamic_panel(term, table):
    table = table.merge(table[["id", "year"]].assign(year=table.year + 1, before=table.y), how="left")
    with pytest.warns(SarscoreWarning) as caught:
        fit(f"y ~ x + {term}", table.assign(rounded=(100 * table.before).round()))
    assert any(str(each.message).startswith(term) and "dynamic=True" in str(each.message) for each in caught)


def test_the_hausman_test_serves_random_effects_with_gaps():
    related = TABLE.assign(y=TABLE.y + 8 * TABLE.groupby("id").x.transform("mean"))
    tests = [fit("y ~ x", table.drop(GAPS), effects="random").diagnostics() for table in (TABLE, related)]
    assert tests[0].pvalue["hausman"] > 0.05 > tests[1].pvalue["hausman"]


REAL = {"cigar": ("logc ~ logp + logy", "twoway"), "produc": ("log(gsp) ~ log(emp) + unemp", "unit")}


@cache
def real(name):
    if not (folder := SHARED / "peers" / name).is_dir():
        pytest.skip(f"../shared/data/peers/{name} is missing")
    table, weights = pd.read_csv(folder / "panel.csv"), sarscore.read_weights(folder / "edges.csv")
    formula, effects = REAL[name]
    options = {"id": "id", "time": "year", "effects": effects, "estimator": "qmle", "cov": "robust"}
    return table, lambda rows: sarscore.fit(formula, rows, weights, **options)


@pytest.mark.parametrize("name", REAL)
@pytest.mark.usefixtures("quiet")
def test_real_panels_hardly_move_without_one_row(name):
    table, fit_to = real(name)
    states = table.state.str.lower().str.replace("_", " ")
    named = table.index[states.isin(["alabama", "new hampshire"]) & (table.year == 1980)]
    others = np.random.default_rng(0).choice(table.index.difference(named), 98, replace=False)
    whole = fit_to(table)
    for row in [*named, *others]:
        result = fit_to(table.drop(row))
        assert abs(result.params["lambda"] - whole.params["lambda"]) < whole.std_errors["lambda"] / 2
        np.testing.assert_allclose(result.std_errors, whole.std_errors, rtol=0.1)


@pytest.mark.parametrize("name", REAL)
@pytest.mark.usefixtures("quiet")
def test_real_panels_keep_lambda_without_an_eighth_of_their_rows(name):
    table, fit_to = real(name)
    whole = fit_to(table).params["lambda"]
    for seed in range(3):
        assert abs(fit_to(table.sample(frac=0.88, random_state=seed)).params["lambda"] - whole) < 0.06
