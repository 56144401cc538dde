"""One balanced panel must give the same numbers through the within transformation and the general projection.

Weights that are given by period send it down the general path: its rows then run period by period, its
weights are block-diagonal, and the effects are solved for by conjugate gradients.
"""

import grid
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sarscore
from sarscore.problem.projection.general import GeneralProjection
from sarscore.problem.projection.within import WithinProjection
from sarscore.results.result import fitted_of

pytestmark = pytest.mark.usefixtures("quiet")

TABLE, (WEIGHTS, _) = grid.simulated(24, 6)
TABLE = TABLE.assign(east=TABLE["id"] % 5, north=TABLE["id"] // 5)
INDEPENDENT = [{}, {"cov": "gaussian"}, {"cov": "robust"}, {"cov": "robust", "leverage": True}]
CORRELATED = [
    {"cov": "cluster", "cluster": "group"},
    {"cov": "cluster", "cluster": ["group", "year"]},
    {"cov": "hac", "hops": 1},
    {"cov": "hac", "lags": 1},
    {"cov": "hac", "coordinates": ["east", "north"], "bandwidth": 1.5},
]
# Every estimator that the general projection has, with every kind of covariance that it allows.
CALLS = [
    {"model": model, "estimator": estimator, **cov}
    for estimator, models, kinds in [
        ("ols", ["sar", "slx"], INDEPENDENT + CORRELATED),
        ("2sls", ["sar"], INDEPENDENT + CORRELATED),
        ("robust", ["sar", "sdm"], INDEPENDENT[2:]),
        ("qmle", ["sar", "sem", "sac"], INDEPENDENT),
    ]
    for model in models
    for cov in kinds
] + [{"estimator": name, "cov": "robust", **grid.ENDOGENOUS} for name in ("2sls", "robust")]


@pytest.fixture
def invariant(monkeypatch):
    """A fit takes no general projection to be invariant, and so adjusts its score for X as well."""
    monkeypatch.setattr(GeneralProjection, "is_invariant", True)


def by_both_paths(table=TABLE, **options):
    quick, general = (
        sarscore.fit(grid.FORMULA, table, weights, id="id", time="year", **options)
        for weights in (WEIGHTS, dict.fromkeys(TABLE["year"], WEIGHTS))
    )
    assert isinstance(fitted_of(quick).problem.projection, WithinProjection)
    assert isinstance(fitted_of(general).problem.projection, GeneralProjection)
    return quick, general


def assert_same_covariance(general, quick, tolerance=1e-7):
    scales = np.outer(quick.std_errors, quick.std_errors)
    assert np.isfinite(scales).all()
    np.testing.assert_allclose(general.cov / scales, quick.cov / scales, atol=tolerance)


def shared_tests(result):
    """The tests that both paths have. Score matching needs tr(A'A), which only the quick path knows."""
    return result.diagnostics().drop("specification", errors="ignore")


def label(options):
    return " ".join(map(str, options.values()))


@pytest.mark.parametrize("options", CALLS, ids=label)
def test_unit_effects(options, invariant):
    quick, general = by_both_paths(**options)
    pd.testing.assert_series_equal(general.params, quick.params, rtol=1e-7, atol=1e-9)
    assert_same_covariance(general, quick)
    pd.testing.assert_frame_equal(general.diagnostics(), shared_tests(quick), rtol=1e-5, atol=1e-7)
    assert (quick.loglik is not None) == (options["estimator"] in ("ols", "qmle"))
    assert [general.loglik, general.bic] == pytest.approx([quick.loglik, quick.bic], abs=1e-7)
    pd.testing.assert_series_equal(general.resids, quick.resids, atol=1e-7)
    pd.testing.assert_series_equal(
        general.fixed_effects()["id"], quick.fixed_effects()["id"], atol=1e-7, check_index=False
    )


@pytest.mark.parametrize("effects", ["time", "twoway"])
@pytest.mark.parametrize("estimator", ["ols", "2sls", "qmle"])
def test_period_effects(effects, estimator, invariant):
    """All agrees, but for two terms in 1/n.

    The quick path takes what skewness and kurtosis add to a variance in its rotated coordinates. And it
    centres Moran's I by taking off W's diagonal, where the general path takes off the form's mean.
    """
    for cov in INDEPENDENT + (CORRELATED if estimator != "qmle" else []):
        quick, general = by_both_paths(effects=effects, estimator=estimator, **cov)
        pd.testing.assert_series_equal(general.params, quick.params, rtol=1e-7)
        assert general.loglik == pytest.approx(quick.loglik, abs=1e-7)
        if cov:
            assert_same_covariance(general, quick)
        else:
            np.testing.assert_allclose(general.std_errors, quick.std_errors, rtol=1 / WEIGHTS.n)
        has_such_terms = not cov or (estimator == "2sls" and cov["cov"] != "gaussian")
        rough = ["moran"] if has_such_terms and estimator != "ols" else []
        tests, expected = general.diagnostics(), shared_tests(quick)
        pd.testing.assert_frame_equal(tests.drop(rough), expected.drop(rough), rtol=1e-5, atol=1e-7)
        pd.testing.assert_frame_equal(tests, expected, atol=1 / WEIGHTS.n)


@pytest.mark.parametrize(("effects", "tolerance"), [("time", 1e-7), ("twoway", 0.1)])
@pytest.mark.parametrize("options", [{}, {"model": "sdm"}, grid.ENDOGENOUS], ids=label)
def test_the_robust_estimator_with_period_effects(effects, tolerance, options, invariant):
    """With a second factor, the general path zeroes its moment's diagonal to first order, from probes."""
    quick, general = by_both_paths(effects=effects, estimator="robust", **options)
    np.testing.assert_allclose((general.params - quick.params) / quick.std_errors, 0, atol=tolerance)
    assert_same_covariance(general, quick, tolerance)


@settings(max_examples=5)
@given(
    seed=st.integers(0, 99),
    effects=st.sampled_from(["unit", "time", "twoway"]),
    cov=st.sampled_from(CORRELATED),
)
def test_2sls_agrees_as_users_call_it_in_any_order_of_rows(seed, effects, cov):
    quick, general = by_both_paths(
        TABLE.sample(frac=1, random_state=seed), estimator="2sls", effects=effects, **cov
    )
    pd.testing.assert_series_equal(general.params, quick.params, rtol=1e-8)
    assert_same_covariance(general, quick)
    serial = [fit.diagnostics().loc["serial_correlation"] for fit in (general, quick)]
    pd.testing.assert_series_equal(*serial, rtol=1e-7)
