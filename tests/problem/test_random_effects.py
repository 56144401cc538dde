from functools import cache

import numpy as np
import pandas as pd
import panels
import pytest
import spreg
from libpysal.weights import full2W

import sarscore
from sarscore import SarscoreError, SarscoreWarning
from sarscore.linalg import chebyshev

W, WEIGHTS = panels.lattice(6)
N, T = len(W), 4
KINDS = [("sar", "random"), ("sem", "random"), ("sac", "random"), ("sac", "random_kkp")]


def panel(seed=0, size=1.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N, T)) + rng.normal(size=(N, 1))
    errors = np.linalg.solve(np.eye(N) - 0.4 * W, rng.normal(size=(N, T)))
    y = np.linalg.solve(np.eye(N) - 0.3 * W, 1 + x + size * rng.exponential(size=(N, 1)) + errors)
    return panels.long_table(y=y, x=x)


TABLE = panel()
Y, X = TABLE.y.to_numpy(), np.column_stack([np.ones(N * T), TABLE.x])


def fit(table=TABLE, effects="random", **options):
    return sarscore.fit("y ~ x", table, WEIGHTS, id="unit", time="year", effects=effects, **options)


@cache
def fitted(model, effects):
    return fit(model=model, effects=effects, cov="gaussian")


def matrices(result, effects, **changed):
    values = {"lambda": 0.0, "rho": 0.0} | result.params.to_dict() | changed
    return panels.random_effects(W, T, effects, values["lambda"], values["rho"], values["phi"])


@pytest.mark.parametrize(("model", "effects"), KINDS)
def test_is_at_the_maximum_of_the_dense_likelihood(model, effects):
    result = fitted(model, effects)
    names = result.params.index[:-3]

    def best(theta):
        S, of_effects, rest = matrices(result, effects, **dict(zip(names, theta, strict=True)))
        return panels.gls(S, of_effects + rest, Y, X)

    theta = result.params[names].to_numpy()
    errors = panels.curvature_errors(lambda at: best(at)[0], theta, 1e-3)
    np.testing.assert_allclose(result.std_errors[names], errors, 5e-3)
    np.testing.assert_allclose([result.loglik, *result.params[-3:]], np.hstack(best(theta)), 1e-6)


@pytest.mark.parametrize(("model", "effects"), KINDS)
def test_predictions_and_their_intervals_follow_the_dense_covariance(model, effects):
    result = fitted(model, effects)
    S, of_effects, rest = matrices(result, effects)
    trend, gain = X @ result.params[["Intercept", "x"]], of_effects @ np.linalg.inv(of_effects + rest)
    expected = np.linalg.solve(S, trend + gain @ (S @ Y - trend))
    np.testing.assert_allclose(result.predict(), expected, atol=1e-8)
    later = TABLE[TABLE.year == 2000].assign(year=2020)
    np.testing.assert_allclose(result.predict(later), expected[::T], atol=1e-8)
    raised = result.predict(TABLE.assign(x=TABLE.x + 1)) - result.predict()
    np.testing.assert_allclose(raised, result.impacts().total["x"], atol=1e-6)
    inverse, bounds = np.linalg.inv(S), result.predict(interval=0.95)
    variance = result.params["sigma2"] * np.diag(
        inverse @ (of_effects - gain @ of_effects + rest) @ inverse.T
    )
    ratio = (bounds.upper - bounds.prediction) / (1.96 * np.sqrt(variance))
    assert ratio.between(1, 1.15).all()  # the estimates' own error adds a little


@pytest.mark.filterwarnings("ignore:.*several local minima")
def test_score_matching_minimises_the_dense_loss():
    result = fit(model="sac", effects="random_kkp", estimator="qsm")

    def loss(values):
        S, of_effects, rest = panels.random_effects(W, T, "random_kkp", *values[:3])
        precision = np.linalg.inv(of_effects + rest) / values[-1]
        score = S.T @ precision @ (S @ Y - X @ values[3:5])
        return score @ score / 2 - np.trace(S.T @ precision @ S)

    values = result.params.to_numpy()
    panels.curvature_errors(lambda at: -loss(at), values, 1e-4)
    assert result.loss == pytest.approx(loss(values))


@pytest.mark.parametrize("effects", ["random", "random_kkp"])
def test_the_sandwich_is_the_dense_one_in_the_effects_and_errors(effects):
    """The likelihood's score is a form in N + NT independent variables, of two different laws."""
    from sarscore.estimators.registry import equations_at
    from sarscore.estimators.settings import Settings
    from sarscore.results.result import fitted_of

    result = fitted("sem", effects)
    point = fitted_of(result).point()
    form = equations_at("qmle", Settings(traces="exact"), point).form
    rho, phi = result.params[:2]
    R = np.eye(N) - rho * W
    of_effects = np.sqrt(phi) * (np.linalg.inv(R) if effects == "random_kkp" else np.eye(N))
    L = np.hstack([np.kron(np.linalg.inv(R), np.eye(T)), np.kron(of_effects, np.ones((T, 1)))])
    errors = np.random.default_rng(0).normal(size=N * T + N)
    for j, name in enumerate(["rho", "phi"]):
        up, down = (
            sum(matrices(result, effects, **{name: result.params[name] + h})[1:]) for h in (1e-5, -1e-5)
        )
        whitened = np.linalg.solve(L @ L.T, L @ errors)
        assert float(form(errors)[j] + form(-errors)[j]) / 2 == pytest.approx(
            whitened @ (up - down) @ whitened / 4e-5, 1e-6
        )
    moments = point.moments("sandwich")
    assert moments.skewness[-1] > 0.5 > abs(moments.skewness[0])


