"""Models as torch modules."""

import copy

import dense
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import sarscore
from sarscore import SarscoreError
from sarscore.models import SAC, SAR, SDEM, SDM, SEM, SLX

N = 60
W = dense.network(N, 2)
y, X = map(torch.tensor, dense.sar_data(W))
WEIGHTS, OTHER = sarscore.Weights(W), sarscore.Weights(dense.network(N, 3))


def gradient(loss, tensors):
    parts = torch.autograd.grad(loss, tensors, materialize_grads=True)
    return torch.cat([part.flatten().double() for part in parts])


def test_plain_optimisers_reach_the_estimate():
    expected = sarscore.fit_arrays(y, X, WEIGHTS, estimator="qsm").params
    for build, steps in [
        (lambda parameters: torch.optim.LBFGS(parameters, max_iter=200, line_search_fn="strong_wolfe"), 1),
        (torch.optim.Rprop, 600),
    ]:
        model = SAR(2)
        optimiser = build(model.parameters())

        def closure(model=model):
            model.zero_grad()
            loss = model(y, X, WEIGHTS) / N
            loss.backward()
            return loss

        for _ in range(steps):
            optimiser.step(closure)
        np.testing.assert_allclose(model.estimates(), expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore:lambda has ended at its bound")
@given(raw=st.floats(-1e6, 1e6), single=st.booleans())
def test_lambda_stays_in_range(raw, single):
    model = SAR(1).to(torch.float32 if single else torch.float64)
    model.raw_spatial.data.fill_(raw)
    assert -1 < model.lam.item() < 1


def test_state_dict_copy_and_precision():
    model = SAC(2, lam=-1.2, rho=0.3, beta=[1, 2], sigma2=3, bounds=[(-2, 1), (-1, 1)])
    restored = SAC(2)
    restored.load_state_dict(model.state_dict())
    np.testing.assert_allclose(restored.estimates(), [-1.2, 0.3, 1, 2, 3])
    assert (restored.lam.shape, restored.rho.item()) == ((), pytest.approx(0.3))
    single = copy.deepcopy(model).to(torch.float32)(y.float(), X.float(), WEIGHTS)
    assert single.dtype == torch.float32
    assert single.item() == pytest.approx(model(y, X, WEIGHTS).item(), rel=1e-5)


@pytest.mark.parametrize(
    ("build", "weights"),
    [
        (lambda: SAR(2, 0.3, [1, 2]), WEIGHTS),
        (lambda: SAR(2, [0.3, 0.2], [1, 2]), [WEIGHTS, OTHER]),
        (lambda: SDM(2, 0.3, [1, 2, 3]), WEIGHTS),
        (lambda: SEM(2, 0.3, [1, 2]), WEIGHTS),
        (lambda: SDEM(2, 0.3, [1, 2, 3]), WEIGHTS),
        (lambda: SAC(2, 0.3, 0.2, [1, 2]), [WEIGHTS, OTHER]),
        (lambda: SLX(2, [1, 2, 3]), WEIGHTS),
        (
            lambda: SAR(2, 0.3, mean=torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Tanh()).double()),
            WEIGHTS,
        ),
    ],
)
def test_mini_batch_gradients_average_to_the_full_gradient(build, weights):
    model = build()
    parameters = list(model.parameters())
    loader = DataLoader(range(N), batch_size=12, shuffle=True, generator=torch.Generator().manual_seed(0))
    losses = [model.batch_loss(units, y, X, weights) for units in loader]
    torch.testing.assert_close(torch.stack(losses).mean(), model(y, X, weights))
    average = torch.stack([gradient(loss, parameters) for loss in losses]).mean(0)
    torch.testing.assert_close(average, gradient(model(y, X, weights), parameters))


def test_a_mini_batch_reads_two_hops_only():
    reach = np.eye(N) + W.T + W + W.T @ W
    hidden = torch.where(torch.tensor(reach[0] > 0), y, torch.nan)
    model, units = SAR(2, 0.3, [1, 2]), torch.tensor([0])
    assert hidden.isnan().any()
    assert model.batch_loss(units, hidden, X, WEIGHTS) == model.batch_loss(units, y, X, WEIGHTS)


@pytest.mark.parametrize("model", [SAR(2, 0.3, [1, 2]), SDM(2, 0.3, [1, 2, 3]), SAC(2, 0.3, 0.2, [1, 2])])
def test_gradients_reach_edge_weights(model):
    values = (
        (0.5 + torch.rand(WEIGHTS.nnz, generator=torch.Generator().manual_seed(0))).double().requires_grad_()
    )
    raw = torch.zeros(N, N, dtype=torch.float64).index_put(tuple(WEIGHTS.edge_index), values)
    matrix = raw / raw.sum(1, keepdim=True).clamp_min(1e-300)
    R = torch.eye(N) - (0.2 if isinstance(model, SAC) else 0) * matrix
    A = R @ (torch.eye(N) - 0.3 * matrix)
    design = torch.cat([X, matrix @ X[:, model.durbin]], 1)
    expected = -A.square().sum() + (A.T @ (A @ y - R @ design @ model.beta)).square().sum() / 2
    slope = gradient(expected, [values])
    for loss in (model, lambda *data: model.batch_loss(torch.arange(N), *data)):
        actual = loss(y, X, WEIGHTS.with_values(values))
        torch.testing.assert_close(actual, expected)
        torch.testing.assert_close(gradient(actual, [values]), slope)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SAR(2, lam=1.0), "outside"),
        (lambda: SAR(2, sigma2=0), "positive"),
        (lambda: SAR(2, beta=[1]), "needs 2 values"),
        (lambda: SAR(3)(y, X, WEIGHTS), r"X needs shape \(60, 3\)"),
        (lambda: SAR(2)(y[1:], X, WEIGHTS), "60 units"),
        (lambda: SAR(2)(y, X, W), "sarscore.Weights"),
        (lambda: SAR(2)(y, X, [WEIGHTS, OTHER]), "a matrix for each"),
        (lambda: SAR(2).batch_loss(torch.tensor([-1]), y, X, WEIGHTS), "row positions"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(SarscoreError, match=message):
        call()
