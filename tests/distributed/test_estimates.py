"""The fit across processes against the fit on one machine, which draws the same probes."""

import re

import numpy as np
import pandas as pd
import pytest
from reference import SHARED

import sarscore

FORMULA = "y ~ x + log(z) + g"
FITS = [
    {"model": model, "estimator": estimator, "cov": cov}
    for model in ("sar", "sdm", "sem")
    for estimator in ("improved", "preconditioned", "qsm", "2sls", "robust")
    for cov in (["robust"] if estimator == "robust" else ["sandwich", "robust"])
    if (model, estimator) != ("sem", "2sls")
]


def findings(result):
    """The notes, without what only one machine has: the QMLE, and the data for dummies."""
    only_there = r": the QMLE gives about -?[\d.]*\d|, as result.hub_dummies\(\) gives them,"
    advice = r" (Use|Try|Compare this fit with) estimator=.*"
    return [re.sub(f"{only_there}|{advice}", "", note) for note in result.notes]


def assert_same_impacts(found, expected, rtol=1e-6):
    columns = [kind + part for kind in ("direct", "indirect", "total") for part in ("", "_se")]
    pd.testing.assert_frame_equal(
        pd.DataFrame(found.impacts()[columns]),
        pd.DataFrame(expected.impacts()[columns]),
        rtol=rtol,
        atol=1e-12,
    )


@pytest.fixture(scope="module")
def data(network, as_parts):
    table, edges = network(20_000)
    return table, edges, {"formula": FORMULA, "table": as_parts(table), "weights": as_parts(edges)}


@pytest.fixture(scope="module")
def expected(data, alone):
    return [alone(FORMULA, *data[:2], **options) for options in FITS]


@pytest.mark.parametrize("processes", [1, 2, 3, 4])
def test_every_model_estimator_and_kind_of_error(processes, data, expected, across, assert_same):
    chosen = range(len(FITS))[processes - 2 :: 3] if processes > 1 else [0, len(FITS) - 1]
    results = across(processes, *(data[2] | FITS[at] for at in chosen))
    for at, found in zip(chosen, results, strict=True):
        assert_same(found, expected[at])
        assert_same_impacts(found, expected[at], rtol=1e-5)
        assert findings(found) == findings(expected[at])
        if FITS[at]["estimator"] == "2sls":
            pd.testing.assert_frame_equal(found.first_stage(), expected[at].first_stage(), rtol=1e-6)
        assert "qmle" not in " ".join(found.notes + found.warnings)
    assert any("look unequal" in note for result in results for note in result.notes)


def test_other_options(data, across, alone, assert_same):
    options = [
        {"cov": "gaussian", "seed": 7},
        {"cov": None, "bounds": (-0.5, 0.8)},
        {"model": "sdm", "durbin": ["x"]},
        {"estimator": "2sls", "cov": "robust", "leverage": True, "instrument_lags": 1},
    ]
    for each, found in zip(options, across(2, *(data[2] | each for each in options)), strict=True):
        assert_same(found, alone(FORMULA, *data[:2], **each))


@pytest.mark.parametrize(("name", "processes"), [("columbus", 4), ("boston", 2)])
def test_small_real_data_has_exact_traces(name, processes, as_parts, across, alone, assert_same):
    example = sarscore.load_example(name)
    ids = example.weights.ids.to_numpy()[example.weights.edge_index.numpy()]
    edges = pd.DataFrame({"from": ids[0], "to": ids[1]})
    call = {
        "formula": example.formula,
        "table": as_parts(example.table, "csv"),
        "weights": as_parts(edges, "csv"),
    }
    options = [{}, {"model": "sem", "cov": "robust"}, {"model": "sdm", "estimator": "robust"}]
    for each, found in zip(options, across(processes, *(call | each for each in options)), strict=True):
        expected = alone(example.formula, example.table, edges, **each)
        assert_same(found, expected, errors=1e-7)
        assert_same_impacts(found, expected)
        assert findings(found) == findings(expected)


