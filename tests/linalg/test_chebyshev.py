import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from sarscore.linalg.chebyshev import Symmetric
from sarscore.linalg.solve import SolveError

N = 700  # too many for eigenvalues


def diagonal(low, high):
    values = torch.linspace(low, high, N, dtype=torch.float64)[:, None]
    return values, Symmetric(lambda block: values * block, N, low, high)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.01, 2), st.floats(1.01, 200), st.sampled_from([-1, -0.5, 0.5]))
def test_powers_forms_and_traces(low, condition, exponent):
    values, matrix = diagonal(low, low * condition)
    block = torch.from_numpy(np.random.default_rng(0).normal(size=(N, 2)))

    def power(x):
        return x**exponent

    torch.testing.assert_close(matrix.apply(power, block, 1e-11), power(values) * block)
    points, forms = matrix.forms(block, power, 1e-11)
    np.testing.assert_allclose(np.tensordot(power(points), forms, 1), block.T @ (power(values) * block), 1e-7)
    points, shares = matrix.traces(block.sign(), float(values.sum()), np.log, 1e-11)
    assert np.log(points) @ shares == pytest.approx(float(values.log().sum()), abs=1e-6)


def test_a_root_of_an_indefinite_matrix_is_refused():
    with pytest.raises(SolveError, match="positive definite"):
        diagonal(-1, 1)[1].apply(np.sqrt, torch.ones(N, 1).double(), 1e-6)
