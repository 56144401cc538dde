"""Users' own YAML, and Hydra's settings."""

import json
from pathlib import Path

import pytest
import yaml

OWN = "--config-dir conf --config-name paper"
FIT = "defaults: [fit, _self_]\ndata: columbus\nformat: json\n"
SIMULATE = "defaults: [simulate, _self_]\nn: 60\nreplications: 2\nprogress: false\nformat: json\n"


@pytest.fixture
def config(run):
    def config(text, name="paper"):
        path = Path("conf", f"{name}.yaml")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    return config


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("fit", f"{FIT}estimater: qmle", "Did you mean 'estimator'"),
        ("fit", f"{FIT}Model: sem", "Did you mean 'model'"),
        ("fit", f"{FIT}cvo: gaussian", "Did you mean 'cov'"),
        ("fit", f"{FIT}vcov: robust", "Did you mean 'cov'"),
        ("fit", f"{FIT}normalize: none", "Did you mean 'weights.normalize'"),
        ("fit", f"{FIT}data.tme: year", "Did you mean 'data.time'"),
        ("fit", f"{FIT}weights: {{normalise: none}}", "Did you mean 'normalize'"),
        ("fit", f"{FIT}estimator: {{nmae: qmle}}", "a key under estimator"),
        ("fit", f"{FIT}estimator: qmel", "Did you mean 'qmle'"),
        ("fit", f"{FIT}estimator: [qsm, qmle]", "use -m estimator=A,B"),
        ("fit", f"{FIT}weights: {{kind: knn}}", "a key under weights"),
        ("fit", f"{FIT}format: text", "duplicate key"),
        ("fit", "defaults: fit", "must be a list"),
        ("fit", "- fit", "not a list"),
        ("fit", "defaults: [{model: sar}, _self_]", "lacks data"),
        ("fit +estimater=qmle", FIT, "Did you mean 'estimator'"),
        ("simulate", f"{SIMULATE}lambda: 0.5", "Did you mean 'lam'"),
        ("simulate", f"{SIMULATE}estimator: {{cov: gaussian}}", "does not apply"),
        ("diagnose", "replicatons: 5", "Did you mean 'replications'"),
    ],
)
def test_a_mistake_in_a_config_is_named(run, config, command, text, message):
    config(text)
    ran = run(f"{command} {OWN}")
    assert (ran.status, ran.out) == (1, "") and message in ran.err


def test_keys_of_the_users_own_keep_working(run, config):
    read_elsewhere = "x: INC\nformula: CRIME ~ ${x}\nseeds: out\nhydra.run.dir: ${seeds}"
    config(f"{FIT}{read_elsewhere}\n_plot: a\ndescription: b")
    ran = run(f"fit {OWN}")
    assert ran.json()["formula"] == "CRIME ~ INC" and Path("out/estimates.json").exists()
    assert ran.err.count("There is no option") == 1 and "'description', so it has no effect" in ran.err


@pytest.mark.parametrize("text", ["estimator: qmle", "estimator: {name: qmle}", "estimator.name: qmle"])
def test_a_config_chooses_as_the_command_line_does_and_gives_way_to_it(run, config, text):
    config(f"{FIT}model: sdm\n{text}")
    shown = run(f"fit {OWN}").json()
    assert (shown["model"], shown["estimator"]) == ("sdm", "qmle")
    assert [each["estimator"] for each in run(f"fit {OWN} -m estimator=qsm,2sls").json()] == ["qsm", "2sls"]


def test_the_command_lines_keys_work_in_a_file_with_no_defaults_list(run, config, files):
    line = "data=nodes.csv data.id=id weights=knn weights.k=4 weights.coordinates=X,Y weights2=edges.csv"
    line += " formula=CRIME~INC model=sac estimator=qmle format=json"
    config(line.replace(" ", "\n").replace("=", ": "))
    assert run(f"fit {OWN}").json()["params"] == run(f"fit {line}").json()["params"]


def test_a_simulations_groups_are_chosen_in_a_file(run, config):
    config(f"{SIMULATE}network: lattice\nerrors: skewed\nestimator: 2sls")
    run(f"simulate {OWN} folder=study").json()
    [batch] = Path("study").rglob("replications-*.json")
    assert {"lattice", "skewed", "2sls"} <= set(map(str, json.loads(batch.read_text())["settings"].values()))


