import json
from dataclasses import fields, is_dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from sarscore import Weights
from sarscore.data.periods import evenly_spaced
from sarscore.data.prepare import prepare
from sarscore.formula.design import Design
from sarscore.storage.dataset import decode_dataset, encode_dataset
from sarscore.storage.values import encode_array

pytestmark = pytest.mark.usefixtures("quiet")


def assert_equal(left, right):
    if isinstance(left, Weights):
        assert_equal([left.to_scipy().toarray(), left.ids], [right.to_scipy().toarray(), right.ids])
    elif isinstance(left, Design):
        assert left.to_dict() == right.to_dict()
    elif is_dataclass(left):
        for field in fields(left):
            assert_equal(getattr(left, field.name), getattr(right, field.name))
    elif isinstance(left, dict):
        assert_equal(list(left.items()), list(right.items()))
    elif isinstance(left, list | tuple):
        for pair in zip(left, right, strict=True):
            assert_equal(*pair)
    elif isinstance(left, pd.DataFrame):
        pd.testing.assert_frame_equal(left, right, check_exact=True, check_categorical=False)
    elif isinstance(left, pd.Index):
        assert (left.tolist(), left.names) == (right.tolist(), right.names)
    else:
        np.testing.assert_array_equal(left, right, strict=isinstance(left, torch.Tensor))


def restored(dataset, change=lambda stored: None):
    stored = json.loads(json.dumps([encode_dataset(dataset), dataset.design.to_dict()], allow_nan=False))
    change(stored[0])
    record = SimpleNamespace(weights=dataset.weights, response=dataset.response, dropped=dataset.dropped)
    return decode_dataset(stored[0], record, Design.from_dict(stored[1]))


@pytest.fixture
def panel(ring):
    table, edges = ring
    waves = pd.Categorical(np.repeat(["pre", "mid", "post"], 12), ["pre", "mid", "post"], ordered=True)
    long = pd.concat([table] * 3, ignore_index=True).assign(wave=waves, flag=np.arange(36) % 5 > 1)
    return long.assign(day=pd.to_datetime(np.arange(36) % 4, unit="D")), edges


@pytest.fixture
def stack(panel):
    table, edges = panel
    table = table.assign(y=table.y.mask(table.index == 3), x=table.x.mask(table.index == 5)).drop(20)[::-1]
    roles = {"cluster": ["g", "day"], "regimes": "flag", "coordinates": ["z", "x"], "case_weights": "x"}
    formula = "y ~ x + log(id) + C(flag) + g | wave^flag + day"
    by_period = dict.fromkeys(table.wave, edges)
    return prepare(formula, table, [by_period], id="id", time="wave", missing="marginalize", **roles)


def test_every_field_of_a_dataset_survives(stack):
    assert_equal(restored(stack), stack)


def test_periods_keep_their_order(panel):
    table, edges = panel
    dataset = prepare("y ~ x", table, [edges], id="id", time="wave")
    assert_equal(restored(dataset), dataset)
    assert evenly_spaced(restored(dataset).periods)


@pytest.mark.parametrize(
    "change",
    [
        lambda stored: stored["absorbed"][0][1].update(codes=encode_array(np.full(36, 99))),
        lambda stored: stored["groups"]["regimes"][0][1].update(codes=encode_array(np.arange(2))),
        lambda stored: stored["stack"][1].update(codes=encode_array(np.arange(36) % 4 - 1)),
        lambda stored: stored.update(unobserved=encode_array(np.ones(36, bool))),
        lambda stored: stored.update(incomplete=encode_array(np.zeros(35, bool))),
        lambda stored: stored.update(table_order=encode_array(np.arange(35) + 2)),
        lambda stored: stored.update(table_order=None),
    ],
)
def test_parts_that_contradict_each_other_are_refused(stack, change):
    with pytest.raises(ValueError, match="match|order|no unit"):
        restored(stack, change)
