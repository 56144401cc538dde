import csv
import io
from pathlib import Path

import pytest


def test_a_sweep_and_its_report_show_the_fits_side_by_side(run):
    models, estimators = ["sar", "sdm", "sem", "sdem", "sac"], ["improved", "qmle"]
    ran = run("fit data=boston -m model=sar,sdm,sem,sdem,sac estimator=improved,qmle hydra.sweep.dir=sweep")
    assert ran.status == 0 and "HYDRA" not in ran.out and "10 of 10 jobs finished" in ran.err
    _, first, second, *_ = ran.out.splitlines()
    assert list(zip(first.split(), second.split(), strict=True)) == [
        (m, e) for m in models for e in estimators
    ]
    assert run("report sweep").out == ran.out
    table = {row["term"]: row for row in csv.DictReader(io.StringIO(run("report format=csv sweep").out))}
    for shown in run("report sweep --format json").json():
        heading = f"{shown['overrides']['model']} {shown['overrides']['estimator']}"
        assert heading == f"{shown['model']} {shown['estimator']}"
        assert float(table["CRIM"][f"{heading} estimate"]) == shown["params"]["CRIM"]


def test_a_refused_combination_does_not_lose_the_others(run):
    ran = run("-m fit data=columbus model=mess,sar estimator=2sls hydra.sweep.dir=sweep")
    assert ran.status == 1 and "error: model=mess: " in ran.err and "Traceback" not in ran.err
    report = run("report sweep plots=true")
    assert report.status == 0 and report.out == ran.out
    assert "Intercept" in report.out and "No fit for model=mess" in report.out
    assert Path("sweep/coefficients.png").read_bytes().startswith(b"\x89PNG")
    assert "No fit for model=mess" in run("report sweep format=csv").err


def test_a_refused_rerun_does_not_show_the_earlier_estimates(run):
    line = "fit data=columbus -m hydra.sweep.dir=sweep"
    assert run(line).status == 0
    assert run(f"{line} formula=CRIME~NOPE")[:2] == (1, "")
    assert "NOPE" in run("report sweep").err


def test_formulas_are_swept_at_the_commas_outside_brackets(run):
    formulas = ["CRIME ~ INC", "CRIME ~ poly(INC, 2) + I(HOVAL > 30)"]
    shown = run(
        "fit data=columbus format=json impacts=true hydra.sweep.dir=s", f"formula={','.join(formulas)}", "-m"
    ).json()
    assert [each["formula"] for each in shown] == formulas and "INC" in shown[0]["impacts"]
    assert f"(2) formula={formulas[1]}" in run("report s").out


def test_durbin_goes_only_to_the_models_that_lag_regressors(run):
    lag, durbin = run("fit data=columbus format=json -m model=sar,sdem durbin=INC").json()
    assert set(durbin["params"]) - set(lag["params"]) == {"rho", "W_INC"}


def test_commas_inside_one_value_are_not_swept(run):
    line = "weights=knn weights.k=4 weights.coordinates=X,Y data.separator=, 'wald=INC = 0, HOVAL = 0'"
    (shown,) = run(f"fit data=columbus format=json -m {line}").json()
    assert shown["wald"]["INC = 0, HOVAL = 0"]["df"] == 2


def test_a_launcher_gives_the_same_fits(run, fit):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    shown = run("fit data=columbus format=json model=sar,sem launcher=joblib hydra.launcher.n_jobs=1").json()
    for each, model in zip(shown, ["sar", "sem"], strict=True):
        assert each["params"] == pytest.approx(fit(model=model).params.to_dict(), rel=1e-9)


def test_report_hands_a_study_over(run):
    study = run("simulate n=200 replications=4 folder=study progress=false")
    assert study.status == 0 and run("report study").out == study.out
