"""Stored results in format version 2. Running this file writes any that are absent; none is ever replaced."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import sarscore

FOLDER = Path(__file__).with_name("format_v2")


def cases():
    """Columbus, with made-up groups and gaps, and with simulated changes over four years."""
    table, weights, _, _ = sarscore.load_example("columbus")
    table = table.assign(ward=[f"w{id // 9}" for id in table.id], east=table.X > 40, odd=table.id % 2)
    gappy = table.assign(CRIME=table.CRIME.mask(table.id % 12 == 0), INC=table.INC.mask(table.id == 5)).drop(
        30
    )
    panel = pd.concat([table.assign(year=year) for year in range(2001, 2005)], ignore_index=True)
    noise = np.random.RandomState(0).normal(size=(2, len(panel)))  # this generator's stream is frozen
    panel = panel.assign(INC=panel.INC + 3 * noise[0], CRIME=panel.CRIME - 3 * noise[0] + 4 * noise[1])
    plain, two_sls = "CRIME ~ INC + scale(HOVAL)", {"estimator": "2sls"}
    fits = {
        "absorbed": (f"{plain} | ward + east^odd", table, {}),
        "marginalized": (f"{plain} + C(east)", gappy, {"missing": "marginalize", "estimator": "qmle"}),
        "unbalanced": ("CRIME ~ INC", panel.drop([3, 60, 61, 150]), {"time": "year", "missing": "drop"}),
        "clustered": (
            "log(CRIME) - log(HOVAL) ~ INC",
            table,
            {**two_sls, "cov": "cluster", "cluster": "ward"},
        ),
        "hac": (plain, table, {**two_sls, "cov": "hac", "coordinates": ["X", "Y"], "bandwidth": 5.0}),
        "regimes": (plain, table, {"regimes": "east", "estimator": "qmle"}),
        "case_weights": (plain, table, {"case_weights": "HOVAL", "model": "sem", "estimator": "qmle"}),
        "random": ("CRIME ~ INC", panel, {"time": "year", "effects": "random"}),
        "dynamic": ("CRIME ~ INC", panel, {"time": "year", "dynamic": True}),
    }
    return {name: ((formula, rows, weights), options) for name, (formula, rows, options) in fits.items()}


CASES = cases()


def fitted(name):
    arguments, options = CASES[name]
    return sarscore.fit(*arguments, id="id", **options)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", CASES)
def test_version_2_files_stay_readable(name):
    path = FOLDER / f"{name}.json"
    assert json.loads(path.read_text())["format_version"] == 2
    loaded, result = sarscore.load(path), fitted(name)
    close = {"rtol": 1e-4, "atol": 1e-4}
    assert_series_equal(loaded.params, result.params, **close)
    assert_series_equal(loaded.resids, result.resids, **close)
    columns = ["direct", "indirect", "total"]
    assert_frame_equal(loaded.impacts()[columns], result.impacts()[columns], **close)
    table = CASES[name][0][1]
    richer = table.assign(INC=table.INC + 1)
    assert_series_equal(loaded.predict(richer), result.predict(richer), **close)
    assert loaded.nobs == result.nobs and loaded.params.index[0] in str(loaded)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in CASES:
        if not (FOLDER / f"{name}.json").exists():
            fitted(name).save(FOLDER / f"{name}.json")
