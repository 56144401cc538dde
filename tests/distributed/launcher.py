"""Runs jobs in groups of forked processes, which spares each of them the imports.

The `launch` fixture starts this inside a network namespace, and writes one job per line to its stdin.
"""

import gc
import io
import json
import os
import signal
import sys
import time
import traceback
import warnings
from contextlib import redirect_stdout
from datetime import timedelta
from itertools import count
from pathlib import Path

import pyarrow.compute  # noqa: F401
import pyarrow.csv  # noqa: F401
import pyarrow.pandas_compat  # noqa: F401
import pyarrow.parquet  # noqa: F401
import torch.distributed as dist

import sarscore.cli.fit.command
import sarscore.cli.fit.inputs
import sarscore.cli.fit.outputs
from sarscore import SarscoreError
from sarscore.distributed import fit, links, matrix, parts

PATIENCE = 600  # seconds; after them a process is taken to hang, and is killed


def run_fits(job, rank, folder):
    dist.init_process_group("gloo", timeout=timedelta(seconds=PATIENCE))
    group = dist.new_group(job["group"]) if "group" in job else None
    for number, call in enumerate(job["fits"]):
        call = call | call.pop("by_rank", {}).get(str(rank), {})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit.fit_distributed(**call, group=group).save(folder / f"{number}-{rank}.json")
            except SarscoreError as error:
                (folder / f"{number}-{rank}.txt").write_text(str(error))
        (folder / f"{number}-{rank}.warned").write_text(json.dumps([str(each.message) for each in caught]))
    dist.destroy_process_group()
    return 0


def signal_self_mid_fit(name, folder):
    """At this process's third product with W."""
    product, calls = matrix.ShardedMatrix.product, count(1)

    def interrupted(*arguments):
        if next(calls) == 3:
            (folder / "signalled").write_text(str(time.monotonic()))
            os.kill(os.getpid(), getattr(signal, name))
        return product(*arguments)

    matrix.ShardedMatrix.product = interrupted


def work(job, rank, port):
    folder = Path(job["folder"])
    os.chdir(folder)
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(job["processes"]), MASTER_PORT=str(port))
    for stream, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(f"{rank}.{name}", os.O_WRONLY | os.O_CREAT), stream)
    if job.get("small_batches"):
        parts._BATCH_ROWS, parts._BATCH_BYTES, links._BATCH_LINKS = 700, 8000, 3000
        matrix._FETCHED_VALUES = 1
    if rank == job.get("victim"):
        signal_self_mid_fit(job["signal"], folder)
    return sarscore.cli.main(job["command"]) if "command" in job else run_fits(job, rank, folder)


def start(job, rank, port):
    if pid := os.fork():
        return pid
    status = 70
    try:
        signal.alarm(PATIENCE)
        status = work(job, rank, port)
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(status)


def ending(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), time.monotonic()


def warm_up():
    """Do once what each process would do on its first command, and spare them all from copying this one."""
    with redirect_stdout(io.StringIO()):
        sarscore.cli.main(["fit", "--cfg", "job"])
    gc.freeze()  # a collection writes to every object that it examines, which copies the object's page


if __name__ == "__main__":
    warm_up()
    for port, line in zip(count(20000), sys.stdin):
        job = json.loads(line)
        pids = dict(enumerate(start(job, rank, port) for rank in range(job["processes"])))
        endings = {rank: ending(pid) for rank, pid in pids.items() if rank != job.get("victim")}
        if "victim" in job:
            os.kill(pids[job["victim"]], signal.SIGKILL)
            endings[job["victim"]] = ending(pids[job["victim"]])
        print(json.dumps([endings[rank] for rank in pids]), flush=True)
