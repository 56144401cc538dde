"""From results to modules, and from trained modules to results."""

import pickle

import numpy as np
import pytest
import torch

import sarscore
from sarscore import SarscoreError, SarscoreWarning
from sarscore.models import SAC, SAR, SDM, SEM, NetworkInfluence, SpatialModel
from sarscore.results.result import fitted_of
from sarscore.simulation import draw_errors, draw_sample
from sarscore.training import MLP, train

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")

y, X, W, _ = draw_sample(200, lam=0.4, beta=(2, 1, -1), network="lattice")
HIDDEN = torch.where(torch.arange(200) % 4 == 0, torch.nan, y)


class Damped(SpatialModel):
    """`from_inputs` cannot build it."""

    def __init__(self, damping, n_features):
        super().__init__(n_features, {"strength": 0.0})
        self.damping = damping

    def A(self, theta, v, weights):
        return v - self.damping * theta[0] * (weights @ v)


@pytest.mark.parametrize("name", ["sar", "sdem", "sac", "slx", "mess", "influence"])
def test_a_result_s_module_holds_its_estimates_and_gives_it_back(name, tmp_path):
    options = {"covariates": X[:, 1]} if name == "influence" else {}
    result = sarscore.fit_arrays(y, X, W, model=name, estimator="qmle", **options)
    result.save(tmp_path / "fit.json")
    for model in (result.model, sarscore.load(tmp_path / "fit.json").model):
        np.testing.assert_allclose(model.estimates(), result.params)
        np.testing.assert_allclose(model.predict(X, W), result.predict())
        assert model.log_likelihood(y, X, W).item() == pytest.approx(result.loglik)
    again = sarscore.fit_arrays(y, X, W, model=result.model, estimator="qmle")
    np.testing.assert_allclose(again.std_errors, result.std_errors, 1e-6)
    before = result.predict()
    result.model.beta.data += 1
    assert result.predict().equals(before) and again.predict().to_numpy() == pytest.approx(before.to_numpy())


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (SAR(3), {}),
        (SEM(3).float(), {"model": "sem"}),
        (SDM(3, durbin=[2]), {"model": "sdm", "durbin": [2]}),
        (SAC(3), {"model": "sac"}),
        (NetworkInfluence(3, X[:, 1:2]), {"model": "influence", "covariates": X[:, 1]}),
    ],
)
def test_a_trained_module_gets_the_fit_s_table_impacts_and_predictions(model, options, tmp_path):
    expected = sarscore.fit_arrays(y, X, W, estimator="qsm", **options)
    result = sarscore.fit_arrays(y, X, W, model=model.initialize(y, X, W))
    np.testing.assert_allclose(result.params, model.estimates(), 1e-6)
    model.raw_spatial.data += 1  # too late to reach the result
    result.save(tmp_path / "fit.json")
    for same in (result, sarscore.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(same.std_errors, expected.std_errors, 1e-3)
        np.testing.assert_allclose(same.impacts(), expected.impacts(), atol=1e-3)
        np.testing.assert_allclose(same.predict(2 * X), expected.predict(2 * X), atol=1e-3)
        np.testing.assert_allclose(same.model.estimates(), result.params, 1e-6)


def test_a_module_with_its_own_constructor_and_one_with_held_out_units():
    result = sarscore.fit_arrays(y, X, W, model=Damped(0.5, 3).initialize(y, X, W))
    expected = sarscore.fit_arrays(y, X, W, estimator="qsm")
    assert result.std_errors["strength"] == pytest.approx(2 * expected.std_errors["lambda"], rel=1e-5)
    model = SAR(3).initialize(HIDDEN, X, W)
    result = sarscore.fit_arrays(HIDDEN, X, W, model=model, missing="marginalize")
    expected = sarscore.fit_arrays(HIDDEN, X, W, estimator="qsm", missing="marginalize")
    np.testing.assert_allclose(
        [result.params, result.std_errors], [expected.params, expected.std_errors], 1e-5
    )
    np.testing.assert_allclose(result.predict(kind="best"), model.predict(X, W, HIDDEN)[HIDDEN.isnan()])


def test_a_module_at_the_held_out_likelihood_s_maximum_is_not_warned_of(columbus):
    table = columbus.table
    y, X = table["CRIME"].where(table["id"] % 10 > 0), table.assign(one=1.0)[["one", "INC"]]
    model = train(SAR(2), y, X, columbus.weights, loss="likelihood", epochs=0).model
    result = sarscore.fit_arrays(y, X, columbus.weights, model=model, estimator="qmle", missing="marginalize")
    assert result.converged and not result.warnings


def test_a_module_that_is_not_at_a_minimum_is_warned_of():
    model = SAR(3).initialize(y, X, W)
    model.raw_beta.data[1] += 1 / 200**0.5
    with pytest.warns(SarscoreWarning, match=r"not at a minimum: it is about (0\.[7-9]|1)"):
        assert sarscore.fit_arrays(y, X, W, model=model).converged
    with pytest.warns(SarscoreWarning, match="not at a minimum"):
        assert not sarscore.fit_arrays(y, X, W, model=SAR(3)).converged
    with pytest.warns(SarscoreWarning, match="at its bound"):
        assert sarscore.fit_arrays(y, X, W, model=SAR(3, lam=0.99999)).std_errors.isna().all()


@pytest.mark.parametrize("name", ["sar", "sdm", "sem"])
def test_a_mean_module_that_is_linear_gets_the_linear_model_s_errors_and_impacts(name):
    expected = sarscore.fit_arrays(y, X, W, model=name, estimator="qsm")
    theta, *beta, sigma2 = expected.params
    layer = torch.nn.Linear(len(beta), 1, bias=False).double()
    layer.weight.data[0] = torch.tensor(beta, dtype=torch.float64)
    result = sarscore.fit_arrays(y, X, W, model=type(expected.model)(3, theta, sigma2=sigma2, mean=layer))
    np.testing.assert_allclose(result.std_errors, expected.std_errors.iloc[[0, -1]], 1e-6)
    kinds = ["direct", "indirect", "total"]
    np.testing.assert_allclose(result.impacts()[kinds], expected.impacts()[kinds], atol=1e-8)
    np.testing.assert_allclose(result.resids, expected.resids, atol=1e-8)
    for options in ({"table": 2 * X}, {"kind": "best", "y": HIDDEN}):
        np.testing.assert_allclose(result.predict(**options), expected.predict(**options), atol=1e-8)


def test_a_neural_mean(tmp_path):
    y = SAR(1, 0.5, [1]).simulate(X[:, 1] ** 2, W, draw_errors("normal", 200))
    model = train(SAR(3, mean=MLP(3, [8], dropout=0.01)), y, X, W, epochs=100, lr=0.03).model.train()
    result = sarscore.fit_arrays(y, X, W, model=model)
    model.eval()
    assert result.params.to_dict() == {"lambda": model.lam.item(), "sigma2": model.sigma2.item()}
    assert abs(result.params["lambda"] - 0.5) < 2 * result.std_errors["lambda"]
    assert result.std_errors["lambda"] < sarscore.fit_arrays(y, X, W).std_errors["lambda"]
    np.testing.assert_allclose(result.predict(), model.predict(X, W))
    step = torch.tensor([0, 1e-5, 0]).double()
    total = (model.predict(X + step, W) - model.predict(X - step, W)).mean() / (2 * step[1])
    assert result.impacts().loc["x1", "total"] == pytest.approx(total.item(), rel=1e-5)
    assert "mean module" in str(result) and "direction" not in str(sarscore.compare([result]))
    assert "moran" in result.diagnostics().index
    result.save(tmp_path / "fit.json")
    assert sarscore.load(tmp_path / "fit.json").std_errors.equals(result.std_errors)
    model.raw_spatial.data -= 0.3
    with pytest.warns(SarscoreWarning, match="not at a minimum"):
        sarscore.fit_arrays(y, X, W, model=model)


def test_a_formula_fit_takes_a_module_too(fit, sar):
    dataset = fitted_of(sar).dataset
    result = fit(model=SAR(3).initialize(dataset.y, dataset.X, dataset.weights[0]))
    np.testing.assert_allclose(result.conf_int().loc["INC"], fit(estimator="qsm").conf_int().loc["INC"], 1e-6)
    for options, message in [
        ({"model": SAR(2)}, "built for 2 columns"),
        ({"model": SAR(3), "bounds": (0, 1)}, "its own durbin and bounds"),
        ({"model": SAR(3), "estimator": "ols"}, "would drop"),
    ]:
        with pytest.raises(SarscoreError, match=message):
            fit(**options)
