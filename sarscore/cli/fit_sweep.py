"""A sweep of fits, side by side: as it ends, or later from its folder."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

import yaml

from sarscore.cli.fit_folder import ESTIMATES, FAILURE
from sarscore.cli.runner import Job
from sarscore.cli.settings import format_name
from sarscore.errors import SarscoreError, warn
from sarscore.io.atomic import write_atomically
from sarscore.report.json_report import describe
from sarscore.report.table import html_page
from sarscore.results.compare import compare, named_records
from sarscore.results.load import load
from sarscore.results.result import Result, fitted_of
from sarscore.storage.record import Record

PLOT = "coefficients.png"

_NAMED_BY_VALUE = ("data", "model", "model.name", "estimator", "estimator.name", "weights")
_LONGEST_HEADING = 28


def job_folders(folder: Path) -> list[Path]:
    """The folders under `folder` in which a fit finished or began, with 10 after 9."""
    found = {path.parent for name in (ESTIMATES, FAILURE) for path in folder.rglob(name)}
    found |= {path.parent for path in folder.rglob("fit.log") if path.parent.parent == folder}
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def show_jobs(jobs: list[Job]) -> str:
    """The table of a sweep that has just ended."""
    formats = [format_name(job.config.get("format", "text")) for job in jobs if job.output is not None]
    format = formats[0]
    if set(formats) == {"json"}:
        done = [job for job in jobs if job.output is not None]  # their output has the impacts and tests too
        return _json([{**json.loads(job.output or ""), "overrides": _overrides(job.folder)} for job in done])
    return report([job.folder for job in jobs], format)


def report(folders: Sequence[Path], format: str, plots: Path | None = None) -> str:
    """The fits in these folders as one table. With `plots`, a figure of them goes in that folder."""
    overrides = {folder: _overrides(folder) for folder in folders}
    varied = _varied(overrides)
    fits: dict[Path, Result] = {}
    gaps = []
    for folder in folders:
        try:
            fits[folder] = _load(folder)
        except SarscoreError as error:
            gaps.append(f"No fit for {_spelt(varied[folder]) or folder}: {error}")
    if not fits:
        raise SarscoreError("\n".join(gaps))
    for gap in gaps if format in ("json", "csv") else ():  # which have no room for notes
        warn(gap)
    headings, legend = _headings([varied[folder] for folder in fits])
    comparison = compare(fits.values(), names=headings)
    if plots is not None:
        _write_plot(named_records(fits.values(), headings), plots)
    if format == "json":
        return _json(
            [
                {**describe(fitted_of(fit).record), "overrides": overrides[folder]}
                for folder, fit in fits.items()
            ]
        )
    if format == "csv" and legend:
        comparison = compare(fits.values(), names=legend)
    text = comparison.render(format, remarks=[*legend, *gaps])
    return html_page(text) if format == "html" else text


def _load(folder: Path) -> Result:
    if (folder / ESTIMATES).exists():
        return load(folder / ESTIMATES)
    if (folder / FAILURE).exists():
        raise SarscoreError((folder / FAILURE).read_text(encoding="utf-8", errors="replace").strip())
    raise SarscoreError("it has not finished.")


def _overrides(folder: Path) -> dict[str, str]:
    """What the command line set for one job, from Hydra's record. Without it, headings are the default."""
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
    return {
        folder: {k: v for k, v in own.items() if any(other.get(k) != v for other in overrides.values())}
        for folder, own in overrides.items()
    }


def _spelt(overrides: dict[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in overrides.items())


def _headings(varied: list[dict[str, str]]) -> tuple[list[str] | None, list[str]]:
    """Each fit's heading, and the key to them where they had to be numbers."""
    headings = [
        " ".join(value if key in _NAMED_BY_VALUE else f"{key}={value}" for key, value in own.items())
        for own in varied
    ]
    if not all(headings) or len(set(headings)) < len(headings):
        return None, []
    if max(map(len, headings)) <= _LONGEST_HEADING:
        return headings, []
    numbers = [f"({index})" for index in range(1, len(varied) + 1)]
    return numbers, [f"{number} {_spelt(own)}" for number, own in zip(numbers, varied, strict=True)]


def _write_plot(fits: dict[str, Record], folder: Path) -> None:
    from sarscore.report.plots import plot_fits

    figure = plot_fits(fits)  # first, since it explains a missing matplotlib
    from sarscore.report.figure import png

    write_atomically(folder / PLOT, png(figure))


def _json(fits: list[dict[str, object]]) -> str:
    return json.dumps(fits, indent=2, allow_nan=False)
