"""The package's one error and one warning, and the helpers that raise them."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from itertools import islice
from numbers import Integral
from types import FrameType, ModuleType
from typing import Any


class SarscoreError(ValueError):
    """Input that sarscore cannot use. The message names the cause and the fix."""


class SarscoreWarning(UserWarning):
    """Something to know before relying on a result."""


_OUR_FRAMES = ("sarscore.", "contextlib", "torch.utils._contextlib")  # the last two are our decorators
_recorders: ContextVar[tuple[list[str], ...]] = ContextVar("recorders", default=())
_is_held: ContextVar[bool] = ContextVar("is_held", default=False)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Yield a list that collects each distinct message given to `warn`, whatever the warning filters hide."""
    messages: list[str] = []
    token = _recorders.set((*_recorders.get(), messages))
    try:
        yield messages
    finally:
        _recorders.reset(token)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Yield a list that collects warnings in place of anyone else, for an attempt that may be abandoned."""
    messages: list[str] = []
    outer, held = _recorders.set((messages,)), _is_held.set(True)
    try:
        yield messages
    finally:
        _recorders.reset(outer)
        _is_held.reset(held)


def warn(message: str) -> None:
    """Issue a SarscoreWarning that points at the first caller outside the package."""
    for messages in _recorders.get():
        if message not in messages:
            messages.append(message)
    if _is_held.get():
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SarscoreWarning, stacklevel=level)


def check_choice(option: str, value: object, choices: Collection[str | None]) -> None:
    """Raise a SarscoreError, suggesting the nearest choice, if `value` is not among `choices`."""
    if (value is None or isinstance(value, str)) and value in choices:
        return
    near = difflib.get_close_matches(str(value).lower(), [choice for choice in choices if choice], n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise SarscoreError(f"{option}={value!r} is not one of {', '.join(map(repr, choices))}.{hint}")


def check_count(name: str, value: Any, least: int) -> None:
    """Raise an error unless the argument `name` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SarscoreError(f"{name} must be a whole number of at least {least}, not {value!r}.")


# Modules that pip knows by another name.
_DISTRIBUTIONS = {
    f"hydra_plugins.hydra_{name}_launcher": f"hydra-{name}-launcher" for name in ("joblib", "submitit", "ray")
}


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Return an optional module, or raise a SarscoreError that says how to install it.

    `extra` is the sarscore extra that includes it. `purpose` starts the message, as in "Plotting".
    """
    try:
        return import_module(module)
    except ImportError as error:
        package = _DISTRIBUTIONS.get(module, module.partition(".")[0])
        absent = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")
        state = "is not installed" if absent else f"fails to load ({error})"
        raise SarscoreError(
            f"{purpose} needs {package}, which {state}. Run: pip install {package} "
            f"(it is part of sarscore's {extra!r} extra)"
        ) from error


def some(values: Iterable[Any], limit: int = 5) -> str:
    """Return the first `limit` values as text for a message, with "..." if there are more."""
    first = [
        value.item() if getattr(value, "ndim", None) == 0 else value for value in islice(values, limit + 1)
    ]
    shown = [repr(value[:60]) if isinstance(value, str) else str(value) for value in first[:limit]]
    return ", ".join(shown) + (", ..." if len(first) > limit else "")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
