"""Summaries, seeds, shards, resuming and the stored format."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sarscore
from sarscore import SarscoreError
from sarscore.simulation import draw_network, draw_sample, read_study, replication_seed, run_study
from sarscore.simulation.store import batch_files

VERSION_1 = Path(__file__).parent / "format_v1"
VERSION_1_DESIGN = {"network": "groups", "errors": "unequal", "lam": 0.4}


def assert_same(first, second):
    tables = (study.estimates().drop(columns="seconds") for study in (first, second))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def run_and_count(*args, **options):
    """A study, and how many of its replications had to be run."""
    calls = []
    return run_study(*args, progress=lambda *counts: calls.append(counts), **options), len(calls) - 1


def test_the_summary_is_that_of_separate_fits():
    samples = [draw_sample(80, errors="mixture", seed=replication_seed(5, index)) for index in range(12)]
    fits = [sarscore.fit_arrays(*sample[:3], estimator="qsm") for sample in samples]
    errors = np.array([fit.params for fit in fits]) - [0.3, 2, 1, 1]
    intervals = [fit.conf_int(0.8) for fit in fits]
    expected = {
        "bias": errors.mean(0),
        "bias_se": errors.std(0, ddof=1) / 12**0.5,
        "sd": errors.std(0),
        "rmse": np.hypot(errors.mean(0), errors.std(0)),
        "mean_se": np.mean([fit.std_errors for fit in fits], axis=0),
        "coverage": np.mean([samples[0].truth.between(i["lower"], i["upper"]) for i in intervals], axis=0),
    }
    summary = run_study(80, errors="mixture", estimator="qsm", replications=12, seed=5).summary(level=0.8)
    for measure, values in expected.items():
        np.testing.assert_allclose(summary[measure], values, rtol=1e-10)


@given(st.integers(0, 2**64), st.integers(0, 10**9))
def test_neighbouring_runs_share_no_replication(seed, index):
    assert len({replication_seed(seed + i, index + j) for i in range(3) for j in range(3)}) == 9


def test_shards_in_any_split_add_up_to_the_serial_run(tmp_path):
    for shard, shards in [(2, 3), (0, 2), (1, 2)]:
        run_study(50, replications=7, folder=tmp_path, shard=shard, shards=shards)
    assert_same(read_study(tmp_path), run_study(50, replications=7))


def test_an_interrupted_run_keeps_its_work_and_resumes(tmp_path):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study(50, replications=5, folder=tmp_path, progress=interrupt)
    resumed, count = run_and_count(50, replications=5, folder=tmp_path)
    assert count == 2
    assert_same(resumed, run_study(50, replications=5))
    fewer, count = run_and_count(50, replications=2, folder=tmp_path)
    assert (count, fewer.summary()["replications"][0]) == (0, 2)
    assert read_study(tmp_path).summary()["replications"][0] == 5


def test_changed_settings_neither_mix_with_nor_replace_old_results(tmp_path):
    changes = [
        *({"seed": 1}, {"lam": 0.5}, {"beta": (2, 3)}, {"sigma2": 2}, {"regressors": "network"}),
        *({"estimator": "qsm"}, {"model": "sem"}, {"errors": "skewed"}, {"network": "sbm"}),
        *({"network_options": {"degree": 4}}, {"fit_options": {"cov": None}}),
        {"fit_options": {"bounds": (-0.5, 0.9)}},
        {"errors": "skewed", "error_options": {"df": 9}},
        *({"network": draw_network("bernoulli", 50, seed=seed)} for seed in (0, 1)),
    ]
    first = run_study(50, replications=1, folder=tmp_path)
    assert [run_and_count(50, replications=1, folder=tmp_path, **c)[1] for c in changes] == [1] * len(changes)
    assert len(read_study(tmp_path).summary()) == 4 * (len(changes) + 1)
    # The same design in other words, with a parameter that the model does not have.
    same = {"estimator": "improved", "beta": [2, 1], "network_options": {"degree": 5}, "rho": 0.9}
    again, count = run_and_count(50, replications=1, folder=tmp_path, **same)
    assert count == 0
    assert_same(again, first)


def test_failures_are_counted_kept_and_left_out_of_the_summary():
    study = run_study(60, replications=4, **VERSION_1_DESIGN)
    rows = study.estimates().query("parameter == 'lambda'")
    good = rows[rows["failure"].isna()]
    assert len(rows) == 4 > len(good) > 0
    summary, problem = study.summary().iloc[0], study.problems().iloc[0]
    assert summary["failed"] == problem["count"] == 4 - len(good)
    assert summary["bias"] == pytest.approx(good["estimate"].mean() - 0.4)
    assert "did not converge" in problem["message"]


def test_a_cell_in_which_every_fit_is_refused_still_reports():
    study = run_study(50, model="sem", estimator="lse", replications=2)
    assert study.summary()["bias"].isna().all()
    assert study.problems()[["kind", "count"]].values.tolist() == [["failure", 2]]


@pytest.mark.parametrize(
    ("options", "names"),
    [({"estimator": "ols"}, ["x0"]), ({"model": "influence"}, ["gamma_Intercept", "gamma_x1", "x0"])],
)
def test_the_parameters_are_those_that_the_fit_has(options, names):
    summary = run_study(200, replications=1, fit_options={"cov": None}, **options).summary()
    assert list(summary["parameter"]) == [*names, "x1", "sigma2"]
    assert summary["bias"].notna().all()
    assert summary["coverage"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shard": 2, "shards": 2}, "shard runs from 0"),
        ({"replications": 0}, "replications must be"),
        ({"estimator": "qmel"}, "Did you mean 'qmle'"),
        ({"fit_options": {"cov": "sandwhich"}}, "Did you mean 'sandwich'"),
        ({"fit_options": {"covariance": None}}, "a fit option"),
        ({"errors": "t"}, "errors='t' is not one of"),
    ],
)
def test_a_mistake_stops_the_run_before_anything_is_stored(tmp_path, options, message):
    with pytest.raises(SarscoreError, match=message):
        run_study(50, folder=tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_version_1_files_open_and_resume(tmp_path):
    stored = read_study(VERSION_1)
    lam = stored.estimates().query("parameter == 'lambda'")
    assert list(lam["estimate"]) == [0.999, 0.37353255732117013, 0.2931635320652112, 0.999]
    assert list(lam["failure"].notna()) == list(lam["std_error"].isna()) == [True, False, False, True]

    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    assert run_and_count(60, replications=5, folder=tmp_path, **VERSION_1_DESIGN)[1] == 1
    # A seed must go on meaning the same sample, or a resumed study would mix two designs.
    fresh = run_study(60, replications=4, **VERSION_1_DESIGN).estimates()
    np.testing.assert_allclose(fresh["estimate"], stored.estimates()["estimate"], rtol=1e-6)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade sarscore"),
        (lambda text: text.replace("0.37353255732117013, ", ""), "one value for each"),
        (lambda text: text.replace("0.37353255732117013", '"0,37"'), "not of type"),
        (lambda text: text.replace("0.37353255732117013", "null"), "lacks a value"),
        (lambda text: json.dumps(json.loads(text) | {"settings": {}}), "lacks 'model'"),
        (lambda text: text.replace('"seed": 0', '"seed": 1'), "other settings"),
    ],
)
def test_a_damaged_file_is_named_and_left_alone(tmp_path, damage, message):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    [path] = batch_files(tmp_path)
    path.write_text(damaged := damage(path.read_text()))
    with pytest.raises(SarscoreError, match=message):
        run_study(60, replications=5, folder=tmp_path, **VERSION_1_DESIGN)
    assert [file.read_text() for file in batch_files(tmp_path)] == [damaged]
