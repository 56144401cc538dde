"""Stored results in format version 4. Running this file writes any that are absent; none is ever replaced."""

import json
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import sarscore

FOLDER = Path(__file__).with_name("format_v4")
pytestmark = pytest.mark.usefixtures("quiet")

TABLE, WEIGHTS, _, _ = sarscore.load_example("columbus")
TABLE = TABLE.assign(side=(TABLE.X > 40).map({True: "east", False: "west"}))
CASES = {
    "interacted": ("CRIME ~ INC + log(HOVAL)*side", {"endog": "HOVAL", "instruments": "Y + Y:side"}),
    "durbin": (
        "CRIME ~ INC | HOVAL ~ X + Y",
        {"model": "sdm", "durbin": "INC + HOVAL", "instrument_lags": 1},
    ),
    "iv": ("CRIME ~ INC | side | HOVAL ~ X + Y", {"estimator": "iv", "cov": "robust"}),
}


def fitted(name):
    formula, options = CASES[name]
    return sarscore.fit(formula, TABLE, WEIGHTS, id="id", **options)


@pytest.mark.parametrize("name", CASES)
def test_version_4_files_stay_readable(name):
    path = FOLDER / f"{name}.json"
    assert json.loads(path.read_text())["format_version"] == 4
    loaded, result = sarscore.load(path), fitted(name)
    close = {"rtol": 1e-6, "atol": 1e-6}
    assert_series_equal(loaded.params, result.params, **close)
    assert_frame_equal(loaded.first_stage(), result.first_stage(), **close)
    assert_frame_equal(loaded.diagnostics(), result.diagnostics(), **close)
    dearer = TABLE.assign(HOVAL=TABLE.HOVAL + 5)
    assert_series_equal(loaded.predict(dearer), result.predict(dearer), **close)
    assert "First-stage F" in str(loaded)


@pytest.mark.parametrize("data", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_the_first_stage_is_saved_even_without_the_data(name, data, tmp_path):
    result = fitted(name)
    result.save(tmp_path / "fit.json", data=data)
    loaded = sarscore.load(tmp_path / "fit.json")
    assert_frame_equal(loaded.first_stage(), result.first_stage())
    assert (str(loaded), str(sarscore.compare(loaded))) == (str(result), str(sarscore.compare(result)))


def test_a_test_that_the_data_do_not_allow_is_saved(tmp_path):
    table = TABLE.assign(few=TABLE.index % 3)
    result = sarscore.fit("CRIME ~ INC | HOVAL ~ X", table, WEIGHTS, id="id", cov="cluster", cluster="few")
    result.save(tmp_path / "fit.json", data=False)
    loaded = sarscore.load(tmp_path / "fit.json")
    assert loaded.first_stage()["F"].isna().all() and str(loaded) == str(result)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in CASES:
        if not (FOLDER / f"{name}.json").exists():
            fitted(name).save(FOLDER / f"{name}.json")
