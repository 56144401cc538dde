import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from omegaconf import OmegaConf

import sarscore
from sarscore import Weights
from sarscore.cli.fit.inputs import BUILDERS, FIT_KEYS
from sarscore.estimators.registry import ESTIMATORS
from sarscore.models.registry import MODELS

CONF = Path(__file__).parents[2] / "conf"
OWN_DATA = "fit data.path=nodes.csv data.id=id formula='CRIME ~ INC' format=json"


def assert_matches(shown, result):
    assert shown["params"] == pytest.approx(result.params.to_dict(), rel=1e-7)
    assert shown["std_errors"] == pytest.approx(result.std_errors.to_dict(), rel=1e-7)
    assert shown["nobs"] == result.nobs


def test_stdout_is_the_summary_and_nothing_else(run, sar):
    assert run("fit data=columbus")[:2] == (0, f"{sar}\n")


def test_json_is_strict_and_warnings_go_to_stderr(run):
    ran = run("fit data=columbus format=json bounds=[-0.5,0.1]")
    shown = ran.json()
    assert shown["converged"] is False and set(shown["std_errors"].values()) == {None}
    assert f"WARNING: {shown['warnings'][0]}" in ran.err


@pytest.mark.parametrize("format", ["markdown", "latex", "csv"])
def test_other_formats_are_the_comparison_table(run, sar, format):
    expected = getattr(sarscore.compare(sar), f"to_{format}")()
    assert run(f"fit data=columbus format={format}").out == f"{expected}\n"


def test_the_config_has_every_model_estimator_and_option_with_its_default():
    for group, names in (("model", {*MODELS}), ("estimator", {*ESTIMATORS, None})):
        found = {path.stem: yaml.safe_load(path.read_text())["name"] for path in (CONF / group).iterdir()}
        assert found == {name or "default": name for name in names}
    text = (CONF / "fit.yaml").read_text()
    config, options = (
        OmegaConf.create(text),
        text.split("\n\n# The options of sarscore.fit")[1].split("\n\n")[0],
    )
    assert set(re.findall(r"^(\w+):", options, re.MULTILINE)) == set(FIT_KEYS)
    for name, option in inspect.signature(sarscore.fit).parameters.items():
        if option.kind is option.KEYWORD_ONLY and name not in ("id", "time", "model", "estimator"):
            assert config[name] == option.default
    for file, reader in (("data", sarscore.read_table), ("weights", sarscore.read_weights)):
        keys = yaml.safe_load((CONF / file / "file.yaml").read_text())
        assert set(list(inspect.signature(reader).parameters)[1:]) - {"ids"} <= set(keys)
    for path in (CONF / "weights").iterdir():
        if (keys := yaml.safe_load(path.read_text()))["kind"] != "file":
            assert set(list(inspect.signature(BUILDERS[keys["kind"]]).parameters)[1:]) - {"ids"} <= set(keys)


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("model=mess", {"model": "mess"}),
        ("case_weights=HOVAL", {"case_weights": "HOVAL"}),
        (
            "estimator=2sls cov=hac coordinates=X,Y bandwidth=5 kernel=parzen",
            {
                "estimator": "2sls",
                "cov": "hac",
                "coordinates": ["X", "Y"],
                "bandwidth": 5,
                "kernel": "parzen",
            },
        ),
        ("model=sdem durbin=[INC] cov=gaussian", {"model": "sdem", "durbin": ["INC"], "cov": "gaussian"}),
        ("model=influence model.covariates=HOVAL", {"model": "influence", "covariates": "HOVAL"}),
        (
            "estimator=2sls endog=HOVAL 'instruments=I(X**2), log(Y)'",
            {"estimator": "2sls", "endog": "HOVAL", "instruments": "I(X**2) + log(Y)"},
        ),
        (
            "estimator=one_step steps=2 traces=probes seed=5",
            {"estimator": "one_step", "steps": 2, "traces": "probes", "seed": 5},
        ),
    ],
)
def test_options_reach_fit(run, fit, line, options):
    assert_matches(run(f"fit data=columbus format=json {line}").json(), fit(**options))


def test_formulas_and_paths_work_as_typed(run, fit, files, monkeypatch):
    folder = Path("my (données), [v2] ${HOME} l'été")
    folder.mkdir()
    table = files.rename(columns={"INC": "l'année, ${x}", "id": "007"})
    table.to_csv(folder / "a=b.csv", index=False)
    shutil.move("edges.csv", folder)
    monkeypatch.setenv("HOME", str(Path.cwd()))
    formula = "log(CRIME) ~ `l'année, ${x}` + poly(HOVAL, 2) + C(X > 40, levels=[True, False])"
    paths = [f"data.path={folder}/a=b.csv", f"weights.path=~/{folder}/edges.csv"]
    ran = run("fit format=json data.id=007", f"formula={formula}", *paths, "hydra.run.dir=~/out (1), é")
    assert ran.json()["formula"] == formula
    assert_matches(ran.json(), fit(formula, table, id="007"))
    assert Path("out (1), é/estimates.json").exists()


