"""The tests of instruments against linearmodels, pyfixest and spreg, and against their definitions."""

import numpy as np
import pandas as pd
import pytest
from endogenous import TABLE, WEIGHTS, N, W, fit, lags, simulate
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import sarscore

pytestmark = pytest.mark.usefixtures("quiet")

ROWS = ["weak_instruments", "overidentification", "endogeneity"]
CONTROLS = TABLE.assign(one=1.0)[["one", "x"]]
COVARIANCES = {
    "sandwich": ({}, {"cov_type": "unadjusted"}),
    "robust": ({"cov": "robust"}, {"cov_type": "robust"}),
    "cluster": ({"cov": "cluster", "cluster": "school"}, {"cov_type": "clustered", "clusters": TABLE.school}),
}


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-6)


def peer_arguments(endogenous, is_spatial):
    outside = ["z", "q", "r"]
    instruments, regressors = TABLE[outside], TABLE[endogenous]
    if is_spatial:
        lagged = lags([TABLE[name] for name in ("x", *outside)], 2)
        instruments = instruments.assign(**{f"lag{k}": column for k, column in enumerate(lagged)})
        regressors = regressors.assign(W_y=W @ TABLE.y)
    return TABLE.y, CONTROLS, regressors, instruments


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.parametrize("is_spatial", [False, True])
@pytest.mark.parametrize("endogenous", [["d"], ["d", "e"]], ids="+".join)
def test_against_linearmodels(endogenous, is_spatial, cov, weights):
    from linearmodels.iv import IV2SLS, IVGMM

    ours, theirs = COVARIANCES[cov]
    estimator = "2sls" if is_spatial else "iv"
    formula = f"y ~ x | {' + '.join(endogenous)} ~ z + q + r"
    result = fit(formula, estimator=estimator, case_weights=weights, **ours)
    tests, first = result.diagnostics(), result.first_stage()
    arguments = peer_arguments(endogenous, is_spatial)
    scales = {"weights": TABLE[weights]} if weights else {}
    peer = IV2SLS(*arguments, **scales).fit(debiased=True, **theirs)
    close(result.params[endogenous], peer.params[endogenous])

    table = peer.first_stage.diagnostics.loc[first.index]
    close(first["partial_r2"], table["partial.rsquared"])
    close(first["shea_r2"], table["shea.rsquared"])
    if len(first) == 1:  # it has no conditional F, and reports a χ² unless the variances are equal
        close(first["F"] * (1 if cov == "sandwich" else first["df"]), table["f.stat"])

    if cov == "sandwich":
        overidentification, endogeneity = peer.sargan, peer.wu_hausman(endogenous)
        close(tests.loc["endogeneity", ["statistic", "pvalue"]], [endogeneity.stat, endogeneity.pval])
    else:
        weighting = {"weight_type": theirs["cov_type"]} | (
            {"clusters": TABLE.school} if cov == "cluster" else {}
        )
        overidentification = IVGMM(*arguments, **scales, **weighting).fit(**theirs).j_stat
        if not is_spatial:  # its regression test takes Wy to be exogenous too
            close(tests.loc["endogeneity", ["statistic", "df"]].prod(), peer.wooldridge_regression.stat)
    close(
        tests.loc["overidentification", ["statistic", "df", "pvalue"]],
        [overidentification.stat, overidentification.df, overidentification.pval],
    )


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["", "| school", "| school + g"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, "iid"),
        ({"cov": "robust"}, "hetero"),
        ({"cov": "cluster", "cluster": "school"}, {"CRV1": "school"}),
        ({"cov": "cluster", "cluster": "district"}, {"CRV1": "district"}),
    ],
)
def test_one_formula_gives_pyfixest_s_first_stage(ours, theirs, effects, weights):
    import pyfixest

    table, formula = TABLE.assign(district=TABLE.id % 30), f"y ~ x {effects} | d ~ z + q"
    result = fit(formula, table, estimator="iv", case_weights=weights, **ours)
    demeaner = pyfixest.MapDemeaner(fixef_tol=1e-13)
    peer = pyfixest.feols(formula, table, vcov=theirs, weights=weights, demeaner=demeaner)
    peer.first_stage()
    close(result.params[["x", "d"]], peer.coef()[["x", "d"]])
    close(result.first_stage().loc["d", "F"], peer._f_stat_1st_stage)


