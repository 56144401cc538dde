"""Missing values and absorbed effects, against dense transcriptions. All data is simulated."""

import re

import dense
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from dense_projection import Case, dummies, off
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sarscore
from sarscore.estimators import robust
from sarscore.estimators.settings import Settings
from sarscore.results.result import fitted_of

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")

PATTERNS = {
    "y": {"no_y": 0.25},
    "x": {"no_x": 0.1},
    "y and x": {"neither": 0.08, "no_y": 0.08, "no_x": 0.03},
    "one factor": {"levels": [15]},
    "three factors": {"levels": [15, 6, 4]},
    "everything": {"levels": [8, 3], "no_y": 0.1, "neither": 0.03},
}


def draw(name, n=150, seed=0, no_y=0.0, no_x=0.0, neither=0.0, levels=(), W=None):
    """A dense case, and the call that fits it."""
    rng = np.random.default_rng([seed, 11])
    W, M = dense.network(n, seed, 4) if W is None else W, dense.network(n, seed + 1, 4)
    family, factors = dense.families(W, M, None)[name], [rng.integers(0, count, n) for count in levels]
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])[:, int(bool(levels)) :]
    mean = X.sum(1) + sum(rng.normal(size=codes.max() + 1)[codes] for codes in factors)
    y = np.linalg.solve(family.A(family.theta), family.B(family.theta) @ mean + rng.normal(size=n))
    both = rng.random(n) < neither
    y[both | (rng.random(n) < no_y)] = np.nan
    X[both | (rng.random(n) < no_x), -1] = np.nan
    design = X
    if name in ("sdm", "sdem", "slx"):
        lagged = W @ np.nan_to_num(X[:, -2:])
        lagged[W @ np.isnan(X[:, -1]) > 0] = np.nan
        design = np.column_stack([X, lagged])
    weights = [sarscore.Weights(each) for each in ([W, M] if name.endswith("2") else [W])]

    def fit(y=y, X=X, **options):
        absorb = {"absorb": factors} if factors else {}
        return sarscore.fit_arrays(
            y, X, weights, model=name.rstrip("2"), missing="marginalize", **absorb, **options
        )

    return Case(family, y, design, factors), fit, W


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("name", ["sar", "sdm", "sem", "sdem", "sac", "sac2", "sar2"])
def test_the_adjusted_score_is_the_dense_one(name, pattern):
    case, fit, _ = draw(name, **PATTERNS[pattern])
    result = fit(estimator="qmle", cov=None)
    assert result.converged
    np.testing.assert_allclose(result.params, case.qmle(case.family.theta), atol=1e-6)


@pytest.mark.parametrize("name", ["sar", "sem", "sac2"])
def test_with_only_y_missing_it_is_the_likelihood_of_the_observed(name):
    """The score differs from the likelihood's by the regressors' own share of each trace."""
    case, fit, _ = draw(name, no_y=0.3)
    params, d = fit(estimator="qmle", cov=None).params.to_numpy(), len(case.family.theta)
    theta, sigma2 = params[:d], params[-1]
    slopes = dense.differences(lambda at: np.array(case.restricted_likelihood(at)), theta)
    Z, A = case.Z(theta), case.family.A
    regressors = off(Z) - off(np.column_stack([Z, case.family.B(theta) @ case.X0]))
    for (of_determinant, of_squares), A_j in zip(slopes, dense.differences(A, theta), strict=True):
        adjustment = np.trace(regressors @ A_j @ np.linalg.inv(A(theta)))
        assert of_determinant - of_squares / (2 * sigma2) == pytest.approx(adjustment, abs=1e-5)
    assert sigma2 == pytest.approx(case.restricted_likelihood(theta)[1] / ((~case.m).sum() - 3))


def hyvarinen_loss(case, params):
    """D_n by its definition: the Laplacian of the log-density, plus half its squared gradient."""
    d = len(case.family.theta)
    design, precision = (torch.from_numpy(each) for each in case.observed_density(params[:d]))
    mean = design @ torch.from_numpy(params[d:-1])

    def log_density(y):
        return -(y - mean) @ precision @ (y - mean) / (2 * params[-1])

    y = torch.from_numpy(case.y[~case.m])
    gradient = torch.func.grad(log_density)
    return float(torch.func.jacrev(gradient)(y).trace() + gradient(y).square().sum() / 2)


