"""Keyword options that are declared once, in typed groups, and shared by several functions."""

import difflib
import functools
import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from sarscore.errors import SarscoreError
from sarscore.estimators.options.choice import DEFAULTS, FitOptions
from sarscore.estimators.settings import MethodOptions
from sarscore.problem.specification import ModelOptions

_Function = TypeVar("_Function", bound=Callable[..., Any])

# What statsmodels, pyfixest, spreg and spatialreg call our arguments.
_SPELLINGS = {
    "data": "table",
    "df": "table",
    "fml": "formula",
    "w": "weights",
    "W": "weights",
    "listw": "weights",
    "vcov": "cov",
    "cov_type": "cov",
    "method": "estimator",
    "Durbin": "durbin",
    "yend": "endog",
    "q": "instruments",
    "w_lags": "instrument_lags",
    "x": "X",
}


class UnknownOption(SarscoreError, TypeError):
    """A keyword that the function does not take."""


def spelt_out(prepare: Callable[..., object], *data_groups: type) -> Callable[[_Function], _Function]:
    """Return a decorator that checks `**options`, and shows them one by one to `help` and notebooks.

    Each group is a TypedDict whose docstring lists its own keys. `prepare` has the defaults of the
    groups about the data.
    """
    groups = [*data_groups, FitOptions, ModelOptions, MethodOptions]
    kinds = {name: kind for group in groups for name, kind in group.__annotations__.items()}
    defaults = {name: own.default for name, own in inspect.signature(prepare).parameters.items()} | DEFAULTS
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults.get(name), annotation=kind)
        for name, kind in kinds.items()
    ]
    described = "\n".join((inspect.getdoc(group) or "").removeprefix("Args:\n") for group in groups)

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        signature = signature.replace(parameters=[*list(signature.parameters.values())[:-1], *keywords])

        @functools.wraps(function)
        def checked(*arguments: Any, **options: Any) -> Any:
            _check_keywords(function.__name__, options, signature.parameters)
            return function(*arguments, **options)

        vars(checked)["__signature__"] = signature
        checked.__annotations__ = function.__annotations__ | kinds
        checked.__doc__ = f"{inspect.getdoc(function)}\n{textwrap.indent(described, '    ')}"
        return checked

    return decorate


def _check_keywords(function: str, given: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    for name in given:
        if name not in known:
            near = difflib.get_close_matches(_SPELLINGS.get(name, name), known, n=1)
            hint = f"Did you mean {near[0]}=?" if near else f"It takes {', '.join(known)}."
            raise UnknownOption(f"{function}() has no argument {name}=. {hint}")
