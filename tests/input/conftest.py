import warnings

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def quiet():
    """Ignore warnings, which these modules otherwise turn into errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content, name="file.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def ring():
    """A simulated table of 12 units with ids 101 to 112, and the edges of a ring through them."""
    rng = np.random.default_rng(0)
    ids = np.arange(101, 113)
    table = pd.DataFrame(
        {"id": ids, "y": rng.normal(size=12), "x": rng.uniform(1, 2, 12), "z": rng.normal(size=12)}
    )
    table["g"] = list("abc" * 4)
    after = np.roll(ids, -1)
    return table, pd.DataFrame({"source": np.r_[ids, after], "target": np.r_[after, ids]})
