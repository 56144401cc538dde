"""GS2SLS with fixed effects and missing values, against dense algebra and against itself."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from dense_projection import dummies, off
from endogenous import TABLE, WEIGHTS, N, W, fit, simulate
from numpy.testing import assert_allclose

import sarscore

pytestmark = pytest.mark.usefixtures("quiet")

PANEL = pd.concat([simulate(year).assign(year=year) for year in range(2)], ignore_index=True)


def transcription(table, kurtosis):
    """The error model's ρ and β, with the schools' effects and any missing y projected out."""
    y, X = table.y.fillna(0).to_numpy(), table[["x", "d"]].to_numpy()
    unknown = np.column_stack([dummies(table.school.to_numpy()), np.eye(N)[:, table.y.isna()]])
    H = off(unknown) @ table[["x", "z", "q"]].to_numpy()

    def at(rho):
        R = np.eye(N) - rho * W
        Q = off(R @ unknown)
        centred = [A - np.trace(Q @ A) / np.trace(Q) * np.eye(N) for A in (W.T @ W, (W + W.T) / 2)]
        centred[0] /= 1 + (np.trace(Q @ W.T @ W) / np.trace(Q)) ** 2
        basis = scipy.linalg.orth(Q @ H)
        return R, Q, [Q @ A @ Q for A in centred], np.linalg.pinv(basis @ basis.T @ R @ X)

    def rho_given(beta, weighting):
        def slope(rho):
            R, Q, matrices, _ = at(rho)
            errors = Q @ R @ (y - X @ beta)
            change = W @ np.linalg.solve(R, errors)
            return (
                [change @ A @ errors for A in matrices] @ weighting @ [errors @ A @ errors for A in matrices]
            )

        return scipy.optimize.brentq(slope, 0.2, 0.85, xtol=1e-12)

    first = rho_given(at(0.0)[3] @ y, np.eye(2))
    R, Q, matrices, solve = at(first)
    beta = solve @ R @ y
    errors = Q @ R @ (y - X @ beta)
    errors /= np.sqrt(errors @ errors / np.trace(Q))
    linear = np.array([-2 * errors @ A @ R @ X @ solve for A in matrices])  # β's error, in the moments
    diagonals = np.array([A.diagonal() for A in matrices])
    covariance = 2 * np.einsum("aij,bij->ab", matrices, matrices) + linear @ linear.T
    return rho_given(beta, np.linalg.inv(covariance + kurtosis * diagonals @ diagonals.T)), *beta


@pytest.mark.parametrize("missing", [0, 30])
def test_against_a_dense_transcription(missing, monkeypatch):
    from sarscore.inference import point

    monkeypatch.setattr(point, "moments_before_projecting", lambda *_: (0.0, 0.7))
    table = TABLE.assign(y=TABLE.y.mask(TABLE.id.isin(range(5, 13 * missing, 13))))
    result = fit("y ~ x | school | d ~ z + q", table, model="sem", missing="marginalize")
    assert_allclose(result.params[["rho", "x", "d"]], transcription(table, 0.7), atol=1e-7)


@pytest.mark.parametrize("effects", ["unit", "time", "twoway", "none"])
@pytest.mark.parametrize("model", ["sem", "sac"])
def test_a_balanced_panel_s_two_paths_agree(model, effects):
    """They weight the moments with different estimates of the errors' kurtosis, and so differ a little."""
    options = {"id": "id", "time": "year", "model": model, "effects": effects, "traces": "exact"}
    quick, general = (
        sarscore.fit("y ~ x | d ~ z + q", PANEL, weights, **options)
        for weights in (WEIGHTS, dict.fromkeys(range(2), WEIGHTS))
    )
    assert ((quick.params - general.params).abs() < 0.02 * quick.std_errors).all()
    assert_allclose(quick.std_errors[:-1], general.std_errors[:-1], rtol=0.02)


def test_a_pooled_panel_is_one_large_cross_section():
    stacked = sarscore.Weights(scipy.linalg.block_diag(W, W), ids=range(2 * N))
    section = sarscore.fit("y ~ x | d ~ z + q", PANEL.assign(id=range(2 * N)), stacked, id="id", model="sem")
    pooled = fit("y ~ x | d ~ z + q", PANEL, time="year", effects="none", model="sem", traces="exact")
    assert_allclose(pooled.params, section.params, rtol=1e-4)
    assert_allclose(pooled.std_errors, section.std_errors, rtol=1e-3)


def test_the_effects_themselves_change_nothing():
    shifted = TABLE.assign(**{name: TABLE[name] + 50 * TABLE.of_school for name in ("y", "x", "d", "z")})
    first, second = (fit("y ~ x | school | d ~ z + q", each, model="sem") for each in (TABLE, shifted))
    assert_allclose([first.params, first.std_errors], [second.params, second.std_errors], rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x | school | d ~ z", "y ~ x + d | school", "y ~ 1 | school"])
def test_probes_come_close_to_exact_traces(formula):
    exact, probed = (
        fit(formula, model="sem", estimator="gs2sls", traces=each) for each in ("exact", "probes")
    )
    assert 0 < abs(exact.params["rho"] - probed.params["rho"]) < 0.05 * exact.std_errors["rho"]
    assert_allclose(exact.std_errors, probed.std_errors, rtol=0.03)


def test_the_note_on_unequal_variances_gives_the_robust_moments():
    table = PANEL.assign(y=PANEL.y_error + 3 * PANEL.r * (PANEL.id < 60))
    note = fit("y ~ x | d ~ z", table, time="year", model="sem").notes[-1]
    rho = fit("y ~ x | d ~ z", table, time="year", model="sem", cov="robust").params["rho"]
    assert f'One that can is estimator="robust", which gives rho = {rho:.3f}' in note


@pytest.mark.parametrize("cov", [{"cov": "robust"}, {"cov": "cluster", "cluster": "id"}])
def test_unequal_variances_are_left_to_the_robust_moments(cov):
    with pytest.raises(sarscore.SarscoreError, match='errors of equal variance. Use estimator="robust"'):
        fit("y ~ x + d", PANEL, time="year", model="sem", estimator="gs2sls", **cov)


@pytest.mark.parametrize("estimator", ["gs2sls", "qmle", "robust"])
def test_complete_groups_of_one_size_do_not_identify_rho(estimator):
    table = TABLE.assign(team=TABLE.id // 5)
    weights = sarscore.Weights.from_groups(table, group="team", id="id")
    with pytest.raises(sarscore.SarscoreError, match="rho cannot be estimated.*Absorb coarser groups"):
        sarscore.fit("y ~ x | team", table, weights, id="id", model="sem", estimator=estimator)
    table["league"] = table.id // 100
    assert sarscore.fit("y ~ x | league", table, weights, id="id", model="sem", estimator=estimator).converged