def test_the_series_for_large_panels_agree_with_eigenvalues(monkeypatch):
    exact = fitted("sem", "random")
    monkeypatch.setattr(chebyshev, "DENSE_LIMIT", 0)
    probed = fit(model="sem", cov="gaussian")
    assert ((probed.params - exact.params).abs() < 0.05 * exact.std_errors).all()
    np.testing.assert_allclose(probed.std_errors, exact.std_errors, 0.02)


def test_no_effects_in_the_data():
    flat = TABLE.assign(
        y=TABLE.y - TABLE.groupby("unit").y.transform("mean"),
        x=TABLE.x - TABLE.groupby("unit").x.transform("mean"),
    )
    with pytest.warns(SarscoreWarning, match="phi is estimated at 0"):
        result = fit(flat)
    pooled = fit(flat, "none", estimator="qmle")
    assert result.converged and result.params["phi"] == 0 and result.std_errors.notna().all()
    np.testing.assert_allclose(result.params.drop("phi"), pooled.params, atol=1e-5)
    assert sarscore.lr_test(result, pooled).pvalue > 0.49


@pytest.mark.filterwarnings("ignore")
def test_the_lm_tests_after_pooled_least_squares():
    tests = fit(effects="none", estimator="ols").diagnostics().statistic
    stacked = full2W(np.kron(W, np.eye(T)))
    peer = spreg.LMtests(spreg.OLS(Y[:, None], X[:, 1:]), stacked)
    expected = [each[0] for each in (peer.lml, peer.lme, peer.rlml, peer.rlme)]
    np.testing.assert_allclose(tests[["lm_lag", "lm_error", "robust_lm_lag", "robust_lm_error"]], expected)
    u = Y - X @ np.linalg.lstsq(X, Y, rcond=None)[0]
    G = u @ np.kron(np.eye(N), np.ones((T, T))) @ u / (u @ u) - 1
    assert tests["lm_random_effects"] == pytest.approx(N * T / (2 * (T - 1)) * G**2)
    assert tests["lm_joint"] == pytest.approx(tests["lm_random_effects"] + tests["lm_error"])


@pytest.mark.parametrize("effects", ["random", "random_kkp"])
def test_the_lm_test_given_random_effects_is_the_dense_score_test(effects):
    result = fit(effects=effects, estimator="ols")
    covariance = sum(matrices(result, effects)[1:])
    inverse, u = np.linalg.inv(covariance), Y - X @ result.params[["Intercept", "x"]]
    change = (
        sum(matrices(result, effects, rho=1e-5)[1:]) - sum(matrices(result, effects, rho=-1e-5)[1:])
    ) / 2e-5
    score = (u @ inverse @ change @ inverse @ u / result.params["sigma2"] - np.trace(inverse @ change)) / 2
    information = np.trace(inverse @ change @ inverse @ change) / 2
    assert result.diagnostics().statistic["lm_error"] == pytest.approx(score**2 / information, 1e-6)


def test_the_hausman_test_finds_effects_that_move_with_x():
    related = TABLE.assign(y=TABLE.y + 3 * TABLE.groupby("unit").x.transform("mean"))
    assert (
        fit(related).diagnostics().pvalue["hausman"]
        < 1e-3
        < fitted("sac", "random").diagnostics().pvalue["hausman"]
    )


def test_saving(tmp_path):
    result = fitted("sac", "random")
    result.save(tmp_path / "fit.json")
    loaded = sarscore.load(tmp_path / "fit.json")
    pd.testing.assert_series_equal(loaded.predict(), result.predict())
    pd.testing.assert_frame_equal(loaded.diagnostics(), result.diagnostics())
    assert "random unit effects" in str(loaded.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "sem", "estimator": "improved"}, 'no closed form.*estimator="qmle"'),
        ({"estimator": "2sls"}, "random effects"),
        ({"model": "mess"}, "serves the models"),
        ({"model": "car"}, "serves the models"),
        ({"dynamic": True}, "cannot be combined"),
        ({"table": TABLE[1:], "estimator": "improved"}, 'density.*estimator="qmle"'),
    ],
)
@pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")
def test_refusals(options, message):
    with pytest.raises(SarscoreError, match=message):
        fit(**options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("model", "effects"), KINDS)
def test_probes_agree_with_exact_traces(model, effects):
    probed = fit(model=model, effects=effects, cov="gaussian", traces="probes")
    np.testing.assert_allclose(probed.std_errors, fitted(model, effects).std_errors, 0.02)
