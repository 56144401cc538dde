"""Where a long computation has got to. The library only reports it; `show_progress` draws it.

    with stage("standard errors"):    # or @stage("standard errors") on a function
        for block in blocks:
            advance("probes", block.shape[1])

Outside `show_progress` or `watched`, each call does nothing but look up a context variable.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TextIO

_REDRAW_SECONDS = 0.2


@dataclass
class Stage:
    """A step that is under way, and how many of each thing it has done."""

    name: str
    total: int | None = None
    counts: dict[str, int] = field(default_factory=dict)

    def __str__(self) -> str:
        counts = [f"{count:,} {things}" for things, count in list(self.counts.items())]
        return f"{self.name} ({', '.join(counts)})" if counts and self.total is None else self.name


_stages: ContextVar[list[Stage] | None] = ContextVar("stages", default=None)


@contextmanager
def stage(name: str, total: int | None = None) -> Iterator[None]:
    """Name the work inside the block. `total` is the expected count of the first thing given to `advance`."""
    stages = _stages.get()
    if stages is None:
        yield
        return
    stages.append(Stage(name, total))
    try:
        yield
    finally:
        stages.pop()


def advance(things: str, count: int = 1) -> None:
    """Count work in the innermost stage, such as `advance("probes", 4)`."""
    if stages := _stages.get():
        counts = stages[-1].counts
        counts[things] = counts.get(things, 0) + count


@contextmanager
def watched() -> Iterator[list[Stage]]:
    """Yield the list of stages that are under way, outermost first. It changes as the work goes on."""
    stages: list[Stage] = []
    token = _stages.set(stages)
    try:
        yield stages
    finally:
        _stages.reset(token)


@contextmanager
def show_progress(*, delay: float = 1.0, file: TextIO | None = None) -> Iterator[None]:
    """Show which step a long fit has reached, on one line that is erased at the end.

    ```python
    with sarscore.show_progress():
        result = sarscore.fit(formula, table, weights, model="sac")
    ```

    Args:
        delay: the seconds to wait before showing anything, so that quick fits stay silent.
        file: where to draw; by default stderr.
    """
    ended = threading.Event()
    with watched() as stages:
        # A thread keeps the clock running through a single long call, such as a factorisation.
        painter = threading.Thread(target=_draw, args=(stages, ended, delay, file or sys.stderr), daemon=True)
        painter.start()
        try:
            yield
        finally:
            ended.set()
            painter.join()


def _draw(stages: list[Stage], ended: threading.Event, delay: float, file: TextIO) -> None:
    start = time.monotonic()
    if ended.wait(delay):
        return
    from tqdm import tqdm

    with tqdm(file=file, leave=False, bar_format="{desc}", dynamic_ncols=True) as line:
        while True:
            line.set_description_str(describe(list(stages), time.monotonic() - start))
            if ended.wait(_REDRAW_SECONDS):
                return


def describe(stages: list[Stage], seconds: float) -> str:
    """Return the progress line: the time taken, each stage, and a bar for the outermost one with a total."""
    from tqdm import tqdm

    if not stages:
        return ""
    line = f"[{tqdm.format_interval(seconds)}] {' > '.join(map(str, stages))}"
    if measured := next((each for each in stages if each.total), None):
        things, done = next(iter(list(measured.counts.items())), ("", 0))
        layout = " |{bar:20}| {n_fmt}/{total_fmt} {unit}"
        line += tqdm.format_meter(done, measured.total, 0, ascii=" #", unit=things, bar_format=layout)
    return line.rstrip()
