import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import sarscore
from sarscore import SarscoreWarning, Weights
from sarscore.linalg import spectrum
from sarscore.linalg.spectrum import lowest_real_eigenvalue, spectral_radius
from sarscore.weights.lag import operator_of

pytestmark = pytest.mark.filterwarnings("error")


def cycle(weights):
    n = len(weights)
    return sp.csr_array((weights, (np.arange(n), (np.arange(n) + 1) % n)))


def chain(n, forward, back, reach=1):
    return sp.diags_array([forward, back], offsets=[reach, -1], shape=(n, n), format="csr")


@pytest.mark.parametrize("n", [7, 250, 2000])
@pytest.mark.parametrize("order", [np.asarray, np.sort])
def test_a_weighted_cycle_has_the_geometric_mean(n, order):
    weights = order(np.random.default_rng(0).uniform(0.1, 3, n))
    assert spectral_radius(cycle(weights)) == pytest.approx(np.exp(np.log(weights).mean()), rel=1e-9)


@pytest.mark.parametrize("n", [30, 250, 1000])
def test_a_chain_that_is_heavier_one_way(n):
    exact = 0.6 * np.cos(np.pi / (n + 1))
    order = np.random.default_rng(0).permutation(n)
    matrix = chain(n, 0.9, 0.1)[order][:, order].sorted_indices()
    assert spectral_radius(matrix) == pytest.approx(exact, rel=1e-4)
    assert -exact * 1.001 <= lowest_real_eigenvalue(matrix) <= -exact * (1 - 1e-9)


def test_a_chain_that_no_scaling_makes_symmetric():
    # Two steps on and one back: the radius tends to the least of a z² + b / z.
    a, b = 0.9, 0.1
    limit = 3 * (a * b**2 / 4) ** (1 / 3)
    assert limit * 0.9999 < spectral_radius(chain(1500, a, b, reach=2)) < limit


@given(seed=st.integers(0, 999), n=st.sampled_from([5, 40, 320]), signed=st.booleans())
def test_scaling_units_leaves_the_radius(seed, n, signed):
    random = np.random.default_rng(seed)
    dense = random.uniform(-signed, 1, (n, n)) * (random.random((n, n)) < 3 / n)
    scales = np.exp(random.normal(size=n) * 4)
    found = spectral_radius(sp.csr_array(scales[:, None] * dense / scales))
    assert found == pytest.approx(np.abs(np.linalg.eigvals(dense)).max(), rel=1e-5, abs=1e-9)


def test_a_bound_is_called_one(monkeypatch):
    monkeypatch.setattr(spectrum, "_FACTORING_LIMIT", 0)
    weights = np.random.default_rng(0).uniform(0.1, 3, 400)
    with pytest.warns(SarscoreWarning, match="an upper bound"):
        bound = spectral_radius(cycle(weights))
    assert np.exp(np.log(weights).mean()) <= bound < weights.max()


@pytest.mark.parametrize("example", ["columbus", "boston"])
@pytest.mark.parametrize("nearest", [False, True])
def test_lowest_eigenvalue(example, nearest):
    weights = sarscore.load_example(example).weights
    if nearest:
        weights = Weights.knn(np.random.default_rng(0).random((weights.n, 2)), 5)
    values = np.linalg.eigvals(weights.to_scipy().toarray())
    expected = values.real[np.abs(values.imag) < 1e-9].min()
    assert operator_of(weights).lowest_eigenvalue == pytest.approx(expected, rel=1e-8)


def test_no_negative_real_eigenvalue():
    assert lowest_real_eigenvalue(cycle(np.ones(5))) == 0
    assert lowest_real_eigenvalue(sp.csr_array(np.triu(np.ones((4, 4)), 1))) == 0
    assert lowest_real_eigenvalue(cycle(np.ones(6))) == pytest.approx(-1)
