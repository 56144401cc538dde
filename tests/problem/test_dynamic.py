import numpy as np
import pandas as pd
import panels
import pytest

import sarscore
from sarscore import SarscoreError, SarscoreWarning
from sarscore.problem import dynamic
from sarscore.results.result import fitted_of

W, WEIGHTS = panels.lattice(5)
N, T = len(W), 24


def panel(tau=0.4, periods=T + 4, seed=0):
    rng = np.random.default_rng(seed)
    x, y, effects = rng.normal(size=(N, periods)), np.zeros((N, periods)), rng.normal(size=N)
    for t in range(periods):
        past = (tau * np.eye(N) + 0.1 * W) @ y[:, t - 1]
        y[:, t] = np.linalg.solve(np.eye(N) - 0.2 * W, past + x[:, t] + effects + rng.normal(size=N))
    return panels.long_table(y=y, x=x)


WHOLE = panel()
TABLE, LATER = WHOLE[WHOLE.year <= 2000 + T], WHOLE[WHOLE.year > 2000 + T].drop(columns="y")
Y, X = (TABLE[name].to_numpy().reshape(N, T + 1) for name in "yx")


def fit(table=TABLE, **options):
    return sarscore.fit("y ~ x", table, WEIGHTS, id="unit", time="year", dynamic=True, **options)


RESULT = fit()
LAM, TAU, ETA, BETA, SIGMA2 = RESULT.params
INVERSE = np.linalg.inv(np.eye(N) - LAM * W)
STEP = INVERSE @ (TAU * np.eye(N) + ETA * W)
EFFECTS = (Y[:, 1:] - LAM * W @ Y[:, 1:] - TAU * Y[:, :-1] - ETA * W @ Y[:, :-1] - BETA * X[:, 1:]).mean(1)


def test_the_correction_is_that_of_yu_de_jong_and_lee():
    lam, tau, eta, beta, sigma2 = raw = fit(correct_bias=False).params.to_numpy() * [1, 1, 1, 1, 1 - 1 / T]
    inverse = np.linalg.inv(np.eye(N) - lam * W)
    G, Z = W @ inverse, [Y[:, :-1], W @ Y[:, :-1], X[:, 1:]]
    Z = [part - part.mean(1, keepdims=True) for part in Z]
    columns = np.column_stack([part.ravel() for part in (G @ (tau * Z[0] + eta * Z[1] + beta * Z[2]), *Z)])
    information = np.pad(columns.T @ columns / (sigma2 * N * T), (0, 1))
    information[0, 0] += np.trace(G @ G + G.T @ G) / N
    information[0, -1] = information[-1, 0] = np.trace(G) / (N * sigma2)
    information[-1, -1] = 1 / (2 * sigma2**2)
    sums = np.linalg.inv(np.eye(N) - inverse @ (tau * np.eye(N) + eta * W)) @ inverse
    of_lambda = np.trace(tau * G @ sums + eta * G @ W @ sums + G)
    bias = np.array([of_lambda, np.trace(sums), np.trace(W @ sums), 0, N / (2 * sigma2)]) / N
    np.testing.assert_allclose(RESULT.params, raw + np.linalg.solve(information, bias) / T, 1e-6)
    assert list(RESULT.params.index) == ["lambda", "y_lag", "W_y_lag", "x", "sigma2"]
    assert RESULT.nobs == len(RESULT.resids) == N * T


def test_impacts_in_both_horizons():
    def totals(values):
        lam, tau, eta, beta, _ = values
        lasting = beta * np.linalg.inv((1 - tau) * np.eye(N) - (lam + eta) * W)
        return np.array([np.trace(lasting), lasting.sum()]) / N

    short, long = RESULT.impacts().loc["x"], RESULT.impacts(horizon="long").loc["x"]
    np.testing.assert_allclose(
        short[["direct", "total"]], BETA * np.array([np.trace(INVERSE), INVERSE.sum()]) / N
    )
    values = RESULT.params.to_numpy()
    slopes = np.array([totals(values + step) - totals(values - step) for step in 1e-6 * np.eye(5)]).T / 2e-6
    np.testing.assert_allclose(long[["direct", "total"]], totals(values), 1e-6)
    errors = np.sqrt(np.diag(slopes @ RESULT.cov.to_numpy() @ slopes.T))
    np.testing.assert_allclose(long[["direct_se", "total_se"]], errors, 1e-4)
    root = np.abs(np.linalg.eigvals(STEP)).max()
    assert RESULT.diagnostics().estimate["unit_root"] == pytest.approx(root)


