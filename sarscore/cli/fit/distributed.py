"""`sarscore fit distributed=true`: what each of torchrun's processes does."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sarscore.cli.launching import override_value
from sarscore.cli.quoting import quoted
from sarscore.cli.runner import in_sweep
from sarscore.cli.settings import Settings
from sarscore.errors import SarscoreError

_LAUNCH_VARIABLES = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
_PLOTS_WITHOUT_DATA = ("coefficients", "impacts")


@contextmanager
def rank_overrides(argv: Sequence[str]) -> Iterator[list[str]]:
    """Yield the overrides for this process of a distributed fit: none on rank 0, or in an ordinary fit.

    Every other rank gets a temporary folder and shows no progress.
    """
    is_distributed = str(override_value(argv, "distributed") or "false").lower() not in ("false", "null")
    if not is_distributed or os.environ.get("RANK", "0") == "0":
        yield []
        return
    with TemporaryDirectory(prefix="sarscore-", ignore_cleanup_errors=True) as folder:
        yield [f"hydra.run.dir={quoted(Path(folder).as_posix())}", "progress=false"]


def fit_across_processes(settings: Settings, folder: Path) -> str:
    """Run this process's part of the fit. Only rank 0 writes the files and returns any text for stdout."""
    # These load torch, which --help and a mistake in the config should not wait for.
    import pandas as pd

    from sarscore.cli.fit import inputs, outputs
    from sarscore.cli.fit.request import OutputRequest
    from sarscore.distributed.fit import fit_distributed

    request = OutputRequest.of(settings)
    options = inputs.fit_options(settings)
    _check(settings, vars(request))
    data, weights = settings["data"], settings["weights"]
    table_options = inputs.table_options(data)
    weights_options = inputs.link_file_options(weights)
    with (
        inputs.errors_with_config_keys(),
        inputs.options_under("weights", "columns", "values", "flow", "self_links"),
        _process_group(settings["distributed"], settings["distributed_timeout"]) as rank,
    ):
        result = fit_distributed(
            settings["formula"],
            data["path"],
            weights["path"],
            table_options=table_options,
            weights_options=weights_options,
            impacts=request.impacts is not None or "impacts" in request.plots,
            **options,
        )
    return "" if rank else outputs.write(result, request, settings, pd.DataFrame(), folder)


def _check(settings: Settings, request: dict[str, Any]) -> None:
    """Refuse the inputs and outputs that a distributed fit does not support."""
    from sarscore.distributed.supported import refuse

    if in_sweep():
        refuse("sweeps (-m or launcher=)", "Start one torchrun for each fit")
    if settings["data"]["example"] is not None:
        refuse(f"data={settings['data']['example']}", "Give data.path and weights.path")
    if settings["weights"]["kind"] != "file":
        refuse(f"weights that are built from the table ({settings['weights']['kind']})", "Give weights.path")
    if isinstance(settings["weights"]["path"], list | dict) or "weights2" in settings:
        refuse("several weights matrices", "Give one weights.path")
    if request["impacts"] == "variable":
        refuse("impacts=variable", "Use impacts=true")
    if request["every_plot"] or set(request["plots"]) - set(_PLOTS_WITHOUT_DATA):
        refuse("plots of the data", f"Use plots=[{','.join(_PLOTS_WITHOUT_DATA)}]")
    keys = {"hops": "impact_hops", "maps": "map"}
    for name, value in request.items():
        if value and name not in ("format", "impacts", "wald", "tables", "plots", "save"):
            refuse(f"{keys.get(name, name)}=")


@contextmanager
def _process_group(device: object, timeout: object) -> Iterator[int]:
    """Join torchrun's other processes, with the backend that suits the device, and yield this one's rank."""
    import torch
    import torch.distributed as dist

    from sarscore.distributed.processes import first_sentence

    device = "cpu" if device is True else device
    if device not in ("cpu", "cuda"):
        raise SarscoreError(f"distributed must be true, false, cpu or cuda, not {device!r}.")
    if isinstance(timeout, bool) or not isinstance(timeout, int | float) or not timeout > 0:
        raise SarscoreError(f"distributed_timeout must be a number of seconds, not {timeout!r}.")
    if not all(name in os.environ for name in _LAUNCH_VARIABLES):
        raise SarscoreError(
            "distributed=true is for processes that torchrun has started, as in: "
            "torchrun --nproc-per-node 4 -m sarscore fit distributed=true ..."
        )
    if device == "cuda":
        if not torch.cuda.is_available():
            raise SarscoreError("distributed=cuda needs a GPU, and torch finds none. Use distributed=true.")
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    try:
        dist.init_process_group(
            dist.get_default_backend_for_device(str(device)), timeout=timedelta(seconds=timeout)
        )
    except RuntimeError as error:
        raise SarscoreError(
            "The processes could not reach one another. Check torchrun's --nnodes and its address, and that "
            f"GLOO_SOCKET_IFNAME names the network that they share. ({first_sentence(error)})"
        ) from error
    try:
        yield dist.get_rank()
    finally:
        dist.destroy_process_group()
