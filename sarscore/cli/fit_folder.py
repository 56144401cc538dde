"""The folder of one run of `sarscore fit`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sarscore.errors import SarscoreError
from sarscore.io.atomic import write_atomically

ESTIMATES = "estimates.json"  # always written, without the data: what `sarscore report` reads
FAILURE = "refused.txt"

_WRITTEN_AS_TEXT = ("estimates", "impacts", "diagnostics", "wald", "predictions", "refused", "result")


def protect_inputs(settings: dict[str, Any], folder: Path) -> None:
    """Refuse a run whose output could replace one of its own input files."""
    given = [settings.get("predict_data"), settings.get("predict_weights")]
    given += [value.get("path") for value in settings.values() if isinstance(value, dict)]
    for item in (item for value in given for item in (value if isinstance(value, list) else [value])):
        path = Path(str(item)).expanduser().resolve()
        if path.stem in _WRITTEN_AS_TEXT and path.parent == folder.resolve():
            raise SarscoreError(f"This run's output could replace {item}. Choose another hydra.run.dir.")


@contextmanager
def recorded_failure(folder: Path) -> Iterator[None]:
    """Leave the reason for a refused fit in its folder, and never an earlier run's estimates beside it."""
    for name in (ESTIMATES, FAILURE):
        (folder / name).unlink(missing_ok=True)
    try:
        yield
    except Exception as error:
        write_atomically(folder / FAILURE, f"{str(error) or type(error).__name__}\n")
        raise
