"""Theorem 1's mean and covariance against a sum over every outcome of discrete errors."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from sarscore.linear_quadratic import LinearQuadraticForm

REPRESENTATIONS = {
    "dense": torch.from_numpy,
    "torch sparse": lambda matrix: torch.from_numpy(matrix).to_sparse(),
    "scipy": sp.csr_array,
    "matrix-free": lambda matrix: lambda block: torch.from_numpy((matrix + matrix.T) / 2) @ block,
}


def three_point_errors(rng, n):
    """Every outcome of n centred errors, each with its own skewed law, and the outcomes' probabilities."""
    chances = rng.dirichlet([1, 3, 9], n)
    points = rng.normal(size=(n, 3)) * rng.uniform(0.5, 3, (n, 1))
    points -= (chances * points).sum(1, keepdims=True)
    picks = np.array(list(itertools.product(range(3), repeat=n)))
    moments = [torch.from_numpy((chances * points**power).sum(1)) for power in (2, 3, 4)]
    return points[range(n), picks], chances[range(n), picks].prod(1), moments


def assert_matches_enumeration(seed, n, represent):
    rng = np.random.default_rng(seed)
    outcomes, chances, moments = three_point_errors(rng, n)
    matrices, linear = rng.normal(size=(3, n, n)), rng.normal(size=(n, 3))  # not symmetric
    matrices[1], linear[:, 2] = 0, 0
    values = np.einsum("ri,jik,rk->rj", outcomes, matrices, outcomes) + outcomes @ linear
    mean = chances @ values
    covariance = (values - mean).T * chances @ (values - mean)

    form = LinearQuadraticForm(
        [represent(matrices[0]), None, represent(matrices[2])], torch.from_numpy(linear)
    )
    np.testing.assert_allclose(form(torch.from_numpy(outcomes)), values, rtol=1e-12, atol=1e-11)
    np.testing.assert_allclose(form.mean(moments[0]), mean, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(
        form.covariance(*moments), covariance, rtol=1e-12, atol=1e-12 * covariance.max()
    )
    return form, moments, covariance


@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_moments_match_all_729_outcomes(representation):
    form, (variance, third, fourth), covariance = assert_matches_enumeration(
        0, 6, REPRESENTATIONS[representation]
    )
    # The case must be one in which each of the higher moments matters.
    for partial in (form.covariance(variance, 0.0, fourth), form.covariance(variance, third)):
        assert not np.allclose(partial, covariance, rtol=0.05)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from(list(REPRESENTATIONS)))
def test_moments_match_enumeration_for_any_law(seed, n, representation):
    assert_matches_enumeration(seed, n, REPRESENTATIONS[representation])
