"""Models that state only A or a wrong trace, and the inward and outward influence model."""

import dense
import numpy as np
import pytest
import torch

import sarscore
from sarscore import SarscoreError, SarscoreWarning
from sarscore.models import InwardOutward, SpatialModel
from sarscore.simulation import draw_sample, run_study

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")


class OnlyA(SpatialModel):
    def __init__(self, n_features):
        super().__init__(n_features, {"strength": 0.0})

    def A(self, theta, v, weights):
        return v - theta[0] * (weights @ v)


class ModelDefinition(OnlyA):
    share = 1.0

    def trace_AtA(self, theta, weights):
        return weights.n + self.share * theta[0] ** 2 * weights.column_squares().sum()


class Wrong(ModelDefinition):
    share = 0.99


class Unstated(InwardOutward):
    trace_AtA = SpatialModel.trace_AtA


@pytest.mark.parametrize("n", [100, 1500])
def test_a_model_that_states_only_A_gives_the_built_in_s_fit(n):
    y, X, weights, _ = draw_sample(n, lam=0.5, network="power_law")
    ours, theirs = (sarscore.fit_arrays(y, X, weights, model=model) for model in ("sar", OnlyA))
    np.testing.assert_allclose(theirs.params, ours.params, atol=1e-6)
    np.testing.assert_allclose(theirs.std_errors, ours.std_errors, 0.02)


def test_a_probed_trace_moves_estimates_by_a_small_share_of_their_errors():
    y, X, weights, _ = draw_sample(1000, model="inward_outward", spatial={"gamma_Intercept": -0.7})
    exact = sarscore.fit_arrays(y, X, weights, model="inward_outward", covariates=X[:, 1])
    probed = sarscore.fit_arrays(y, X, weights, model=Unstated, covariates=X[:, 1], cov=None)
    assert ((probed.params - exact.params).abs() < 0.3 * exact.std_errors).all()


@pytest.mark.parametrize("n", [100, 1500])
def test_a_stated_trace_is_checked(n):
    data = draw_sample(n, lam=0.5)[:3]
    ModelDefinition(2).initialize(*data)
    with pytest.raises(SarscoreError, match=r"Wrong.trace_AtA gives .* Correct the method"):
        Wrong(2).initialize(*data)
    with pytest.raises(SarscoreError, match="Wrong.trace_AtA gives"):
        sarscore.fit_arrays(*data, model=Wrong)


def test_lam_reaches_a_user_s_model_or_is_said_not_to():
    ours, theirs = draw_sample(50, lam=0.6), draw_sample(50, model=OnlyA, lam=0.6)
    torch.testing.assert_close(theirs.y, ours.y)
    assert theirs.truth["strength"] == 0.6 and draw_sample(50, model=OnlyA).truth["strength"] == 0
    study = run_study(100, model=OnlyA, lam=0.6, replications=2)
    assert study.summary().set_index("parameter").loc["strength", "truth"] == 0.6
    with pytest.warns(SarscoreWarning, match=r"lam=0.6 is not used.*\+spatial.gamma_Intercept=0.6"):
        draw_sample(50, model="influence", lam=0.6)
    with pytest.raises(SarscoreError, match="not stable"):
        draw_sample(50, model="inward_outward", spatial={"gamma_Intercept": 0.3})


def test_inward_outward_against_its_dense_definition():
    n, rng = 150, np.random.default_rng(0)
    W, z = dense.network(n, 1), rng.normal(size=(n, 2))
    X = np.column_stack([np.ones(n), 2 * rng.normal(size=n)])

    def sides(theta):
        b = np.exp((z - z.mean(0)) @ theta[3:])
        return np.exp(theta[0] + z @ theta[1:3] + z.mean(0) @ theta[3:]), b

    def A(theta):
        return np.eye(n) - np.exp(theta[0] + z @ theta[1:3])[:, None] * W * np.exp(z @ theta[3:])

    y = np.linalg.solve(A(np.array([-0.9, 0.3, 0, 0, -0.3])), X @ [1, 1] + rng.normal(size=n))

    def loss(at):
        score = A(at[:5]).T @ (A(at[:5]) @ y - X @ at[5:7])
        return -np.square(A(at[:5])).sum() / at[7] + score @ score / (2 * at[7] ** 2)

    result = sarscore.fit_arrays(
        y, X, sarscore.Weights(W), model="inward_outward", covariates=z, estimator="qsm"
    )
    params, covariance = result.params.to_numpy(), result.cov.to_numpy()
    assert result.loss == pytest.approx(loss(params))
    np.testing.assert_allclose(dense.differences(loss, params), 0, atol=1e-4)

    values, tests = result.unit_values(), result.diagnostics()
    for side, (name, slopes) in enumerate([("receptivity", slice(1, 3)), ("influence", slice(3, 5))]):
        np.testing.assert_allclose(values[name], sides(params[:5])[side])
        jacobian = np.array(dense.differences(lambda at, side=side: sides(at)[side], params[:5]))
        variances = np.diagonal(jacobian.T @ covariance[:5, :5] @ jacobian)
        np.testing.assert_allclose(values[f"{name}_se"], np.sqrt(variances), 1e-5)
        wald = params[slopes] @ np.linalg.solve(covariance[slopes, slopes], params[slopes])
        assert tests.loc[f"constant_{name}", ["statistic", "df"]].tolist() == pytest.approx([wald, 2])


def test_inward_outward_says_when_dependence_is_not_positive():
    y, X, weights, _ = draw_sample(300, lam=-0.5)
    with pytest.warns(SarscoreWarning, match="edge"):
        assert not sarscore.fit_arrays(y, X, weights, model="inward_outward", covariates=X[:, 1]).converged


def test_inward_outward_does_not_depend_on_its_covariates_origin_or_unit(fit, tmp_path):
    raw, scaled = (
        fit(model="inward_outward", covariates=z) for z in ("I(1000 * HOVAL + 1e6)", "scale(HOVAL)")
    )
    np.testing.assert_allclose(raw.unit_values(), scaled.unit_values(), 1e-4)
    raw.save(tmp_path / "fit.json")
    assert sarscore.load(tmp_path / "fit.json").unit_values().equals(raw.unit_values())
    with pytest.raises(SarscoreError, match="treats all units alike"):
        fit().unit_values()
