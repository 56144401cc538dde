"""NaN in y, and the likelihood, against autograd on the dense law of the known outcomes."""

import math
from itertools import product

import dense
import numpy as np
import pytest
import torch

import sarscore
from sarscore import SarscoreError, models
from sarscore.models.core import held_out
from sarscore.simulation import draw_sample

N = 40
MATRIX = torch.tensor(dense.network(N, 2))
W = sarscore.Weights(MATRIX)
COMPLETE, X = map(torch.tensor, dense.sar_data(MATRIX.numpy()))
UNKNOWN = torch.arange(N) % 3 == 0
y = torch.where(UNKNOWN, torch.nan, COMPLETE)


class OnlyA(models.SpatialModel):
    def __init__(self):
        super().__init__(2, {"first": 0.3, "second": 0.2}, [1, 2], 0.8)

    def A(self, theta, v, weights):
        return v - weights @ (theta[0] * v + theta[1] * (weights.T @ v))


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)).double()


BUILDS = {
    "sar": lambda: models.SAR(2, 0.6, [1, 2], 0.8),
    "sdem": lambda: models.SDEM(2, 0.4, [1, 2, 3], 0.8),
    "sac": lambda: models.SAC(2, 0.4, -0.3, [1, 2], 0.8),
    "mess": lambda: models.MESS(2, -0.5, [1, 2], 0.8),
    "inward_outward": lambda: models.InwardOutward(2, X[:, 1:], beta=[1, 2]),
    "only_A": OnlyA,
    "neural": lambda: models.SAR(2, 0.6, mean=network()),
}


def known_law(model, weights=W):
    """The mean and covariance of all y, from a dense inverse."""
    design = torch.cat([X, weights @ X[:, model.durbin]], 1) if model.durbin else X
    trend = design @ model.beta[:, None] if model.mean is None else model.mean(design)
    inverse = torch.linalg.inv(model.A(model.spatial, torch.eye(N).double(), weights))
    return (inverse @ model.b(model.spatial, trend, weights))[:, 0], model.sigma2 * inverse @ inverse.T


def dense_losses(model, weights=W):
    mean, covariance = known_law(model, weights)
    precision, gap = torch.linalg.inv(covariance[~UNKNOWN][:, ~UNKNOWN]), (COMPLETE - mean)[~UNKNOWN]
    log_density = (precision.logdet() - gap @ precision @ gap - len(gap) * math.log(2 * math.pi)) / 2
    return -precision.trace() + (precision @ gap).square().sum() / 2, log_density


def assert_same(ours, theirs, tensors, tolerance):
    for one, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close(one, other, rtol=tolerance, atol=tolerance)
        slopes = [torch.autograd.grad(x, tensors, retain_graph=True, allow_unused=True) for x in (one, other)]
        torch.testing.assert_close(*slopes, rtol=tolerance, atol=tolerance)


@pytest.fixture
def iterative(monkeypatch):
    """The path of large networks, with a set of probes that leaves no error."""
    monkeypatch.setattr(held_out, "DENSE_LIMIT", 0)
    monkeypatch.setattr(held_out, "_PROBES", N)
    probes = math.sqrt(N) * torch.eye(N).double()
    monkeypatch.setattr(held_out, "random_signs", lambda *_: probes)


@pytest.mark.parametrize("path", ["dense", "iterative"])
@pytest.mark.parametrize("name", BUILDS)
def test_losses_gradients_and_predictions_are_those_of_the_known_outcomes(name, path, request):
    if path == "iterative":
        request.getfixturevalue(path)
    model = BUILDS[name]()
    ours = model(y, X, W), model.log_likelihood(y, X, W)
    tensors = [parameter for parameter in model.parameters() if parameter.numel()]
    assert_same(ours, dense_losses(model), tensors, 1e-9 if path == "dense" else 1e-4)
    mean, covariance = known_law(model)
    gain = covariance[:, ~UNKNOWN] @ torch.linalg.inv(covariance[~UNKNOWN][:, ~UNKNOWN])
    torch.testing.assert_close(model.predict(X, W, y), mean + gain @ (COMPLETE - mean)[~UNKNOWN])


def test_gradients_reach_edge_weights(iterative):
    values = torch.linspace(0.5, 1.5, W.nnz).double().requires_grad_()
    model, weights = BUILDS["sar"](), W.with_values(values)
    ours = model(y, X, weights), model.log_likelihood(y, X, weights)
    assert_same(ours, dense_losses(model, weights), [values], 1e-4)


