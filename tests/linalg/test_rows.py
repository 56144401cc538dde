import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sarscore.linalg import rows
from sarscore.linalg.rows import column_dots, cross, inner


@pytest.mark.parametrize("by_columns", [False, True])
def test_long_sums_in_single_precision_keep_four_digits(by_columns):
    block = torch.randn(3_000_000, 2, generator=torch.Generator().manual_seed(0))
    block = block.T.contiguous().T if by_columns else block
    exact = block.double().square().sum(0)
    assert column_dots(block, block).tolist() == pytest.approx(exact.tolist(), rel=5e-5)
    assert cross(block, block).diagonal().tolist() == pytest.approx(exact.tolist(), rel=5e-5)
    assert inner(block, block) == pytest.approx(float(exact.sum()), rel=5e-5)


@given(k=st.integers(1, 5), by_columns=st.booleans(), extra=st.integers(0, 3000))
def test_long_blocks_in_either_layout(k, by_columns, extra):
    values = np.random.default_rng(extra).normal(size=(33_000 + extra, k))
    block = torch.from_numpy(np.asfortranarray(values) if by_columns else values)
    np.testing.assert_allclose(rows.cross(block, block[:, :2]), values.T @ values[:, :2], atol=1e-8)
    sums = rows.sums_by_group(block.square(), 16).numpy()
    np.testing.assert_allclose(sums.sum(1), np.square(values).sum(0))
    np.testing.assert_allclose(sums, len(values) / 16, rtol=0.2)
