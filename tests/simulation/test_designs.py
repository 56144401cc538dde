"""Each network and law of errors against its definition."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.sparse.csgraph import connected_components

from sarscore import SarscoreError
from sarscore.simulation import draw_errors, draw_network, networks
from sarscore.simulation.arguments import generator
from sarscore.simulation.error_laws import ERROR_LAWS, draw_with_moments

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")


def adjacency(name, n, **options):
    return draw_network(name, n, normalize="none", **options).to_scipy()


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.sampled_from(list(networks.NETWORKS)), st.integers(5, 200), st.integers(0, 2**63))
def test_any_network_is_simple_normalised_and_repeatable(name, n, seed):
    links, weights = adjacency(name, n, seed=seed), draw_network(name, n, seed=seed, normalize="row")
    assert links.shape == (n, n)
    assert set(links.data) == {1.0}
    assert not links.diagonal().any()
    expected = links.toarray() / np.maximum(links.sum(axis=1), 1)[:, None]
    np.testing.assert_allclose(weights.to_scipy().toarray(), expected)


def test_every_bernoulli_cell_has_the_same_chance(monkeypatch):
    monkeypatch.setattr(networks, "_GAPS_AT_ONCE", 7)  # so that the joins between batches are tested
    rng, counts = np.random.default_rng(0), np.zeros((6, 6))
    for _ in range(3000):
        for rows, columns in networks.bernoulli(rng, 6, degree=2):
            np.add.at(counts, (rows, columns), 1)
    z = (counts[~np.eye(6, dtype=bool)] - 1000) / math.sqrt(3000 * 2 / 9)
    assert stats.chi2.sf(z @ z, 30) > 0.01


def test_bernoulli_degrees_are_poisson_in_both_directions():
    links = adjacency("bernoulli", 100_000)
    for axis in (0, 1):
        shares = np.bincount(links.sum(axis=axis).astype(int))[:12] / 100_000
        np.testing.assert_allclose(shares, stats.poisson.pmf(range(12), 5), atol=0.004)


@pytest.mark.parametrize("name", ["sbm", "symmetric_sbm"])
def test_block_models_have_the_papers_probabilities(name):
    n = 30_000
    labels, links = generator(0, "network").integers(3, size=n), adjacency(name, n).tocoo()
    inside = labels[links.row] == labels[links.col]
    assert inside.sum() / (n**2 / 3) == pytest.approx(10 / n, rel=0.02)
    assert (~inside).sum() / (2 * n**2 / 3) == pytest.approx(5 / n**1.1, rel=0.03)


def test_the_symmetric_model_stays_symmetric_when_normalised():
    matrix = draw_network("symmetric_sbm", 200).to_scipy().toarray()
    np.testing.assert_array_equal(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix).max() == pytest.approx(1)


def test_the_dense_models_degree_grows_as_root_n():
    small, large = (adjacency("dense_sbm", n).nnz / n for n in (500, 2000))
    assert large / small == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("n", [2, 3, 16, 19])
@pytest.mark.parametrize(("contiguity", "reach"), [("rook", 1), ("queen", 2)])
def test_a_lattice_links_adjacent_squares(n, contiguity, reach):
    places = np.array(np.divmod(np.arange(n), math.ceil(math.sqrt(n)))).T
    squares = ((places[:, None] - places) ** 2).sum(2)
    links = adjacency("lattice", n, contiguity=contiguity).toarray()
    np.testing.assert_array_equal(links, (squares > 0) & (squares <= reach))


def test_followers_have_the_power_laws_tail():
    followers = np.sort(adjacency("power_law", 100_000).sum(axis=0))[-1000:]
    assert 1 + 1 / np.log(followers / followers[0]).mean() == pytest.approx(2.5, abs=0.1)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(2, 120), st.integers(0, 1000))
def test_groups_are_complete_and_their_size_sets_the_variance(n, seed):
    weights = draw_network("groups", n, seed=seed)
    labels = connected_components(weights.to_scipy())[1]
    sizes = np.bincount(labels)
    assert 2 <= sizes.min() <= sizes.max() <= 15
    assert weights.nnz == (sizes * (sizes - 1)).sum()
    np.testing.assert_allclose(draw_with_moments("unequal", n, 0, weights, {}).variance, sizes[labels] / 10)


@pytest.mark.parametrize(
    ("name", "options"),
    [("normal", {}), ("mixture", {}), ("skewed", {}), ("heavy_tailed", {"df": 12}), ("unequal", {})],
)
def test_errors_have_their_stated_moments(name, options):
    values, *moments = draw_with_moments(name, 400_000, 0, None, options, sigma2=2.0)
    for power, moment in enumerate([0.0, *moments], start=1):
        gaps = values**power - moment
        assert abs(gaps.mean()) < 3.5 * gaps.std() / math.sqrt(len(gaps))


def test_the_mixture_is_the_papers():
    def cdf(x):
        return 0.9 * stats.norm.cdf(x / math.sqrt(5 / 9)) + 0.1 * stats.norm.cdf(x / math.sqrt(5))

    assert stats.kstest(draw_errors("mixture", 100_000), cdf).pvalue > 0.01


@pytest.mark.parametrize("name", ERROR_LAWS)
def test_errors_follow_their_seed_and_leave_global_state_alone(name):
    state = torch.get_rng_state()
    first = draw_errors(name, 20, seed=1)
    assert first.dtype == torch.float64
    assert torch.equal(first, draw_errors(name, 20, seed=1))
    assert not torch.equal(first, draw_errors(name, 20, seed=2))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: draw_network("bernouli", 10), "Did you mean 'bernoulli'"),
        (lambda: draw_network("sbm", 10, degree=3), "no option 'degree'. Its options are blocks"),
        (lambda: draw_network("bernoulli", 10.5), "n must be a whole number"),
        (lambda: draw_network("bernoulli", 10, degree=-1), "degree must be a finite number above 0"),
        (lambda: draw_network("bernoulli", 10, degree=1e-30), "has no links"),
        (lambda: draw_network("bernoulli", 10, seed=-1), "seed must be"),
        (lambda: draw_network("groups", 10, smallest=5, largest=4), "largest must be"),
        (lambda: draw_errors("heavy_tailed", 10, df=2), "df must be a finite number above 2"),
        (lambda: draw_errors("unequal", 10, weights=draw_network("lattice", 9)), "same 10 units"),
    ],
)
def test_bad_designs_are_explained(call, message):
    with pytest.raises(SarscoreError, match=message):
        call()
