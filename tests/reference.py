"""Real data sets, and the values that a dense NumPy transcription and R's spatialreg 1.2.6 give on them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import sarscore

REFERENCE = json.loads(Path(__file__).with_suffix(".json").read_text())
DATASETS = list(REFERENCE)
BUNDLED = ["columbus", "boston", "elect80"]
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@cache
def load(name):
    """The formula, table, weights and id column of a data set."""
    entry = REFERENCE[name]
    if name in BUNDLED:
        example = sarscore.load_example(name)
        return entry["formula"], example.table, example.weights, entry["id"]
    if not (SHARED / name).is_dir():
        pytest.skip(f"{name} is not bundled, and ../shared/data/{name} is missing")
    weights = sarscore.read_weights(SHARED / name / "edges.csv", directed=entry["directed"])
    return entry["formula"], sarscore.read_table(SHARED / name / "nodes.csv"), weights, entry["id"]


@cache
def fit(name, **options):
    formula, table, weights, id = load(name)
    return sarscore.fit(formula, table, weights, id=id, **options)


def flatten(entry, prefix=""):
    """An entry's estimates, or with prefix="se_" its errors, in the order of a result's parameters."""
    keys = [prefix + key for key in ("lambda", "rho", "alpha", "beta", "sigma2")]
    return np.concatenate([np.atleast_1d(entry[key]) for key in keys if key in entry])


def assert_matches(values, expected, tolerance):
    """Relative error, or absolute error where a value is below 1."""
    errors = np.abs(np.asarray(values)[: len(expected)] - expected) / np.maximum(np.abs(expected), 1)
    assert errors.max() < tolerance
