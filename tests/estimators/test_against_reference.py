import numpy as np
import pytest
from reference import DATASETS, REFERENCE, assert_matches, fit, flatten

SPATIALREG = [
    (name, key) for name in DATASETS for key in REFERENCE[name]["spatialreg"] if not key.startswith("ols")
]
WITH_IMPACTS = [(name, key) for name, key in SPATIALREG if "impacts" in REFERENCE[name]["spatialreg"][key]]


def fit_as_spatialreg(name, key):
    model, _, estimator = key.partition("_")
    return fit(name, model=model, estimator=estimator or "qmle", cov="gaussian")


@pytest.mark.parametrize("estimator", ["qsm", "improved"])
@pytest.mark.parametrize("name", DATASETS)
def test_score_matching_matches_the_dense_formulas(name, estimator):
    expected, result = REFERENCE[name]["dense_formulas"][f"sar_{estimator}"], fit(name, estimator=estimator)
    assert list(result.params.index) == ["lambda", *REFERENCE[name]["terms"], "sigma2"]
    assert result.nobs == REFERENCE[name]["n"]
    assert_matches(result.params, flatten(expected), 1e-6)
    assert result.loss == pytest.approx(REFERENCE[name]["dense_formulas"]["sar_qsm"]["loss"], rel=1e-9)
    if "se_beta" in expected:
        np.testing.assert_allclose(
            result.std_errors, flatten(expected, "se_"), 1e-5 if result.nobs <= 600 else 0.015
        )
    assert_matches(
        fit(name, estimator=estimator, solver="lbfgs", cov=None).params, result.params.to_numpy(), 1e-5
    )


def test_exact_traces_on_request():
    expected = flatten(REFERENCE["elect80"]["dense_formulas"]["sar_improved"], "se_")
    np.testing.assert_allclose(fit("elect80", traces="exact").std_errors, expected, 1e-5)


@pytest.mark.parametrize(("name", "key"), SPATIALREG)
def test_fits_match_spatialreg(name, key):
    expected, result = REFERENCE[name]["spatialreg"][key], fit_as_spatialreg(name, key)
    assert_matches(result.params, flatten(expected), 1e-5)
    if "loglik" in expected:
        assert result.loglik == pytest.approx(expected["loglik"], abs=1e-5)
        assert result.aic == pytest.approx(2 * len(result.params) - 2 * expected["loglik"])
        assert result.bic == pytest.approx(np.log(result.nobs) * len(result.params) - 2 * expected["loglik"])
    if "se_beta" in expected:
        np.testing.assert_allclose(result.std_errors[:-1], flatten(expected, "se_"), 1e-4)


@pytest.mark.parametrize("logdet", ["exact", "lu", "eigen", "dense"])
@pytest.mark.parametrize("solver", ["concentrated", "lbfgs"])
def test_every_exact_determinant_gives_the_qmle(logdet, solver):
    expected = REFERENCE["columbus"]["spatialreg"]["sac_qmle"]
    result = fit("columbus", model="sac", estimator="qmle", logdet=logdet, solver=solver, cov=None)
    assert_matches(result.params, flatten(expected), 1e-5)
    assert result.loglik == pytest.approx(expected["loglik"], abs=1e-6)


@pytest.mark.parametrize("name", ["elect80", "house", "twitch_ENGB"])
def test_matrix_free_qmle_is_near_the_exact_one(name):
    probed = fit(name, estimator="qmle", logdet="series")
    exact = fit(name, estimator="qmle", logdet="lu", cov=None)
    assert ((probed.params - exact.params).abs() < 0.05 * probed.std_errors).all()
    statistics = probed._record.statistics
    assert abs(probed.params["lambda"] - exact.params["lambda"]) < 4 * statistics["lambda_mc_error"] + 1e-6
    assert abs(probed.loglik - exact.loglik) < 4 * statistics["loglik_mc_error"] + 0.01


@pytest.mark.parametrize(("name", "key"), WITH_IMPACTS)
def test_impacts_match_spatialreg(name, key):
    impacts = fit_as_spatialreg(name, key).impacts()
    assert list(impacts.index) == REFERENCE[name]["terms"][1:]
    for kind, expected in REFERENCE[name]["spatialreg"][key]["impacts"].items():
        np.testing.assert_allclose(impacts[kind], expected, 1e-4)


@pytest.mark.parametrize("name", ["columbus", "boston"])
def test_least_squares_diagnostics_match_spdep(name):
    expected, tests = REFERENCE[name]["spatialreg"], fit(name, estimator="ols").diagnostics()
    ours = ["lm_error", "lm_lag", "robust_lm_error", "robust_lm_lag", "lm_sarma"]
    np.testing.assert_allclose(tests.statistic[ours], list(expected["ols_lm_tests"].values()), 1e-6)
    np.testing.assert_allclose(
        tests.loc["moran", ["estimate", "statistic"]], list(expected["ols_moran"].values()), 1e-6
    )


def test_house_is_flagged():
    result = fit("house")
    gap = result.diagnostics().loc["specification"]
    assert gap.pvalue < 1e-10

    assert 'estimator="qmle"' in result.notes[0]
    assert "disagree" in str(result.summary())
