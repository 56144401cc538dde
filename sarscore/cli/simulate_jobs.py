"""What `simulate` and `diagnose` share: the design in a config, threads, launchers and the progress bar.

Nothing here imports NumPy or torch before a job starts, since they fix their thread pools as they load.
"""

import inspect
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from sarscore.errors import SarscoreError, check_choice, import_extra

_DESIGN_KEYS = ("lam", "rho", "alpha", "beta", "lagged_beta", "sigma2", "spatial", "regressors")
WEIGHTS_TEXT_KEYS = ("weights.path", "weights.separator", "weights.decimal", "weights.encoding")
_PLUGINS = {"joblib": "joblib", "submitit": "submitit", "slurm": "submitit", "ray": "ray"}


def plain_config(config: DictConfig) -> dict[str, Any]:
    values: Any = OmegaConf.to_container(config, resolve=True)
    return values


def design_arguments(values: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `draw_sample` that a config holds, but for the model."""
    from sarscore.weights.read import read_weights

    design = {key: values[key] for key in _DESIGN_KEYS}
    errors, network, weights = (dict(values[group]) for group in ("errors", "network", "weights"))
    design |= {"errors": errors.pop("name"), "error_options": errors}
    kind, path = weights.pop("kind"), weights.pop("path", None)
    if kind != "file" or isinstance(path, list):
        raise SarscoreError("A simulation takes fixed weights from one file. Use weights.path=FILE alone.")
    defaults = inspect.signature(read_weights).parameters
    for key in weights:
        check_choice("an option of weights", key, defaults)
    options = {key: x for key, x in weights.items() if x is not None and x != defaults[key].default}
    if path is not None:
        return design | {"network": read_weights(path, **options)}
    if options:
        raise SarscoreError(
            f"weights.{next(iter(options))} needs weights.path. A drawn network's options are network.*."
        )
    return design | {"network": network.pop("name"), "network_options": network}


def override_value(argv: Sequence[str], key: str) -> str | None:
    """What the command line sets a key to, if anything."""
    given = [item.partition("=") for item in argv]
    return next(
        (value for name, equals, value in reversed(given) if equals and name.lstrip("+") == key), None
    )


@contextmanager
def launch_environment(argv: Sequence[str]) -> Iterator[None]:
    """The environment that this process and every launcher's workers start from."""
    # NumPy's share of the work is small. One thread keeps its sums the same under every launcher.
    changes = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")
    changes["RAY_USAGE_STATS_ENABLED"] = "0"
    launcher = override_value(argv, "launcher")
    if launcher == "ray" and override_value(argv, "hydra.launcher.ray.init.address") in (None, "local"):
        changes["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on Linux too, this is what keeps Ray on loopback
    before = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        if launcher in _PLUGINS:
            for module in (_PLUGINS[launcher], f"hydra_plugins.hydra_{_PLUGINS[launcher]}_launcher"):
                import_extra(module, "cluster", f"launcher={launcher}")
        OmegaConf.register_new_resolver("jobs_at_once", _jobs_at_once, replace=True)
        yield
    finally:
        for name in changes:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def torch_threads(count: Any) -> Iterator[None]:
    """Fix torch's threads for a job. Their number decides the order of sums, and so the last digits."""
    import torch

    _jobs_at_once(count)
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def progress_bar(label: str, shown: bool, total: int, done: int = 0) -> tqdm:
    """A bar on stderr. In a log file it is redrawn twice a minute."""
    interval = 0.1 if sys.stderr.isatty() else 30
    options = {"mininterval": interval, "maxinterval": 60, "unit": "rep", "disable": not shown}
    return tqdm(desc=label, total=total, initial=done, **options)


def _jobs_at_once(threads: Any) -> int:
    if isinstance(threads, bool) or not isinstance(threads, int) or threads < 1:
        raise SarscoreError(f"threads must be a whole number of at least 1, not {threads!r}.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max((cores or 1) // threads, 1)
