"""The verdict on designs that meet the theorems' conditions and on designs that break them."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

import sarscore
from sarscore import SarscoreError, Weights
from sarscore.linear_quadratic import Draw, LinearQuadraticForm, check_weights, diagnose
from sarscore.linear_quadratic.checks import run_checks
from sarscore.simulation import diagnose_design, draw_errors, draw_network, draw_sample


@pytest.mark.parametrize(
    "design", [{}, {"network": "sbm", "errors": "mixture", "regressors": "network"}], ids=["table 1", "sbm"]
)
def test_the_papers_designs_pass(design):
    diagnosis = diagnose_design("sar_score", [40, 640], replications=100, probes=16, **design)
    assert diagnosis.passed, diagnosis.failures
    assert list(diagnosis.standardized) == ["lambda", "x0", "x1", "sigma2"]


@pytest.mark.parametrize(
    ("form", "errors", "failures"),
    [
        ("sar_score", "mixture", set()),
        ("sac_likelihood", "skewed", set()),
        ("moran", "unequal", set()),
        ("sar_score", "no_fourth_moment", {"skewness", "kurtosis", "normality"}),
        ("dominated", "normal", {"skewness", "kurtosis", "normality"}),
        ("sar_score", "shared_scale", {"variance", "normality", "joint normality"}),
    ],
)
def test_verdicts_on_fixed_weights(form, errors, failures):
    diagnosis = diagnose_design(form, network=draw_network("bernoulli", 500), errors=errors, replications=600)
    assert failures <= set(diagnosis.failures)
    assert diagnosis.passed == (not failures)
    assert "rate" not in set(diagnosis.checks["check"])


def sum_of_squares(errors, **moments):
    forms = {n: LinearQuadraticForm([lambda block: block], n=n) for n in (20, 200, 2000)}
    return diagnose(
        lambda n, seed: Draw(forms[n], draw_errors(errors, n, seed=seed), **moments), list(forms), fixed=True
    )


@pytest.mark.parametrize(("errors", "slope"), [("normal", -0.5), ("shared_scale", 0)])
def test_the_rate_is_root_n_unless_errors_share_a_scale(errors, slope):
    rate = sum_of_squares(errors).checks.iloc[0]
    assert rate["check"] == "rate"
    assert rate["value"] == pytest.approx(slope, abs=0.06)
    assert rate["passed"] == (errors == "normal")


def test_moments_that_misstate_the_errors_are_caught():
    diagnosis = sum_of_squares("mixture")  # their fourth moment is 25/3, not 3
    assert "variance" in diagnosis.failures
    moments = diagnosis.moments.iloc[0]
    assert moments[["theoretical_mean", "theoretical_sd"]].tolist() == pytest.approx([2000, 4000**0.5])
    assert moments["sd"] == pytest.approx((2000 * 22 / 3) ** 0.5, rel=0.07)


def test_normal_margins_do_not_hide_a_joint_law_that_is_not_normal():
    rng = np.random.default_rng(0)
    first = rng.normal(size=1000)
    z = pd.DataFrame({"a": first, "b": first * rng.choice([-1, 1], 1000)})
    checks = run_checks(pd.DataFrame(), z, (z**2).sum(axis=1).to_numpy(), np.eye(2))
    assert list(checks.loc[~checks["passed"], "check"]) == ["joint normality"]


def test_a_fitted_models_score_can_be_diagnosed():
    form = sarscore.fit_arrays(*draw_sample(300)[:3], cov=None).score_form()
    diagnosis = diagnose(lambda n, seed: Draw(form, draw_errors("normal", n, seed=seed)), [300], fixed=True)
    assert diagnosis.passed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 10}, "at least 100"),
        ({"sizes": [10.5]}, "whole numbers"),
        ({"sizes": [11]}, "Both must have n units"),
        ({"probes": 2}, "at least 16"),
        ({"names": ["a"]}, "2 different names"),
        ({}, "singular"),
    ],
)
def test_mistakes_are_explained(options, message):
    form = LinearQuadraticForm([torch.eye(10), 2 * torch.eye(10)])
    options = {"sizes": [10], "replications": 100, "fixed": True} | options
    with pytest.raises(SarscoreError, match=message):
        diagnose(lambda n, seed: Draw(form, draw_errors("normal", n, seed=seed)), **options)


@given(st.sampled_from(["bernoulli", "power_law", "lattice"]), st.floats(-0.95, 0.95), st.integers(0, 99))
def test_the_sums_of_assumption_2_match_dense_inverses(network, lam, seed):
    weights = draw_network(network, 40, seed=seed)
    W, check = weights.to_scipy().toarray(), check_weights(weights, lam=lam)
    inverses = [abs(np.linalg.inv(np.eye(40) - x * W)) for x in np.linspace(-lam, lam, 5)]
    worst = np.max(inverses, axis=0)
    expected = [W.sum(1).max(), W.sum(0).max(), worst.sum(1).max(), worst.sum(0).max()]
    found = [check.row_sum, check.column_sum, check.inverse_row_sum, check.inverse_column_sum]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")
def test_negative_weights_give_a_bound_or_say_there_is_none():
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (30, 30)) * (1 - np.eye(30))
    weights = Weights(sp.csr_array(signs), normalize="spectral")
    exact = abs(np.linalg.inv(np.eye(30) - 0.1 * weights.to_scipy().toarray())).sum(1).max()
    assert exact <= check_weights(weights, lam=0.1).inverse_row_sum < np.inf
    assert check_weights(weights, lam=0.9).inverse_row_sum == np.inf


def test_hubs_are_named():
    star = Weights({"centre": ["leaf 0"], **{f"leaf {k}": ["centre"] for k in range(50)}})
    assert check_weights(star).hubs == ("centre",)
    assert check_weights(draw_network("power_law", 2000)).hubs
    assert not check_weights(draw_network("bernoulli", 2000)).hubs
