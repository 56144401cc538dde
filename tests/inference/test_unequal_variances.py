"""cov="robust" for the estimators that unequal variances bias, against dense transcriptions."""

import dense
import numpy as np
import pandas as pd
import pytest
from reference import fit

import sarscore
from sarscore import SarscoreWarning

pytestmark = pytest.mark.filterwarnings("ignore:Unequal error variances bias")

N = 120
W, M = dense.network(N, 1), dense.network(N, 2)
Z = np.random.default_rng(3).normal(size=N)
FAMILIES = dense.families(W, M, Z)
OPTIONS = {
    "sar": {},
    "sem": {"model": "sem"},
    "sac2": {"model": "sac"},
    "sar2": {},
    "mess": {"model": "mess"},
    "influence": {"model": "influence", "covariates": Z},
}


def sample(family, n=N):
    rng = np.random.default_rng(5)
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    errors = (rng.exponential(size=n) - 1) * np.exp(X[:, 1] / 3)
    return np.linalg.solve(family.A(family.theta), family.B(family.theta) @ X @ [2, 2] + errors), X


def statistics(result):
    return result._record.statistics


def first_order(family, y, X, params, estimator):
    """Ξ, and the matrices and vectors of the equations that it multiplies, all by differences."""
    d, n, s = len(family.theta), len(y), params[-1]
    A, trend = family.A(params[:d]), family.B(params[:d]) @ X @ params[d:-1]
    inverse, errors = np.linalg.inv(A), A @ y - trend

    def residuals(at, outcome):
        return family.A(at[:d]) @ outcome - (family.B(at[:d]) @ X @ at[d:])[:, None]

    def matching(at, outcome):
        return family.A(at[:d]).T @ residuals(at, outcome)

    def log_det(at):
        return np.linalg.slogdet(family.A(at[:d])).logabsdet

    def block(image, constant, total, variance):
        """For the criterion ‖image‖²/2 − σ² constant, and the equation ‖image‖² = σ² total."""
        at = params[:-1]

        def gradient(point):
            def criterion(where):
                return np.sum(image(where, y[:, None]) ** 2) / 2 - point[-1] * constant(where)

            squares = np.sum(image(point[:-1], y[:, None]) ** 2) - point[-1] * total(point[:-1])
            return np.array([*dense.differences(criterion, point[:-1], 1e-4), squares])

        def affine(where):
            mean = image(where, (inverse @ trend)[:, None])
            return np.column_stack([mean, image(where, inverse + (inverse @ trend)[:, None]) - mean])

        level, slopes = affine(at)[:, 1:], dense.differences(affine, at)
        matrices = [level.T @ slope[:, 1:] for slope in slopes] + [level.T @ level]
        vectors = [level.T @ slope[:, 0] for slope in slopes] + [np.zeros(n)]
        return np.array(dense.differences(gradient, [*at, variance], 1e-4)).T, matrices, vectors

    def trace(at):
        return np.sum(family.A(at[:d]) ** 2)

    likelihood = block(residuals, log_det, lambda at: n, s)
    if estimator == "qmle":
        return -np.linalg.inv(likelihood[0]), *likelihood[1:], errors
    own = np.sum((A.T @ errors) ** 2) / trace(params)
    score = block(matching, trace, trace, own)
    xi = -np.linalg.inv(score[0])
    if estimator == "qsm":
        return xi, *score[1:], errors
    rest = np.linalg.inv(likelihood[0][d:, d:])
    joint = np.zeros((len(xi), 2 * len(xi)))
    joint[:d, : len(xi)], joint[d:, len(xi) + d :] = xi[:d], -rest
    joint[d:, : len(xi)] = -rest @ likelihood[0][d:, :d] @ xi[:d]
    return joint, score[1] + likelihood[1], score[2] + likelihood[2], errors


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        *((name, estimator) for name in ("sar", "sem", "sac2", "sar2") for estimator in ("improved", "qmle")),
        ("sar", "qsm"),
        ("sar", "preconditioned"),
        ("sac2", "preconditioned"),
        ("mess", "qmle"),
        ("influence", "improved"),
        ("influence", "qmle"),
    ],
)
def test_covariance_and_bias_match_the_dense_formulas(name, estimator):
    family = FAMILIES[name]
    y, X = sample(family)
    result = sarscore.fit_arrays(
        y, X, [W, M] if name.endswith("2") else W, estimator=estimator, cov="robust", **OPTIONS[name]
    )
    params = result.params.to_numpy()
    if estimator == "preconditioned":
        weights = dense.unit_weights(*[W, M][: len(family.theta)])
        family, y = dense.preconditioned(family, weights), y / np.sqrt(weights)
    xi, matrices, vectors, errors = first_order(family, y, X, params, estimator)
    residuals = dense.left_out(family.B(params[: len(family.theta)]) @ X, errors)
    covariance, bias = dense.unequal_moments(matrices, vectors, residuals[:, None])
    expected = xi @ covariance @ xi.T
    dense.assert_same_covariance(result.cov, expected, 1e-4)
    first = result.params.index[0]
    assert abs(statistics(result)[f"{first}_bias"] - (xi @ bias)[0]) < 1e-4 * np.sqrt(expected[0, 0])


