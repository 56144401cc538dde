"""What `simulate` and `diagnose` share: the design in a config, and the progress bar."""

import inspect
import sys
from typing import Any

from hydra.core.hydra_config import HydraConfig
from tqdm import tqdm

from sarscore.cli.launching import override_value
from sarscore.cli.settings import schema_of
from sarscore.errors import SarscoreError, check_choice

_DESIGN_KEYS = ("lam", "rho", "alpha", "beta", "lagged_beta", "sigma2", "spatial", "regressors")
WEIGHTS_TEXT_KEYS = ("weights.path", "weights.separator", "weights.decimal", "weights.encoding")


def design_arguments(values: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords for `draw_sample` that the settings hold, except `model`.

    `network` is the fixed `Weights` read from `weights.path`, or else the name of a kind of random network.
    """
    from sarscore.weights.read import read_weights

    design = {key: values[key] for key in _DESIGN_KEYS}
    # A model of the user's own may have no lambda, so the library must know whether one was asked for.
    asked = override_value(HydraConfig.get().overrides.task, "lam") is not None
    if not asked and design["lam"] == schema_of("design").keys["lam"]:
        del design["lam"]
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


def progress_bar(label: str, shown: bool, total: int, done: int = 0) -> tqdm:
    """Return a bar on stderr that counts replications. In a log file it is redrawn twice a minute."""
    interval = 0.1 if sys.stderr.isatty() else 30
    options = {"mininterval": interval, "maxinterval": 60, "unit": "rep", "disable": not shown}
    return tqdm(desc=label, total=total, initial=done, **options)
