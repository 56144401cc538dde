"""A sweep of fits or training runs, side by side: as it ends, or later from its folder."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import yaml

from sarscore.cli.fit.folder import ESTIMATES, FAILURE, IMPACTS, TRAINING
from sarscore.cli.fit.outputs import training_table
from sarscore.cli.fit.stored_frames import impacts_in, training_in
from sarscore.cli.runner import Job
from sarscore.cli.settings import format_name
from sarscore.errors import SarscoreError, warn
from sarscore.io.atomic import write_atomically
from sarscore.report.json_report import describe
from sarscore.report.table import html_page
from sarscore.results.compare import compare, named_records
from sarscore.results.load import load
from sarscore.results.result import Result, fitted_of
from sarscore.storage.values import plain

PLOT = "coefficients.png"

_NAMED_BY_VALUE = re.compile(r"data|weights|optimizer|(model|estimator)([.]name)?|mean([.]_target_)?")
_LONGEST_HEADING = 28


def job_folders(folder: Path) -> list[Path]:
    """Return the folders under `folder` in which a fit began, in natural order (9 before 10)."""
    found = {path.parent for name in (ESTIMATES, FAILURE) for path in folder.rglob(name)}
    found |= {path.parent for path in folder.glob("*/*.log") if path.stem in ("fit", "train")}
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def show_jobs(jobs: list[Job]) -> str:
    """Return the text that compares the fits of a sweep that has just ended, in its jobs' format."""
    formats = [format_name(job.config.get("format", "text")) for job in jobs if job.output is not None]
    format = formats[0]
    if set(formats) == {"json"}:
        done = [job for job in jobs if job.output is not None]  # their output has the impacts and tests too
        return _json([{**json.loads(job.output or ""), "overrides": _overrides(job.folder)} for job in done])
    return render_fits([job.folder for job in jobs], format)


def render_fits(folders: Sequence[Path], format: str, impacts: bool | str | None = None) -> str:
    """Return the fits in these folders side by side, as text in `format`.

    `impacts` is as in `impacts_in`, or False for none. By default, those that the jobs computed are shown.
    """
    overrides = {folder: _overrides(folder) for folder in folders}
    varied = _varied(overrides)
    fits, gaps = _fits(varied)
    headings, legend = _headings([varied[folder] for folder in fits])
    names = dict(zip(fits, named_records(fits.values(), headings), strict=True))
    effects = {folder: {} if impacts is False else impacts_in(folder, impacts) for folder in fits}
    if impacts and not any(effects.values()):
        wanted = "true" if impacts is True else impacts
        gaps.append(f"No impacts were stored. Run the sweep with impacts={wanted}, or with save=true.")
    elif any(effects.values()):
        gaps += [f"No impacts for {names[folder]}." for folder in fits if not effects[folder]]
    for gap in gaps if format in ("json", "csv") else ():  # which have no room for notes
        warn(gap)
    runs = {folder: run for folder in fits if (run := training_in(folder)) is not None}
    if format == "json":
        frames = {f: effects[f] | ({TRAINING: runs[f]} if f in runs else {}) for f in fits}
        return _json(
            [
                {**describe(fitted_of(fit).reported), **plain(frames[folder]), "overrides": overrides[folder]}
                for folder, fit in fits.items()
            ]
        )
    comparison = compare(
        fits.values(),
        names=legend if format == "csv" and legend else headings,
        impacts=[_in_one_frame(each) for each in effects.values()] if any(effects.values()) else False,
    )
    text = comparison.render(format, remarks=[*legend, *gaps])
    if runs and format != "csv":
        training = pd.concat(runs.values()).set_axis([names[folder] for folder in runs])
        text += f"\n\n{training_table(training).render(format)}"
    return html_page(text) if format == "html" else text


def write_plot(folders: Sequence[Path], path: Path) -> None:
    """Write a PNG of the estimates of the fits in these folders, with a panel for each parameter."""
    from sarscore.report.plots import plot_fits

    varied = _varied({folder: _overrides(folder) for folder in folders})
    fits, _ = _fits(varied)
    headings, _ = _headings([varied[folder] for folder in fits])
    # Before the import below, since `plot_fits` explains a missing matplotlib.
    figure = plot_fits(named_records(fits.values(), headings))
    from sarscore.report.figure import png

    write_atomically(path, png(figure))


def _fits(varied: dict[Path, dict[str, str]]) -> tuple[dict[Path, Result], list[str]]:
    """Return the fits by folder, and a note on each folder that has none."""
    fits, gaps = {}, []
    for folder, own in varied.items():
        try:
            fits[folder] = _load(folder)
        except SarscoreError as error:
            gaps.append(f"No fit for {_as_arguments(own) or folder}: {error}")
    if not fits:
        raise SarscoreError("\n".join(gaps))
    return fits, gaps


def _in_one_frame(impacts: dict[str, pd.DataFrame]) -> pd.DataFrame | None:
    frames = [
        frame.rename(index="{} (long run)".format) if name == IMPACTS["long"] else frame
        for name, frame in impacts.items()
    ]
    return pd.concat(frames) if frames else None


def _load(folder: Path) -> Result:
    if (folder / ESTIMATES).exists():
        return load(folder / ESTIMATES)
    if (folder / FAILURE).exists():
        raise SarscoreError((folder / FAILURE).read_text(encoding="utf-8", errors="replace").strip())
    raise SarscoreError("it has not finished.")


def _overrides(folder: Path) -> dict[str, str]:
    """Return what the command line set for one job, from Hydra's record; {} if that cannot be read."""
    try:
        items = yaml.safe_load((folder / ".hydra" / "overrides.yaml").read_bytes())
        pairs = [item.partition("=") for item in items]
    except (OSError, yaml.YAMLError, TypeError, AttributeError):
        return {}
    return {
        key.lstrip("+").removeprefix("weights@"): re.sub(r"^'(.*)'$", r"\1", value).replace("\\'", "'")
        for key, _, value in pairs
    }


def _varied(overrides: dict[Path, dict[str, str]]) -> dict[Path, dict[str, str]]:
    """Return, for each job, only the overrides that differ between the jobs."""
    return {
        folder: {k: v for k, v in own.items() if any(other.get(k) != v for other in overrides.values())}
        for folder, own in overrides.items()
    }


def _as_arguments(overrides: dict[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in overrides.items())


def _headings(varied: list[dict[str, str]]) -> tuple[list[str] | None, list[str]]:
    """Return each fit's heading, and a legend if long headings were replaced by numbers.

    The headings are None if the overrides do not tell the fits apart.
    """
    headings = [
        " ".join(value if _NAMED_BY_VALUE.fullmatch(key) else f"{key}={value}" for key, value in own.items())
        for own in varied
    ]
    if not all(headings) or len(set(headings)) < len(headings):
        return None, []
    if max(map(len, headings)) <= _LONGEST_HEADING:
        return headings, []
    numbers = [f"({index})" for index in range(1, len(varied) + 1)]
    return numbers, [f"{number} {_as_arguments(own)}" for number, own in zip(numbers, varied, strict=True)]


def _json(fits: list[dict[str, object]]) -> str:
    return json.dumps(fits, indent=2, allow_nan=False)
