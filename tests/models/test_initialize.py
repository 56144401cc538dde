"""`initialize`: starting values, scales, and the state that holds them."""

import copy

import numpy as np
import pytest
import reference
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import sarscore
from sarscore import SarscoreError, SarscoreWarning
from sarscore.models import MESS, SAC, SAR, SDM, SEM, SLX, NetworkInfluence
from sarscore.results.result import fitted_of
from sarscore.simulation import draw_sample
from sarscore.training import MLP

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")


def arrays(name):
    dataset = fitted_of(reference.fit(name, estimator="qsm", cov=None)).dataset
    return dataset.y, dataset.X, dataset.weights[0]


def descend(model, data, scale=None):
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = model(*data) / (scale or len(data[0]))
        loss.backward()
        return loss

    optimiser.step(closure)
    return model


@pytest.mark.parametrize(
    ("name", "kind"), [*(("boston", kind) for kind in (SAR, SEM, SDM, SAC, SLX)), ("house", SAR)]
)
def test_the_plain_loop_matches_the_fit_on_raw_columns(name, kind):
    data = arrays(name)
    expected = sarscore.fit_arrays(*data, model=kind, estimator="qsm", cov=None)
    model = descend(kind(data[1].shape[1]).initialize(*data), data)
    reference.assert_matches(model.estimates(), expected.params.to_numpy(), 1e-4)
    assert model(*data).item() == pytest.approx(expected.loss)


@settings(max_examples=6)
@given(unit=st.floats(-6, 6), shift=st.floats(0, 1e4), step=st.floats(-0.5, 0.3))
def test_the_scales_bring_a_displaced_start_back_in_any_units(unit, shift, step):
    y, X, weights = arrays("columbus")
    data = (
        (y + shift) * 10**unit,
        X * torch.tensor([1, 1e6, 1e-4]) + torch.tensor([0, 0, shift / 1e4]),
        weights,
    )
    model = SAR(3).initialize(*data)
    start = model.estimates()
    for parameter in model.parameters():
        parameter.data += step
    np.testing.assert_allclose(descend(model, data, model.loss_scale).estimates(), start, 5e-3)
    assert start[0].item() == pytest.approx(0.4715, abs=1e-4)


def test_raw_covariates_and_other_models():
    y, X, weights = arrays("boston")
    tax = X[:, 6:7]
    expected = sarscore.fit_arrays(
        y, X, weights, model="influence", covariates=tax, estimator="qsm", cov=None
    )
    model = NetworkInfluence(9, tax).initialize(y, X, weights)
    np.testing.assert_allclose(model.estimates(), expected.params, 1e-4)
    model = MESS(3).initialize(*arrays("columbus"))
    slopes = torch.autograd.grad(model(*arrays("columbus")) / model.loss_scale, list(model.parameters()))
    assert max(slope.abs().max() for slope in slopes) < 1e-6


def test_unnormalised_weights_narrow_the_bounds():
    y, X, weights = arrays("columbus")
    binary = sarscore.Weights(weights.to_scipy() > 0, normalize="none")
    model = SAR(3).initialize(y, X, binary)
    assert model.bounds[0, 1] == pytest.approx(1 / binary.spectral_radius)
    with pytest.warns(SarscoreWarning, match="several local minima"):
        expected = sarscore.fit_arrays(y, X, binary, estimator="qsm", cov=None)
    np.testing.assert_allclose(model.estimates(), expected.params, 1e-5)


@pytest.mark.parametrize("build", [lambda: SDM(2), lambda: SAR(2, mean=MLP(2, [3]))])
def test_states_load_in_both_directions(build):
    data = draw_sample(100)[:3]
    plain, model = build(), build()
    parameters = list(model.parameters())
    model.initialize(*data)
    assert all(one is other for one, other in zip(parameters, model.parameters(), strict=True))
    for parameter in parameters:
        parameter.data += 0.1
    outer = torch.nn.Sequential(build())
    outer.load_state_dict(torch.nn.Sequential(model).state_dict())
    for same in (outer[0], copy.deepcopy(model)):
        assert torch.equal(same.estimates(), model.estimates()) and same(*data) == model(*data)
    assert copy.deepcopy(model).float()(*data).item() == pytest.approx(model(*data).item(), rel=1e-4)
    model.load_state_dict(plain.state_dict())
    assert list(model.state_dict()) == list(plain.state_dict()) and model(*data) == plain(*data)


def test_frozen_parameters_keep_their_values():
    data = arrays("columbus")
    model = SAR(3, lam=0.2, beta=[1, 2, 3], sigma2=5)
    model.requires_grad_(False).initialize(*data)
    np.testing.assert_allclose(model.estimates(), [0.2, 1, 2, 3, 5])
    model = SAR(3, lam=0.2)
    model.raw_spatial.requires_grad_(False)
    with torch.inference_mode():
        model.initialize(*data)
    model(*data).backward()
    assert model.lam.item() == pytest.approx(0.2) and model.raw_beta.grad.abs().max() < 1e-10


def test_a_mean_module_is_given_standardised_columns_unless_it_needs_raw_ones():
    data, seen = arrays("columbus"), []
    mean = torch.nn.Linear(3, 1)
    mean.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    SAR(3, mean=mean).initialize(*data)
    np.testing.assert_allclose([seen[-1].mean(0), seen[-1].std(0)], [[1, 0, 0], [0, 1, 1]], atol=1e-6)
    SAR(3, mean=mean).initialize(*data, standardize=False)
    assert torch.equal(seen[-1], data[1].float())


def test_a_module_at_its_bound_says_so():
    model = descend(SAR(3), arrays("columbus"))
    for read in (model.estimates, lambda: model.lam):
        with pytest.warns(SarscoreWarning, match="lambda has ended at its bound.*initialize"):
            read()
    y, X, weights, _ = draw_sample(600, network="groups", errors="unequal", lam=0.9)
    with pytest.warns(SarscoreWarning, match="no minimum inside"):
        SAR(2).initialize(y, X, weights)


def test_mistakes_are_explained():
    y, X, weights = arrays("columbus")
    for data, message in [
        ((y, X[:, [0, 1, 1]]), r"Column 2 of X .* collinear with columns \[1\]"),
        ((y, X / (X > 5)), "missing or infinite"),
        ((0 * y, X), "constant"),
        ((torch.where(torch.arange(49) < 4, y, torch.nan), X), "too few known"),
    ]:
        with pytest.raises(SarscoreError, match=message):
            SAR(3).initialize(*data, weights)
