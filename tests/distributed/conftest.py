"""Every process group here runs in a network namespace of its own, which has only loopback."""

import json
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import gmres

import sarscore

ENVIRONMENT = {
    "GLOO_SOCKET_IFNAME": "lo",
    "MASTER_ADDR": "127.0.0.1",
    "PYTHONPATH": str(Path(sarscore.__file__).parents[1]),
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
}


def batch_scheduling():
    """A command prefix under which a thread that wakes does not preempt another, where Linux allows it.

    Gloo's polling thread otherwise preempts the thread whose lock it needs, and spins until its turn ends.
    With more processes than cores, that takes about as much time as the fits do.
    """
    prefix = ["chrt", "--batch", "0"]
    works = shutil.which("chrt") and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0
    return prefix if works else []


@pytest.fixture(scope="session")
def isolated():
    """Start a command in a fresh namespace."""
    pytest.importorskip("pyarrow")
    for user in ([], ["--map-root-user"]) if shutil.which("unshare") and shutil.which("ip") else ():
        prefix = ["unshare", *user, "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
        prefix += batch_scheduling()
        if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return lambda command, **options: subprocess.Popen(
                [*prefix, *command], env=os.environ | ENVIRONMENT, text=True, **options
            )
    pytest.skip("needs a network namespace with only loopback (unshare and ip), which cannot be made here")


class Ended(NamedTuple):
    status: int
    time: float
    out: str
    err: str


@pytest.fixture(scope="session")
def launch(isolated, tmp_path_factory):
    """Run a job of launcher.py; give its folder and how each process ended."""
    script = Path(__file__).with_name("launcher.py")
    with isolated([sys.executable, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as launcher:

        def launch(processes, **job):
            folder = tmp_path_factory.mktemp("job")
            job |= {"processes": processes, "folder": folder}
            print(json.dumps(job, default=str), file=launcher.stdin, flush=True)
            return folder, [
                Ended(*ending, *((folder / f"{rank}.{name}").read_text() for name in ("out", "err")))
                for rank, ending in enumerate(json.loads(launcher.stdout.readline()))
            ]

        yield launch


@pytest.fixture(scope="session")
def across(launch):
    """Make some calls in one group. Each gives the result, or the error's text, that all processes had."""

    def across(processes, *calls, **job):
        folder, endings = launch(processes, fits=[{"id": "id", **call} for call in calls], **job)
        assert [ended.status for ended in endings] == [0] * processes, [ended.err for ended in endings]
        outcomes = []
        for number in range(len(calls)):
            files = [*folder.glob(f"{number}-*.json"), *folder.glob(f"{number}-*.txt")]
            assert len(files) == processes and len({file.read_text() for file in files}) == 1
            outcomes.append(sarscore.load(files[0]) if files[0].suffix == ".json" else files[0].read_text())
            warned = [
                json.loads((folder / f"{number}-{rank}.warned").read_text()) for rank in range(processes)
            ]
            assert not any(warned[1:]) and warned[0] == getattr(outcomes[-1], "warnings", warned[0])
        return outcomes

    return across


@pytest.fixture(scope="session")
def alone():
    """The fit on one machine, or its error's text."""

    def alone(formula, table, edges, weights_options=(), **options):
        with warnings.catch_warnings(action="ignore"):
            try:
                weights = sarscore.Weights(edges, **dict(weights_options))
                result = sarscore.fit(formula, table, weights, **{"id": "id", **options})
            except sarscore.SarscoreError as error:
                return str(error)
            _ = result.notes
        return result

    return alone


@pytest.fixture(scope="session")
def as_parts(tmp_path_factory):
    """Write a frame's rows, shuffled unless `in_order`, to a folder of uneven parts, one of them empty."""

    def as_parts(frame, suffix="parquet", shares=(0.02, 0.02, 0.6, 0.75), in_order=False, **options):
        folder = tmp_path_factory.mktemp("parts")
        frame = frame if in_order else frame.sample(frac=1, random_state=0)
        cuts = [0, *(int(share * len(frame)) for share in shares), len(frame)]
        for number, rows in enumerate(map(slice, cuts, cuts[1:])):
            path = folder / f"part-{number:05}.{suffix}"
            if suffix == "parquet":
                frame.iloc[rows].to_parquet(path, index=False, row_group_size=len(frame) // 9 + 1, **options)
            else:
                frame.iloc[rows].to_csv(path, index=False, **options)
        (folder / "_SUCCESS").touch()
        (folder / ".part-00000.crc").write_bytes(b"\0\1")
        return folder

    return as_parts


@pytest.fixture(scope="session")
def network():
    """A simulated table and edge list, with sparse shuffled ids, two hubs and unequal variances."""

    def network(n, seed=0):
        rng = np.random.default_rng(seed)
        rows, columns = rng.integers(n, size=(2, 3 * n))
        named, fans = rng.choice(n, n // 3), rng.choice(n, 60)
        rows = np.r_[rows, columns[:n], np.zeros(n // 3, int), fans, np.arange(n)]
        columns = np.r_[columns, rows[:n], named, np.ones(60, int), np.roll(np.arange(n), 1)]
        rows, columns = np.unique([rows[rows != columns], columns[rows != columns]], axis=1)
        W = sp.csr_array((1 / np.bincount(rows)[rows], (rows, columns)), shape=(n, n))
        ids = rng.choice(10**12, n, replace=False) - 10**11
        table = pd.DataFrame({"id": ids, "x": rng.normal(size=n), "z": rng.uniform(1, 3, n)})
        table["g"] = rng.choice(["north", "east", "south"], n)
        shocks = 1 + table["x"] - table["z"] + (table["g"] == "east") + rng.normal(size=n) * table["z"] ** 0.3
        table["y"] = gmres(sp.eye_array(n) - 0.4 * W, shocks.to_numpy())[0]
        return table, pd.DataFrame({"source": ids[rows], "target": ids[columns]})

    return network


@pytest.fixture(scope="session")
def assert_same():
    """Estimates to 1e-9, and standard errors to `errors`, both relative. Probes are in single precision."""

    def assert_same(found, expected, errors=1e-4):
        assert not isinstance(found, str), found
        assert not isinstance(expected, str), expected
        pd.testing.assert_series_equal(found.params, expected.params, rtol=1e-9, atol=1e-11)
        pd.testing.assert_series_equal(found.std_errors, expected.std_errors, rtol=errors, atol=0)
        assert (found.nobs, found._record.weights) == (expected.nobs, expected._record.weights)
        assert found._record.dropped == expected._record.dropped

    return assert_same