@pytest.mark.parametrize("estimator", ["improved", "qmle", "gmm", "lse", "one_step"])
def test_with_equal_variances_robust_errors_are_the_usual_ones(estimator):
    big = dense.lattice(70)
    y, X = dense.sar_data(big)
    robust, plain = (
        sarscore.fit_arrays(y, X, big, estimator=estimator, cov=c) for c in ("robust", "sandwich")
    )
    assert robust.params.equals(plain.params)
    np.testing.assert_allclose(robust.std_errors, plain.std_errors, 0.06)
    assert statistics(robust)["largest_bias"] < 0.3


@pytest.mark.parametrize("options", [{}, {"estimator": "qmle", "model": "sem"}], ids=str)
def test_probes_agree_with_exact_traces_on_real_residuals(options):
    exact, probed = (fit("boston", cov="robust", traces=traces, **options) for traces in ("exact", "probes"))
    np.testing.assert_allclose(probed.std_errors, exact.std_errors, 0.02)
    name = exact.params.index[0]
    gap = statistics(probed)[f"{name}_bias"] - statistics(exact)[f"{name}_bias"]
    assert abs(gap) < 0.2 * exact.std_errors[name]


def test_a_large_bias_is_warned_of_and_is_about_the_true_one():
    y, X, groups = dense.groups(0, count=1500)
    with pytest.warns(SarscoreWarning, match='bias this estimator.*estimator="robust"'):
        result = sarscore.fit_arrays(y, X, groups, estimator="qmle", cov="robust")
    sound = sarscore.fit_arrays(y, X, groups, estimator="robust")
    gap = result.params["lambda"] - sound.params["lambda"]
    assert statistics(result)["lambda_bias"] == pytest.approx(gap, rel=0.3)


@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_a_panel_allows_any_correlation_within_a_unit(effects):
    table, lag, y, X = dense.correlated_panel(effects)
    options = {"time": "period", "id": "unit", "effects": effects, "estimator": "qmle", "cov": "robust"}
    weights = sarscore.Weights(lag, ids=range(len(lag)))
    result = sarscore.fit("y ~ x", table, weights, **options)
    (lam, beta, s), periods = result.params, table.period.nunique()
    within = dense.within(len(lag), periods, effects)
    big = np.kron(lag, np.eye(periods))
    G = within @ big @ np.linalg.inv(np.eye(len(y)) - lam * big) @ within
    Z = within @ np.column_stack([big @ y, X])
    errors = within @ y - Z @ [lam, beta]
    hessian = np.block([[Z.T @ Z, Z.T @ errors[:, None] / s], [errors @ Z / s, np.trace(within) / (2 * s)]])
    hessian[0, 0] += s * np.trace(G @ G)
    leverage = (Z[:, 1] ** 2 / np.sum(Z[:, 1] ** 2)).reshape(-1, periods).sum(1, keepdims=True) / (
        periods - 1
    )
    covariance, _ = dense.unequal_moments(
        [G, 0 * G, within / (2 * s)],
        [G @ X[:, 0] * beta, Z[:, 1], 0 * y],
        errors.reshape(-1, periods) / (1 - leverage),
    )
    inverse = np.linalg.inv(hessian)
    dense.assert_same_covariance(result.cov, inverse @ covariance @ inverse.T, 1e-6)
    probed = sarscore.fit("y ~ x", table, weights, traces="probes", **options)
    pd.testing.assert_series_equal(probed.std_errors, result.std_errors, rtol=0.03)


@pytest.mark.parametrize(
    "options",
    [{}, {"estimator": "gmm"}, *({"estimator": e, "model": "sac"} for e in ("robust", "gs2sls"))],
    ids=str,
)
def test_diagnostics_need_no_exact_traces(options):
    y, X = sample(FAMILIES["sar"])
    exact, probed = (
        sarscore.fit_arrays(y, X, W, cov="robust", traces=traces, **options).diagnostics().statistic
        for traces in ("exact", "probes")
    )
    assert exact.notna().all()
    np.testing.assert_allclose(probed, exact, rtol=0.15, atol=0.15)
