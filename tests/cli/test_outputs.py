"""Each option of a fit and of its result gives on the command line what it gives in Python."""

import csv
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sarscore
from sarscore import Weights

OWN = "fit data=nodes.csv data.id=id format=json hydra.run.dir=out"

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")


def same_fit(shown, result):
    assert shown["params"] == pytest.approx(result.params.to_dict(), rel=1e-7)
    assert shown["std_errors"] == pytest.approx(result.std_errors.to_dict(), rel=1e-7)


def test_marginalised_units_are_predicted_under_their_ids(run, fit, files):
    table = files.assign(CRIME=files["CRIME"].where(~files["id"].isin([5, 30]))).iloc[::-1]
    line = f"{OWN} weights=edges.csv formula=CRIME~INC missing=marginalize predict=best interval=0.9"
    for kept in (table, table[table["id"] != 30]):  # no y, and then no row
        kept.to_csv("nodes.csv", index=False)
        same_fit(run(line).json(), result := fit("CRIME ~ INC", kept, missing="marginalize"))
        written = pd.read_csv("out/predictions.csv", index_col="id")
        assert sorted(written.index) == [5, 30] and list(written) == ["prediction", "lower", "upper"]
        expected = result.predict(kind="best", interval=0.9)
        if expected.index.name != "id":
            expected.index = kept.loc[expected.index, "id"]
        np.testing.assert_allclose(written, expected.loc[written.index], rtol=1e-6)


def test_absorbed_effects_and_powers(run, fit, files):
    formula = "CRIME ~ (INC + HOVAL)^2 | ward"
    result = fit(formula, files)
    same_fit(run(f"{OWN} weights=edges.csv fixed_effects=true", f"formula={formula}").json(), result)
    written = pd.read_csv("out/fixed_effects.csv", index_col=["factor", "level"])["effect"]
    assert written["ward"].to_dict() == pytest.approx(result.fixed_effects()["ward"].to_dict())


def test_weights_by_period_from_files_and_from_the_data(run, fit, files):
    noise = np.random.default_rng(0).normal(size=(2, 3, 49))
    panel = pd.concat(files.assign(year=2000 + t, CRIME=y, INC=x, X=at) for t, (y, x, at) in enumerate(noise))
    panel.to_csv("nodes.csv", index=False)
    pd.read_csv("edges.csv").iloc[::2].to_csv("later (2).csv", index=False)
    line = f"{OWN} data.time=year formula=CRIME~INC"
    by_file = {2000: "edges.csv", 2001: "later (2).csv"}
    [shown] = run(f"{line} -m", "weights={2000: edges.csv, 2001: later (2).csv}").json()
    same_fit(shown, fit("CRIME ~ INC", panel, by_file, time="year"))
    built = {t: Weights.knn(rows, 3, coordinates=["X", "Y"], id="id") for t, rows in panel.groupby("year")}
    shown = run(f"{line} weights=knn weights.k=3 weights.coordinates=X,Y weights.by_period=true").json()
    same_fit(shown, fit("CRIME ~ INC", panel, built, time="year"))


def test_a_dynamic_panel_has_impacts_at_both_horizons(run, fit, files):
    noise = np.random.default_rng(0).normal(size=(6, 2, 49))
    panel = pd.concat(files.assign(year=t, CRIME=y + x, INC=x) for t, (y, x) in enumerate(noise))
    panel.to_csv("nodes.csv", index=False)
    line = f"{OWN} weights=edges.csv data.time=year formula=CRIME~INC dynamic=true impacts=true"
    shown, result = run(line).json(), fit("CRIME ~ INC", panel, time="year", dynamic=True)
    same_fit(shown, result)
    for name, horizon in (("impacts", "short"), ("impacts_long", "long")):
        assert shown[name]["INC"] == pytest.approx(result.impacts(horizon=horizon).loc["INC"].to_dict())
    assert "INC (long run)" in run("report out").out


def test_impacts_by_variable_by_hops_and_by_unit_and_maps(run, fit, files):
    formula = "CRIME ~ INC + I(INC**2) + HOVAL"
    maps = "map=[residuals,spillover] map_variable=INC map_unit=5 map_coordinates=X,Y"
    line = f"{OWN} weights=edges.csv impacts=variable impact_hops=2 unit_impacts=INC,HOVAL {maps}"
    shown, result = run(line, f"formula={formula}").json(), fit(formula)
    expected = result.impacts(by="variable", hops=2)
    assert shown["impacts"]["INC"] == pytest.approx(expected.loc["INC"].to_dict())
    units = pd.read_csv("out/unit_impacts.csv", index_col=["variable", "id"])
    np.testing.assert_allclose(units.loc["HOVAL"].loc[files["id"]], result.unit_impacts("HOVAL"))
    assert Path("out/map_residuals.png").read_bytes() != Path("out/map_spillover.png").read_bytes()


def test_a_sweep_and_its_report_show_impacts_in_every_format(run, fit):
    line = "fit data=columbus -m model=sar,sdm estimator=qmle hydra.sweep.dir=s"
    swept = run(f"{line} impacts=true save=true").out
    total = fit(model="sdm", estimator="qmle").impacts().loc["INC", "total"]
    assert swept == run("report s").out and "Total impacts" not in run("report s impacts=false").out
    for format in ("text", "markdown", "html", "latex"):
        assert f"{-total:.4f}" in run(f"report s format={format}").out
    rows = list(csv.reader(io.StringIO(run("report s format=csv").out)))
    assert any(str(total)[:10] in cell for row in rows for cell in row)
    for asked in ("", "impacts=variable"):  # the second is computed from the saved data
        shown = run(f"report s format=json {asked}").json()
        assert shown[1]["impacts"]["INC"]["total"] == pytest.approx(total)
    run(f"{line} formula=CRIME~INC")  # the earlier impacts are still in the folders
    assert (
        "impacts" not in run("report s").out and "No impacts were stored" in run("report s impacts=true").out
    )


def test_a_plot_that_cannot_be_drawn_does_not_stop_the_table(run, monkeypatch):
    run("fit data=columbus -m model=sar hydra.sweep.dir=s")
    run("simulate n=60 replications=3 folder=study progress=false")
    monkeypatch.setattr(sarscore.Result, "plot", lambda *_: 1 / 0)
    ran = run("fit data=columbus plots=qq")
    assert ran.status == 1 and "lambda" in ran.out and "ZeroDivisionError" in ran.err
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for line in ("fit data=columbus plots=true", "report s plots=true", "report study plots=true"):
        ran = run(line)
        assert ran.status == 1 and "lambda" in ran.out and ran.err.count("pip install matplotlib") == 1