def test_a_launcher_and_logging_are_chosen_in_a_file(run, config):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    defaults = "defaults: [fit, {override hydra/job_logging: disabled}, _self_]"
    config(f"{defaults}\ndata: columbus\nformat: json\nlauncher: joblib\nhydra.launcher.n_jobs: 1")
    ran = run(f"fit {OWN} model=sar,sem")
    assert [each["model"] for each in ran.json()] == ["sar", "sem"] and "Joblib" in ran.err


def test_a_runs_saved_config_runs_again_without_the_keys_added_since(run, config):
    line = "data=columbus weights=knn weights.k=4 weights.coordinates=X,Y model=sdm format=json"
    first = run(f"fit {line} hydra.run.dir=out").json()
    saved = yaml.safe_load(Path("out/.hydra/config.yaml").read_text())
    del saved["progress"], saved["data"]["layer"]
    config(yaml.safe_dump(saved))
    assert run(f"fit {OWN}").json() == first


def test_a_group_file_needs_only_the_keys_that_it_sets(run, config, files, fit):
    config("path: nodes.csv\nid: id", "data/mine")
    config("path: edges.csv", "weights/mine")
    shown = run("fit --config-dir conf data=mine weights=mine formula=CRIME~INC format=json").json()
    assert shown["params"] == pytest.approx(fit("CRIME ~ INC").params.to_dict())


def test_a_config_that_would_have_no_effect_is_pointed_out(run, config):
    config("estimator: qmle", "fit")
    config("defaults: [_self_, fit]\ncov: gaussian")
    assert "fit.yaml in --config-dir is not read" in run("fit data=columbus --config-dir conf").err
    assert "Put _self_ last" in run(f"fit data=columbus {OWN}").err


@pytest.mark.parametrize("choice", ["disabled", "none", "stdout", "default"])
def test_any_logging_leaves_stdout_clean_and_warnings_seen(run, choice):
    line = f"hydra/job_logging={choice} hydra/hydra_logging=disabled format=json"
    ran = run(f"fit data=columbus bounds=[-0.5,0.1] {line}")
    assert ran.json()["warnings"][0] in ran.err
    assert run(f"simulate n=60 replications=2 progress=false {line}").json()


def test_relative_paths_survive_a_change_of_directory(run, files):
    Path("model_here.py").write_text("from sarscore.models import SAR\nclass Mine(SAR): pass\n")
    line = "data=nodes.csv data.id=id weights=edges.csv formula=CRIME~INC predict_data=nodes.csv format=json"
    run(f"fit {line} hydra.job.chdir=true -m model=sar,model_here.Mine hydra.sweep.dir=sweep").json()
    assert Path("sweep/1/predictions.csv").exists()
    line = (
        "weights.path=edges.csv replications=2 progress=false hydra.job.chdir=true folder=study format=json"
    )
    assert run(f"simulate {line} model=model_here.Mine").json() == run("report study format=json").json()


@pytest.mark.parametrize("subdir", ["same", "''", "${model.name}"])
def test_jobs_never_share_a_folder(run, subdir):
    line = "fit data=columbus -m model=sar,sem cov=sandwich,gaussian format=json hydra.sweep.dir=s"
    ran = run(line, f"hydra.sweep.subdir={subdir}")
    assert len({json.dumps(each["std_errors"]) for each in ran.json()}) == 4 and "numbered folder" in ran.err
    assert run("report s format=json").json() == ran.json()


def test_folders_that_differ_keep_their_names(run):
    run("fit data=columbus -m model=sar,sem hydra.sweep.dir=s", "hydra.sweep.subdir=${model.name}")
    assert Path("s/sar/estimates.json").exists() and Path("s/sem/estimates.json").exists()


def test_formats_may_be_spelt_as_their_suffixes(run):
    latex = run("fit data=columbus format=latex").out
    assert run("fit data=columbus format=tex tables=[md,.TXT] hydra.run.dir=out").out == latex
    assert Path("out/estimates.md").exists() and Path("out/estimates.txt").exists()
    swept = run("fit data=columbus -m model=sar,sem format=LaTeX hydra.sweep.dir=s").out
    assert swept == run("report s format=tex").out and "tabular" in swept
    assert "tabular" in run("simulate n=60 replications=2 progress=false format=tex").out
