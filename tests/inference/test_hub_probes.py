"""Probes that take some directions exactly: they stay unbiased, and hubs no longer make them noisy."""

import dense
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import sarscore
from sarscore.inference.covariance import hubs
from sarscore.linear_quadratic import LinearQuadraticForm
from sarscore.linear_quadratic.form import moments_of, quadratics_of
from sarscore.linear_quadratic.probes import ErrorMoments
from sarscore.linear_quadratic.residuals import Residuals
from sarscore.linear_quadratic.sampling import FirstRound
from sarscore.linear_quadratic.unequal import UnequalMoments
from sarscore.results.result import fitted_of

pytestmark = pytest.mark.usefixtures("quiet")


def small_form(seed, n=12):
    rng = np.random.default_rng(seed)
    matrices, vectors = rng.normal(size=(2, n, n)), rng.normal(size=(2, n))
    return LinearQuadraticForm(list(matrices), vectors.T), matrices, vectors, rng


@settings(max_examples=6)
@given(seed=st.integers(0, 999), by_unit=st.booleans())
def test_nothing_is_left_to_probe_once_every_direction_is_exact(seed, by_unit):
    form, matrices, vectors, rng = small_form(seed)
    directions, variance = torch.tensor(rng.normal(size=(12, 60))), rng.uniform(1, 2, 12) if by_unit else 1.5
    errors = ErrorMoments(torch.tensor(variance) if by_unit else variance, 0.7, 2.0)
    found = moments_of(form, errors, FirstRound(2, directions), seed)
    expected = dense.form_covariance(matrices, vectors, variance, 0.7 * variance**1.5, 2 * variance**2)
    np.testing.assert_allclose(found.covariances()[0], expected, rtol=1e-8)
    residuals = rng.normal(size=(12, 1)) + 3
    unequal = UnequalMoments(
        quadratics_of(form), form.linear, ErrorMoments(), seed, Residuals(torch.tensor(residuals))
    )
    unequal.start(FirstRound(2, directions))
    covariance, bias = dense.unequal_moments(matrices, vectors, residuals)
    np.testing.assert_allclose(unequal.covariances()[0], covariance, rtol=1e-8)
    np.testing.assert_allclose(unequal.bias()[0], bias, rtol=1e-8)


def test_two_probes_around_any_directions_are_unbiased():
    form, matrices, vectors, rng = small_form(0)
    first, residuals = FirstRound(2, torch.tensor(rng.normal(size=(12, 5)))), rng.normal(size=(12, 1))
    found = []
    for seed in range(1200):
        equal = moments_of(form, ErrorMoments(1.0, 1.0, 6.0), first, seed)
        unequal = UnequalMoments(
            quadratics_of(form), form.linear, ErrorMoments(), seed, Residuals(torch.tensor(residuals))
        )
        unequal.start(first)
        found.append(torch.stack([equal.covariances()[0], unequal.covariances()[0]]).numpy())
    expected = [
        dense.form_covariance(matrices, vectors, 1, 1, 6),
        dense.unequal_moments(matrices, vectors, residuals)[0],
    ]
    assert (np.abs(np.mean(found, 0) - expected) < 3.5 * np.std(found, 0) / np.sqrt(len(found))).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"estimator": name} for name in ("improved", "preconditioned", "qsm", "qmle", "lse", "robust")),
        *({"estimator": name, "cov": "robust"} for name in ("improved", "qmle")),
        {"model": "sem"},
        {"cov": "cluster", "cluster": np.arange(1200)},
        {"missing": "marginalize"},
        {"effects": "twoway", "cov": "robust"},
        {"effects": "random", "estimator": "improved"},
    ],
    ids=lambda options: " ".join(str(each)[:14] for each in options.values()),
)
def test_standard_errors_under_hubs_are_those_of_exact_traces(options, monkeypatch):
    periods = 2 if "effects" in options else 1
    W, rng = dense.with_hubs(1200)[0], np.random.default_rng(0)
    x, errors = rng.normal(size=(2, 1200, periods))
    y = dense.solve(W, 0.4, 2 + x / 2 + errors + rng.normal(size=(1200, 1)) * (periods > 1)).ravel()
    X = np.column_stack([np.ones(len(y)), x.ravel()])[:, options.get("effects") == "twoway" :]
    if periods > 1:
        options = options | dict(zip(("id", "time"), np.divmod(np.arange(len(y)), periods), strict=True))
    if "missing" in options:
        y[10::7] = np.nan
    taken, directions = [], hubs._directions
    monkeypatch.setattr(
        hubs, "_directions", lambda point, units: taken.append(units) or directions(point, units)
    )
    weights = sarscore.Weights(W, ids=range(1200))
    exact, found = (sarscore.fit_arrays(y, X, weights, traces=each, **options) for each in ("exact", "auto"))
    assert taken and fitted_of(found).record.statistics["probes"] < 300
    np.testing.assert_allclose(found.std_errors, exact.std_errors, rtol=0.018)