@pytest.mark.parametrize("n", [100, 1000])
def test_the_gradient_owes_nothing_to_held_out_labels(n):
    labels, X, weights, _ = draw_sample(n, lam=0.5)
    labels, hidden = labels.requires_grad_(), torch.arange(n) % 10 < 3
    model = models.SAR(2, 0.4, [1, 2])
    loss = model(torch.where(hidden, torch.nan, labels), X, weights)
    [to_labels] = torch.autograd.grad(loss, labels)
    assert (to_labels[hidden] == 0).all() and (to_labels[~hidden] != 0).all()


def test_probes_leave_a_small_error_in_the_estimate(monkeypatch):
    y, X, weights, _ = draw_sample(700, lam=0.6, network="power_law")
    y[::3] = torch.nan
    probed = models.SAR(2).initialize(y, X, weights)
    monkeypatch.setattr(held_out, "DENSE_LIMIT", 700)
    assert probed.lam.item() == pytest.approx(models.SAR(2).initialize(y, X, weights).lam.item(), abs=0.015)


@pytest.mark.parametrize("name", ["sar", "sem", "sac"])
def test_the_likelihood_of_a_large_network_is_the_qmle_s(name):
    y, X, weights, _ = draw_sample(900, model=name, network="lattice")
    result = sarscore.fit_arrays(y, X, weights, model=name, estimator="qmle", logdet="lu")
    model = result.model
    value = model.log_likelihood(y, X, weights)
    assert value.item() == pytest.approx(result.loglik, abs=0.1)
    [slope] = torch.autograd.grad(value, model.raw_spatial)
    assert (slope.abs().numpy() * result.std_errors.to_numpy()[: len(slope)] < 0.15).all()


def test_second_derivatives_are_right_or_refused(request):
    model = BUILDS["sar"]()

    def curvature(loss):
        [slope] = torch.autograd.grad(loss, model.raw_spatial, create_graph=True)
        return torch.autograd.grad(slope, model.raw_spatial)

    torch.testing.assert_close(curvature(model(y, X, W)), curvature(dense_losses(model)[0]))
    request.getfixturevalue("iterative")
    with pytest.raises(SarscoreError, match="second derivatives"):
        curvature(model(y, X, W))
    large = draw_sample(700)
    with pytest.raises(SarscoreError, match="second derivatives"):
        curvature(model.log_likelihood(*large[:3]))


@pytest.mark.parametrize(
    ("name", "labels"),
    [*((name, "complete") for name in BUILDS), *product(["sdem", "only_A"], ["dense", "iterative"])],
)
def test_torch_s_transforms_and_modes(name, labels, request):
    if labels == "iterative":
        request.getfixturevalue(labels)
    model, outcome = BUILDS[name](), COMPLETE if labels == "complete" else y
    with torch.inference_mode():
        value = model(outcome, X, W)
    state = dict(model.named_parameters())
    expected = torch.autograd.grad(model(outcome, X, W), list(state.values()), materialize_grads=True)

    def loss(parameters, outcome=outcome):
        return torch.func.functional_call(model, parameters, (outcome, X, W))

    pair = {
        key: torch.stack([parameter.detach() / 2, parameter.detach()]) for key, parameter in state.items()
    }
    slopes, values = torch.func.vmap(torch.func.grad_and_value(loss))(pair)
    torch.testing.assert_close(values[1], value)
    torch.testing.assert_close([slope[1] for slope in slopes.values()], expected, rtol=1e-5, atol=1e-5)
    if labels == "complete":
        torch.testing.assert_close(torch.func.vmap(loss, (None, 0))(state, outcome.expand(2, N))[1], value)
    with torch.device("meta"):  # whatever is made on the default device then fails
        torch.testing.assert_close(model(outcome, X, W), value)
        assert model.predict(X, W, y).isfinite().all()


def test_what_cannot_be_held_out_is_explained():
    with pytest.raises(SarscoreError, match="Every value of y is NaN"):
        models.SAR(2)(np.full(N, np.nan), X, W)
    with pytest.raises(SarscoreError, match="needs a y that is NaN"):
        models.SAR(2).batch_loss(torch.arange(5), y, X, W)
