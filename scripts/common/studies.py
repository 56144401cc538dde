"""The command line of a script whose studies each yield the rows of one table."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd
import torch
from tqdm import tqdm

import sarscore

Row = dict[str, Any]
Study = Callable[[int], Iterator[Row]]  # of the number of draws


def seeds(draws: int, label: str) -> Iterator[int]:
    yield from tqdm(range(draws), label, leave=False, disable=None)


def logged(rows: Iterator[Row]) -> Iterator[Row]:
    for row in rows:
        tqdm.write(", ".join(f"{key}: {value}" for key, value in row.items()), sys.stderr)
        yield row


def requested(studies: Mapping[str, Study], description: str | None) -> tuple[list[Study], int]:
    """Return the studies that the command line names and the number of draws, and prepare to run them."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", sarscore.SarscoreWarning)
    return [studies[name] for name in arguments.studies], arguments.draws


def run_studies(studies: Mapping[str, Study], description: str | None) -> None:
    """Run the studies that the command line names, and print a table for each."""
    chosen, draws = requested(studies, description)
    for study in chosen:
        frame = pd.DataFrame(logged(study(draws)))
        print(f"{study.__doc__}\n{frame.round(3).to_string(index=False, na_rep='')}\n", flush=True)
