import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
import torch

import sarscore

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"
PROGRAMS = sorted(
    f"{folder}/{path.name}"
    for folder in ("benchmarks", "studies")
    for path in (SCRIPTS / folder).glob("*.py")
)


@pytest.fixture
def script(monkeypatch):
    """Load a script as Python does, with its own folder first on the path, and give its names."""

    def script(name):
        monkeypatch.syspath_prepend((SCRIPTS / name).parent)
        return runpy.run_path(str(SCRIPTS / name))

    yield script
    for name in [name for name in sys.modules if name.partition(".")[0] in ("common", "peers")]:
        del sys.modules[name]


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_benchmark_and_study_loads_and_names_itself_in_its_usage(name, script):
    usage = script(name)["__doc__"]
    assert set(re.findall(r"python scripts/(\S+)", usage)) <= {name}


def test_the_lbfgs_loop_matches_the_fit(script):
    result = script("training/lbfgs_loop.py")["main"]()
    expected = reference.fit("columbus", estimator="qsm")
    np.testing.assert_allclose(result.conf_int(), expected.conf_int(), 1e-5)


def test_mini_batches_come_within_a_standard_error(script):
    estimates, result = script("training/mini_batches.py")["main"]()
    assert ((result.params - estimates.numpy()).abs() < result.std_errors).all()


def test_the_neural_mean_recovers_lambda_and_predicts_better(script):
    with torch.random.fork_rng():
        figures = script("training/neural_mean.py")["main"]()
    assert figures["neural lambda"] == pytest.approx(0.5, abs=0.03)
    assert figures["neural error"] < 0.5 * figures["linear error"]


def test_neighbours_labels_help_to_predict_held_out_nodes(script):
    with torch.random.fork_rng():
        errors = script("training/predict_nodes.py")["main"]("boston", splits=1, epochs=3)["mean"]
    assert errors["SAR"] < 0.9 * errors["least squares"] and errors.notna().sum() == 7


@pytest.mark.filterwarnings("ignore")
def test_lightning_trains_on_a_directed_pytorch_geometric_graph(script, tmp_path, monkeypatch):
    pytest.importorskip("torch_geometric")
    pytest.importorskip("lightning")
    monkeypatch.chdir(tmp_path)
    example = script("training/with_lightning.py")
    result, graph = example["main"](n=500, epochs=80), example["simulated_graph"](500)
    true_terms = torch.column_stack([torch.ones(500), torch.sin(2 * graph.x[:, 0]), graph.x[:, 1]])
    weights = sarscore.Weights(graph.edge_index.flip(0), n=500)
    y = example["training_labels"](graph)
    oracle = sarscore.fit_arrays(y, true_terms, weights, estimator="qsm", missing="marginalize")
    assert result.params["lambda"] == pytest.approx(oracle.params["lambda"], abs=0.03)
    assert result.std_errors["lambda"] == pytest.approx(oracle.std_errors["lambda"], rel=0.15)


@pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")
def test_intervals_cover_in_a_small_study(script):
    """With 40 draws, a true 95% falls below 82.5% once in a thousand cells."""
    for row in script("studies/inference.py")["estimators"](40):
        assert min(row[name] for name in ("lambda", "x0", "x1") if name in row) >= 82.5, row


def test_the_benchmark_compares_like_with_like(script, tmp_path):
    benchmark, worker = script("benchmarks/against_peers.py"), script("benchmarks/peers/worker.py")
    assert benchmark["store_case"]("1e3", tmp_path, tmp_path)
    data = worker["read_case"](tmp_path)
    build, run = worker["sarscore_task"](*data, {"estimator": "2sls"})
    peer_build, peer_run = worker["spreg_task"](*data, benchmark["tasks"]("1e3")[benchmark["BARE_GM"]][1])
    assert run(build()) == pytest.approx(peer_run(peer_build()), abs=1e-9)
