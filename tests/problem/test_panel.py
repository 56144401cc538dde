import dense
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import spreg
from libpysal.weights import full2W

import sarscore
from sarscore import SarscoreError

SIDE, T = 7, 4
N = SIDE**2
W = dense.lattice(SIDE).toarray()


def panel(seed=0):
    rng = np.random.default_rng(seed)
    effects = rng.normal(size=(N, 1))
    x = rng.normal(size=(N, T)) + effects
    y = dense.solve(W, 0.4, x + 3 * effects + rng.normal(size=T) + rng.exponential(size=(N, T)))
    units, years = np.indices((N, T))
    return pd.DataFrame({"unit": units.ravel(), "year": 2000 + years.ravel(), "y": y.ravel(), "x": x.ravel()})


TABLE = panel()


def fit(table=TABLE, formula="y ~ x", **options):
    return sarscore.fit(formula, table, sarscore.Weights(W, ids=range(N)), id="unit", time="year", **options)


@pytest.mark.filterwarnings("ignore")
def test_qmle_matches_spreg():
    by_period = TABLE.sort_values(["year", "unit"])
    peer = spreg.Panel_FE_Lag(by_period[["y"]].to_numpy(), by_period[["x"]].to_numpy(), full2W(W))
    result = fit(TABLE.sample(frac=1, random_state=0), estimator="qmle")
    np.testing.assert_allclose(result.params[["x", "lambda"]], peer.betas[:, 0], atol=1e-6)
    assert result.params["sigma2"] == pytest.approx(np.ravel(peer.sig2)[0] * T / (T - 1), rel=1e-6)
    assert result.nobs == N * T


@pytest.mark.parametrize("effects", ["unit", "twoway", "time", "none"])
@pytest.mark.parametrize(
    ("model", "estimator"),
    [
        ("sar", "improved"),
        ("sar", "qmle"),
        ("sdm", "qsm"),
        ("sem", "qmle"),
        ("sac", "improved"),
        ("mess", "qmle"),
        ("sar", "2sls"),
        ("sar", "gmm"),
        ("sar", "ols"),
    ],
)
@pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")
def test_equals_the_kronecker_transformation(model, estimator, effects):
    over_time = scipy.linalg.null_space(np.ones((1, T))) if effects in ("unit", "twoway") else np.eye(T)
    over_units = scipy.linalg.null_space(np.ones((1, N))) if effects in ("time", "twoway") else np.eye(N)
    F = np.kron(over_units, over_time)
    lag = F.T @ np.kron(W, np.eye(T)) @ F
    weights = sarscore.Weights(lag, normalize="none", self_links="keep")
    options = {"model": model, "estimator": estimator, "cov": "gaussian"}
    bounds = {} if model == "mess" or estimator == "ols" else {"bounds": (-1, 1)}
    X = np.column_stack([np.ones(N * T), TABLE.x]) if effects == "none" else TABLE.x.to_numpy()
    expected = sarscore.fit_arrays(F.T @ TABLE.y.to_numpy(), F.T @ X, weights, **options, **bounds)
    result = fit(effects=effects, **options)
    if estimator == "gmm":  # its weighting uses the residuals' higher moments, which a rotation changes
        assert ((result.params - expected.params.to_numpy()).abs() < 0.3 * result.std_errors).all()
        return
    np.testing.assert_allclose(result.params, expected.params, atol=1e-6)
    np.testing.assert_allclose(result.std_errors, expected.std_errors, 1e-5)
    np.testing.assert_allclose(result.resids, F @ expected.resids.to_numpy(), atol=1e-5)
    # These are tests on the panel's own rows, which the rotated data does not have.
    own = ["heteroskedasticity", "serial_correlation", "lm_random_effects", "lm_joint"]
    shared = result.diagnostics().statistic.drop(own, errors="ignore")
    if (
        effects in ("time", "twoway") and estimator != "ols"
    ):  # W less its diagonal is not the same in every basis
        shared = shared.drop("moran")
    np.testing.assert_allclose(shared, expected.diagnostics().statistic[shared.index], 1e-3, atol=1e-4)


def test_the_error_of_sigma2_allows_for_kurtosis():
    fits = [fit(panel(seed), effects="twoway") for seed in range(120)]
    spread = np.std([result.params["sigma2"] for result in fits])
    assert np.sqrt(np.mean([result.std_errors["sigma2"] ** 2 for result in fits])) == pytest.approx(
        spread, rel=0.2
    )


def test_predictions_include_the_fixed_effects():
    result = fit()
    lam, beta, _ = result.params
    y, x = TABLE.y.to_numpy().reshape(N, T), TABLE.x.to_numpy().reshape(N, T)
    trend = beta * x + (y - lam * W @ y - beta * x).mean(1, keepdims=True)
    np.testing.assert_allclose(result.predict(), dense.solve(W, lam, trend).ravel(), atol=1e-8)
    raised = result.predict(TABLE.assign(x=TABLE.x + 1))
    np.testing.assert_allclose(raised - result.predict(), result.impacts().total["x"], atol=1e-7)


def test_refusals():
    with pytest.raises(SarscoreError, match="absorb size"):
        fit(TABLE.assign(size=TABLE.unit**2), "y ~ x + size")
    with pytest.raises(SarscoreError, match="does not fit panels"):
        fit(estimator="lse")
    with pytest.raises(SarscoreError, match="at least two periods|one period"):
        fit(TABLE[TABLE.year == 2000])
    binary = sarscore.Weights(W > 0, ids=range(N), normalize="none")
    with pytest.raises(SarscoreError, match="sum to 1"):
        sarscore.fit("y ~ x", TABLE, binary, id="unit", time="year", effects="twoway", model="mess")