def test_forecasts(tmp_path):
    one_step = STEP @ Y[:, :-1] + INVERSE @ (BETA * X[:, 1:] + EFFECTS[:, None])
    np.testing.assert_allclose(RESULT.predict(), one_step.ravel(), atol=1e-9)
    np.testing.assert_allclose(RESULT.fixed_effects()["unit"], EFFECTS, atol=1e-9)
    path, variances, shared, own = [Y[:, -1]], [], np.zeros((N, N)), np.zeros((N, N))
    for x in LATER.x.to_numpy().reshape(N, -1).T:
        path.append(STEP @ path[-1] + INVERSE @ (BETA * x + EFFECTS))
        shared, own = STEP @ shared + INVERSE, STEP @ own @ STEP.T + INVERSE @ INVERSE.T
        variances.append(SIGMA2 * np.diag(own + shared @ shared.T / T))
    RESULT.save(tmp_path / "fit.json")
    forecasts = sarscore.load(tmp_path / "fit.json").predict(
        LATER.sample(frac=1, random_state=0), interval=0.95
    )
    forecasts = forecasts.sort_index()
    np.testing.assert_allclose(forecasts.prediction, np.array(path[1:]).T.ravel(), atol=1e-9)
    ratio = (forecasts.upper - forecasts.prediction) / (1.96 * np.sqrt(np.array(variances).T.ravel()))
    assert ratio.between(1, 1.08).all()
    np.testing.assert_allclose(RESULT.predict(pd.concat([TABLE, LATER]))[LATER.index], forecasts.prediction)
    with pytest.raises(SarscoreError, match="rows in between"):
        RESULT.predict(LATER[LATER.year > 2001 + T])


def test_a_lasting_change_reaches_the_long_run_impact():
    future = pd.concat([LATER[LATER.year == 2001 + T].assign(year=2001 + T + k) for k in range(60)])
    future = future.reset_index(drop=True)
    change = RESULT.predict(future.assign(x=future.x + 1)) - RESULT.predict(future)
    assert change[:N].mean() == pytest.approx(RESULT.impacts().total["x"])
    assert change[-N:].mean() == pytest.approx(RESULT.impacts(horizon="long").total["x"])


@pytest.mark.parametrize(
    "relabel",
    [
        lambda t: f"wave {t + 1}",
        lambda t: pd.Timestamp("2001-01-31") + pd.offsets.MonthEnd(t),
        lambda t: 5 * t,
    ],
)
def test_periods_of_any_type(relabel):
    def relabelled(table):
        return table.assign(year=(table.year - 2000).map(relabel)).sample(frac=1, random_state=0)

    result = fit(relabelled(TABLE))
    np.testing.assert_allclose(result.params, RESULT.params, 1e-6)
    np.testing.assert_allclose(result.predict(relabelled(LATER)).sort_index(), RESULT.predict(LATER))


def test_short_and_explosive_panels_warn():
    with pytest.warns(SarscoreWarning, match="too few for the bias correction"):
        fit(panel(0.6, 4).assign(x=np.random.default_rng(1).normal(size=4 * N)))
    with pytest.warns(SarscoreWarning, match="not stable"):
        result = fit(panel(0.85))
    with pytest.raises(SarscoreError, match="no long run"):
        result.impacts(horizon="long")


@pytest.mark.filterwarnings("ignore:.*dummies are many")
def test_period_dummies_get_advice_that_works():
    def with_dummies(column):
        table = TABLE.assign(label=TABLE.year.clip(lower=2001))
        formula = f"y ~ x + C({column})"
        return sarscore.fit(formula, table, WEIGHTS, id="unit", time="year", dynamic=True, cov=None)

    with pytest.raises(SarscoreError, match="share a label"):
        with_dummies("year")
    assert with_dummies("label").converged


def test_the_largest_root_of_a_large_matrix(monkeypatch):
    def roots():
        problem = fitted_of(fit(cov=None, correct_bias=False)).problem
        return [problem.dynamics.largest_root(0.2, tau, 0.1) for tau in (0.4, 0.9)]

    expected = roots()
    monkeypatch.setattr(dynamic, "DENSE_LIMIT", 0)
    np.testing.assert_allclose(roots(), expected, 2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": TABLE[TABLE.year != 2003]}, "not evenly spaced"),
        ({"table": TABLE[TABLE.year < 2003]}, "at least 4 periods"),
        ({"table": TABLE.assign(year=TABLE.year.map(lambda t: "z" * (t - 1999)))}, "which period follows"),
        ({"model": "sem"}, "serves the models sar and sdm only"),
        ({"effects": "time"}, "fixed effect for each unit"),
        ({"estimator": "improved"}, 'dynamic panel.*estimator="qmle"'),
        ({"estimator": "ols"}, 'dynamic panel.*estimator="qmle"'),
        ({"table": TABLE[1:]}, "a panel with gaps: its correction"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(SarscoreError, match=message):
        fit(**options)