def test_counties_with_padded_codes_and_no_neighbour(as_parts, across, alone, assert_same):
    """One machine numbers the unnamed counties last, so its probes differ, within their stated error."""
    folder = sarscore.data.examples.FOLDER / "elect80"
    table, edges = (pd.read_csv(folder / f"{name}.csv", dtype=str) for name in ("nodes", "edges"))
    formula = sarscore.load_example("elect80").formula
    parts = {
        "table": as_parts(table, "csv", in_order=True),
        "weights": as_parts(edges, "csv.gz", in_order=True),
    }
    (found,), expected = across(3, {"formula": formula, **parts}), alone(formula, table, edges)
    error = np.hypot(*(each._record.statistics["se_mc_error"] for each in (found, expected)))
    assert_same(found, expected, errors=3 * error)
    assert "never names 4 units" in found.warnings[0]


def test_a_social_network_with_hubs(as_parts, across, alone, assert_same):
    if not (SHARED / "twitch_ENGB").is_dir():
        pytest.skip("twitch_ENGB is not bundled")
    table, edges = (pd.read_csv(SHARED / "twitch_ENGB" / f"{name}.csv") for name in ("nodes", "edges"))
    options = {"id": "new_id", "weights_options": {"directed": False}, "estimator": "robust"}
    formula = "log(views) ~ scale(days) + mature + partner"
    (found,) = across(
        4, {"formula": formula, "table": as_parts(table, "csv"), "weights": as_parts(edges), **options}
    )
    assert_same(found, alone(formula, table, edges, **options))


def test_hubs_are_named_whichever_process_holds_them(data, as_parts, across, alone):
    table, edges = data[:2]
    hub = edges["target"].mode()[0]
    table = table.assign(y=table["y"] + table["id"].isin(edges["source"][edges["target"] == hub]))
    (found,) = across(3, data[2] | {"table": as_parts(table), "estimator": "2sls"})
    assert any(f"share something that the model lacks: {hub} (z = " in note for note in found.notes)
    assert findings(found) == findings(alone(FORMULA, table, edges, estimator="2sls"))


def test_checks_look_at_every_process(network, as_parts, across, alone, assert_same):
    """Each column here is constant, or 0/1, in the rows of all processes but one."""
    table, edges = network(300)
    table = table.sort_values("id", ignore_index=True)
    last = table.index >= 250
    table = table.assign(
        late=last * table["z"], two=(table["y"] > 0) * 1.0, flat=np.where(last, table["y"], 1)
    )
    table = table.assign(three=table["two"] + last, big=1e7 + table["x"], twice=2 * table["x"], one=1.0)
    table["cell"] = np.arange(300) % 60
    call = {"table": as_parts(table), "weights": as_parts(edges)}
    formulas = ["y ~ late", "two ~ x", "three ~ x", "flat ~ x", "y ~ x + C(cell)", "y ~ 1", "y ~ 0 + x"]
    refused = ["y ~ x + twice", "one ~ x"]
    *results, raw = across(3, *(call | {"formula": each} for each in [*formulas, *refused, "y ~ big + z"]))
    for formula, found in zip(formulas, results, strict=False):
        expected = alone(formula, table, edges)
        assert_same(found, expected)
        assert findings(found) == findings(expected) and len(found.warnings) == len(expected.warnings)
    assert results[len(formulas) :] == [alone(formula, table, edges) for formula in refused]
    # The data itself holds only nine digits of this column's variation.
    np.testing.assert_allclose(raw.params, alone("y ~ big + z", table, edges).params, rtol=1e-7)


def test_a_fit_at_the_edge_is_not_handed_to_the_likelihood(data, across):
    (found,) = across(2, data[2] | {"bounds": (-0.5, 0.1)})
    assert not found.converged and found._record.estimator == "improved"
    assert "did not converge" in found.warnings[0]


def test_the_result_is_an_ordinary_one_without_data(data, expected, across):
    found, plain = across(2, data[2], data[2] | {"impacts": False})
    assert found.summary().to_text().splitlines()[:12] == expected[0].summary().to_text().splitlines()[:12]
    np.testing.assert_allclose(found.impacts(0.9), expected[0].impacts(0.9), rtol=1e-4, atol=1e-12)
    weights = sarscore.Weights(data[1])
    np.testing.assert_allclose(found.predict(data[0], weights), expected[0].predict(), atol=1e-8)
    for needs_data in (plain.impacts, found.diagnostics, lambda: found.impacts(by="variable")):
        with pytest.raises(sarscore.SarscoreError, match="needs the data"):
            needs_data()
