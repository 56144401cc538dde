"""Nothing may depend on what a fresh buffer holds, even where torch multiplies it by beta = 0."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import sarscore
from sarscore.linalg import blocks
from sarscore.linalg.sparse import SparseMatrix


@pytest.fixture
def poison(monkeypatch):
    def without_mkl(start, matrix, other, *, beta=1, alpha=1, out=None):
        result = beta * start + alpha * (matrix @ other)
        return result if out is None else out.copy_(result)

    def apply():
        monkeypatch.setattr("sarscore.linalg.sparse._HAS_MKL", False)
        monkeypatch.setattr(torch, "addmm", without_mkl)
        monkeypatch.setattr(torch, "addmv", without_mkl)
        monkeypatch.setattr(
            blocks,
            "empty",
            lambda shape, dtype, device, by_columns=False: torch.full(shape, torch.nan, dtype=dtype),
        )

    return apply


@pytest.mark.parametrize("columns", [1, 3, 11])
@pytest.mark.parametrize("by_columns", [False, True])
def test_products(poison, columns, by_columns):
    random = np.random.default_rng(0)
    dense = random.random((20, 20)) * (random.random((20, 20)) < 0.1)
    block = torch.from_numpy(np.array(random.random((20, columns)), order="F" if by_columns else "C"))
    matrix, expected = SparseMatrix.from_scipy(sp.csr_array(dense)), dense @ block.numpy()
    poison()
    np.testing.assert_allclose(matrix.product(block), expected)
    np.testing.assert_allclose(matrix.product(block, out=torch.full_like(block, torch.nan)), expected)
    np.testing.assert_allclose(matrix.product(block, scale=2, add=block), 2 * expected + block.numpy())
    np.testing.assert_allclose(matrix.squared_sums(), (dense**2).sum(1))


@pytest.mark.parametrize("model", ["sar", "sac"])
def test_a_whole_fit(poison, model):
    data = sarscore.load_example("elect80")
    clean = sarscore.fit(data.formula, data.table, data.weights, id="id", model=model)
    poison()
    poisoned = sarscore.fit(data.formula, data.table, data.weights, id="id", model=model)
    np.testing.assert_allclose(poisoned.params, clean.params, rtol=1e-6)
    np.testing.assert_allclose(poisoned.std_errors, clean.std_errors, rtol=1e-4)
