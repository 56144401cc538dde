"""Seeds, and the checks that every design applies to its arguments."""

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from sarscore.errors import SarscoreError, check_count

# A stream's number is part of every published result: add to the end, never reorder.
_STREAMS = ("network", "errors", "regressors", "replication")


def generator(seed: int, stream: str) -> np.random.Generator:
    """Return a random generator for one purpose, independent of those the same seed gives for others."""
    check_count("seed", seed, 0)
    return np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=(_STREAMS.index(stream),)))


def replication_seed(seed: int, index: int) -> int:
    """Return the seed of replication `index` in a run with this seed. It depends on nothing else."""
    check_count("seed", seed, 0)
    check_count("index", index, 0)
    sequence = np.random.SeedSequence(int(seed), spawn_key=(_STREAMS.index("replication"), int(index)))
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1))


def check_number(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> None:
    """Raise an error unless the argument `name` is a finite number strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        limits = [f"{word} {x:g}" for word, x in (("above", above), ("below", below)) if math.isfinite(x)]
        wanted = f"a finite number {' and '.join(limits)}".strip()
        raise SarscoreError(f"{name} must be {wanted}, not {value!r}.")


def option_defaults(design: Callable[..., Any]) -> dict[str, Any]:
    """Return the options of a network or an error law, its keyword-only arguments, with their defaults."""
    parameters = inspect.signature(design).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def check_options(label: str, design: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Raise an error if an option is not one that this network or error law takes."""
    known = option_defaults(design)
    for name in options:
        if name not in known:
            offer = f"Its options are {', '.join(known)}." if known else "It takes none."
            raise SarscoreError(f"{label} has no option {name!r}. {offer}")
