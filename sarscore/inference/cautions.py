"""Warnings and refusals that end in advice.

An estimator knows what went wrong, but not which others can fit the problem at hand. So it only lists
candidates, and `estimators.advice` words those that work.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from sarscore.errors import SarscoreError, warn


@dataclass(frozen=True)
class Caution:
    """A warning that has not been given yet, and the names of the estimators that it may advise."""

    text: str
    candidates: tuple[str, ...]


class Refusal(SarscoreError):
    """Data that an estimator cannot fit, and the estimators that might."""

    def __init__(self, text: str, *candidates: str) -> None:
        super().__init__(text)
        self.candidates = candidates


_held: ContextVar[list[Caution] | None] = ContextVar("held", default=None)


def caution(text: str, *candidates: str) -> None:
    """Warn, and name the estimators that are worth trying."""
    held = _held.get()
    if held is None:
        warn(text)
    else:
        held.append(Caution(text, candidates))


@contextmanager
def held_cautions() -> Iterator[list[Caution]]:
    """Yield a list that collects cautions, to be completed or, if the attempt is abandoned, dropped."""
    held: list[Caution] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
