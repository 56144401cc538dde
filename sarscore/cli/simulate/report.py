"""`sarscore report` for the folder of a Monte Carlo study."""

from pathlib import Path

from sarscore.cli.console import emit, say
from sarscore.simulation.store import batch_files
from sarscore.simulation.study import read_study
from sarscore.simulation.study_table import caveats, render_study


def holds_study(folder: Path) -> bool:
    """Return whether any replications of a Monte Carlo study are stored under the folder."""
    return bool(batch_files(folder))


def report_study(folder: Path, format: str, plots: bool) -> None:
    """Print the table of every cell under the folder. With `plots`, PNG files are then written there."""
    study = read_study(folder)
    emit(render_study(study, format))
    for note in caveats(study) if format in ("csv", "json") else []:  # these formats have no room for notes
        say(note)
    if plots:
        from sarscore.report.panels import save_figures
        from sarscore.simulation.study_plots import study_figures

        figures = study_figures(study)
        save_figures(figures, folder)
        names = ", ".join(f"{name}.png" for name in figures)
        say(f"The plots are in {folder}: {names}" if figures else "Too few fits succeeded to plot.")
