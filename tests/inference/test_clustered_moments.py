"""Clustered errors with quadratic moments, robust errors under every law, and HAC errors over time."""

import dense
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import sarscore
from sarscore.results.result import fitted_of

pytestmark = pytest.mark.usefixtures("quiet")

SIDE, PERIODS = 8, 6
UNITS = SIDE**2
W = dense.lattice(SIDE).toarray()
WEIGHTS = sarscore.Weights(W, ids=range(UNITS))


def simulate(seed=0):
    """A simulated panel. A `block` holds links, and a `scatter` of two units holds none."""
    random = np.random.default_rng(seed)
    unit, year = np.indices((UNITS, PERIODS))
    x, errors = random.normal(size=(2, UNITS, PERIODS)).cumsum(2) / 2
    y = dense.solve(W, 0.3, 2 * x + random.normal(size=(UNITS, 1)) + dense.solve(W, 0.3, errors))
    row, column = np.divmod(unit, SIDE)
    columns = {"id": unit, "year": year, "x": x, "y": y, "row": row, "column": column, "half": unit % 2}
    columns |= {"block": row // 2 * SIDE + column // 2, "scatter": unit % (UNITS // 2)}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


PANEL = simulate()
SECTION = PANEL[PANEL.year == 5].reset_index(drop=True)


def fit(table=PANEL, formula="y ~ x", **options):
    time = "year" if table.year.nunique() > 1 else None
    return sarscore.fit(formula, table, WEIGHTS, id="id", time=time, **options)


def same(table, name):
    return (table[name].to_numpy()[:, None] == table[name].to_numpy()).astype(float)


@pytest.mark.parametrize("ways", [["block"], ["block", "row"]], ids=str)
def test_the_error_model_by_the_links_that_cross_is_the_dense_sandwich(ways):
    result = fit(SECTION, model="sem", cov="cluster", cluster=ways)
    rho, beta = result.params["rho"], result.params[["Intercept", "x"]].to_numpy()
    together = 1 - np.prod([1 - same(SECTION, name) for name in ways], axis=0)
    P, R = (W + W.T) / 2 * (1 - together), np.eye(UNITS) - rho * W
    X = np.column_stack([np.ones(UNITS), SECTION.x])
    u = SECTION.y.to_numpy() - X @ beta
    e, H = R @ u, R @ X
    rest, pairs = np.eye(UNITS) - H @ np.linalg.pinv(H), np.outer(e, e) * together
    np.testing.assert_allclose(H.T @ e, 0, atol=1e-4)
    assert e @ P @ e == pytest.approx(np.trace(rest @ P @ rest @ pairs), abs=1e-4)

    jacobian = np.column_stack([2 * P @ e, H]).T @ np.column_stack([W @ u, H])
    middle = np.zeros((3, 3))
    middle[0, 0], middle[1:, 1:] = 2 * np.trace(P @ pairs @ P @ pairs), H.T @ pairs @ H
    count = min(SECTION[name].nunique() for name in ways)
    factor, inverse = count / (count - 1) * (UNITS - 1) / (UNITS - 3), np.linalg.inv(jacobian)
    np.testing.assert_allclose(result.cov.iloc[:3, :3], factor * inverse @ middle @ inverse.T, 1e-5)


@pytest.mark.parametrize("model", ["sar", "sem", "sac"])
def test_a_projection_keeps_the_clusters_apart(model):
    table = PANEL.assign(y=PANEL.y.mask(PANEL.index.isin([7, 200]))).drop([50, 333])
    point = fitted_of(fit(table, model=model, cov="cluster", cluster="block")).point()
    Q = point.project(torch.eye(len(PANEL), dtype=torch.float64)).numpy()
    assert np.abs(Q * (1 - same(PANEL, "block"))).max() < 1e-8
    # Whatever the absent and blank outcomes are, the errors that are left are the model's own.
    lag = np.kron(W, np.eye(PERIODS))
    theta = dict(zip(point.problem.model.spatial_names, point.spatial.tolist(), strict=True))
    R, S = (np.eye(len(lag)) - theta.get(name, 0) * lag for name in ("rho", "lambda"))
    errors = Q @ R @ (S @ PANEL.y - float(point.beta[0]) * PANEL.x)
    np.testing.assert_allclose(point.errors[:, 0] * point.sigma2**0.5, errors, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "estimator"),
    [
        ({"cluster": "id"}, "improved"),
        ({"cluster": "scatter", "model": "sem"}, "improved"),
        ({"cluster": "block"}, "robust"),
        ({"cluster": "block", "model": "sac"}, "robust"),
        ({"cluster": "year"}, "2sls"),
        ({"cluster": ["id", "year"]}, "2sls"),
    ],
    ids=str,
)
def test_the_default_is_valid_for_the_clusters_and_is_named(options, estimator):
    default, named = (fit(cov="cluster", estimator=name, **options) for name in (None, estimator))
    pd.testing.assert_frame_equal(default.cov, named.cov)
    assert any(f'default is estimator="{estimator}"' in note for note in default.notes) == (
        estimator != "improved"
    )