@pytest.mark.parametrize("name", ["sar", "sdm", "sem", "sac2", "sar2"])
def test_marginal_score_matching_minimises_the_observed_outcomes_loss(name):
    case, fit, _ = draw(name, seed=1, no_y=0.3)
    result, improved = fit(estimator="qsm", cov=None), fit(cov=None)
    params, d = result.params.to_numpy(), len(case.family.theta)
    assert result.loss == pytest.approx(hyvarinen_loss(case, params), rel=1e-9)
    assert np.abs(dense.differences(lambda at: hyvarinen_loss(case, at), params, 1e-5)).max() < 1e-5
    np.testing.assert_allclose(improved.params[:d], params[:d])
    np.testing.assert_allclose(improved.params[d:-1], case.completed(params[:d])[0], atol=1e-8)
    assert improved.params["sigma2"] == pytest.approx(
        case.restricted_likelihood(params[:d])[1] / (~case.m).sum()
    )


@pytest.mark.parametrize("pattern", ["y", "one factor", "three factors", "everything"])
def test_two_stage_least_squares(pattern):
    case, fit, W = draw("sar", **PATTERNS[pattern])
    x = np.where(np.isnan(case.X), np.nanmean(case.X, 0), case.X)[:, -2:]
    params, covariance = case.two_sls(W, np.column_stack([case.X0, W @ x, W @ W @ x]))
    result = fit(estimator="2sls", cov="gaussian")
    np.testing.assert_allclose(result.params, params, atol=1e-6)
    dense.assert_same_covariance(result.cov.iloc[:-1, :-1], covariance, 1e-6)


@pytest.mark.parametrize("pattern", ["y", "x", "three factors"])
def test_least_squares(pattern):
    case, fit, _ = draw("slx", **PATTERNS[pattern])
    kept = ~case.m & ~case.r
    X = np.column_stack([case.X, *(dummies(codes) for codes in case.factors)])[kept]
    beta, p = dense.least_squares(X, case.y[kept]), case.X.shape[1]
    sigma2 = np.square(case.y[kept] - X @ beta).sum() / (len(X) - np.linalg.matrix_rank(X))
    result = fit(estimator="ols")
    np.testing.assert_allclose(result.params, [*beta[:p], sigma2], atol=1e-8)
    dense.assert_same_covariance(result.cov.iloc[:p, :p], sigma2 * np.linalg.pinv(X.T @ X)[:p, :p], 1e-6)


@pytest.mark.parametrize(("name", "pattern"), [("sar", "everything"), ("sac2", "y"), ("sem", "one factor")])
def test_the_adjusted_score_s_covariance_is_the_dense_sandwich(name, pattern):
    case, fit, _ = draw(name, **PATTERNS[pattern])
    result, d = fit(estimator="qmle", cov="gaussian"), len(case.family.theta)
    theta, sigma2 = result.params.to_numpy()[:d], result.params["sigma2"]
    Q, errors = off(case.Z(theta)), case.completed(theta)[2]
    QX, e = off(np.column_stack([case.Z(theta), case.family.B(theta) @ case.X0])), errors(theta)
    G = [A_j @ np.linalg.inv(case.family.A(theta)) for A_j in dense.differences(case.family.A, theta)]
    matrices = [(Q @ g @ Q - np.trace(QX @ g) / QX.trace() * Q) / sigma2 for g in G]
    vectors = [
        QX @ (slope - g @ e) / sigma2 for slope, g in zip(dense.differences(errors, theta), G, strict=True)
    ]
    inverse = np.linalg.inv(np.array(dense.differences(lambda at: case.adjusted_score(at)[0], theta, 1e-3)).T)
    expected = inverse @ dense.form_covariance(matrices, vectors, sigma2) @ inverse.T
    dense.assert_same_covariance(result.cov.iloc[:d, :d], expected, 1e-4)


