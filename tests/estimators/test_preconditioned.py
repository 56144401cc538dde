"""Preconditioned score matching, against dense transcriptions and with the other features."""

import dense
import grid
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from dense_projection import off
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import SHARED

import sarscore
from sarscore import SarscoreError
from sarscore.simulation import diagnose_design, draw_sample

pytestmark = pytest.mark.usefixtures("quiet")

N = 150
W, M = (dense.with_hubs(N, seed)[0].toarray() for seed in (1, 2))
FAMILIES = dense.families(W, M, None)
# Each model's matrices as they are given, and those of its λ and ρ.
MODELS = {
    "sar": (W, [W]),
    "sem": (W, [W]),
    "sac": (W, [W, W]),
    "sac2": ([W, M], [W, M]),
    "sar2": ([W, M], [W, M]),
}


def fit(*arguments, **options):
    return sarscore.fit_arrays(*arguments, estimator="preconditioned", **options)


def sample(family, seed=1, periods=1):
    rng = np.random.default_rng(seed)
    x, errors = rng.normal(size=(N, periods)), rng.exponential(size=(N, periods)) - 1
    y = np.linalg.solve(family.A(family.theta), family.B(family.theta) @ (2 + 2 * x) + errors)
    return y.ravel(), np.column_stack([np.ones(N * periods), x.ravel()])


def by_definition(A, B, y, X, weights, start, project=lambda theta: np.eye(N), kept=slice(None)):
    """θ at the least D_n, then β by least squares. Q = project(θ), and only the `kept` rows are known."""

    def loss(theta):
        QA = project(theta) @ A(theta)
        rows = (np.sqrt(weights)[:, None] * QA.T)[kept]
        left, right = rows @ B(theta) @ X, rows @ A(theta) @ y
        return np.log(np.linalg.norm(right - left @ dense.least_squares(left, right)) / np.sum(rows**2))

    options = {"xatol": 1e-8, "fatol": 1e-15}
    theta = scipy.optimize.minimize(loss, start, method="Nelder-Mead", options=options).x
    Q = project(theta)
    return np.r_[theta, dense.least_squares(Q @ B(theta) @ X, Q @ A(theta) @ y)]


@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_standard_errors_match_the_definition(name):
    family, (given_weights, matrices) = FAMILIES[name], MODELS[name]
    (y, X), weights = sample(family), dense.unit_weights(*matrices)
    result = fit(y, X, given_weights, model=name[:3])
    expected = by_definition(family.A, family.B, y, X, weights, family.theta)
    np.testing.assert_allclose(result.params[:-1], expected, atol=2e-6)
    assert result.params["sigma2"] == pytest.approx(np.mean(result.resids**2))
    scaled = dense.preconditioned(family, weights), y / np.sqrt(weights)
    covariance = dense.covariances(*scaled, X, result.params.to_numpy())["improved"]
    dense.assert_same_covariance(result.cov, covariance, 1e-7)
    by_lbfgs = fit(y, X, given_weights, model=name[:3], solver="lbfgs")
    pd.testing.assert_series_equal(by_lbfgs.params, result.params, rtol=1e-5)
    dense.assert_same_covariance(by_lbfgs.cov, covariance, 1e-4)


@pytest.mark.parametrize("name", ["sar", "sem", "sac2"])
def test_missing_outcomes_are_integrated_out(name):
    family, (given_weights, matrices) = FAMILIES[name], MODELS[name]
    (y, X), missing = sample(family), np.arange(N) % 6 == 1  # one is a hub
    result = fit(np.where(missing, np.nan, y), X, given_weights, model=name[:3], missing="marginalize")
    arguments = family.A, family.B, y, X, dense.unit_weights(*matrices), family.theta
    expected = by_definition(*arguments, lambda theta: off(family.A(theta)[:, missing]), ~missing)
    np.testing.assert_allclose(result.params[:-1], expected, atol=2e-6)
    assert "preconditioned marginal" in str(result.summary())


@pytest.mark.parametrize("name", ["sar", "sem"])
@pytest.mark.parametrize("effects", ["unit", "time", "twoway", "random_kkp"])
def test_a_panel_weights_each_row_as_its_unit(name, effects):
    family, T = FAMILIES[name], 3
    (y, X), (units, periods) = sample(family, periods=T), np.divmod(np.arange(N * T), T)
    is_random = effects == "random_kkp"
    y, X = y + np.random.default_rng(0).normal(size=N)[units] * is_random, X[:, 1 - is_random :]
    result = fit(y, X, sarscore.Weights(W, ids=range(N)), model=name, id=units, time=periods, effects=effects)
    Q = np.kron(
        np.eye(N) - (effects in ("time", "twoway")) / N, np.eye(T) - (effects in ("unit", "twoway")) / T
    )

    def over_periods(matrix):
        shrunk = (lambda phi: 1 - (1 + T * phi) ** -0.5) if is_random else (lambda phi: 0)
        return lambda theta: np.kron(matrix(theta), np.eye(T) - shrunk(theta[-1]) / T)

    weights, start = dense.unit_weights(W).repeat(T), [0.4, 1.0][: 1 + is_random]
    expected = by_definition(
        over_periods(family.A), over_periods(family.B), y, X, weights, start, lambda _: Q
    )
    np.testing.assert_allclose(result.params[:-1], expected, atol=5e-6)


