"""The comparison estimators against dense transcriptions of their definitions."""

import dense
import numpy as np
import pytest
import scipy.optimize
import spreg
from libpysal.weights import full2W

import sarscore
from sarscore import SarscoreError, SarscoreWarning

N = 200
W = dense.network(N, 5)
y, X = dense.sar_data(W, beta=(2.0, 1.0, -1.0))
Z, EYE = np.column_stack([W @ y, X]), np.eye(N)
WEIGHTS = sarscore.Weights(W)


def fit(estimator, **options):
    return sarscore.fit_arrays(y, X, WEIGHTS, estimator=estimator, **options)


def instrumental(H):
    return dense.least_squares(H @ dense.least_squares(H, Z), y)


def G_at(delta):
    return W @ np.linalg.inv(EYE - delta[0] * W)


def best_instruments(delta):
    return np.column_stack([G_at(delta) @ X @ delta[1:], X])


INSTRUMENTS = np.column_stack([X, W @ X[:, 1:], W @ W @ X[:, 1:]])
PILOT = instrumental(INSTRUMENTS)


def check(result, delta, covariance=None):
    np.testing.assert_allclose(result.params, [*delta, np.mean((y - Z @ delta) ** 2)], atol=1e-6)
    if covariance is not None:
        dense.assert_same_covariance(result.cov.iloc[:-1, :-1], covariance, 1e-5)


def sandwich(jacobian, middle):
    return np.linalg.solve(jacobian, np.linalg.solve(jacobian, middle).T)


def test_two_stage_least_squares():
    fitted, errors = INSTRUMENTS @ dense.least_squares(INSTRUMENTS, Z), y - Z @ PILOT
    check(fit("2sls"), PILOT, np.mean(errors**2) * np.linalg.inv(fitted.T @ fitted))
    check(fit("2sls", cov="robust"), PILOT, sandwich(fitted.T @ fitted, (fitted.T * errors**2) @ fitted))


@pytest.mark.filterwarnings("ignore")
def test_extra_endogenous_regressors_match_spreg():
    rng = np.random.default_rng(1)
    shock, outside = rng.normal(size=(2, N))
    endog = outside + shock + rng.normal(size=N)
    response = dense.solve(W, 0.3, X @ [1, 1, 1] + 2 * endog + shock)
    peer = spreg.GM_Lag(
        response[:, None],
        X[:, 1:],
        endog[:, None],
        outside[:, None],
        full2W(W),
        w_lags=2,
        robust="white",
        spat_impacts=None,
    )
    result = sarscore.fit_arrays(
        response, X, WEIGHTS, estimator="2sls", endog=endog, instruments=outside, cov="robust"
    )
    np.testing.assert_allclose(result.params[:-1], np.roll(peer.betas[:, 0], 1), 1e-8)
    np.testing.assert_allclose(result.std_errors[:-1], np.roll(peer.std_err, 1), 1e-6)


def test_best_two_stage_least_squares():
    delta = instrumental(best_instruments(PILOT))
    H = best_instruments(delta)
    check(fit("best_2sls"), delta, sandwich(H.T @ Z, np.mean((y - Z @ delta) ** 2) * H.T @ H))


def test_ordinary_least_squares():
    beta = dense.least_squares(X, y)
    errors, result = y - X @ beta, fit("ols")
    s = errors @ errors / (N - 3)
    np.testing.assert_allclose(result.params, [*beta, s])
    dense.assert_same_covariance(result.cov.iloc[:-1, :-1], s * np.linalg.inv(X.T @ X), 1e-9)
    white = sandwich(X.T @ X, (X.T * errors**2) @ X)
    dense.assert_same_covariance(fit("ols", cov="robust").cov.iloc[:-1, :-1], white, 1e-9)
    hc3 = sandwich(X.T @ X, (X.T * dense.left_out(X, errors) ** 2) @ X)
    dense.assert_same_covariance(fit("ols", cov="robust", leverage=True).cov.iloc[:-1, :-1], hc3, 1e-9)


