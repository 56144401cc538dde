"""Each process's probes are its rows of the ones that a single machine draws."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from sarscore.linalg import shards
from sarscore.linalg.blocks import identity_blocks
from sarscore.linalg.shards import Shards, local_random_bits, spread_over


@given(st.integers(0, 70), st.integers(1, 70), st.integers(0, 70), st.integers(1, 5), st.booleans())
def test_own_bits_are_a_slice_of_one_draw(before, rows, after, k, by_columns):
    n, whole, own = before + rows + after, np.random.default_rng(0), np.random.default_rng(0)
    step, shards._DRAWN_BYTES = shards._DRAWN_BYTES, 8
    try:
        for _ in range(2):  # the second block shows that the generator was left in step
            bits = np.unpackbits(np.frombuffer(whole.bytes(-(-n * k // 8)), np.uint8), count=n * k)
            block = bits.reshape(k, n).T if by_columns else bits.reshape(n, k)
            found = local_random_bits(Shards(None, before, n), rows, k, own, by_columns)
            assert found.tolist() == block[before : before + rows].tolist()
    finally:
        shards._DRAWN_BYTES = step


def test_identity_blocks_are_rows_of_the_identity():
    with spread_over(Shards(None, 500, 1500)):
        blocks = list(identity_blocks(400, torch.zeros(1)))
    assert len(blocks) > 1 and torch.equal(torch.cat(blocks, 1), torch.eye(1500)[500:900])
