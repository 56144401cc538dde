"""The preconditioned loss of modules, mini-batches and `train`."""

import math
import warnings

import dense
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import sarscore
from sarscore import SarscoreError
from sarscore.models import MESS, SAC, SAR, SEM
from sarscore.training import train

N = 60
W = torch.tensor(dense.with_hubs(N)[0].toarray())
WEIGHTS = sarscore.Weights(W.numpy())
MODELS = {
    "sar": lambda: SAR(2, 0.35, [1.0, 2.0], 1.3),
    "sem": lambda: SEM(2, -0.4, [1.0, 2.0], 0.8),
    "sac": lambda: SAC(2, 0.3, 0.2, [1.0, 2.0], 1.1),
}


def data(seed=0, matrix=None):
    return map(torch.tensor, dense.sar_data(W.numpy() if matrix is None else matrix, seed=seed))


def by_definition(model, y, X, matrix=W):
    """Σ_i p_i (∂²_i log f + (∂_i log f)²/2) by autograd, for the density f of the outcomes that are known."""
    lam, rho, identity = model.lam.sum(), model.rho.sum(), torch.eye(N, dtype=torch.float64)
    inverse = torch.linalg.inv((identity - rho * matrix) @ (identity - lam * matrix))
    known, mean = ~y.isnan(), inverse @ (identity - rho * matrix) @ X @ model.beta
    law = torch.distributions.MultivariateNormal(
        mean[known], model.sigma2 * inverse[known] @ inverse[known].T
    )
    score = torch.autograd.functional.jacobian(law.log_prob, y[known], create_graph=True)
    hessian = torch.autograd.functional.hessian(law.log_prob, y[known], create_graph=True)
    weights = 1 / (1 + len(model.spatial_names) * matrix.detach().square().sum(0))
    return weights[known] @ (hessian.diagonal() + score.square() / 2)


def with_gradients(loss, parameters):
    return torch.cat([loss[None], *(each.flatten() for each in torch.autograd.grad(loss, list(parameters)))])


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3)
@given(seed=st.integers(0, 99), has_missing=st.booleans())
def test_the_loss_and_its_gradients_are_those_of_the_definition(name, seed, has_missing):
    model, (y, X) = MODELS[name](), data(seed)
    y[1::5] = torch.nan if has_missing else y[1::5]
    found, expected = model(y, X, WEIGHTS, preconditioned=True), by_definition(model, y, X)
    torch.testing.assert_close(*(with_gradients(each, model.parameters()) for each in (found, expected)))


@pytest.mark.parametrize("name", MODELS)
def test_batches_average_to_the_whole_loss(name):
    model, (y, X) = MODELS[name](), data()
    batches = torch.randperm(N, generator=torch.Generator().manual_seed(0)).split(15)
    found = sum(model.batch_loss(units, y, X, WEIGHTS, preconditioned=True) for units in batches) / 4
    whole = model(y, X, WEIGHTS, preconditioned=True)
    torch.testing.assert_close(*(with_gradients(each, model.parameters()) for each in (found, whole)))


def test_probes_give_the_loss_with_missing_outcomes(monkeypatch):
    matrix = dense.with_hubs(900)[0]
    (y, X), model, weights = data(0, matrix), MODELS["sar"](), sarscore.Weights(matrix)
    y[1::5] = torch.nan
    probed = model(y, X, weights, preconditioned=True)
    monkeypatch.setattr("sarscore.models.core.held_out.DENSE_LIMIT", 900)
    torch.testing.assert_close(probed, model(y, X, weights, preconditioned=True), rtol=0, atol=0.002 * 900)


@pytest.mark.parametrize("options", [{"optimizer": "lbfgs", "epochs": 3}, {"batch_size": 400, "epochs": 3}])
def test_training_reaches_the_estimator_and_has_a_result(options):
    matrix = dense.with_hubs(1500)[0]
    (y, X), weights = data(0, matrix), sarscore.Weights(matrix)
    expected = sarscore.fit_arrays(y, X, weights, estimator="preconditioned")
    start = SAR(2).initialize(y, X, weights, preconditioned=True)
    run = train(SAR(2), y, X, weights, loss="preconditioned", **options)
    for model in (start, run.model, expected.model):
        with warnings.catch_warnings(action="error"):
            result = sarscore.fit_arrays(y, X, weights, model=model, estimator=run.estimator)
        assert result.params["lambda"] == pytest.approx(expected.params["lambda"], abs=1e-6)
        assert math.isclose(result.std_errors["lambda"], expected.std_errors["lambda"], rel_tol=0.05)
        assert result.params["sigma2"] == model.sigma2.item() and "preconditioned" in str(result.summary())
    with pytest.warns(sarscore.SarscoreWarning, match='estimator="preconditioned"'):
        sarscore.fit_arrays(y, X, weights, model=run.model)


def test_a_model_without_the_trace_is_refused():
    with pytest.raises(SarscoreError, match="no closed form for MESS"):
        MESS(2)(*data(), WEIGHTS, preconditioned=True)