@pytest.mark.parametrize(
    ("name", "estimator", "pattern"),
    [
        ("sar", "improved", {"no_y": 0.7}),
        ("sac2", "qsm", {"no_y": 0.2}),
        ("sar", "qmle", {"neither": 0.2, "levels": [200, 5]}),
        ("sem", "qmle", {"levels": [60], "no_y": 0.1}),
    ],
)
def test_probes_and_iteration_agree_with_exact_traces(name, estimator, pattern):
    _, fit, _ = draw(name, n=700, **pattern)
    probed, exact = fit(estimator=estimator), fit(estimator=estimator, traces="exact")
    assert ((probed.params - exact.params) / exact.std_errors).abs().max() < 0.15
    np.testing.assert_allclose(probed.std_errors, exact.std_errors, rtol=0.03)
    assert probed.params.equals(fit(estimator=estimator).params)


@settings(max_examples=8, phases=[Phase.generate])
@given(st.sampled_from(["sar", "sem"]), st.integers(0, 50), st.floats(-6, 6), st.floats(-1e6, 1e6))
def test_the_units_of_the_data_and_any_group_constant_do_not_matter(name, seed, power, shift):
    case, fit, W = draw(name, seed=seed, **PATTERNS["everything"])
    before, scale = fit(), 10.0**power
    moved = case.family.B(before.params.iloc[:1].to_numpy()) @ (case.factors[0] + 1.0)
    moved = np.linalg.solve(case.family.A(before.params.iloc[:1].to_numpy()), moved)
    after = fit(y=(case.y + (shift * moved if name == "sem" else 0)) * scale, X=case.X + shift)
    np.testing.assert_allclose(after.params / [1, scale, scale, scale**2], before.params, atol=1e-5)


@pytest.mark.parametrize("name", ["sar", "sar2"])
def test_the_robust_moments_have_mean_zero_whatever_the_variances(name):
    """Groups of every small size, singletons and pairs among them."""
    case, fit, _ = draw(name, no_x=0.05, levels=[45])
    point, Q = fitted_of(fit(estimator="robust")).point(), off(case.means)
    images = robust.equations(point, Settings(traces="exact")).form.images(
        torch.eye(case.n, dtype=torch.float64)
    )
    for matrix in images[: point.d]:
        assert matrix.diagonal().abs().max() < 1e-9 < 0.1 < matrix.abs().max()
        np.testing.assert_allclose(Q @ matrix.numpy() @ Q, matrix, atol=1e-9)


def in_classes(seed, classes=150, size=6):
    """Friends within classes, with variances that rise steeply with a pupil's number of friends."""
    rng = np.random.default_rng(seed)
    named = (rng.random((classes, size, size)) < 0.4) * (1 - np.eye(size))
    weights, codes = sarscore.Weights(sp.block_diag(list(named))), np.arange(classes * size) // size
    x, errors = rng.normal(size=len(codes)), rng.normal(size=len(codes)) * (0.2 + named.sum(2).ravel())
    return (
        dense.solve(weights.to_scipy(), 0.4, x + rng.normal(size=classes)[codes] + errors),
        x,
        weights,
        codes,
    )


def test_robust_is_unbiased_in_small_classes_where_the_adjusted_score_is_not():
    y, x, weights, codes = in_classes(0, classes=4000)
    good, bad = (
        sarscore.fit_arrays(y, x, weights, absorb=codes, estimator=name) for name in ("robust", "qmle")
    )
    assert abs(good.params["lambda"] - 0.4) < 2.5 * good.std_errors["lambda"]
    assert abs(bad.params["lambda"] - 0.4) > 2.5 * bad.std_errors["lambda"]
    assert 'estimator="robust"' in bad.notes[0]


@pytest.mark.parametrize(
    ("name", "pattern", "estimator", "message"),
    [
        ("sac", {"no_y": 0.4}, "robust", "no unknown value mixes"),
        ("sem", {"levels": [30]}, "robust", "up to 12 absorbed levels with a lag of the errors"),
        ("sar", {"levels": [40, 30]}, "robust", "beyond the factor with the most"),
        ("sar", {"levels": [10]}, "improved", "none given unknown effects"),
        ("sar", {"no_x": 0.1}, "qsm", "unknown effects or regressors"),
        ("sar", {"no_y": 0.2}, "gmm", "lose their mean of zero"),
    ],
)
def test_refusals_name_an_estimator_that_works(name, pattern, estimator, message):
    _, fit, _ = draw(name, **pattern)
    with pytest.raises(sarscore.SarscoreError, match=message) as refusal:
        fit(estimator=estimator)
    assert fit(estimator=re.search(r'Use estimator="(\w+)"', str(refusal.value))[1]).converged
