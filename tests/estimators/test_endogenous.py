"""Endogenous regressors: which terms they are, what identifies them, and what a fit says of that."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from endogenous import TABLE, WEIGHTS, N, W, fit, lags, simulate, two_sls
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import sarscore
from sarscore import SarscoreError

pytestmark = pytest.mark.usefixtures("quiet")

ONE, B = np.ones(N), (TABLE.g == "b").to_numpy(float)
x, d, z, q = (TABLE[name].to_numpy() for name in "xdzq")
PANEL = pd.concat([simulate(year).assign(year=year, lasting=TABLE.q) for year in range(4)], ignore_index=True)


def assert_is_2sls(result, y, regressors, instruments, robust=False):
    estimates, errors = two_sls(y.to_numpy(), list(regressors.values()), instruments, robust)
    assert set(result.params.index) == {*regressors, "sigma2"}
    assert_allclose(result.params[list(regressors)], estimates, rtol=1e-8, atol=1e-10)
    assert_allclose(result.std_errors[list(regressors)], errors, rtol=1e-8)


def assert_same(first, second):
    assert_series_equal(first.params, second.params[first.params.index], rtol=1e-9)
    assert_series_equal(first.std_errors, second.std_errors[first.params.index], rtol=1e-9)
    assert len(first.params) == len(second.params)


@pytest.mark.parametrize("cov", ["sandwich", "robust"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("x + d*g", {"endog": "d", "instruments": "z + z:g"}),
        ("x + d*g", {"endog": ["d", "g:d"], "instruments": ["z", "g:z"]}),
        ("x + d*g", {"endog": "d", "instruments": "z*g"}),
        ("x + g", {"endog": "d + d:g", "instruments": "z + z:g"}),
        ("x + d + g", {"endog": "d + d:g", "instruments": "z + z:g"}),
        ("x + g | d + d:g ~ z + z:g", {}),
        ("x + d*g | d ~ z + z:g", {}),
    ],
)
def test_every_term_of_an_endogenous_variable_is_instrumented(formula, options, cov):
    y, result = TABLE.y_interacted, fit(f"y_interacted ~ {formula}", cov=cov, **options)
    regressors = {"lambda": W @ y, "Intercept": ONE, "x": x, "d": d, "g[T.b]": B, "d:g[T.b]": d * B}
    exogenous = [x, B, z, z * B]
    assert_is_2sls(result, y, regressors, [ONE, *exogenous, *lags(exogenous, 2)], cov == "robust")
    assert list(result.first_stage().index) == ["W_y_interacted", "d", "d:g[T.b]"]
    assert abs(result.params["d:g[T.b]"] - 0.5) < 2 * result.std_errors["d:g[T.b]"]


@pytest.mark.parametrize("powers", [1, 2, 3])
@pytest.mark.parametrize("endog", ["p", "log(p)"])
def test_a_variable_that_a_term_transforms_is_not_added(endog, powers):
    result = fit("y ~ x + log(p)", endog=endog, instruments="z", instrument_lags=powers)
    regressors = {"lambda": W @ TABLE.y, "Intercept": ONE, "x": x, "log(p)": d}
    assert_is_2sls(result, TABLE.y, regressors, [ONE, x, z, *lags([x, z], powers)])
    assert result.warnings == []


@pytest.mark.parametrize(
    ("formula", "endog", "endogenous", "left"),
    [
        ("log(p)*g", "log(p)", ["log(p)", "log(p):g[T.b]"], None),
        ("d + I(d**2) + d:x", "d", ["d", "I(d ** 2)", "d:x"], None),
        ("x + log(p)", "p + log(p)", ["log(p)", "p"], None),
        ("x + I(d / w) + w", "I(d / w)", ["I(d / w)"], None),
        ("x + log(p) | p ~ z + q + r", None, ["log(p)", "p"], None),
        ("d*g + d:x", "d + g:d", ["d", "d:g[T.b]"], "d:x"),
        ("d*g", "g:d", ["d:g[T.b]"], "d, g"),
        ("I(d) + d:x", "I(d)", ["I(d)"], "d:x"),
    ],
)
def test_which_terms_are_endogenous(formula, endog, endogenous, left):
    options = {"endog": endog, "instruments": "z + q + r"} if endog else {}
    result = fit(f"y ~ {formula}", estimator="iv", **options)
    assert list(result.first_stage().index) == endogenous
    said = [
        re.search(r": (.*)\. If", note)[1] for note in result.notes if note.startswith("Taken as exogenous")
    ]
    assert said == ([left] if left else [])


def test_a_variable_is_endogenous_in_its_time_lags_too():
    result = fit("y ~ x + d + L(d)", PANEL, time="year", endog="d", instruments="z + L(z) + L(d, 2)")
    assert list(result.first_stage().index) == ["W_y", "d", "L(d, 1)"]


def test_the_dot_leaves_out_the_instruments():
    table = TABLE[["id", "y", "x", "d", "z"]]
    assert_same(fit("y ~ .", table, endog="d", instruments="z"), fit("y ~ x | d ~ z"))


@pytest.mark.parametrize(
    "formula", ["y ~ x | school | d ~ z", "y ~ x | d ~ z | school", "y ~ x + d | school | (d ~ z)"]
)
def test_fixest_s_formula(formula):
    result = fit(formula)
    assert_same(result, fit("y ~ x + d | school", endog="d", instruments="z"))
    dummies = list(pd.get_dummies(TABLE.school).to_numpy(float).T)
    instruments = [x, z, *lags([x, z], 2), *dummies]
    expected = two_sls(TABLE.y.to_numpy(), [W @ TABLE.y, x, d, *dummies], instruments, dof=N - len(dummies))
    assert_allclose([result.params[:3], result.std_errors[:3]], np.array(expected)[:, :3], rtol=1e-8)


@pytest.mark.parametrize("cov", ["sandwich", "robust"])
def test_plain_iv(cov):
    result = fit("y ~ x | d ~ z + q", estimator="iv", cov=cov)
    assert_is_2sls(result, TABLE.y, {"Intercept": ONE, "x": x, "d": d}, [ONE, x, z, q], cov == "robust")
    assert_same(result, fit("y ~ x | d ~ z + q", model="slx", durbin=[], cov=cov))
    assert_same(result, fit("y ~ x | d ~ z + q", model="sac", estimator="iv", cov=cov))


def test_a_durbin_model_says_which_lag_it_lacks_and_how_to_get_it():
    y, lacking = TABLE.y_durbin, fit("y_durbin ~ x | d ~ z", model="sdm")
    warning = lacking.warnings[0]
    assert "no spatial lag of d" in warning and "no spatial lag of d" in str(lacking)
    assert lacking.params["lambda"] > 0.7
    result = fit("y_durbin ~ x | d ~ z", model="sdm", durbin=json.loads(re.search(r"\[.*\]", warning)[0]))
    regressors = {"lambda": W @ y, "Intercept": ONE, "x": x, "d": d, "W_x": W @ x, "W_d": W @ d}
    assert_is_2sls(result, y, regressors, [ONE, x, z, *lags([x], 3), *lags([z], 2)])
    assert result.warnings == [] and abs(result.params["lambda"] - 0.4) < 2 * result.std_errors["lambda"]
    beta, gamma, lam = result.params[["d", "W_d", "lambda"]]
    assert_allclose(result.impacts().loc["d", "total"], (beta + gamma) / (1 - lam))
    assert fit("y ~ x | d ~ z", model="sdm", durbin="x").warnings == []


def test_the_lag_of_an_endogenous_regressor_without_a_lag_of_y():
    result = fit("y ~ x | d ~ z", model="slx", durbin="d")
    assert_is_2sls(result, TABLE.y, {"Intercept": ONE, "x": x, "d": d, "W_d": W @ d}, [ONE, x, z, W @ z])


def test_the_lag_of_an_endogenous_regressor_by_regime():
    result = fit("y ~ x | d ~ z", model="slx", durbin="d", regimes="g", vary="d")
    regimes = {"a": 1 - B, "b": B}
    regressors = {
        f"{name}|g={g}": each * regimes[g] for name, each in [("d", d), ("W_d", W @ d)] for g in regimes
    }
    instruments = [each * marks for each in (z, W @ z) for marks in regimes.values()]
    assert_is_2sls(result, TABLE.y, {"Intercept": ONE, "x": x, **regressors}, [ONE, x, *instruments])


@pytest.mark.parametrize("options", [{}, {"regimes": "g"}], ids=["plain", "regimes"])
def test_arrays_give_what_the_formula_gives(options):
    options = options | {"model": "sdm", "durbin": ["x", "d"]}
    expected, X = fit("y ~ x | d ~ z", **options), TABLE.assign(Intercept=1.0)[["Intercept", "x", "d"]]
    options |= {"regimes": TABLE.g} if "regimes" in options else {}
    for columns in (X, X.drop(columns="d")):
        result = sarscore.fit_arrays(TABLE.y, columns, WEIGHTS, endog=TABLE.d, instruments=TABLE.z, **options)
        assert_same(result, expected)
        assert_frame_equal(result.first_stage(), expected.first_stage())
        assert_allclose(result.predict(X.assign(d=d + 1)), expected.predict(TABLE.assign(d=d + 1)))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | d ~ x", {}, "x is a control"),
        ("y ~ x | d ~ I(3 - 2 * x)", {}, r"I\(3 - 2 \* x\) is collinear with Intercept, x"),
        ("y ~ x | d ~ I(0 * z + 2)", {}, "is constant"),
        ("y ~ x | d + e ~ z + I(2 * z)", {}, "collinear with z. That leaves 1 outside instrument for 2"),
        ("y ~ x | school | d ~ of_school", {}, "of_school is absorbed by the fixed effects"),
        ("y ~ x | school | d ~ I(of_school + 1e6)", {"case_weights": "w"}, "absorbed by the fixed effects"),
        ("y ~ x + C(school) | d ~ of_school", {}, "of_school is collinear with Intercept, C"),
        ("y ~ x | d ~ lasting", {"time": "year"}, "lasting is absorbed"),
        ("y ~ x | d ~ year", {"time": "year", "effects": "twoway"}, "year is absorbed"),
        ("y ~ x | id[year] | d ~ lasting:year", {"time": "year"}, "lasting:year is absorbed"),
        ("y ~ x | d ~ d", {}, "instrument d is endogenous itself"),
        ("y ~ x | d ~ z + d:g", {}, "instrument d:g is computed from d"),
        ("y ~ x | log(p) ~ z + p", {}, "instrument p is endogenous"),
        ("y ~ x | d ~ z + log(p)", {}, r"d is given exactly by log\(p\)"),
        ("y ~ x | d ~ z + rounded", {}, "d is given exactly by rounded"),
        ("y ~ x | d ~ z + I(y > 0)", {}, "computed from y, which is the outcome"),
        ("y ~ x | d + e ~ z", {"estimator": "iv"}, r"1 outside instrument for 2 endogenous columns \(d, e\)"),
        ("y ~ x | d + e ~ z", {"model": "sem"}, "too few instruments"),
        ("y ~ x | d ~ z", {"instrument_lags": 0}, "too few instruments for d, the lag of y"),
        ("y ~ x | d ~ z", {"estimator": "ols"}, 'need estimator="iv"'),
        ("y ~ x", {"estimator": "iv"}, 'needs endog= and instruments=. Use estimator="ols"'),
        ("y ~ x | d ~ z", {"endog": "e"}, "Leave out endog="),
        ("y ~ x | d ~ z | e ~ q", {}, "not understood"),
        ("y ~ x | d ~", {}, "not understood"),
        ("y ~ x | 0 | (d ~ z) | school", {}, "with cluster="),
        ("y ~ x | d ~ z", {"w_lags": 1}, "Did you mean instrument_lags="),
        ("y ~ x | d ~ z", {"instrument_lags": 1.5}, "whole number"),
    ],
)
def test_refusals(formula, options, message):
    table = PANEL if "time" in options else TABLE.assign(rounded=TABLE.d.astype("float32"))
    with pytest.raises(SarscoreError, match=message):
        fit(formula, table, **options)


def test_arrays_cannot_be_their_own_instruments():
    with pytest.raises(SarscoreError, match="endog0 is given exactly by instruments1"):
        sarscore.fit_arrays(TABLE.y.to_numpy(), np.c_[ONE, x], WEIGHTS, endog=d, instruments=np.c_[z, d])


@pytest.mark.parametrize("gaps", [False, True])
def test_an_idle_instrument_beside_a_useful_one_changes_nothing(gaps):
    table = PANEL[7:] if gaps else PANEL
    result = fit("y ~ x | d ~ z + x + lasting", table, time="year")
    assert "x is a control, which is in the equation; lasting is absorbed" in result.warnings[-1]
    if not gaps:  # next to a gap, the lag of a lasting variable is no longer absorbed
        assert_same(result, fit("y ~ x | d ~ z", table, time="year"))


def test_instruments_for_nothing_draw_a_warning():
    assert "no regressor is endogenous" in fit("y ~ x + d", model="slx", instruments="z").warnings[0]


def test_a_fit_says_when_only_lags_identify_a_term():
    too_few = fit("y ~ x + d*g", endog="d", instruments="z")
    assert "only the spatial lags of the controls" in too_few.warnings[0]
    table = TABLE.assign(d=TABLE.d + 6 * W @ x)
    (note,) = fit(
        "y ~ x | d ~ of_school", table.assign(y=TABLE.y + np.linalg.solve(np.eye(N) - 0.4 * W, 6 * W @ x))
    ).notes
    assert "outside instruments are weak on their own" in note and "for d" in note


def test_weak_instruments_get_a_note():
    result = fit("y ~ x | d ~ of_school", estimator="iv")
    (note,) = result.notes
    assert f"weak: the first-stage F is {result.first_stage().loc['d', 'F']:.3g} for d" in note


def test_a_weak_lag_of_y_is_sent_to_estimators_that_need_no_instrument():
    (note,) = fit("y ~ of_school", estimator="2sls", cov="robust").notes
    assert "for W_y" in note and note.endswith('Compare this fit with estimator="robust".')


def test_lags_that_dilute_the_instruments_are_named():
    noise = pd.DataFrame(np.random.default_rng(2).normal(size=(N, 25))).add_prefix("c")
    table = TABLE.assign(z=TABLE.z + noise.pop("c24")).join(noise)
    formula = f"y ~ x + {' + '.join(noise)} | d ~ z"
    note = fit(formula, table).notes[0]
    assert "The spatial lags dilute them: the outside instruments alone give" in note
    formula = f"y ~ x + {' + '.join(noise.columns[:6])} | d ~ z"
    (note,) = fit(formula, table, instrument_lags=4).notes
    fewer = fit(formula, table, instrument_lags=1)
    assert f"instrument_lags=1 the smallest F is {fewer.first_stage()['F'].min():.3g}" in note
    assert fewer.notes == []


def test_a_lag_that_cannot_be_told_from_that_of_y_is_not_called_diluted():
    table, weights, _, id = sarscore.load_example("boston")
    options = {"id": id, "model": "sdm", "durbin": "RM + log(NOX)"}
    note = sarscore.fit("log(CMEDV) ~ RM | log(NOX) ~ INDUS", table, weights, **options).notes[0]
    assert "for W_log(NOX)" in note and "dilute" not in note


def test_instruments_that_disagree_get_a_note_and_only_advice_that_helps():
    note = fit("y ~ x | d ~ z + errors", cov="robust").notes[0]
    assert "disagree: Hansen's J is" in note and "sdm" not in note
    table = TABLE.assign(y=TABLE.y + np.linalg.solve(np.eye(N) - 0.4 * W, 2 * W @ x))
    note, of_residuals = fit("y ~ x | d ~ z", table, cov="robust").notes
    assert note.endswith('try model="sdm".') and 'Try model="sdm"' in of_residuals
    assert fit("y ~ x | d ~ z", table, cov="robust", model="sdm").notes == []


def test_sargan_s_test_is_not_trusted_where_hansen_s_does_not_reject():
    table = TABLE.assign(y=1 + x + d + TABLE.errors + 20 * (abs(q) == abs(q).max()))
    note = fit("y ~ x | d ~ z + q + I(q**5)", table, estimator="iv").notes[0]
    robust = fit("y ~ x | d ~ z + q + I(q**5)", table, estimator="iv", cov="robust")
    J = robust.diagnostics().loc["overidentification", "statistic"]
    assert "may disagree: Sargan's" in note and f"Hansen's J is {J:.1f}" in note


def test_instruments_that_span_every_row_are_called_least_squares():
    result = fit("y ~ x | d ~ C(pair)", TABLE.assign(pair=TABLE.id // 2))
    assert "this fit is least squares" in result.notes[0]
    least_squares = np.linalg.lstsq(np.column_stack([W @ TABLE.y, ONE, x, d]), TABLE.y)[0]
    assert_allclose(result.params[:-1], least_squares, rtol=1e-6)


def test_too_few_clusters_for_a_test_are_not_passed_over():
    result = fit("y ~ x | d ~ z + q + r", TABLE.assign(few=TABLE.id % 6), cov="cluster", cluster="few")
    assert result.first_stage()["F"].isna().all()
    assert re.search("strength is not tested.* alone give an F of .* for d", result.notes[-1])
    assert "First-stage F" not in str(result)


@pytest.mark.parametrize(
    ("model", "options", "estimator"),
    [
        ("sar", {}, "2sls"),
        ("sdm", {"cov": "cluster", "cluster": "school"}, "2sls"),
        ("sem", {}, "gs2sls"),
        ("sac", {}, "gs2sls"),
        ("sem", {"cov": "cluster", "cluster": "id"}, None),
    ],
)
@pytest.mark.parametrize("layout", ["plain", "absorbed", "panel", "gaps"])
def test_the_default_estimator(layout, model, options, estimator):
    formula = f"{'y_error' if model == 'sem' else 'y'} ~ x {'| block' * (layout == 'absorbed')} | d ~ z"
    data = {"panel": {"table": PANEL}, "gaps": {"table": PANEL[9:]}}.get(layout, {})
    result = fit(formula, model=model, **data, **({"time": "year"} if data else {}), **options)
    estimator = estimator or ("gs2sls" if layout == "plain" else "robust")
    assert sarscore.compare(result).to_frame().columns[0][0] == f"{model} {estimator}"
    assert abs(result.params["d"] - 1) < 3 * result.std_errors["d"] < 0.3
    assert result.first_stage().loc["d", "F"] > 10


def test_an_error_model_with_many_scattered_effects():
    formula, clustered = "y_error ~ x | school | d ~ z", {"cov": "cluster", "cluster": "school"}
    result = fit(formula, model="sem")
    assert ((result.params - [0.4, 1, 1, 1]).abs() < 3 * result.std_errors).all()
    with pytest.raises(SarscoreError, match='Use estimator="iv"'):
        fit(formula, model="sem", **clustered)
    assert fit(formula, model="sem", estimator="iv", **clustered).std_errors.notna().all()


@pytest.mark.parametrize("estimator", ["best_2sls", "gmm", "one_step", "robust"])
def test_instrument_lags_reach_every_pilot(estimator):
    first, second = (fit("y ~ x + z", estimator=estimator, instrument_lags=powers) for powers in (1, 2))
    assert 0 < abs(first.params["lambda"] - second.params["lambda"]) < first.std_errors["lambda"]
    assert first.warnings == []
    assert "instrument_lags= does not apply" in fit("y ~ x + z", instrument_lags=1).warnings[0]
