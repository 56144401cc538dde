"""Threads, launchers and their workers.

Nothing here imports NumPy or torch before a job starts, since they fix their thread pools as they load.
"""

import os
import signal
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from omegaconf import OmegaConf

from sarscore.errors import SarscoreError, import_extra

# NumPy's share of the work is small. One thread keeps its sums the same under every launcher.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")
LOCAL_LAUNCHERS = ("joblib", "submitit_local")

_PLUGINS = {"joblib": "joblib", "submitit_local": "submitit", "submitit_slurm": "submitit", "ray": "ray"}
_RAY_LOOPBACK = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"  # on Linux too, "0" is what keeps Ray on loopback


class Terminated(BaseException):
    """Raised on SIGTERM or SIGHUP. Like Ctrl-C it unwinds the stack, so that a launcher stops its workers."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number


def override_value(argv: Sequence[str], key: str) -> str | None:
    """Return the last value that the command line gives to `key`, or None if it gives none."""
    given = [item.partition("=") for item in argv]
    return next(
        (value for name, equals, value in reversed(given) if equals and name.lstrip("+") == key), None
    )


@contextmanager
def environment(changes: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables inside the block, for this process and the workers that it starts."""
    before = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes:
            os.environ.pop(name, None)
        os.environ.update(before)


def ray_environment(address: str | None) -> dict[str, str]:
    """Return the variables that turn off Ray's usage reports and keep a local instance on loopback."""
    return {"RAY_USAGE_STATS_ENABLED": "0", **({_RAY_LOOPBACK: "0"} if address in (None, "local") else {})}


def register_resolvers() -> None:
    """Let configs write `${jobs_at_once:THREADS}` for the number of jobs that fit on this machine's cores."""
    OmegaConf.register_new_resolver("jobs_at_once", _jobs_at_once, replace=True)


def require_plugin(launcher: str) -> None:
    """Raise an error that names the missing package, if a launcher's plugin or library is not installed."""
    if plugin := _PLUGINS.get(launcher):
        for module in (f"hydra_plugins.hydra_{plugin}_launcher", plugin):
            import_extra(module, "cluster", f"The {plugin} launcher")


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Raise `Terminated` on SIGTERM and SIGHUP inside the block, unless already handled or ignored."""

    def stop(number: int, _: object) -> None:
        raise Terminated(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@cache
def exit_with_process(process: int) -> None:
    """Start a thread that exits this worker once the process with this id has gone, even by SIGKILL."""

    def watch() -> None:
        while _is_running(process):
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix" and process != os.getpid() and _is_running(process):
        threading.Thread(target=watch, daemon=True).start()


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError:
        return False
    return True


@contextmanager
def torch_threads(count: Any) -> Iterator[None]:
    """Set torch's number of threads inside the block; None leaves it as it is.

    The number decides the order of sums, and so the last digits of a result.
    """
    import torch

    before = torch.get_num_threads()
    if count is not None:
        _jobs_at_once(count)
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if count is not None:
            torch.set_num_threads(before)


def _jobs_at_once(threads: Any) -> int:
    """Return max(cores // threads, 1), refusing a `threads` that is not a positive integer."""
    if isinstance(threads, bool) or not isinstance(threads, int) or threads < 1:
        raise SarscoreError(f"threads must be a whole number of at least 1, not {threads!r}.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max((cores or 1) // threads, 1)
