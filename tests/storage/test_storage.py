import datetime
import json
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import sarscore
from sarscore import SarscoreError, load
from sarscore.storage.result_file import checksum
from sarscore.storage.values import decode_index, encode_array, encode_index

VERSION_1 = Path(__file__).parent / "result_v1.json"


class OwnModel(sarscore.models.SAR):
    pass


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def assert_same(loaded, result):
    assert str(loaded) == str(result) and loaded._repr_html_() == result._repr_html_()
    assert_series_equal(loaded.params, result.params, check_exact=True)
    assert_frame_equal(loaded.cov, result.cov, check_exact=True)
    assert_series_equal(loaded.resids, result.resids)
    assert_series_equal(loaded.predict(), result.predict())
    assert_frame_equal(loaded.impacts(), result.impacts())
    assert_frame_equal(loaded.diagnostics(), result.diagnostics())


def rewritten(path, change):
    """A copy of the version 1 file that is changed, yet has a right checksum."""
    document = json.loads(VERSION_1.read_text())
    change(document)
    document["sha256"] = checksum({key: document[key] for key in ("fit", "design", "data")})
    path.write_text(json.dumps(document))
    return path


@pytest.mark.parametrize(
    "options",
    [
        {"cov": None, "bounds": (-0.9, 0.9)},
        {"model": "sdem", "durbin": ["INC"], "estimator": "qmle"},
        {"model": "mess"},
        {"model": "influence", "covariates": "HOVAL"},
        {"estimator": "2sls", "endog": "HOVAL", "instruments": "X + Y"},
        {"estimator": "ols"},
        {"traces": "probes", "seed": 2**40},
    ],
)
def test_a_loaded_result_does_everything(fit, columbus, path, options):
    shuffled = columbus.table.sample(frac=1, random_state=0).rename(index="row {}".format)
    result = fit(table=shuffled, **options)
    result.save(path)
    assert_same(load(path), result)


def test_every_field_of_the_record_survives(sar, path):
    sar.save(path)
    loaded = load(path)._record
    for field in fields(loaded):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(sar._record, field.name))
    document = json.loads(path.read_text("ascii"), parse_constant=pytest.fail)
    assert document["sarscore_version"] == sarscore.__version__


def test_arrays_and_several_matrices(columbus, path):
    table, near = columbus.table, sarscore.Weights.knn(columbus.table, 3, coordinates=["X", "Y"], id="id")
    X = np.c_[np.ones(49), table["INC"]]
    for weights, model in (([columbus.weights, near], "sar"), ([near, near], "sac")):
        result = sarscore.fit_arrays(table["CRIME"].to_numpy(), X, weights, model=model, estimator="qmle")
        result.save(path)
        assert_same(load(path), result)


@pytest.mark.parametrize(
    "period", [int, str, lambda t: datetime.date(t, 1, 1), lambda t: pd.Period(str(t), "Y")]
)
def test_a_panel_predicts_new_values_for_its_periods(fit, columbus, path, period):
    noise = np.random.default_rng(0).normal(size=(3, 2, 49))
    panel = pd.concat(
        columbus.table.assign(t=period(2000 + t), CRIME=y, INC=x) for t, (y, x) in enumerate(noise)
    )
    result = fit("CRIME ~ INC", panel, time="t")
    result.save(path)
    assert_same(load(path), result)
    assert_series_equal(load(path).predict(panel.assign(INC=1.0)), result.predict(panel.assign(INC=1.0)))


@pytest.mark.parametrize("levels", [["a", "b", "é"], [1, 2, 3], [True, False, True]])
@pytest.mark.parametrize("data", [True, False])
def test_new_data_reuses_levels_and_transforms(fit, columbus, path, data, levels):
    table = columbus.table.assign(kind=[levels[i % 3] for i in range(49)])
    result = fit("CRIME ~ scale(INC) + poly(HOVAL, 2) + bs(X, df=3) + C(kind)", table)
    result.save(path, data=data)
    new = table.assign(INC=table["INC"] + 5, kind=levels[1])
    assert_series_equal(load(path).predict(new, columbus.weights), result.predict(new, columbus.weights))


def test_without_data_the_summary_remains(sar, path):
    sar.save(path, data=False)
    loaded = load(path)
    assert json.loads(path.read_text())["data"] is None and str(loaded) == str(sar)
    with pytest.raises(SarscoreError, match="data=False"):
        loaded.impacts()


def test_an_own_model_comes_from_the_caller_alone(fit, path):
    result = fit(model=OwnModel)
    result.save(path)
    assert str(load(path)) == str(result)
    with pytest.raises(SarscoreError, match="model="):
        load(path).impacts()
    with pytest.raises(SarscoreError, match="not of SEM"):
        load(path, model=sarscore.models.SEM)
    assert_same(load(path, model=OwnModel), result)


def test_a_module_named_in_a_file_is_never_imported(path, monkeypatch):
    (path.parent / "named_in_file.py").write_text("class Model: pass\n")
    monkeypatch.syspath_prepend(path.parent)
    loaded = load(rewritten(path, lambda document: document["fit"].update(model="named_in_file.Model")))
    with pytest.raises(SarscoreError, match="model="):
        loaded.predict()
    assert "named_in_file" not in sys.modules


