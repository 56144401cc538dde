"""Samples against each model's equation, written out densely."""

import numpy as np
import pytest
from scipy.linalg import expm, sqrtm
from scipy.special import expit

import sarscore
from sarscore.models.registry import MODELS
from sarscore.simulation import draw_errors, draw_network, draw_sample

N = 60


def errors_of(model, y, X, W):
    identity, trend, lagged = np.eye(N), X @ [2, 1], 0.7 * W @ X[:, 1]
    S, R = identity - 0.4 * W, identity + 0.2 * W
    return {
        "sar": S @ y - trend,
        "sdm": S @ y - trend - lagged,
        "sem": R @ (y - trend),
        "sdem": R @ (y - trend - lagged),
        "sac": R @ (S @ y - trend),
        "slx": y - trend - lagged,
        "mess": expm(-0.5 * W) @ y - trend,
        "influence": y - W @ (expit(0.8 * X[:, 1]) * y) - trend,
        "inward_outward": y - 0.2 * np.exp(0.3 * X[:, 1]) * (W @ (np.exp(-0.2 * X[:, 1]) * y)) - trend,
        "car": sqrtm(R) @ (y - trend),
        "sma": np.linalg.solve(identity - 0.2 * W, y - trend),
    }[model]


@pytest.mark.parametrize("model", MODELS)
def test_a_sample_obeys_its_model_and_names_its_truth_as_a_fit_does(model):
    spatial = {"influence": {"gamma_x1": 0.8}, "inward_outward": {"inward_x1": 0.3, "outward_x1": -0.2}}.get(
        model
    )
    values = {"lam": 0.4, "rho": -0.2, "alpha": -0.5, "lagged_beta": 0.7, "spatial": spatial}
    if model == "car":
        values["network"] = draw_network("lattice", N, normalize="spectral")
    y, X, weights, truth = draw_sample(N, model=model, errors="skewed", sigma2=4.0, seed=3, **values)
    recovered = errors_of(model, y.numpy(), X.numpy(), weights.to_scipy().toarray())
    np.testing.assert_allclose(recovered, 2 * draw_errors("skewed", N, seed=3), atol=1e-8)
    assert truth["sigma2"] == 4
    if not spatial:
        result = sarscore.fit_arrays(y, X, weights, model=model, estimator="qmle", cov=None)
        assert list(truth.index) == list(result.params.index)


def test_fixed_weights_are_kept_while_the_rest_is_redrawn():
    weights = draw_network("lattice", N)
    first, second = (draw_sample(N, network=weights, seed=seed) for seed in (0, 1))
    assert first.weights is second.weights is weights
    assert (first.X[:, 1] != second.X[:, 1]).all()


@pytest.mark.parametrize(("regressors", "dependent"), [("independent", False), ("network", True)])
def test_regressors_can_depend_on_the_network_but_never_on_the_errors(regressors, dependent):
    _, X, weights, _ = draw_sample(10_000, regressors=regressors)
    others = [weights @ X[:, 1], weights.to_scipy().sum(axis=0), draw_errors("normal", 10_000)]
    correlations = np.corrcoef([np.asarray(values) for values in (X[:, 1], *others)])[0, 1:]
    assert list(abs(correlations) > 0.04) == [dependent, dependent, False]


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"lam": 1.0}, "lam must be a finite number above -1 and below 1"),
        ({"lam": 0.3, "network_options": {"normalize": "none"}}, "lam must be .* below 0.19"),
        ({"lamda": 0.3}, "Did you mean 'lam'"),
        ({"beta": 2}, "beta must list"),
        ({"beta": [2, "one"]}, "each of beta"),
        ({"sigma2": 0}, "sigma2 must be"),
        ({"spatial": {"gamma": 1}}, "a key of spatial"),
        ({"network": draw_network("lattice", 9)}, "have 9 units"),
    ],
)
def test_bad_samples_are_explained(design, message):
    with pytest.raises(sarscore.SarscoreError, match=message):
        draw_sample(N, **design)
