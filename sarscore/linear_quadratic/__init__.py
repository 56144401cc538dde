"""Linear-quadratic forms of independent errors: their moments, law of large numbers and CLT."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sarscore.linear_quadratic.form import LinearQuadraticForm

if TYPE_CHECKING:
    from sarscore.linear_quadratic.diagnostics import Diagnosis, Draw, diagnose
    from sarscore.linear_quadratic.weights_check import WeightsCheck, check_weights

__all__ = ["Diagnosis", "Draw", "LinearQuadraticForm", "WeightsCheck", "check_weights", "diagnose"]


def __getattr__(name: str) -> Any:
    # Every fit imports this package, and should not wait for the diagnostics' scipy.stats.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "weights_check" if name in ("WeightsCheck", "check_weights") else "diagnostics"
    return getattr(import_module(f"{__name__}.{home}"), name)


def __dir__() -> list[str]:
    return __all__
