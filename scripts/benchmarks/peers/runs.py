"""How against_peers.py runs its tasks. A shared machine's speed drifts, so compared tools take turns."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
WHOLE_PROCESS = HERE / "whole_process"
TURNS = 8
Task = tuple[str, Any]
Figures = dict[str, Any]


def in_turns(tasks: dict[str, Task], folder: Path, limit: float) -> dict[str, Figures]:
    """Python tools on a stored case. A peer gets `limit` seconds to start, and for each turn."""
    workers: dict[str, subprocess.Popen[str]] = {}
    found: dict[str, Figures] = {}
    for turn in range(1 + TURNS):
        for name, (tool, options) in tasks.items():
            if turn == 0:
                command = [sys.executable, HERE / "worker.py", tool, folder, json.dumps(options)]
                workers[name] = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
                )
            elif "failure" in found[name]:
                continue
            else:
                time.sleep(0.1)  # the last tool's threads spin for a while after their work
                print(file=workers[name].stdin, flush=True)
            found[name] = _answer(workers[name], threading.TIMEOUT_MAX if tool == "sarscore" else limit)
    for worker in workers.values():
        worker.communicate()
    return found


def _answer(worker: subprocess.Popen[str], limit: float) -> Figures:
    assert worker.stdout is not None
    watch = threading.Timer(limit, worker.kill)
    watch.start()
    line = worker.stdout.readline()
    watch.cancel()
    if line:
        return json.loads(line)
    return {"failure": f"stopped after {limit:g} s" if worker.wait() == -9 else "failed"}


def in_r(method: str, folder: Path, limit: float) -> Figures:
    output = _output(["Rscript", HERE / "worker.R", folder, method], limit)
    return json.loads(output.splitlines()[-1]) if isinstance(output, str) else output


def as_processes(commands: dict[str, list[Any]], rounds: int, limit: float) -> dict[str, Figures]:
    """Each command from start to exit. Python reads compiled modules, as it does after `pip install`."""
    times: dict[str, list[float]] = {name: [] for name in commands}
    failures: dict[str, Figures] = {}
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"PYTHONPYCACHEPREFIX": scratch, "PYTHONDONTWRITEBYTECODE": ""}
        for _ in range(1 + rounds):  # the first warms up
            for name in (name for name in commands if name not in failures):
                start = time.perf_counter()
                output = _output(commands[name], limit, cwd=scratch, env=environment)
                times[name].append(time.perf_counter() - start)
                if not isinstance(output, str):
                    failures[name] = output
    return {
        name: failures.get(name) or {"seconds": statistics.median(each[1:])} for name, each in times.items()
    }


def _output(command: list[Any], limit: float, **options: Any) -> str | Figures:
    if not shutil.which(command[0]):
        return {"failure": f"skipped: no {command[0]}"}
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, **options)
    except subprocess.TimeoutExpired:
        return {"failure": f"stopped after {limit:g} s"}
    if done.returncode:
        print(done.stderr[-600:], file=sys.stderr)
        return {"failure": "skipped: not installed" if "no package called" in done.stderr else "failed"}
    return done.stdout
