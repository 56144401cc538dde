"""The robust estimator beyond one lag of y: dense transcriptions, and data that bias the others."""

import dense
import numpy as np
import pytest
import scipy.optimize

import sarscore

N = 300
W, M, EYE = dense.network(N, 1), dense.network(N, 2), np.eye(N)
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(N), RNG.normal(size=N)])
ERRORS = RNG.normal(size=N) * np.exp(X[:, 1] / 3)


def hollow(P):
    return P - np.diag(P.diagonal())


def check(result, residuals, pieces, regressors, tolerance=0.1):
    """The estimate nearly solves the equations with itself as the pilot, and has their sandwich."""
    at = result.params.to_numpy()[:-1]
    instruments, matrices = pieces(at)
    matrices = matrices + [0 * matrices[0]] * (len(at) - len(matrices))

    def moments(point):
        errors = residuals(point)
        return instruments.T @ errors + [errors @ P @ errors for P in matrices]

    root = scipy.optimize.root(moments, at).x
    assert (np.abs(root - at) < tolerance * result.std_errors[:-1]).all()
    inverse = np.linalg.inv(np.array(dense.differences(moments, at)).T)
    middle, _ = dense.unequal_moments(matrices, instruments.T, regressors(at, residuals(at)))
    dense.assert_same_covariance(result.cov.iloc[:-1, :-1], inverse @ middle @ inverse.T, 1e-5)


@pytest.mark.parametrize("name", ["sem", "sac", "sac2", "sar2"])
def test_models(name):
    family = dense.families(W, M, None)[name]
    d, y = (
        len(family.theta),
        np.linalg.solve(family.A(family.theta), family.B(family.theta) @ X @ [2, 2] + ERRORS),
    )

    def pieces(at):
        theta, last = at[:d], M if name.endswith("2") else W
        B, mean = family.B(theta), np.linalg.solve(family.A(theta), family.B(theta) @ X @ at[d:])
        if name == "sar2":
            shift = EYE + theta[0] * W + theta[1] * M
            return np.column_stack([W @ mean, M @ mean, X]), [hollow(W @ shift), hollow(M @ shift)]
        of_errors = hollow(last + theta[-1] * last @ last)
        if name == "sem":
            return np.column_stack([0 * y, B @ X]), [of_errors]
        return np.column_stack([B @ W @ mean, 0 * y, B @ X]), [hollow(W + theta[0] * W @ W), of_errors]

    check(
        sarscore.fit_arrays(y, X, [W, M] if name.endswith("2") else W, model=name[:3], estimator="robust"),
        lambda at: family.A(at[:d]) @ y - family.B(at[:d]) @ X @ at[d:],
        pieces,
        lambda at, errors: dense.left_out(family.B(at[:d]) @ X, errors)[:, None],
    )


def test_an_endogenous_regressor():
    outside = np.random.default_rng(1).normal(size=N)
    endog = 2 * outside + ERRORS
    regressors = np.column_stack([X, endog])
    y = dense.solve(W, 0.4, regressors @ [1, 1, 1] + ERRORS)
    Z, varying = np.column_stack([W @ y, regressors]), np.column_stack([X[:, 1], outside])
    H = np.column_stack([X, outside, W @ varying, W @ W @ varying])
    result = sarscore.fit_arrays(y, X, W, estimator="robust", endog=endog, instruments=outside)
    leverage = (regressors @ np.linalg.pinv(regressors)).diagonal()
    check(
        result,
        lambda at: y - Z @ at,
        lambda at: (H @ dense.least_squares(H, Z), [hollow(W + at[0] * W @ W)]),
        lambda at, errors: (errors / (1 - leverage))[:, None],
    )
    assert (np.abs(result.params[:-1] - [0.4, 1, 1, 1]) < 3 * result.std_errors[:-1]).all()


@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_a_panel_s_moment_ignores_each_unit_s_own_errors(effects):
    table, lag, y, x = dense.correlated_panel(effects)
    weights, (units, periods) = sarscore.Weights(lag, ids=range(len(lag))), (len(lag), 4)
    result = sarscore.fit(
        "y ~ x", table, weights, id="unit", time="period", effects=effects, estimator="robust"
    )
    within, big = dense.within(units, periods, effects), np.kron(lag, np.eye(periods))
    Z, centring = within @ np.column_stack([big @ y, x]), np.eye(units) - (effects == "twoway") / units

    def pieces(at):
        P = lag + at[0] * lag @ lag
        P = P - np.diag(np.linalg.solve(centring**2, (centring @ P @ centring).diagonal()))
        instruments = within @ np.column_stack([big @ dense.solve(big, at[0], x * at[1]), x])
        return instruments, [within @ np.kron(P, np.eye(periods)) @ within]

    leverage = (Z[:, 1] ** 2 / np.sum(Z[:, 1] ** 2)).reshape(units, -1).sum(1, keepdims=True) / (periods - 1)
    check(result, lambda at: within @ y - Z @ at, pieces, lambda at, e: e.reshape(units, -1) / (1 - leverage))


def test_an_error_lag_among_groups_of_unequal_variance():
    y, regressors, groups = dense.groups(1, count=5000)
    trend = regressors @ [2, 1]
    y = trend + y - dense.solve(groups, 0.4, trend)
    robust, likelihood = (
        sarscore.fit_arrays(y, regressors, groups, model="sem", estimator=name) for name in ("robust", "qmle")
    )
    assert abs(robust.params["rho"] - 0.4) < 2.5 * robust.std_errors["rho"]
    assert abs(likelihood.params["rho"] - 0.4) > 3 * likelihood.std_errors["rho"]


@pytest.mark.parametrize("columns", [0, 1, 2])
@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize(
    ("estimator", "cov"), [("robust", "robust"), ("gs2sls", "robust"), ("gs2sls", "sandwich")]
)
def test_groups_of_one_size_and_few_regressors(estimator, cov, size, columns):
    groups, regressors = np.kron(np.eye(N // size), (1 - np.eye(size)) / (size - 1)), X[:, :columns]
    y = regressors.sum(1) + dense.solve(groups, 0.3, ERRORS)
    result = sarscore.fit_arrays(y, regressors, groups, model="sem", estimator=estimator, cov=cov)
    assert abs(result.params["rho"] - 0.3) < 3 * result.std_errors["rho"] < 0.3


@pytest.mark.parametrize("estimator", ["robust", "gs2sls"])
def test_units_of_measurement_do_not_matter(estimator):
    y = dense.solve(W, 0.4, X @ [2, 2] + dense.solve(W, 0.3, ERRORS))
    full = W + np.diag(W.sum(1) == 0)[:, ::-1]  # so that a constant added to y stays a constant
    plain, changed = (
        sarscore.fit_arrays(outcome, regressors, full, model="sac", estimator=estimator, cov="robust")
        for outcome, regressors in ((y, X), (1e3 * y + 1e8, X * [1, 1e-7]))
    )
    np.testing.assert_allclose(changed.params[:2], plain.params[:2], 1e-6)
    np.testing.assert_allclose(changed.std_errors[:2], plain.std_errors[:2], 1e-5)