@pytest.mark.parametrize(("cluster", "is_noted"), [("row", True), ("tile", False)])
def test_a_note_says_when_rho_rests_on_few_pairs_of_clusters(cluster, is_noted):
    result = fit(PANEL.assign(tile=PANEL.id // 2), model="sem", cov="cluster", cluster=cluster)
    assert any("between only 7 pairs" in note for note in result.notes) == is_noted


def test_where_no_link_crosses_rho_is_refused_with_the_reason():
    with pytest.raises(sarscore.SarscoreError, match=r'nothing separates rho.*Use estimator="ols"'):
        fit(model="sem", cov="cluster", cluster="year")


@pytest.mark.parametrize("estimator", ["improved", "qsm", "qmle", "gmm", "one_step", "robust", "2sls", "ols"])
def test_clusters_that_are_the_units_give_the_robust_errors(estimator):
    robust, clustered = (
        fit(estimator=estimator, cov="robust"),
        fit(estimator=estimator, cov="cluster", cluster="id"),
    )
    pd.testing.assert_frame_equal(clustered.conf_int(), robust.conf_int())


@pytest.mark.parametrize(
    ("options", "groups"),
    [
        ({"effects": "none", "cov": "cluster", "cluster": "scatter"}, "scatter"),
        ({"effects": "random", "cov": "robust"}, "id"),
        ({"effects": "random_kkp", "model": "sem", "cov": "robust"}, "id"),
        ({"effects": "none", "model": "sma", "cov": "robust"}, "id"),
        ({"effects": "none", "regimes": "half", "vary": "sigma2", "cov": "robust"}, "id"),
    ],
    ids=str,
)
def test_errors_are_the_dense_sum_over_groups(options, groups):
    """With a numerical Hessian of the dense likelihood, and the scores' quadratic forms by group."""
    result = fit(estimator="qmle", **options)
    values, members = result.params.to_numpy(), pd.get_dummies(PANEL[groups]).to_numpy(float)
    lag, identity = np.kron(W, np.eye(PERIODS)), np.eye(len(PANEL))

    def parts(at):
        params = dict(zip(result.params.index, at, strict=True))
        ratios = np.where(PANEL.half, params.get("variance_ratio|half=1", 1), 1)
        spread, axes = np.linalg.eigh(np.diag(ratios) + params.get("phi", 0) * same(PANEL, "id"))
        rho = params.get("rho", 0) * lag
        R = np.linalg.inv(identity + rho) if options.get("model") == "sma" else identity - rho
        root = axes / np.sqrt(spread * params["sigma2"]) @ axes.T @ R
        return root @ (identity - params.get("lambda", 0) * lag), root @ (
            params["Intercept"] + params["x"] * PANEL.x
        )

    def scores(at):
        """Each parameter's M and b, for the score −(η'Mη + b'η) + tr M; and η."""
        (A, mean), forms = parts(at), []
        for step in np.diag(1e-5 * result.std_errors):
            (A_up, up), (A_down, down) = parts(at + step), parts(at - step)
            G = (A_up - A_down) @ np.linalg.inv(A) / (2 * step.sum())
            forms.append(((G + G.T) / 2, G @ mean - (up - down) / (2 * step.sum())))
        return forms, A @ PANEL.y.to_numpy() - mean

    def gradient(at):
        forms, eta = scores(at)
        return np.array([eta @ M @ eta + b @ eta - np.trace(M) for M, b in forms])

    steps = np.diag(1e-2 * result.std_errors)
    inverse = np.linalg.inv([(gradient(values + h) - gradient(values - h)) / (2 * h.sum()) for h in steps])
    forms, eta = scores(values)
    by_group = members * eta[:, None]
    for shares, found in zip(inverse, result.std_errors, strict=True):
        M, b = (sum(share * form[k] for share, form in zip(shares, forms, strict=True)) for k in (0, 1))
        pairs = by_group.T @ M @ by_group
        own = b @ by_group + pairs.diagonal() - M.diagonal() @ members
        expected = np.sqrt(own @ own + 2 * (np.square(pairs).sum() - np.square(pairs.diagonal()).sum()))
        # The fit also allows for each group's leverage, and for the number of clusters.
        assert 1 < found / expected < 1.06


def test_probes_agree_with_exact_sums_over_clusters():
    exact, probed = (fit(cov="cluster", cluster="scatter", traces=traces) for traces in ("exact", "probes"))
    np.testing.assert_allclose(probed.std_errors, exact.std_errors, rtol=0.02)


def test_a_dynamic_panel_s_robust_errors_come_with_their_limit():
    robust, plain = fit(dynamic=True, cov="robust"), fit(dynamic=True)
    pd.testing.assert_series_equal(robust.params, plain.params)
    assert robust.std_errors.notna().all() and any(
        "also correlated with y_lag" in note for note in robust.notes
    )


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from(["sar", "sem"]), st.sampled_from(["unit", "twoway"]))
def test_the_quick_and_the_general_path_agree_whatever_the_order_of_rows(seed, model, effects):
    options = {"model": model, "effects": effects, "cov": "cluster", "cluster": "block"}
    table = PANEL.sample(frac=1, random_state=seed)
    by_period = sarscore.fit(
        "y ~ x", table, dict.fromkeys(range(PERIODS), WEIGHTS), id="id", time="year", **options
    )
    np.testing.assert_allclose(by_period.conf_int()[:-1], fit(**options).conf_int()[:-1], atol=1e-5)


def dense_hac(table, kernel):
    """The errors of pooled least squares, for a kernel over pairs of rows."""
    X = np.column_stack([np.ones(len(table)), table.x])
    scores = X * (table.y - X @ np.linalg.lstsq(X, table.y, rcond=None)[0]).to_numpy()[:, None]
    inverse = np.linalg.inv(X.T @ X)
    return np.sqrt((inverse @ scores.T @ kernel @ scores @ inverse).diagonal())


def bartlett(values, width):
    values = np.asarray(values, float).reshape(len(values), -1)
    return np.clip(1 - np.linalg.norm(values[:, None] - values, axis=2) / width, 0, None)


POOLED = {"estimator": "ols", "effects": "none", "cov": "hac"}
UNEVEN = PANEL.assign(year=PANEL.year.map(dict(enumerate([1, 2, 3, 6, 7, 10])))).drop([5, 90, 91])


@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize("lags", [0, 2])
def test_hac_errors_in_space_and_time_have_the_product_of_both_kernels(lags, moves):
    table = UNEVEN.assign(row=UNEVEN.row + 0.1 * moves * UNEVEN.year)
    result = fit(table, coordinates=["row", "column"], bandwidth=2.5, lags=lags, **POOLED)
    kernel = bartlett(table[["row", "column"]], 2.5) * bartlett(table.year, lags + 1)
    np.testing.assert_allclose(result.std_errors[:2], dense_hac(table, kernel), 1e-8)


def test_hac_errors_over_links_and_time():
    kernel = (np.eye(UNITS) + (W > 0) / 2)[np.ix_(UNEVEN.id, UNEVEN.id)] * bartlett(UNEVEN.year, 2)
    np.testing.assert_allclose(
        fit(UNEVEN, hops=1, lags=1, **POOLED).std_errors[:2], dense_hac(UNEVEN, kernel), 1e-8
    )


@pytest.mark.parametrize(
    "label",
    [
        int,
        lambda t: 5 * t,
        "wave {}".format,
        lambda t: pd.Timestamp(2001, t, 1),
        lambda t: f"{pd.Timestamp(2001, t, 1):%b %Y}",
    ],
)
def test_driscoll_kraay_errors_follow_the_true_order_and_spacing(label):
    result = fit(UNEVEN.assign(year=UNEVEN.year.map(label)), lags=2, **POOLED)
    np.testing.assert_allclose(result.std_errors[:2], dense_hac(UNEVEN, bartlett(UNEVEN.year, 3)), 1e-8)


def test_labels_with_no_order_are_refused_and_the_advice_works():
    names = ["before", "launch", "growth", "crisis", "repair", "after"]
    table = PANEL.assign(year=np.array(names)[PANEL.year])
    with pytest.raises(
        sarscore.SarscoreError, match="which period follows which.*ordered category, or lags=0"
    ):
        fit(table, **POOLED)
    ordered = table.assign(year=pd.Categorical(table.year, names, ordered=True))
    np.testing.assert_allclose(fit(ordered, **POOLED).std_errors, fit(**POOLED).std_errors)
    np.testing.assert_allclose(fit(table, lags=0, **POOLED).std_errors, fit(lags=0, **POOLED).std_errors)
