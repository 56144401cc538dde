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


def seeds(draws: int, label: str) -> Iterator[int]:
    yield from tqdm(range(draws), label, leave=False, disable=None)


def logged(rows: Iterator[Row]) -> Iterator[Row]:
    for row in rows:
        tqdm.write(", ".join(f"{key}: {value}" for key, value in row.items()), sys.stderr)
        yield row


def run_studies(studies: Mapping[str, Callable[[int], Iterator[Row]]], description: str | None) -> None:
    """Run the studies that the command line names. Each is a function of the number of draws."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", sarscore.SarscoreWarning)
    for name in arguments.studies:
        frame = pd.DataFrame(logged(studies[name](arguments.draws)))
        print(f"{studies[name].__doc__}\n{frame.round(3).to_string(index=False, na_rep='')}\n", flush=True)
