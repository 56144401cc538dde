"""The default fit's short way to its covariance, and the pair of probes that large fits start with."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sarscore
from sarscore.estimators import solution
from sarscore.inference.covariance import moments
from sarscore.results.result import fitted_of
from sarscore.simulation import draw_sample

pytestmark = pytest.mark.usefixtures("quiet")

LARGE = 80_000
CALLS = {
    "sar": (1, {}),
    "sdm, normal errors": (1, {"model": "sdm", "cov": "gaussian"}),
    "sem": (1, {"model": "sem"}),
    "sac": (1, {"model": "sac"}),
    "sac, two matrices": (2, {"model": "sac"}),
    "two lags": (2, {}),
}


def statistics(result):
    return fitted_of(result).record.statistics


def by_both_scores(*arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solution, "shortcut_for", lambda *_: None)
        return sarscore.fit_arrays(*arguments, **options)


def assert_same_covariance(result, expected, tolerance):
    scales = np.outer(expected.std_errors, expected.std_errors)
    assert np.isfinite(scales).all()
    np.testing.assert_allclose(result.cov / scales, expected.cov / scales, atol=tolerance)


@pytest.mark.parametrize("call", CALLS)
@settings(max_examples=4)
@given(seed=st.integers(0, 99), with_intercept=st.booleans())
def test_it_equals_the_two_full_scores(call, seed, with_intercept):
    count, options = CALLS[call]
    y, X, weights, _ = draw_sample(n=250, seed=seed)
    y = y + y.new_tensor(np.random.default_rng(seed).exponential(2, 250) - 2)
    X, weights = X if with_intercept else X[:, 1:], [weights, draw_sample(n=250, seed=seed + 1)[2]][:count]
    expected = by_both_scores(y, X, weights, **options)
    if expected.converged:
        assert_same_covariance(sarscore.fit_arrays(y, X, weights, **options), expected, 1e-9)


@pytest.mark.parametrize("effects", ["unit", "twoway", "none"])
def test_it_equals_them_in_a_panel(effects):
    weights, random = draw_sample(n=64, network="lattice")[2], np.random.default_rng(0)
    X = random.normal(size=(64 * 4, 2))
    shocks = (X @ [1, 2] + random.exponential(size=64 * 4)).reshape(64, 4)
    y = np.linalg.solve(np.eye(64) - 0.4 * weights.to_scipy().toarray(), shocks).ravel()
    options = {"id": np.arange(64).repeat(4), "time": np.tile(np.arange(4), 64), "effects": effects}
    expected = by_both_scores(y, X, weights, **options)
    assert_same_covariance(sarscore.fit_arrays(y, X, weights, **options), expected, 1e-9)


@pytest.mark.parametrize("model", ["sar", "sac"])
def test_probes_agree_with_exact_traces(model):
    y, X, weights, _ = draw_sample(n=900, network="lattice", lam=0.7, errors="mixture")
    exact = by_both_scores(y, X, weights, model=model, traces="exact")
    probed = sarscore.fit_arrays(y, X, weights, model=model)
    np.testing.assert_allclose(probed.std_errors, exact.std_errors, rtol=0.01)


def test_the_checks_of_score_matching_wait_for_the_table():
    data = sarscore.load_example("boston")
    result = sarscore.fit(data.formula, data.table, data.weights, id=data.id)
    assert not fitted_of(result).record.notes
    assert "Score matching and the QMLE disagree" in result.notes[0]


@pytest.fixture(scope="module")
def large():
    return draw_sample(n=LARGE)[:3]


def test_a_pair_of_probes_knows_its_own_error(large, monkeypatch):
    fits = [sarscore.fit_arrays(*large, seed=seed) for seed in range(12)]
    assert {statistics(fit)["probes"] for fit in fits} == {2}
    monkeypatch.setattr(moments, "fewest_probes", lambda *_: 64)
    truth = by_both_scores(*large).std_errors["lambda"]
    misses = [fit.std_errors["lambda"] / truth - 1 for fit in fits]
    reported = np.mean([statistics(fit)["se_mc_error"] for fit in fits])
    assert reported / 3 < np.sqrt(np.mean(np.square(misses))) < 2 * reported < 0.004


def test_a_lone_hub_never_escapes(large, monkeypatch):
    _, X, weights = large
    followers = np.arange(1, LARGE, 40)
    hub = sp.csr_array((np.ones(len(followers)), (followers, 0 * followers)), shape=(LARGE, LARGE))
    weights = sarscore.Weights((weights.to_scipy() + hub) > 0)
    errors = X.new_tensor(np.random.default_rng(0).normal(size=LARGE))
    y = sarscore.models.SAR(2, 0.3, [2.0, 1.0]).simulate(X, weights, errors)
    found = [sarscore.fit_arrays(y, X, weights, seed=seed).std_errors["lambda"] for seed in range(12)]
    monkeypatch.setattr(moments, "fewest_probes", lambda *_: 64)
    misses = np.array(found) / by_both_scores(y, X, weights).std_errors["lambda"] - 1
    assert np.sqrt(np.mean(misses**2)) < 0.003


def test_heavy_tails_get_more_probes(large):
    y, X, weights = large
    y = y + y.new_tensor(np.random.default_rng(0).standard_t(4, LARGE) * 3)
    assert statistics(sarscore.fit_arrays(y, X, weights))["probes"] > 2
