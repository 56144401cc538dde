import dense
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

from sarscore.linalg.blocks import empty_block
from sarscore.linalg.factor import DependentColumn, factor, span
from sarscore.linalg.logdet import LULogDeterminant, separator_size
from sarscore.linalg.search import find_minima
from sarscore.linalg.series import SeriesLogDeterminant
from sarscore.linalg.solve import SolveError, solve_shifted
from sarscore.linalg.sparse import SparseMatrix
from sarscore.linalg.spectrum import spectral_radius


def sparse(matrix):
    return SparseMatrix.from_scipy(sp.csr_array(matrix))


@given(
    seed=st.integers(0, 99),
    k=st.integers(0, 40),
    by_columns=st.booleans(),
    transposed=st.booleans(),
    single=st.booleans(),
)
def test_products_in_every_layout(seed, k, by_columns, transposed, single):
    W, block = dense.network(50, seed), np.random.default_rng(seed).normal(size=(50, k))
    tensor = torch.tensor(block, dtype=torch.float32 if single else torch.float64)
    tensor = tensor.T.contiguous().T if by_columns else tensor
    image = sparse(W).product(tensor, transposed, -0.3, add=tensor)
    np.testing.assert_allclose(
        image, block - 0.3 * (W.T if transposed else W) @ block, atol=1e-6 if single else 1e-14
    )


@given(lam=st.floats(-0.999, 0.999), graph=st.sampled_from(["network", "lattice", "cycle"]))
def test_solves_meet_their_tolerance(lam, graph):
    W = {
        "network": dense.network(144),
        "lattice": dense.lattice(12).toarray(),
        "cycle": np.roll(np.eye(144), 1, 1),
    }[graph]
    matrix, rhs = sparse(W), torch.tensor(np.random.default_rng(0).normal(size=(144, 3)))
    solution = solve_shifted(
        lambda v: matrix.product(v, False, lam), rhs, 1e-9, lambda v: matrix.product(v, True, lam)
    )
    assert np.linalg.norm(solution.numpy() - lam * W @ solution.numpy() - rhs.numpy()) < 5e-9 * rhs.norm()


def test_a_singular_system_is_an_error():
    W = torch.tensor(np.roll(np.eye(8), 1, 1))
    with pytest.raises(SolveError, match="singular"):
        solve_shifted(lambda v: W @ v, torch.ones(8, 1).double(), 1e-9, lambda v: W.T @ v)


@given(shift=st.integers(0, 8), scale=st.integers(-12, 12))
def test_factor_is_accurate_however_the_columns_are_scaled(shift, scale):
    block = torch.tensor(
        np.random.default_rng(0).normal(size=(300, 3)) * [0, 1, 10.0**scale] + [1, 10.0**shift, 0]
    )
    found = factor(block)
    Q = found.orthonormal()
    np.testing.assert_allclose(Q.T @ Q, np.eye(3), atol=1e-10)
    assert ((Q @ found.upper - block).norm(dim=0) < 1e-14 * 10.0**shift * block.norm(dim=0)).all()


def test_dependent_columns_are_found():
    a, b, c = torch.tensor(np.random.default_rng(0).normal(size=(3, 50)))
    block = torch.stack([a, b, c, 1e6 * a - c, 0 * a], 1)
    with pytest.raises(DependentColumn) as raised:
        factor(block)
    assert (raised.value.column, raised.value.partners) == (3, [0, 2])
    assert span(block).shape == (50, 3)


def test_search_finds_every_minimum_and_the_edge():
    minima = find_minima(lambda t: np.cos(9 * t[:, 0]), np.array([[-0.9, 1.2]]))
    interior = sorted(minimum.point[0] for minimum in minima if minimum.interior)
    np.testing.assert_allclose(interior, np.array([-1, 1, 3]) * np.pi / 9, atol=1e-9)
    assert [minimum.point[0] for minimum in minima if not minimum.interior] == pytest.approx([-0.9])
    (valley,) = find_minima(
        lambda t: (0.5 - t[:, 0]) ** 2 + 20 * (t[:, 1] - t[:, 0] ** 2) ** 2, np.array([[-1.0, 1]] * 2)
    )
    np.testing.assert_allclose(valley.point, [0.5, 0.25], atol=1e-8)


@pytest.mark.parametrize("theta", [[0.3], [-0.9], [0.95], [0.5, 0.3], [0.7, -0.5]])
def test_log_determinants(theta):
    matrices = [dense.lattice(20).toarray(), dense.network(400)][: len(theta)]

    def value(at):
        return np.linalg.slogdet(np.eye(400) - np.tensordot(at, matrices, 1))[1]

    theta, stored = np.array(theta), [sparse(matrix) for matrix in matrices]
    expected = [value(theta), *dense.differences(value, theta)]
    np.testing.assert_allclose(np.hstack(LULogDeterminant(stored).evaluate(theta)), expected, 1e-7)
    series = SeriesLogDeterminant(stored, [1.0] * len(theta), seed=0)
    rough = series.errors(theta)[1]
    for _ in range(4):
        assert (
            np.abs(np.hstack(series.evaluate(theta)) - expected) < 4 * np.hstack(series.errors(theta)) + 0.02
        ).all()
        series.refine(theta, 3)
    assert (series.errors(theta)[1] < rough / 2).all()


def test_fill_is_predicted_from_the_graph_and_not_its_size():
    assert separator_size([sparse(dense.lattice(40))]) < 60
    assert separator_size([sparse(dense.network(1600))]) > 500


@pytest.mark.parametrize(
    "matrix",
    [dense.network(500, degree=2) > 0, dense.lattice(25).toarray() > 0, np.triu(np.ones((400, 400)), 1)],
)
def test_spectral_radius(matrix):
    expected = np.abs(np.linalg.eigvals(matrix * 1.0)).max()
    assert spectral_radius(sp.csr_array(matrix * 1.0)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("transposed", [False, True])
def test_squared_sums_with_empty_rows_and_columns(transposed):
    W = dense.network(50)
    W[[0, 49]] = W[:, [3, 49]] = 0
    np.testing.assert_allclose(sparse(W).squared_sums(transposed), (W**2).sum(0 if transposed else 1))


def test_memory_is_reused_only_once_every_view_of_it_is_gone():
    def block():
        return empty_block(30_011, 2, torch.float64, torch.device("cpu"))

    first = block().fill_(7)
    address, view = first.data_ptr(), first[5:, 1].numpy()
    del first
    second = block().fill_(0)
    assert second.data_ptr() != address and (view == 7).all()
    del view
    assert block().data_ptr() == address


@given(k=st.integers(1, 12), by_columns=st.booleans())
def test_a_product_may_add_to_its_own_output(k, by_columns):
    matrix, random = dense.network(50), np.random.default_rng(k)
    block, start = (np.array(random.random((50, k)), order="F" if by_columns else "C") for _ in range(2))
    expected, total = start + 2 * matrix @ block, torch.from_numpy(start)
    sparse(matrix).product(torch.from_numpy(block), scale=2, add=total, out=total)
    np.testing.assert_allclose(total, expected)
