"""Badly scaled data, extreme λ, degenerate designs and edges."""

import dense
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import fit, load

import sarscore
from sarscore import SarscoreError, SarscoreWarning

ALL = ["improved", "qsm", "qmle", "2sls", "best_2sls", "gmm", "lse", "one_step", "robust"]
CHANGES = {
    "scaled regressor": lambda table: table.assign(INC=table.INC * 1e9),
    "shifted response": lambda table: table.assign(CRIME=table.CRIME + 1e6),
    "shifted regressor": lambda table: table.assign(INC=table.INC + 1e7),
    "tiny response": lambda table: table.assign(CRIME=table.CRIME * 1e-30),
    "shuffled rows": lambda table: table.sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "options",
    [
        *({"estimator": name} for name in ALL),
        {"solver": "lbfgs"},
        {"model": "sac"},
        {"model": "sdem"},
        {"model": "mess"},
    ],
    ids=str,
)
def test_lambda_ignores_units_and_row_order(change, options):
    formula, table, weights, id = load("columbus")
    changed, plain = (
        sarscore.fit(formula, CHANGES[change](table), weights, id=id, **options),
        fit("columbus", **options),
    )
    assert abs(changed.params.iloc[0] - plain.params.iloc[0]) < 1e-6
    assert changed.std_errors.iloc[0] == pytest.approx(plain.std_errors.iloc[0], rel=1e-5)


def test_probed_errors_ignore_a_huge_mean():
    W = dense.lattice(30)
    y, X = dense.sar_data(W)
    plain, shifted = sarscore.fit_arrays(y, X, W), sarscore.fit_arrays(y + 1e8, X * [1, 1e9], W)
    np.testing.assert_allclose(
        shifted.std_errors.iloc[[0, 2, 3]] * [1, 1e9, 1], plain.std_errors.iloc[[0, 2, 3]], 1e-4
    )


@pytest.mark.parametrize("beta", [(2.0, 1.0), (2.0,), ()], ids=["regressor", "intercept", "nothing"])
@pytest.mark.parametrize("lam", [-0.8, 0.0, 0.98])
@pytest.mark.parametrize("graph", ["network", "lattice"])
def test_extreme_lambdas_and_bare_models(graph, lam, beta):
    W = dense.network(700, 1, degree=3) if graph == "network" else dense.lattice(27).toarray()
    # Score matching spreads by 0.03 on so small a lattice, and needs a clear signal to stay inside.
    beta = (2.0, 10.0) if len(beta) == 2 and graph == "lattice" else beta
    y, X = dense.sar_data(W, lam, seed=1, beta=beta)
    result = sarscore.fit_arrays(y, X, W)
    assert result.converged
    assert abs(result.params["lambda"] - lam) < 3.5 * result.std_errors["lambda"]
    expected = dense.covariances(dense.families(W, W, None)["sar"], y, X, result.params.to_numpy())[
        "improved"
    ]
    np.testing.assert_allclose(result.std_errors, np.sqrt(expected.diagonal()), 0.015)
    descended = sarscore.fit_arrays(y, X, W, solver="lbfgs", cov=None)
    np.testing.assert_allclose(descended.params, result.params, atol=1e-5)


@pytest.mark.parametrize("graph", ["network", "lattice"])
def test_matrix_free_qmle_near_one(graph):
    W = dense.network(1500, 1) if graph == "network" else dense.lattice(40)
    y, X = dense.sar_data(W, 0.95)
    exact = sarscore.fit_arrays(y, X, W, estimator="qmle", logdet="lu")
    probed = sarscore.fit_arrays(y, X, W, estimator="qmle", logdet="series", cov=None)
    assert ((probed.params - exact.params).abs() < 0.05 * exact.std_errors).all()


@pytest.mark.parametrize("solver", ["concentrated", "lbfgs"])
@pytest.mark.parametrize("seed", range(4))
def test_unequal_variance_groups_are_never_a_silent_edge_value(seed, solver):
    y, X, W = dense.groups(seed)
    with pytest.warns(SarscoreWarning, match="edge"):
        result = sarscore.fit_arrays(y, X, W, solver=solver)
    assert "edge" in str(result.summary())
    assert result.params["lambda"] < 0.9 or (not result.converged and result.std_errors.isna().all())