def test_a_term_outside_the_formula_language_is_refused(path):
    def change(document):
        document["design"]["regressors"]["factors"][1] = [["print(INC)", "python"]]

    with pytest.raises(SarscoreError, match="may not"):
        load(rewritten(path, change))


def test_version_1_files_stay_readable(fit, columbus):
    loaded, result = (
        load(VERSION_1),
        fit("CRIME ~ INC + scale(HOVAL) + C(X > 40)", model="sdm", durbin=["INC"], estimator="qmle"),
    )
    assert_series_equal(loaded.params, result.params, rtol=1e-6)
    assert_frame_equal(loaded.impacts(), result.impacts(), rtol=1e-4)
    assert_frame_equal(loaded.diagnostics(), result.diagnostics(), rtol=1e-4)
    richer = columbus.table.assign(HOVAL=columbus.table["HOVAL"] + 10)
    assert_series_equal(loaded.predict(richer), result.predict(richer), rtol=1e-6)
    assert "Observations: 49" in str(loaded)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_editor_or_formatter_may_rewrite_the_file(path, encoding):
    document = json.loads(
        VERSION_1.read_text(), parse_float=lambda x: int(float(x)) if x.endswith(".0") else float(x)
    )
    path.write_text(json.dumps(document, sort_keys=True, indent=4), encoding=encoding, newline="\r\n")
    assert_same(load(path), load(VERSION_1))


def test_whole_numbers_may_gain_a_decimal_point(path):
    path.write_text(json.dumps(json.loads(VERSION_1.read_text(), parse_int=float)))
    assert_same(load(path), load(VERSION_1))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged.*not complete JSON"),
        (lambda text: "", "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: '{"params": {}}', "not a saved result"),
        (lambda text: text.replace('"nobs": 49', '"nobs": 48'), "checksum"),
        (lambda text: text.replace('"fit":', '"fat":'), "'fit' is missing"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "newer sarscore.*upgrade"),
        (lambda text: text.replace('"format_version": 1', '"format_version": "x"'), "damaged"),
    ],
)
def test_damaged_and_newer_files(path, damage, message):
    path.write_text(damage(VERSION_1.read_text()))
    with pytest.raises(SarscoreError, match=message):
        load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda document: document["fit"]["estimates"].pop(),
        lambda document: document["fit"]["settings"].clear(),
        lambda document: document["data"]["y"].update(shape=[10**12]),
        lambda document: document["data"]["y"].update(dtype="|O"),
        lambda document: document["data"].update(table_order=encode_array(np.zeros(49, int))),
        lambda document: document["data"]["weights"][0].update(indices=encode_array(np.full(230, 49))),
    ],
)
def test_parts_that_contradict_each_other_are_refused(path, change):
    with pytest.raises(SarscoreError, match="damaged"):
        load(rewritten(path, change))


@given(st.data())
def test_a_changed_byte_never_changes_a_number(tmp_path_factory, data):
    content, path = bytearray(VERSION_1.read_bytes()), tmp_path_factory.getbasetemp() / "changed.json"
    content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.sampled_from(b'07A" -\xff'))
    path.write_bytes(content)
    try:
        loaded = load(path)
    except SarscoreError as error:
        assert "changed.json" in str(error)
    else:
        assert_series_equal(loaded.resids, load(VERSION_1).resids, check_exact=True)


def test_a_failed_save_keeps_the_old_file(sar, path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(SarscoreError, match="No space"):
        sar.save(path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]
    with pytest.raises(SarscoreError, match="Cannot read"):
        load(path.with_name("absent.json"))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 20, 3, name="r"),
        pd.Index([2**63 + 1, 3], dtype="uint64"),
        pd.Index([2**70, "a", 1.5, (1, "b")], dtype=object),
        pd.Index(["01001", "é"], name="FIPS"),
        pd.DatetimeIndex(["2020-01-01 12:00", "2021-06-01 00:00"], tz="Europe/Paris"),
        pd.DatetimeIndex(["2020-01-01"]),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["unit", None]),
    ],
)
def test_labels_survive(index):
    assert_index_equal(decode_index(json.loads(json.dumps(encode_index(index)))), index)


def test_version_1_formulas_keep_the_meaning_they_were_fitted_with(columbus, path):
    """There, two scales shared their state, + was "or", and a level had a spelling for each width."""
    table = columbus.table
    columns = {"age <15": table.INC, "age >15": table.HOVAL, "a b": table.INC**0.5, "yield": table.X}
    table = table.assign(**columns, x=table.INC, z=table.HOVAL, w=(["JR", "ＪＲ", "b"] * 17)[:49])
    loaded = load(VERSION_1.with_name("result_v1_awkward.json"))
    loaded.save(path)
    for result in (loaded, load(path)):
        assert_series_equal(result.predict(table[:20]), result.predict()[:20])
