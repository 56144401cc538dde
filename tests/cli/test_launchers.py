"""One sweep gives the same digits serially, in shards under each launcher, and after being killed."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec

import pandas as pd
import pytest
from hydra import compose, initialize_config_module

from sarscore.cli import main
from sarscore.simulation import read_study
from sarscore.simulation.store import batch_files

# Large enough for threads to split a sum, and for the standard errors to use random probes.
SWEEP = ["simulate", "-m", "n=40000", "errors=mixture", "replications=4", "progress=false"]
SARSCORE = [sys.executable, "-m", "sarscore"]
# Ray looks up cloud metadata addresses as it starts, even with usage reporting off.
LOOPBACK_ONLY = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
# The digits must not depend on the thread count that the caller happens to have.
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "2"}


def estimates(folder):
    return read_study(folder).estimates().drop(columns="seconds")


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    assert main([*SWEEP, f"folder={folder}"]) == 0
    return estimates(folder)


def has_network_namespaces():
    probe = [*LOOPBACK_ONLY, "true"]
    return shutil.which("unshare") and subprocess.run(probe, capture_output=True).returncode == 0


@pytest.mark.parametrize("launcher", ["joblib", "submitit", "ray"])
def test_shards_under_a_launcher_match_the_serial_run(launcher, serial, tmp_path):
    if not (find_spec("hydra_plugins") and find_spec(f"hydra_plugins.hydra_{launcher}_launcher")):
        pytest.skip("the cluster extra is not installed")
    if launcher == "ray" and not has_network_namespaces():
        pytest.skip("Ray runs only in a network namespace with nothing but loopback")
    prefix = LOOPBACK_ONLY if launcher == "ray" else []
    command = [*prefix, *SARSCORE, *SWEEP, "shards=2", "shard=0,1", f"launcher={launcher}", "folder=study"]
    with tempfile.TemporaryDirectory() as short:  # the paths of Ray's sockets have a length limit
        environment = {**ENVIRONMENT, "RAY_TMPDIR": short, "HOME": short}
        ended = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
        )
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout.startswith("-----")
    assert "Incomplete" not in ended.stdout
    pd.testing.assert_frame_equal(estimates(tmp_path / "study"), serial, check_exact=True)


def test_slurm_gets_as_many_cores_as_a_job_has_threads():
    pytest.importorskip("submitit", reason="the cluster extra is not installed")
    with initialize_config_module("sarscore.conf", version_base="1.3"):
        launcher = compose(
            "simulate", ["launcher=slurm", "threads=3"], return_hydra_config=True
        ).hydra.launcher
    assert (launcher._target_.rpartition(".")[2], launcher.cpus_per_task) == ("SlurmLauncher", 3)


def test_a_killed_run_resumes_to_the_same_estimates(tmp_path):
    line = ["simulate", "n=5000", "progress=false"]
    endless = [*SARSCORE, *line, "replications=1000000", "folder=killed"]
    with subprocess.Popen(endless, cwd=tmp_path, env=ENVIRONMENT) as process:
        deadline = time.monotonic() + 120
        while not batch_files(tmp_path) and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        process.kill()
    kept = {path: path.read_bytes() for path in batch_files(tmp_path)}
    wanted = estimates(tmp_path / "killed")["replication"].nunique() + 3
    for name in ("killed", "whole"):
        assert main([*line, f"replications={wanted}", f"folder={tmp_path / name}"]) == 0
    assert all(path.read_bytes() == content for path, content in kept.items())
    pd.testing.assert_frame_equal(
        estimates(tmp_path / "killed"), estimates(tmp_path / "whole"), check_exact=True
    )