def test_robust_recovers_the_group_design():
    y, X, W = dense.groups(0)
    result = sarscore.fit_arrays(y, X, W, estimator="robust")
    assert abs(result.params["lambda"] - 0.4) < 3 * result.std_errors["lambda"] < 0.06
    assert result.diagnostics().pvalue["heteroskedasticity"] < 1e-10


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "qmle"}, {"solver": "lbfgs"}, {"estimator": "lse"}], ids=str
)
def test_an_optimum_beyond_the_bounds_is_not_an_estimate(options):
    with pytest.warns(SarscoreWarning, match="did not converge"):
        result = sarscore.fit(*load("columbus")[:3], id="id", bounds=(-0.5, 0.1), **options)
    assert not result.converged
    assert result.std_errors.isna().all()
    with pytest.raises(SarscoreError, match="did not converge"):
        result.impacts()


def test_bounds_reach_below_minus_one():
    W = dense.network(700, 3, degree=8)
    y, X = dense.sar_data(W, -1.3)
    for estimator in ("improved", "qmle"):
        result = sarscore.fit_arrays(y, X, W, bounds=(-1.8, 1), estimator=estimator)
        assert abs(result.params["lambda"] + 1.3) < 3 * result.std_errors["lambda"]


def test_collinear_lags_are_named():
    y, X, W = dense.groups(0, count=30)
    region = np.asarray(W[[0]].toarray()[0] > 0) | (np.arange(len(y)) == 0)
    table = pd.DataFrame({"y": y, "x": X[:, 1], "region": region * 1.0})
    with pytest.raises(SarscoreError, match="'W_region' is collinear with 'region'.*durbin="):
        sarscore.fit("y ~ x + region", table, W, model="sdm")
    assert "W_x" in sarscore.fit("y ~ x + region", table, W, model="sdm", durbin="x", estimator="qmle").params


def test_a_fit_is_repeatable_and_leaves_global_state_alone(capsys):
    W = dense.lattice(30)
    y, X = dense.sar_data(W)
    before = torch.get_rng_state(), np.random.get_state()[1], torch.get_num_threads()
    first, second, other = (
        sarscore.fit_arrays(y, X, W, estimator="qmle", logdet="series", seed=s) for s in (0, 0, 1)
    )
    assert first.params.equals(second.params) and first.cov.equals(second.cov)
    assert not first.cov.equals(other.cov)
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()
    assert (torch.get_num_threads(), torch.get_default_dtype()) == (before[2], torch.float32)
    assert capsys.readouterr() == ("", "")


def test_a_result_does_not_follow_later_changes_to_the_data():
    W = dense.network(60)
    y, X = dense.sar_data(W)
    result, expected = sarscore.fit_arrays(y, X, W), sarscore.fit_arrays(y, X, W).resids
    y[:], X[:] = 0, 0
    assert result.resids.equals(expected)


@pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")
@given(
    seed=st.integers(0, 1000), lam=st.floats(-0.7, 0.7), scale=st.floats(0.01, 100), power=st.integers(-8, 8)
)
def test_rescaling_the_weights_and_the_data_rescales_the_fit(seed, lam, scale, power):
    W = dense.lattice(9).toarray()
    y, X = dense.sar_data(W, lam, seed)
    order = np.random.default_rng(seed).permutation(len(y))
    plain = sarscore.fit_arrays(y, X, W)
    weights = sarscore.Weights(scale * W[np.ix_(order, order)], normalize="none")
    changed = sarscore.fit_arrays(10.0**power * y[order], X[order], weights)
    units = [1 / scale, 10.0**power, 10.0**power, 100.0**power]
    np.testing.assert_allclose(changed.params / units, plain.params, atol=1e-7)
    np.testing.assert_allclose(changed.std_errors / units, plain.std_errors, 1e-6)