@pytest.mark.slow
@pytest.mark.parametrize("powers", [1, 2, 3])
def test_against_spreg(powers):
    import libpysal
    import spreg

    y, x, yend, q = (TABLE[names].to_numpy() for names in (["y"], ["x"], ["d", "e"], ["z", "q", "r"]))
    plain = fit("y ~ x | d + e ~ z + q + r", estimator="iv").diagnostics()
    close(plain.loc["endogeneity", ["statistic", "pvalue"]], spreg.TSLS(y, x, yend, q).dwh)
    w = libpysal.weights.full2W(W)
    for model in ("sar", "sac"):
        result = fit("y ~ x | d + e ~ z + q + r", model=model, instrument_lags=powers, cov="robust")
        if model == "sar":
            peer = spreg.GM_Lag(y, x, yend, q, w=w, w_lags=powers, robust="white", spat_impacts=None)
        else:
            peer = spreg.GM_Combo_Het(y, x, yend, q, w=w, w_lags=powers)
        order = ["Intercept", "x", "d", "e", "lambda", "rho"][: len(peer.betas)]
        assert_allclose(result.params[order], peer.betas[:, 0], atol=1e-8 if model == "sar" else 1e-4)
        assert_allclose(result.std_errors[order], peer.std_err, atol=1e-8 if model == "sar" else 1e-4)


def residuals(target, regressors):
    return target - regressors @ np.linalg.lstsq(regressors, target)[0]


def test_the_conditional_f_is_sanderson_and_windmeijer_s():
    _, controls, endogenous, outside = peer_arguments(["d", "e"], is_spatial=True)
    first = fit("y ~ x | d + e ~ z + q + r").first_stage()
    Z, df = np.column_stack([controls, outside]), outside.shape[1] - 2
    for name, column in endogenous.items():
        others = np.column_stack([controls, endogenous.drop(columns=name)])
        left = column - others @ np.linalg.lstsq(others - residuals(others, Z), column)[0]
        unexplained = np.square(residuals(left, Z)).sum()
        F = (left @ left - unexplained) / df / (unexplained / (N - Z.shape[1]))
        assert_allclose(
            first.loc[name, ["F", "df", "pvalue"]], [F, df, stats.f.sf(F, df, N - Z.shape[1])], 1e-8
        )


def test_instruments_that_move_two_terms_alike_are_weak_for_both():
    """Each term's own first stage is strong, and only the conditional F shows the fault."""
    table = TABLE.assign(twin=TABLE.d + np.random.default_rng(1).normal(size=N))
    result = fit("y ~ x | d + twin ~ z + q + r", table, estimator="iv")
    first = result.first_stage()
    assert (first["partial_r2"] > 0.3).all() and (first["F"] < 10).all()
    assert result.diagnostics().loc["weak_instruments", "statistic"] == first["F"].min()


def test_a_clustered_p_value_is_that_of_the_scores():
    """It is Hotelling's test that the clusters' scores, under the null hypothesis, have a mean of zero."""
    result = fit("y ~ x | d ~ r + of_school", estimator="iv", cov="cluster", cluster="school")
    left = residuals(TABLE[["d", "r", "of_school"]].to_numpy(), CONTROLS.to_numpy())
    scores = pd.DataFrame(left[:, :1] * left[:, 1:]).groupby(TABLE.school).sum()
    hotelling = 40 * scores.mean() @ np.linalg.solve(scores.cov(), scores.mean())
    assert_allclose(result.first_stage().loc["d", "pvalue"], stats.f.sf(hotelling * 38 / (2 * 39), 2, 38))


