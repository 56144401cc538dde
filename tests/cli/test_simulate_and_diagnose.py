"""`sarscore simulate`, `diagnose` and `report`, run in this process."""

import io
import json
import os
import sys
from pathlib import Path

import pandas as pd
import pytest
import sarscore.conf
import torch
from matplotlib.image import imread
from omegaconf import OmegaConf

from sarscore.cli import main
from sarscore.simulation import draw_network, networks, read_study, run_study
from sarscore.simulation.arguments import option_defaults
from sarscore.simulation.error_laws import ERROR_LAWS
from sarscore.simulation.study_plots import study_figures

CONF = Path(sarscore.conf.__file__).parent


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        found = main(line.split())
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured

    return run


@pytest.fixture
def edges(tmp_path):
    links = draw_network("lattice", 64).edge_index.T.numpy()
    pd.DataFrame(links, columns=["source", "target"]).map("u{}".format).to_csv(
        tmp_path / "W.csv", index=False
    )


def test_a_run_shows_progress_matches_the_library_and_resumes(command):
    environment, threads = dict(os.environ), torch.get_num_threads()
    line = "simulate n=50 network=sbm network.blocks=2 errors=skewed lam=0.5 format=json"
    assert "3/3" in command(f"{line} replications=3").err
    second = command(f"{line} replications=5")
    assert "3 of 5 replications are already" in second.err
    design = {"network": "sbm", "network_options": {"blocks": 2}, "errors": "skewed", "lam": 0.5}
    expected = run_study(50, replications=5, **design).summary()
    assert [row["rmse"] for row in json.loads(second.out)] == pytest.approx(list(expected["rmse"]), rel=1e-9)
    assert (dict(os.environ), torch.get_num_threads()) == (environment, threads)


def test_a_sweep_is_gathered_into_a_table_and_plots(command):
    command("simulate n=45 replications=2 folder=study")
    swept = command("simulate -m n=40,80 model=sar,sem replications=4 format=csv folder=study").out
    table = pd.read_csv(io.StringIO(swept))
    stored = read_study("study").summary()
    assert list(table["rmse"]) == pytest.approx(list(stored.loc[stored["n"] != 45, "rmse"]), rel=1e-12)
    assert list(table["parameter"].unique()) == ["lambda", "x0", "x1", "sigma2", "rho"]

    assert "45" in command("report study plots=true").out
    for name in ("rmse", "bias", "coverage", "time", "qq"):
        assert imread(f"study/{name}.png").std() > 0
    assert command("report study format=latex").out.startswith(r"\begin{tabular}{lllr")
    drawn = study_figures(read_study("study"))["rmse"].axes
    points = next(axes for axes in drawn if axes.get_title() == "rho").lines[0].get_xydata()
    assert points.tolist() == stored.loc[stored["parameter"] == "rho", ["n", "rmse"]].values.tolist()


def test_failures_and_missing_shards_are_shown(command):
    line = "simulate n=60 network=groups errors=unequal lam=0.4 replications=4 shards=2 folder=study"
    shown = " ".join(command(line).out.split())
    assert "Incomplete: 2 of 4" in shown
    assert "1 of 2 replications failed and are left out. Replication 0: The fit did not converge" in shown
    assert "Incomplete: 2 of 4" in command("report study format=csv").err


def test_a_file_of_weights_is_held_fixed(command, edges):
    rows = json.loads(command("simulate weights.path=W.csv replications=2 format=json").out)
    assert (rows[0]["n"], rows[0]["network"][:5]) == (64, "fixed")
    shown = command("diagnose weights.path=W.csv form=dominated hydra.run.dir=out").out
    assert "FAIL" in shown
    assert "held fixed" in " ".join(shown.split())
    assert [path.name for path in Path("out").glob("*.png")] == ["qq.png"]


def test_diagnose_writes_its_verdict_and_plots(command):
    shown = command("diagnose form=moran n=[20,80] replications=100 format=json hydra.run.dir=out").out
    record = json.loads(shown)
    assert record == json.loads(Path("out/diagnosis.json").read_text())
    assert record["passed"]
    assert [row["n"] for row in record["weights"]] == [20, 80]
    assert sorted(path.name for path in Path("out").glob("*.png")) == ["qq.png", "rate.png"]


def test_diagnose_works_without_matplotlib(command, edges, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    captured = command("diagnose weights.path=W.csv errors=no_fourth_moment replications=100")
    assert "no fourth moment" in captured.out
    assert "pip install matplotlib" in captured.err


def test_an_experiment_is_a_sweep_whose_values_can_be_overridden(command):
    rows = json.loads(command("simulate experiment=table1 n=90 replications=1 format=json").out)
    assert {(row["estimator"], row["n"]) for row in rows} == {("qsm", 90), ("improved", 90), ("qmle", 90)}


@pytest.mark.parametrize("path", sorted((CONF / "experiment").glob("*.yaml")), ids=lambda path: path.stem)
def test_experiments_name_choices_that_exist(path):
    keys = {*OmegaConf.load(CONF / "simulate.yaml"), *OmegaConf.load(CONF / "design.yaml")}
    for key, values in OmegaConf.load(path).hydra.sweeper.params.items():
        assert key in keys or all((CONF / key / f"{value}.yaml").exists() for value in values.split(","))


@pytest.mark.parametrize(("group", "designs"), [("network", networks.NETWORKS), ("errors", ERROR_LAWS)])
def test_configs_have_the_librarys_designs_and_defaults(group, designs):
    expected = {name: {"name": name, **option_defaults(design)} for name, design in designs.items()}
    for name in designs if group == "network" else []:
        expected[name]["normalize"] = networks.default_normalization(name)
    assert {path.stem: OmegaConf.load(path) for path in (CONF / group).glob("*.yaml")} == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate n=50 format=xml", "format='xml' is not one of"),
        ("simulate n=50 threads=0", "threads must be"),
        ("simulate n=50 weights.normalize=none", "needs weights.path"),
        ("simulate n=50 model=sdm model.durbin=x1", "does not apply to a simulation"),
        ("simulate -m n=50,60 launcher=joblib", "launcher needs joblib"),
        ("diagnose form=sar_scores", "Did you mean 'sar_score'"),
        ("diagnose weights.path=W.csv n=100", "one size, 64 units"),
    ],
)
def test_mistakes_get_a_short_message(command, edges, monkeypatch, line, message):
    monkeypatch.setitem(sys.modules, "joblib", None)
    captured = command(line, status=1)
    assert message in captured.err
    assert not captured.out