@pytest.mark.parametrize(
    ("line", "build"),
    [
        (
            "weights=edges.csv weights.normalize=spectral",
            lambda t: sarscore.read_weights("edges.csv", normalize="spectral"),
        ),
        (
            "weights=knn weights.k=4 weights.coordinates=X,Y",
            lambda t: Weights.knn(t, 4, coordinates=["X", "Y"], id="id"),
        ),
        (
            "weights=distance_band weights.threshold=5 weights.coordinates=[X,Y] weights.path=nodes.csv",
            lambda t: Weights.distance_band(t, 5, coordinates=["X", "Y"], id="id"),
        ),
        (
            "weights=nominations weights.columns=[first,second] weights.rank_weights=[2,1]",
            lambda t: Weights.from_nominations(t, ["first", "second"], id="id", rank_weights=[2, 1]),
        ),
        ("weights.path=[edges.csv,edges.csv] model=sac", lambda t: ["edges.csv", "edges.csv"]),
        (
            "weights.path=edges.csv weights2=groups weights2.group=ward",
            lambda t: ["edges.csv", Weights.from_groups(t, "ward", id="id")],
        ),
    ],
)
def test_weights_from_files_and_from_the_data(run, fit, files, line, build):
    shown = run(f"{OWN_DATA} estimator=qmle {line}").json()
    assert_matches(shown, fit("CRIME ~ INC", files, build(files), estimator="qmle", model=shown["model"]))


@pytest.mark.filterwarnings("ignore:Kept only")
def test_the_readers_options(run, fit, files):
    files.assign(INC=files["INC"].where(files["id"] != 7, -999)).to_csv(
        "nodes.csv", sep=";", decimal=",", index=False
    )
    pd.read_csv("edges.csv").assign(note="x").iloc[:, ::-1].to_csv("edges.csv", index=False)
    line = "data.na_values=-999 'data.separator=;' data.decimal=, weights=edges.csv weights.columns=[2,1]"
    assert_matches(
        run(f"{OWN_DATA} {line}").json(), fit("CRIME ~ INC", files[files["id"] != 7], unmatched="drop")
    )


def test_contiguity_from_a_map(run):
    shapefile = pytest.importorskip("libpysal").examples.get_path("columbus.shp")
    shown = run("fit formula=CRIME~INC format=json -m weights=queen,rook", f"data.path={shapefile}").json()
    assert [each["weights"][0]["links"] for each in shown] == [236, 200]  # as libpysal counts them


def test_a_panel_builds_its_weights_from_one_row_per_unit(run, fit, files):
    noise = np.random.default_rng(0).normal(size=(3, 2, 49))
    panel = pd.concat(files.assign(year=t, CRIME=y, INC=x) for t, (y, x) in enumerate(noise))
    panel.to_csv("nodes.csv", index=False)
    line = f"{OWN_DATA} data.time=year weights=knn weights.k=3"
    weights = Weights.knn(files, 3, coordinates=["X", "Y"], id="id")
    assert_matches(
        run(f"{line} weights.coordinates=X,Y").json(), fit("CRIME ~ INC", panel, weights, time="year")
    )
    assert "INC changes over time" in run(f"{line} weights.coordinates=X,INC").err


def test_a_model_and_a_config_of_ones_own(run, fit):
    Path("models_of_mine.py").write_text("from sarscore.models import SEM\nclass Mine(SEM): pass\n")
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/mine.yaml").write_text("name: models_of_mine.Mine\ncov: gaussian\n")
    Path("conf/paper.yaml").write_text(
        "defaults: [fit, {override data: columbus}, {override model: mine}, _self_]\nformat: json\n"
    )
    assert_matches(run("fit --config-dir conf --config-name paper").json(), fit(model="sem", cov="gaussian"))
    assert (
        run("fit data=columbus model=models_of_mine.Mine format=json").json()["model"]
        == "models_of_mine.Mine"
    )


