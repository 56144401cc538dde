"""`sarscore fit distributed=true`: its output, a process that is lost, and torchrun itself."""

import json
import subprocess
import sys

import pandas as pd
import pytest

import sarscore


@pytest.fixture(scope="module")
def data(network, as_parts):
    table, edges = network(200)
    paths = [f"data.path={as_parts(table, 'csv')}", f"weights.path={as_parts(edges)}"]
    return table, edges, ["fit", "distributed=true", *paths, "data.id=id", "formula=y ~ x + g"]


def test_rank_0_alone_prints_and_saves(data, launch, alone, assert_same):
    extra = ["impacts=true", "save=true", "tables=[latex]", "weights.directed=false", "model=sdm"]
    folder, endings = launch(3, command=[*data[2], *extra])
    assert [ended.status for ended in endings] == [0, 0, 0], endings[0].err
    assert "lambda" in endings[0].out and "indirect" in endings[0].out.lower()
    assert [ended.out for ended in endings[1:]] == ["", ""]
    (run,) = folder.glob("outputs/*/*")
    expected = alone("y ~ x + g", *data[:2], {"directed": False}, model="sdm")
    assert_same(sarscore.load(run / "result.json"), expected)
    assert json.loads((run / "result.json").read_text())["data"] is None
    assert pd.read_csv(run / "impacts.csv")["total"].tolist() == pytest.approx(
        list(expected.impacts()["total"])
    )


@pytest.mark.parametrize(
    ("signal", "victim", "within"), [("SIGKILL", 0, 20), ("SIGKILL", 2, 20), ("SIGSTOP", 1, 30)]
)
def test_a_lost_process_ends_the_rest_and_leaves_no_result(signal, victim, within, data, launch):
    """A process that is stopped stands for a machine that vanishes: only the timeout can tell."""
    timeout = ["distributed_timeout=10"] * (signal == "SIGSTOP")
    folder, endings = launch(3, command=[*data[2], "save=true", *timeout], victim=victim, signal=signal)
    lost_at = float((folder / "signalled").read_text())
    for ended in endings[:victim] + endings[victim + 1 :]:
        assert (ended.status, ended.out) == (1, "") and "lost contact with another process" in ended.err
        assert ended.time - lost_at < within
    assert not list(folder.rglob("[!.]*.json"))


def test_a_damaged_part_ends_every_process_alike(data, launch, as_parts):
    edges = as_parts(data[1])
    (edges / "part-00004.parquet").write_bytes(b"PAR1 and no more")
    folder, endings = launch(3, command=[*data[2], f"weights.path={edges}"])
    (message,) = {ended.err[ended.err.index("sarscore: error") :] for ended in endings}
    assert "part-00004.parquet could not be read" in message
    assert [ended.status for ended in endings] == [1, 1, 1] and not list(folder.rglob("[!.]*.json"))


@pytest.mark.parametrize(
    ("extra", "said"),
    [
        ("diagnostics=true", "does not support diagnostics="),
        ("predict=true", "does not support predict="),
        ("impacts=variable", "does not support impacts=variable"),
        ("plots=true", "does not support plots of the data"),
        ("weights=queen", "does not support weights that are built"),
        ("weights.path=[a,b]", "does not support several weights"),
        ("-m", "does not support sweeps"),
        ("distributed=yes", "must be true, false, cpu or cuda"),
        ("seed=1", "torchrun --nproc-per-node"),
    ],
)
def test_refusals(extra, said, run, monkeypatch):
    monkeypatch.delenv("RANK", raising=False)
    weights = "" if extra.startswith("weights") else "weights.path=edges"
    ran = run(f"fit distributed=true data.path=nodes data.id=id formula=y~x {weights} {extra}")
    assert ran.status == 1 and said in ran.err


def test_as_two_nodes_under_torchrun(data, isolated, alone, tmp_path):
    torchrun = '"$0" -m torch.distributed.run --nnodes 2 --master-addr 127.0.0.1 --master-port 29500'
    nodes = [f'{torchrun} --node-rank {node} --nproc-per-node {2 - node} -m sarscore "$@"' for node in (0, 1)]
    script = f"{nodes[1]} & {nodes[0]} && wait $!"
    command = ["sh", "-c", script, sys.executable, *data[2], "format=json"]
    with isolated(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as launched:
        out, err = launched.communicate()
    assert launched.returncode == 0, err
    printed = json.loads(out)
    assert printed["statistics"]["processes"] == 3
    assert printed["params"] == pytest.approx(alone("y ~ x + g", *data[:2]).params.to_dict(), rel=1e-9)
