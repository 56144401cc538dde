"""Spatial and network autoregression in PyTorch, by quasi-score matching."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sarscore.errors import SarscoreError, SarscoreWarning
from sarscore.io.version import __version__ as __version__

if TYPE_CHECKING:
    from sarscore import linear_quadratic, models, simulation, training
    from sarscore.api import fit, fit_arrays
    from sarscore.cli.train.setup import from_config
    from sarscore.data.examples import load_example
    from sarscore.distributed.fit import fit_distributed
    from sarscore.io.progress import show_progress
    from sarscore.io.tables.read import read_table
    from sarscore.results import Result
    from sarscore.results.compare import compare
    from sarscore.results.likelihood_ratio import lr_test
    from sarscore.results.load import load
    from sarscore.weights.read import read_weights
    from sarscore.weights.weights import Weights

__all__ = [
    "Result",
    "SarscoreError",
    "SarscoreWarning",
    "Weights",
    "compare",
    "fit",
    "fit_arrays",
    "fit_distributed",
    "from_config",
    "linear_quadratic",
    "load",
    "load_example",
    "lr_test",
    "models",
    "read_table",
    "read_weights",
    "show_progress",
    "simulation",
    "training",
]

# Names load on first use, so that `sarscore --help` does not wait for torch.
_HOMES = {
    "Result": "results",
    "Weights": "weights.weights",
    "compare": "results.compare",
    "fit": "api",
    "fit_arrays": "api",
    "fit_distributed": "distributed.fit",
    "from_config": "cli.train.setup",
    "load": "results.load",
    "load_example": "data.examples",
    "lr_test": "results.likelihood_ratio",
    "read_table": "io.tables.read",
    "read_weights": "weights.read",
    "show_progress": "io.progress",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'sarscore' has no attribute {name!r}")
    if name not in _HOMES:
        return import_module(f"sarscore.{name}")
    globals()[name] = getattr(import_module(f"sarscore.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