def test_everything_is_written_on_request(run, sar):
    wanted = (
        "impacts=true diagnostics=true 'wald=INC = HOVAL, lambda = 0' predict=true tables=true plots=true"
    )
    shown = run(f"fit data=columbus {wanted} save=true format=json hydra.run.dir=out").json()
    impacts = pd.read_csv("out/impacts.csv", index_col="term")
    pd.testing.assert_frame_equal(impacts, pd.DataFrame(sar.impacts()), check_names=False)
    assert shown["impacts"]["INC"] == pytest.approx(sar.impacts().loc["INC"].to_dict())
    assert shown["wald"]["INC = HOVAL, lambda = 0"]["df"] == 2
    assert list(pd.read_csv("out/diagnostics.csv")["test"]) == list(sar.diagnostics().index)
    np.testing.assert_allclose(pd.read_csv("out/predictions.csv")["prediction"], sar.predict())
    np.testing.assert_allclose(sarscore.load("out/result.json").resids, sar.resids)
    assert json.loads(Path("out/estimates.json").read_text())["data"] is None
    tables = [
        f"{name}.{kind}" for name in ("estimates", "impacts") for kind in ("txt", "md", "html", "tex", "csv")
    ]
    plots = [f"{kind}.png" for kind in ("coefficients", "impacts", "loss", "qq", "moran")]
    assert {*tables, *plots} <= {path.name for path in Path("out").iterdir()}


def test_new_units_are_predicted_under_their_ids(run, fit, files):
    new, old = files.iloc[[30, 7]].drop(columns="CRIME"), files.drop(index=[30, 7])
    new.to_csv("new.csv", index=False)
    old.to_csv("nodes.csv", index=False)
    line = "weights=edges.csv unmatched=drop predict=best predict_data=new.csv predict_weights=edges.csv"
    assert run(f"{OWN_DATA} {line} hydra.run.dir=out").status == 0
    with pytest.warns(sarscore.SarscoreWarning):
        expected = fit("CRIME ~ INC", old, unmatched="drop").predict(new, "edges.csv", kind="best")
    written = pd.read_csv("out/predictions.csv")
    assert list(written["id"]) == list(new["id"])
    np.testing.assert_allclose(written["prediction"], expected)


def test_a_refused_extra_loses_nothing_else(run):
    ran = run("fit data=columbus wald=NOPE=0 impacts=true hydra.run.dir=out")
    assert ran.status == 1 and "error: wald:" in ran.err
    assert "Intercept" in ran.out and "indirect" in ran.out and Path("out/impacts.csv").exists()


def test_output_never_replaces_an_input(run, files):
    shutil.copy("nodes.csv", "predictions.csv")
    ran = run("fit data=columbus predict_data=predictions.csv hydra.run.dir=.")
    assert ran.status == 1 and "could replace" in ran.err
    assert Path("predictions.csv").read_text() == Path("nodes.csv").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fitt", "Did you mean 'fit'"),
        ("fit", "There is no data"),
        ("fit data.path=nodes.csv", "There is no formula"),
        ("fit data.path=nodes.csv formula=y~x", "There are no weights"),
        ("fit data=colombus", "Did you mean 'columbus'"),
        ("fit data=columbus id=id", "Did you mean 'data.id'"),
        ("fit data=columbus weights=knn weights.coordinate=[X,Y]", "Did you mean 'coordinates'"),
        ("fit data=columbus weights=knn", "Give a value for weights.k"),
        ("fit data=columbus +weights.colour=red", "not one of"),
        ("fit data=columbus model=sarar", "is called model=sac"),
        ("fit data=columbus model=sar,sem", "Add -m"),
        ("fit data=columbus -m model=sar,nope", "model=nope is not one of"),
        ("fit data=columbus formula=CRIME ~ INC", "goes in quotes"),
        ("fit data=columbus formula=CRIME~NOPE", "no column 'NOPE'"),
        ("fit data=columbus durbin=INC", "durbin="),
        ("fit data=columbus plots=pie", "not one of"),
        ("fit data=columbus seed=${nope}", "'nope' not found"),
        ("fit data=columbus hydra.run.dir=nodes.csv/out", "Cannot use"),
        ("fit data=nodes.csv weights=edges.csv formula=CRIME~INC", "Pass data.id="),
        ("fit data=columbus hydra.job_logging.root.level=LOUD", "Unknown level: 'LOUD'"),
        ("fit --config-name conf/paper.yaml", "--config-dir conf --config-name paper"),
        ("fit --data columbus", "unrecognized arguments"),
        ("fit --experimental-rerun config.pickle", "not supported"),
        ("report", "give the folder"),
        ("report absent", "not a folder"),
        ("report .", "holds no runs"),
    ],
)
def test_a_mistake_gets_a_short_message(run, files, line, message):
    ran = run(line)
    assert ran.status in (1, 2) and ran.out == ""
    assert message in ran.err and len(ran.err.splitlines()) <= 2