@pytest.mark.parametrize("cov", [{"cov": "robust"}, {"cov": "cluster", "cluster": "block"}])
def test_hansen_s_j_allows_for_absorbed_effects(cov):
    absorbed, explicit = (
        fit(f"y ~ x {effects} | d ~ z + q", estimator="iv", **cov).diagnostics().loc["overidentification"]
        for effects in ("| school", "+ C(school)")
    )
    levels = 40 - ("cluster" in cov)
    assert_allclose(absorbed["statistic"], explicit["statistic"] * (N - levels) / N)


def test_hac_tests_follow_the_kernel():
    """With a uniform kernel over places that clusters share, Hansen's J is the clustered one."""
    table = TABLE.assign(east=10.0 * TABLE.school, north=0.0)
    kernel = {"coordinates": ["east", "north"], "bandwidth": 1.0, "kernel": "uniform"}
    hac, clustered = (
        fit("y ~ x | d ~ z + q", table, **options).diagnostics().loc[ROWS, "statistic"]
        for options in ({"cov": "hac", **kernel}, {"cov": "cluster", "cluster": "school"})
    )
    assert_allclose(hac / clustered, [40 / 39 * (N - 1) / N, 1, 40 / 39 * (N - 1) / N], 1e-8)


@pytest.mark.parametrize("cov", [{}, {"cov": "robust"}])
@pytest.mark.parametrize("model", ["sar", "slx"])
def test_a_panel_s_tests_are_the_same_on_either_path(model, cov):
    panel = pd.concat([simulate(year).assign(year=year) for year in range(3)])
    options = {"time": "year", "model": model, "effects": "twoway", **cov}
    quick = fit("y ~ x | d ~ z + q", panel, **options)
    general = sarscore.fit("y ~ x | d ~ z + q", panel, dict.fromkeys(range(3), WEIGHTS), id="id", **options)
    assert_frame_equal(general.first_stage(), quick.first_stage(), rtol=1e-6)
    assert_frame_equal(general.diagnostics().loc[ROWS], quick.diagnostics().loc[ROWS], rtol=1e-6)


@given(st.integers(0, 1000), st.sampled_from(list(COVARIANCES)))
def test_the_tests_depend_on_the_instruments_span_alone(seed, cov):
    random = np.random.default_rng(seed)
    mixing = np.linalg.qr(random.normal(size=(3, 3)))[0] * 10 ** random.uniform(-3, 3, 3)
    table = TABLE.assign(d=1e3 * TABLE.d - 5e3, y=TABLE.y / 7)
    table[["z", "q", "r"]] = (TABLE[["z", "q", "r"]].to_numpy() + 3 * TABLE[["x"]].to_numpy() + 9) @ mixing
    first, second = (
        fit("y ~ x | d + e ~ z + q + r", each, **COVARIANCES[cov][0])
        for each in (TABLE, table.sample(frac=1, random_state=seed))
    )
    assert_frame_equal(first.first_stage(), second.first_stage(), rtol=1e-6)
    assert_frame_equal(first.diagnostics().loc[ROWS], second.diagnostics().loc[ROWS], rtol=1e-6)


def test_endogenous_terms_that_add_up_to_an_instrument():
    """As schooling and experience add up to age. Their first-stage residuals are then one column."""
    result = fit("y ~ x | d + experience ~ z + r", TABLE.assign(experience=TABLE.r - TABLE.d), estimator="iv")
    single = fit("y ~ x + r | d ~ z", estimator="iv")
    found, expected = (each.diagnostics().loc["endogeneity"] for each in (result, single))
    assert_allclose(found, expected, 1e-8)
    assert np.isfinite(result.first_stage()).all(axis=None)


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "qmle"}, {"estimator": "robust"}, {"estimator": "ols"}]
)
def test_other_fits_have_no_first_stage(options):
    result = fit("y ~ x + d", **options)
    assert not set(ROWS) & set(result.diagnostics().index)
    with pytest.raises(sarscore.SarscoreError, match='no first stage.*"2sls"'):
        result.first_stage()
    assert list(fit("y ~ x + d", estimator="2sls").first_stage().index) == ["W_y"]


def test_a_fit_without_errors_has_a_first_stage_under_equal_variances():
    assert_frame_equal(fit("y ~ x | d ~ z", cov=None).first_stage(), fit("y ~ x | d ~ z").first_stage())
