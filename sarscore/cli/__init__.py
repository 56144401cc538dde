"""The command line: `sarscore COMMAND` runs `main(argv)` of that command's module."""

import difflib
import gc
import sys
from collections.abc import Sequence
from importlib import import_module

from sarscore.cli.console import complain, emit, explain
from sarscore.io.version import __version__

# Importing torch and pandas makes about half a million objects and little garbage, so collect rarely.
_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000

# Each command's module, and its purpose.
_COMMANDS = {
    "fit": ("fit.command", "fit a model to a table and a weights matrix"),
    "train": ("train.command", "train a model, or a neural mean, with a torch optimiser"),
    "simulate": ("simulate.command", "run a Monte Carlo study of the estimators"),
    "diagnose": ("simulate.diagnose", "check the LLN and CLT of a linear-quadratic form"),
    "report": ("report", "gather a sweep into one table"),
}

_USAGE = """\
usage: sarscore COMMAND [KEY=VALUE ...]

Spatial and network autoregression by quasi-score matching.

commands:
{commands}

examples:
  sarscore fit data=elect80
  sarscore fit data.path=nodes.csv data.id=id weights.path=edges.csv formula="y ~ x + log(z)"
  sarscore fit data=boston -m model=sar,sdm,sem estimator=improved,qmle

`sarscore COMMAND --help` lists a command's options.\
""".format(commands="\n".join(f"  {name:<10}{purpose}" for name, (_, purpose) in _COMMANDS.items()))


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status.

    Without `argv`, the arguments are `sys.argv` and the process is taken to end with the command, so the
    garbage collector is tuned for a short run.
    """
    if argv is not None:
        return _run(list(argv))
    if sys.argv[1:2] == ["fit"]:  # training and simulation run long enough to pile up garbage
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        return _run(sys.argv[1:])
    finally:
        gc.freeze()  # or Python's exit would search all of torch's objects for cycles, several times


def _run(arguments: list[str]) -> int:
    if arguments[:1] in (["-m"], ["--multirun"]):
        arguments = [*arguments[1:], "--multirun"]
    if not arguments or arguments[0] in ("-h", "--help", "help"):
        emit(_USAGE)
        return 0
    command, *rest = arguments
    if command == "--version":
        emit(f"sarscore {__version__}")
        return 0
    if command not in _COMMANDS:
        near = difflib.get_close_matches(command, _COMMANDS, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        complain(f"{command!r} is not a command. The commands are {', '.join(_COMMANDS)}.{hint}")
        return 2
    try:
        return import_module(f"sarscore.cli.{_COMMANDS[command][0]}").main(rest) or 0
    except KeyboardInterrupt:
        complain("interrupted.")
        return 130
    except BrokenPipeError:
        return 141
    except Exception as error:
        message = explain(error)
        if message is None:
            raise
        complain(message)
        return 1
