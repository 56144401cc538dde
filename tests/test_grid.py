"""The numbers that a release gave must stay. grid.py says what the grid holds, and how to pin it."""

import json
from pathlib import Path

import grid
import pytest

PINNED = json.loads(Path(__file__).with_name("grid.json").read_text())


# One request in ten is in the everyday subset.
@pytest.mark.parametrize(
    "request_", [pytest.param(each, marks=[pytest.mark.slow] * bool(k % 10)) for k, each in enumerate(PINNED)]
)
def test_numbers_stay(request_):
    pinned, found = PINNED[request_], grid.numbers(request_)
    for group, tolerance in pinned["tolerances"].items():
        assert set(pinned[group]) <= set(found[group])
        assert grid.distance(found[group], pinned[group]) <= tolerance, group
