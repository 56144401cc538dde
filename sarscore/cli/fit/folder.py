"""The folder of one run of `sarscore fit` or `sarscore train`: its files' names, and its failures."""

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
    *("unit_values", "fixed_effects", "first_stage", "metrics", "checkpoint", TRAINING, *IMPACTS.values()),
)


def protect_inputs(settings: dict[str, Any], folder: Path) -> None:
    """Refuse a run whose output could replace one of its own input files."""
    for item in input_paths(settings):
        path = item.resolve()
        if path.stem in _WRITTEN_AS_TEXT and path.parent == folder.resolve():
            raise SarscoreError(f"This run's output could replace {item}. Choose another hydra.run.dir.")


def clear_results(folder: Path) -> None:
    """Delete the files that `sarscore report` or a resumed sweep would take for this job's results."""
    for name in (ESTIMATES, FAILURE, FINISHED):
        (folder / name).unlink(missing_ok=True)


@contextmanager
def recorded_failure(folder: Path) -> Iterator[None]:
    """If the block fails, write the reason to the folder's refused.txt and delete any earlier estimates."""
    try:
        yield
    except PartlyDone:  # the fit itself stands
        raise
    except Exception as error:
        clear_results(folder)
        write_atomically(folder / FAILURE, f"{str(error) or type(error).__name__}\n")
        raise