def test_gmm():
    def pieces(delta):
        errors, G, H = y - Z @ delta, G_at(delta), best_instruments(delta)
        P, s = G - np.trace(G) / N * EYE, np.mean(errors**2)
        covariance = dense.form_covariance(
            [0 * P] * 4 + [P], [*H.T, 0 * y], s, *dense.error_moments(errors, s)
        )
        return H, P, covariance, np.vstack([H.T @ H, [s * np.trace((P + P.T) @ G), 0, 0, 0]])

    H, P, covariance, _ = pieces(PILOT)
    root = np.linalg.cholesky(np.linalg.inv(covariance)).T

    def moments(delta):
        errors = y - Z @ delta
        return root @ [*H.T @ errors, errors @ P @ errors]

    delta = scipy.optimize.least_squares(moments, PILOT, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    _, _, covariance, jacobian = pieces(delta)
    check(fit("gmm"), delta, np.linalg.inv(jacobian.T @ np.linalg.solve(covariance, jacobian)))


def test_lse():
    def residuals(delta, response=y):
        S = EYE - delta[0] * W
        return S.T @ (S @ response - X @ delta[1:]) / np.diagonal(S.T @ S)

    delta = scipy.optimize.least_squares(residuals, PILOT, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    # The residuals and their derivatives are affine in ε, so their matrices can be read off.
    inverse, errors = np.linalg.inv(EYE - delta[0] * W), y - Z @ delta
    mean, s = inverse @ X @ delta[1:], np.mean(errors**2)

    def affine(at):
        S = EYE - at[0] * W
        return np.column_stack([residuals(at, mean), (S.T @ S @ inverse) / np.diagonal(S.T @ S)[:, None]])

    level, slopes = affine(delta)[:, 1:], np.array(dense.differences(affine, delta))
    hessian = slopes[:, :, 0] @ slopes[:, :, 0].T + s * np.einsum(
        "jab,lab->jl", slopes[:, :, 1:], slopes[:, :, 1:]
    )
    matrices, vectors = level.T @ slopes[:, :, 1:], slopes[:, :, 0] @ level
    check(
        fit("lse"),
        delta,
        sandwich(hessian, dense.form_covariance(matrices, vectors, s, *dense.error_moments(errors, s))),
    )


def test_one_step():
    def loglik(delta):
        return np.linalg.slogdet(EYE - delta[0] * W)[1] - N / 2 * np.log(np.sum((y - Z @ delta) ** 2))

    def gradient(delta):
        return np.array(dense.differences(loglik, delta, 1e-4))

    result = fit("one_step")
    check(result, PILOT - np.linalg.solve(dense.differences(gradient, PILOT, 1e-4), gradient(PILOT)))
    family = dense.families(W, W, None)["sar"]
    dense.assert_same_covariance(
        result.cov, dense.covariances(family, y, X, result.params.to_numpy())["qmle"], 1e-6
    )
    np.testing.assert_allclose(fit("one_step", steps=5).params, fit("qmle").params, atol=1e-6)


def test_robust():
    def pieces(delta):
        return best_instruments(delta), W + delta[0] * (W @ W - np.diag(np.diagonal(W @ W)))

    def moments(delta, H, P):
        errors = y - Z @ delta
        return H.T @ errors + [errors @ P @ errors, 0, 0, 0]

    delta = scipy.optimize.root(moments, PILOT, pieces(PILOT), tol=1e-13).x
    H, P = pieces(delta)
    jacobian = np.array(dense.differences(lambda at: moments(at, H, P), delta)).T
    middle = dense.form_covariance([P, 0 * P, 0 * P, 0 * P], H.T, (y - Z @ delta) ** 2)
    check(fit("robust"), delta, sandwich(jacobian, middle))


@pytest.mark.parametrize("estimator", ["2sls", "best_2sls", "gmm", "lse", "one_step", "robust", "ols"])
def test_probes_agree_with_exact_traces(estimator):
    big = dense.network(800, 2)
    response, regressors = dense.sar_data(big, 0.6)
    probed, exact = (
        sarscore.fit_arrays(response, regressors, big, estimator=estimator, **options)
        for options in ({"logdet": "series"}, {"traces": "exact", "logdet": "lu"})
    )
    assert ((probed.params - exact.params).abs() < 0.05 * exact.std_errors).all()
    np.testing.assert_allclose(probed.std_errors, exact.std_errors, 0.015)
    np.testing.assert_allclose(
        probed.diagnostics().statistic, exact.diagnostics().statistic, rtol=0.15, atol=0.15
    )


def test_an_intercept_alone():
    ones = X[:, :1]
    response = dense.sar_data(W, 0.5, beta=(2.0,))[0]
    for estimator in ("2sls", "best_2sls"):
        with pytest.raises(SarscoreError, match="no instrument.*intercept alone.*qmle"):
            sarscore.fit_arrays(response, ones, WEIGHTS, estimator=estimator)
    fits = [
        sarscore.fit_arrays(response, ones, WEIGHTS, estimator=e)
        for e in ("improved", "qmle", "lse", "robust")
    ]
    for estimator in ("gmm", "one_step"):
        with pytest.warns(SarscoreWarning, match="score matching is the pilot"):
            fits.append(sarscore.fit_arrays(response, ones, WEIGHTS, estimator=estimator))
    for result in fits:
        assert abs(result.params["lambda"] - 0.5) < 3 * result.std_errors["lambda"] < 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "mess", "estimator": "robust"}, 'Use estimator="qmle"'),
        ({"model": "sem", "estimator": "2sls"}, 'lags of y only.*"improved"'),
        ({"model": "mess", "estimator": "qsm"}, 'Use estimator="qmle"'),
        ({"estimator": "robust", "cov": "gaussian"}, "robust errors only"),
        ({"estimator": "gmm", "solver": "lbfgs"}, "Leave it out"),
        ({"endog": X[:, 1] ** 2, "instruments": X[:, 2] ** 2, "estimator": "qmle"}, 'need estimator="2sls"'),
        ({"estimator": "2sls", "endog": X[:, 1] ** 2}, "needs instruments="),
        ({"estimator": "qlme"}, "Did you mean 'qmle'"),
        ({"model": "influence"}, "needs covariates="),
        ({"covariates": y}, 'model="influence"'),
        ({"durbin": ["x1"]}, 'model="sdm"'),
        ({"model": "sdm", "durbin": ["x9"]}, "not a term"),
        ({"model": "no.such.Model"}, "could not be imported"),
        ({"bounds": (0.5, 0.1)}, "lower, upper"),
        ({"bounds": (-np.inf, np.inf)}, "finite"),
        ({"leverage": True}, 'belongs to cov="robust"'),
        ({"seed": -1}, "whole number"),
    ],
)
def test_invalid_combinations_name_the_fix(options, message):
    with pytest.raises(SarscoreError, match=message):
        sarscore.fit_arrays(y, X, WEIGHTS, **options)
