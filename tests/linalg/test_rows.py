import pytest
import torch

from sarscore.linalg.rows import column_dots, cross, inner


@pytest.mark.parametrize("by_columns", [False, True])
def test_long_sums_in_single_precision_keep_four_digits(by_columns):
    block = torch.randn(3_000_000, 2, generator=torch.Generator().manual_seed(0))
    block = block.T.contiguous().T if by_columns else block
    exact = block.double().square().sum(0)
    assert column_dots(block, block).tolist() == pytest.approx(exact.tolist(), rel=5e-5)
    assert cross(block, block).diagonal().tolist() == pytest.approx(exact.tolist(), rel=5e-5)
    assert inner(block, block) == pytest.approx(float(exact.sum()), rel=5e-5)