def test_standard_errors_with_period_effects_match_the_definition():
    family, T = FAMILIES["sar"], 2
    (y, X), (units, periods) = sample(family, periods=T), np.divmod(np.arange(N * T), T)
    options = {"id": units, "time": periods, "effects": "time", "cov": "gaussian"}
    result = fit(y, X[:, 1:], sarscore.Weights(W, ids=range(N)), **options)
    basis = np.kron(scipy.linalg.null_space(np.ones((1, N))), np.eye(T))
    lag = basis.T @ np.kron(W, np.eye(T)) @ basis
    root = np.linalg.cholesky(basis.T @ (dense.unit_weights(W).repeat(T)[:, None] * basis))
    scaled = dense.Family(
        lambda theta: (np.eye(len(lag)) - theta[0] * lag) @ root, lambda _: np.eye(len(lag)), [0]
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dense, "error_moments", lambda *_: (0, 0))
        expected = dense.covariances(
            scaled, np.linalg.solve(root, basis.T @ y), basis.T @ X[:, 1:], result.params.to_numpy()
        )
    dense.assert_same_covariance(result.cov, expected["improved"], 1e-7)


@settings(max_examples=8)
@given(seed=st.integers(0, 999), cov=st.sampled_from(["sandwich", "robust"]), scale=st.floats(1, 50))
def test_neither_the_order_of_units_nor_the_scale_of_the_weights_matters(seed, cov, scale):
    (y, X), order = sample(FAMILIES["sar"], seed), np.random.default_rng(seed).permutation(N)
    plain = fit(y, X, W, cov=cov)
    other = fit(y[order], X[order], sarscore.Weights(scale * W[order][:, order], normalize="none"), cov=cov)
    units = np.array([scale, 1, 1, 1])
    np.testing.assert_allclose(other.params * units, plain.params, rtol=1e-6)
    np.testing.assert_allclose(other.std_errors * units, plain.std_errors, rtol=1e-6)


def test_it_is_the_improved_estimator_where_all_columns_are_alike():
    ring = np.roll(np.eye(N), 1, 1) + np.roll(np.eye(N), -2, 1)
    y, X = dense.sar_data(ring / 2)
    for cov in ("sandwich", "robust"):
        ours, plain = fit(y, X, ring, cov=cov), sarscore.fit_arrays(y, X, ring, cov=cov)
        pd.testing.assert_series_equal(ours.params, plain.params, rtol=1e-8)
        pd.testing.assert_frame_equal(ours.cov, plain.cov, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("data", grid.DATA)
def test_it_serves_whatever_the_improved_estimator_does(data):
    for model, cov in [("sar", "robust"), ("sdem", "sandwich"), ("sac", "sandwich"), ("car", "gaussian")]:
        try:
            plain = grid.fit(f"{data} {model} improved {cov}")
        except SarscoreError:
            with pytest.raises(SarscoreError):
                grid.fit(f"{data} {model} preconditioned {cov}")
            continue
        result = grid.fit(f"{data} {model} preconditioned {cov}")
        if plain.converged and result.converged:  # these networks have no hubs, so the two are close
            assert ((result.params - plain.params).abs() < plain.std_errors).all()
            assert "preconditioned" in str(result.summary()) and len(result.impacts())


def test_a_model_without_the_trace_is_refused_with_a_way_out():
    y, X = sample(FAMILIES["sar"])
    with pytest.raises(SarscoreError, match=r'no closed form\. Use estimator="improved"'):
        fit(y, X, W, model="influence", covariates=X[:, 1])


def test_a_saved_fit_keeps_its_own_loss(tmp_path):
    result = fit(*sample(FAMILIES["sar"]), W)
    result.save(tmp_path / "fit.json")
    loaded = sarscore.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(result.summary())
    pd.testing.assert_frame_equal(loaded.diagnostics(), result.diagnostics())
    profile = loaded.loss_profile()
    assert abs(profile.idxmin() - result.params["lambda"]) < 0.005
    assert profile.min() == pytest.approx(result.loss, rel=1e-5)


def test_its_score_form_is_the_gradient_of_the_loss_and_obeys_the_clt():
    (y, X), weights = sample(FAMILIES["sar"]), dense.unit_weights(W)
    result = sarscore.fit_arrays(y, X, W, estimator="2sls")

    def loss(at):
        S = np.eye(N) - at[0] * W
        return weights @ (
            np.square(S.T @ (S @ y - X @ at[1:-1])) / (2 * at[-1] ** 2) - (S**2).sum(0) / at[-1]
        )

    form = result.score_form("preconditioned")
    centred = form(result.resids.to_numpy()) - form.mean(result.params["sigma2"])
    np.testing.assert_allclose(-centred, dense.differences(loss, result.params), atol=1e-5)
    network = sarscore.Weights(dense.with_hubs(700)[0])
    assert diagnose_design("sar_preconditioned", network=network, replications=300).checks.passed.all()


@pytest.mark.slow
def test_on_a_real_network_it_is_nearly_as_precise_as_the_qmle():
    if not (SHARED / "twitch_ENGB").is_dir():
        pytest.skip("twitch_ENGB is not bundled, and ../shared/data/twitch_ENGB is missing")
    weights = sarscore.read_weights(SHARED / "twitch_ENGB" / "edges.csv", directed=False)
    errors = []
    for seed in range(40):
        y, X, *_ = draw_sample(weights.n, network=weights, lam=0.7, seed=seed)
        fits = (
            sarscore.fit_arrays(y, X, weights, estimator=name, cov=None)
            for name in ("qmle", "preconditioned", "improved")
        )
        errors.append([each.params["lambda"] - 0.7 for each in fits])
    likelihood, ours, plain = np.sqrt(np.mean(np.square(errors), 0))
    assert ours < 1.3 * likelihood < plain
