"""Stored results in format version 3. None is ever replaced."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_series_equal

import sarscore
from sarscore.storage.result_file import checksum
from sarscore.storage.values import encode_array

FOLDER = Path(__file__).with_name("format_v3")
pytestmark = pytest.mark.usefixtures("quiet")


def cases():
    """Columbus, alone and with simulated changes over seven quarters; the last is kept for prediction."""
    table, weights, _, _ = sarscore.load_example("columbus")
    quarters = pd.period_range("2001Q3", periods=7, freq="Q")
    panel = pd.concat([table.assign(quarter=quarter) for quarter in quarters], ignore_index=True)
    noise = np.random.RandomState(0).normal(size=(3, len(panel)))  # this generator's stream is frozen
    panel = panel.assign(INC=panel.INC + 3 * noise[0], CRIME=panel.CRIME - 3 * noise[0] + 4 * noise[1])
    panel = panel.assign(patrol=noise[2] > 0, grade=np.where(abs(noise[2]) > 0.7, "high", "low"))
    past = panel[panel.quarter < quarters[-1]]
    gappy = past.assign(CRIME=past.CRIME.mask(past.index == 70), INC=past.INC.mask(past.index == 5))
    lags = "CRIME ~ INC + L(scale(INC)) + D(patrol) + L(grade)"
    fits = {
        "plain": ("CRIME ~ INC + scale(HOVAL)", table, {}),
        "lags": (lags, past, {"time": "quarter", "effects": "none"}),
        "lags_and_trends": (f"{lags} | id[quarter]", past, {"time": "quarter"}),
        "unrecorded_gaps": ("CRIME ~ INC", gappy.drop([3, 60, 61, 150]), {"time": "quarter"}),
    }
    arguments = {name: ((formula, rows, weights), options) for name, (formula, rows, options) in fits.items()}
    return arguments, panel.drop(past.index)


CASES, NEXT_QUARTER = cases()


def fitted(name):
    arguments, options = CASES[name]
    return sarscore.fit(*arguments, id="id", **options)


@pytest.mark.parametrize("name", CASES)
def test_version_3_files_stay_readable(name):
    path = FOLDER / f"{name}.json"
    assert json.loads(path.read_text())["format_version"] == 3
    loaded, result = sarscore.load(path), fitted(name)
    close = {"rtol": 1e-4, "atol": 1e-4}
    assert_series_equal(loaded.params, result.params, **close)
    assert_series_equal(loaded.resids, result.resids, **close)
    table = NEXT_QUARTER if name == "lags" else CASES[name][0][1]
    richer = table.assign(INC=table.INC + 1)
    assert_series_equal(loaded.predict(richer), result.predict(richer), **close)
    assert loaded.nobs == result.nobs and loaded.params.index[0] in str(loaded)


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (("design", "regressors", "factors", 2, 0, 0), "L(__import__('os').getcwd(), 1)", "may not"),
        (("design", "regressors", "factors", 2, 0, 0), "L(INC, exit())", "whole number"),
        (("design", "regressors", "factors", 2, 0, 0), "L(HOVAL, 1)", "history does not match"),
        (("design", "calendar"), None, "have no periods"),
        (("design", "calendar", "fitted"), [True], "fitted periods"),
        (("data", "trends"), [], "trends do not match"),
        (("data", "history", "rows"), encode_array(np.full((49, 6), 999)), "history does not match"),
    ],
)
def test_edited_lags_and_trends_are_refused(keys, value, message, tmp_path):
    document = part = json.loads((FOLDER / "lags_and_trends.json").read_text())
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    document["sha256"] = checksum({key: document[key] for key in ("fit", "design", "data")})
    (tmp_path / "edited.json").write_text(json.dumps(document))
    with pytest.raises(sarscore.SarscoreError, match=message):
        sarscore.load(tmp_path / "edited.json")


def test_a_stored_fit_keeps_its_endogenous_terms():
    """It was made from "CRIME ~ INC + log(HOVAL)" with endog="HOVAL", which then added that column."""
    loaded, (table, weights, _, _) = (
        sarscore.load(FOLDER / "endogenous.json"),
        sarscore.load_example("columbus"),
    )
    table = table.assign(value=table.HOVAL)
    result = sarscore.fit("CRIME ~ INC + log(HOVAL) | value ~ X + Y", table, weights, id="id")
    np.testing.assert_allclose(loaded.params, result.params, rtol=1e-8)
    assert list(loaded.first_stage().index) == ["W_CRIME", "HOVAL"]
    np.testing.assert_allclose(loaded.first_stage(), result.first_stage(), rtol=1e-6)
    dearer = table.assign(HOVAL=table.HOVAL + 5, value=table.value + 5)
    np.testing.assert_allclose(loaded.predict(dearer), result.predict(dearer), rtol=1e-8)
    assert list(loaded.impacts(by="variable").index) == ["INC", "HOVAL"]
