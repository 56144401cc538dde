"""`sarscore report`: one table from the folder of a sweep."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

from sarscore.cli.console import emit, say
from sarscore.cli.settings import format_name
from sarscore.errors import SarscoreError, SarscoreWarning, check_choice
from sarscore.report.table import FORMATS

_HELP = """\
Show the fits of `sarscore fit -m` or `train -m` side by side, or the table of a `sarscore simulate` study.

  FOLDER        a sweep's folder, or any folder with runs inside it
  format=NAME   text (the default), markdown, html, latex, csv or json
  impacts=BY    true, variable or false; by default, those that the jobs computed
  plots=true    also write plots into FOLDER
"""


def main(argv: Sequence[str]) -> int:
    """Run `sarscore report` with these arguments, and return the exit status."""
    args = _parse(argv)
    args.format = format_name(args.format)
    check_choice("format", args.format, (*FORMATS, "json"))
    check_choice("plots", args.plots.lower(), ("true", "false"))
    check_choice("impacts", args.impacts, (None, "true", "false", "term", "variable"))
    impacts = {"true": True, "false": False}.get(args.impacts, args.impacts)
    folder = Path(args.folder).expanduser()
    if not folder.is_dir():
        raise SarscoreError(f"{folder} is not a folder. Give the one that a sweep names as it ends.")
    with warnings.catch_warnings():
        warnings.simplefilter("default", SarscoreWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"WARNING: {message}")
        _report(folder, args.format, impacts, args.plots.lower() == "true")
    return 0


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="sarscore report",
        usage="%(prog)s FOLDER [format=NAME] [impacts=BY] [plots=true]",
        description=_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", metavar="FOLDER", nargs="?", help=argparse.SUPPRESS)
    parser.add_argument("--format", default="text", help=argparse.SUPPRESS)
    parser.add_argument("--plots", default="false", const="true", nargs="?", help=argparse.SUPPRESS)
    parser.add_argument("--impacts", const="true", nargs="?", type=str.lower, help=argparse.SUPPRESS)
    args = parser.parse_args(
        [f"--{item}" if item.startswith(("format=", "plots=", "impacts=")) else item for item in argv]
    )
    if args.folder is None:
        parser.error("give the folder of a sweep.")
    return args


def _report(folder: Path, format: str, impacts: bool | str | None, plots: bool) -> None:
    """Print the folder's table, then write any plots, so that a plot that fails does not lose the table."""
    from sarscore.cli.fit import sweep
    from sarscore.cli.simulate.report import holds_study, report_study

    fits = sweep.job_folders(folder)
    is_study = holds_study(folder)
    if fits and is_study:
        raise SarscoreError(f"{folder} holds both fits and simulations. Give the folder of one sweep.")
    if is_study:
        if impacts:
            raise SarscoreError(f"{folder} holds a simulation, which has no impacts. Leave out impacts=.")
        report_study(folder, format, plots)
        return
    if not fits:
        raise SarscoreError(f"{folder} holds no runs of `sarscore fit`, `train` or `simulate`.")
    emit(sweep.render_fits(fits, format, impacts))
    if plots:
        sweep.write_plot(fits, folder / sweep.PLOT)
        say(f"The plot is {folder / sweep.PLOT}")
