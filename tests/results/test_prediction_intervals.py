import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sarscore
from sarscore import SarscoreError, SarscoreWarning

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")

N = 60
W = dense.network(N, 4)
Y, X = dense.sar_data(W)


def reach(frame):
    return (frame["upper"] - frame["prediction"]).to_numpy()


def delta_variances(predict, result):
    values = result.params.to_numpy()
    gradient = (
        np.array([predict(values + h) - predict(values - h) for h in 1e-6 * np.eye(len(values))]) / 2e-6
    )
    return np.einsum("ai,ab,bi->i", gradient, result.cov, gradient)


def test_least_squares_has_the_textbook_interval():
    result = sarscore.fit_arrays(Y, X, W, estimator="ols", cov="gaussian")
    s2 = np.square(Y - X @ dense.least_squares(X, Y)).sum() / (N - 2)
    expected = stats.t.ppf(0.95, N - 2) * np.sqrt(s2 * (1 + (X @ np.linalg.pinv(X)).diagonal()))
    np.testing.assert_allclose(reach(result.predict(interval=0.9)), expected, 1e-6)


@pytest.mark.parametrize("kind", ["reduced", "trend", "best"])
def test_every_kind_follows_the_dense_formula(kind):
    result, unseen = sarscore.fit_arrays(Y, X, W, model="sac", estimator="qmle"), np.arange(N) % 4 == 0

    def moments(values):
        S, R, mean = np.eye(N) - values[0] * W, np.eye(N) - values[1] * W, X @ values[2:4]
        if kind == "trend":
            return mean, np.linalg.inv(R.T @ R)
        mean, V = np.linalg.solve(S, mean), np.linalg.inv(S.T @ R.T @ R @ S)
        if kind == "reduced":
            return mean, V
        gain = V[unseen][:, ~unseen] @ np.linalg.inv(V[~unseen][:, ~unseen])
        return mean[unseen] + gain @ (Y - mean)[~unseen], (V[unseen] - gain @ V[~unseen])[:, unseen]

    mean, V = moments(result.params.to_numpy())
    variances = result.params["sigma2"] * V.diagonal() + delta_variances(lambda at: moments(at)[0], result)
    found = result.predict(
        kind=kind, y=np.where(unseen, np.nan, Y) if kind == "best" else None, interval=0.95
    )
    assert list(found) == ["prediction", "lower", "upper"]
    np.testing.assert_allclose(found["prediction"], mean, 1e-7)
    np.testing.assert_allclose(
        reach(found), stats.t.ppf(0.975, N - 4) * np.sqrt(variances * N / (N - 4)), 1e-3
    )


def test_absorbed_effects_widen_the_interval_as_dummies_do():
    table = pd.DataFrame({"y": Y, "x": X[:, 1], "g": np.arange(N) // 4})
    absorbed, dummies = (
        sarscore.fit(formula, table, W, estimator="ols", cov="gaussian").predict(interval=0.95)
        for formula in ("y ~ x | g", "y ~ x + C(g)")
    )
    np.testing.assert_allclose(absorbed, dummies, 1e-5)


@pytest.mark.parametrize("kind", ["reduced", "best"])
def test_probes_agree_with_exact_variances(kind):
    lattice = dense.lattice(26)
    y, X = dense.sar_data(lattice, 0.6)
    given = np.where(np.arange(676) % 7 > 0, np.nan, y) if kind == "best" else None
    exact, probed = (
        reach(sarscore.fit_arrays(y, X, lattice, traces=traces).predict(kind=kind, y=given, interval=0.95))
        for traces in ("exact", "auto")
    )
    assert 0 < np.std(probed / exact) < 0.015 and np.mean(probed / exact) == pytest.approx(1, abs=0.003)


def test_case_weights_narrow_a_heavy_unit_s_interval():
    weight = np.random.default_rng(0).lognormal(0, 2, N)
    result = sarscore.fit_arrays(Y, X, W, case_weights=weight, estimator="qmle")
    variances = result.params["sigma2"] / weight + delta_variances(lambda at: X @ at[1:3], result)
    expected = stats.t.ppf(0.975, N - 3) * np.sqrt(variances * N / (N - 3))
    np.testing.assert_allclose(reach(result.predict(kind="trend", interval=0.95)), expected, 1e-6)


def test_mistakes(sar, fit):
    for level in (95, True, "0.95"):
        with pytest.raises(SarscoreError, match="between 0 and 1"):
            sar.predict(interval=level)
    with pytest.raises(SarscoreError, match="cov=None"):
        fit(cov=None).predict(interval=0.95)
    with pytest.warns(SarscoreWarning, match="equal variance"):
        fit(estimator="2sls", cov="robust").predict(interval=0.95)
