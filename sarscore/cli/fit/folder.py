"""The folder of one run of `sarscore fit`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sarscore.cli.finished import FINISHED, input_paths
from sarscore.cli.runner import PartlyDone
from sarscore.errors import SarscoreError
from sarscore.io.atomic import write_atomically

ESTIMATES = "estimates.json"  # always written, without the data: what `sarscore report` reads
FAILURE = "refused.txt"
# The names of CSV files that `sarscore report` reads too.
IMPACTS = {"short": "impacts", "long": "impacts_long"}
TRAINING = "training"

_WRITTEN_AS_TEXT = (
    *("estimates", "diagnostics", "wald", "predictions", "refused", "result", "unit_impacts"),
    *("unit_values", "fixed_effects", "metrics", "checkpoint", TRAINING, *IMPACTS.values()),
)


def protect_inputs(settings: dict[str, Any], folder: Path) -> None:
    """Refuse a run whose output could replace one of its own input files."""
    for item in input_paths(settings):
        path = item.resolve()
        if path.stem in _WRITTEN_AS_TEXT and path.parent == folder.resolve():
            raise SarscoreError(f"This run's output could replace {item}. Choose another hydra.run.dir.")


def forget_fit(folder: Path) -> None:
    """Remove what `sarscore report` would take for this job's results."""
    for name in (ESTIMATES, FAILURE, FINISHED):
        (folder / name).unlink(missing_ok=True)


@contextmanager
def recorded_failure(folder: Path) -> Iterator[None]:
    """Leave the reason for a refused fit in its folder, and never an earlier run's estimates beside it."""
    try:
        yield
    except PartlyDone:  # the fit itself stands
        raise
    except Exception as error:
        forget_fit(folder)
        write_atomically(folder / FAILURE, f"{str(error) or type(error).__name__}\n")
        raise
