"""A Monte Carlo study as one table."""

import json
from typing import Any

from sarscore.errors import check_choice
from sarscore.report.numbers import number
from sarscore.report.table import FORMATS, Row, Table
from sarscore.simulation.study import Study, count_problems, labelled_cells, summarize

STUDY_FORMATS = (*FORMATS, "json")
_MAX_PROBLEMS = 3  # of one cell


def render_study(study: Study, format: str, level: float = 0.95) -> str:
    """Return the study's summary as text in this format. CSV and JSON have every setting and every digit."""
    check_choice("format", format, STUDY_FORMATS)
    if format not in ("csv", "json"):
        return _table(study, level).render(format)
    summary = study.summary(level)
    records = summary.astype(object).where(summary.notna(), None).to_dict("records")
    if format == "json":
        return json.dumps(records, indent=2)
    rows = [["" if value is None else str(value) for value in record.values()] for record in records]
    return Table([list(summary.columns)], [rows]).render("csv")


def varied_settings(study: Study) -> list[str]:
    """Return the names of the settings that tell the cells apart.

    One that only some cells have must vary among those.
    """
    cells, values = labelled_cells(study), _values(study)
    # An option whose value just follows the design it belongs to adds nothing.
    for name in values:
        if name.startswith(("network.", "errors.")):
            pairs = {(row[name.partition(".")[0]], row[name]) for row, _ in cells}
            if len(pairs) == len({design for design, _ in pairs}):
                values[name] = set()
    return [name for name in values if len(values[name]) > 1]


def describe(settings: dict[str, Any], names: list[str]) -> str:
    """Return the settings `names` as they would be typed on the command line: name=value, with spaces."""
    return " ".join(f"{name}={_shown(settings[name])}" for name in names if settings[name] is not None)


def caveats(study: Study) -> list[str]:
    """Return the notes that go under the summary: unfinished cells, failures, warnings and mixed versions."""
    varied, notes = varied_settings(study), []
    for settings, cell in labelled_cells(study):
        label = f"{describe(settings, varied)}: " if varied else ""
        done = len(cell.replications)
        if done < cell.planned:
            notes.append(f"{label}Incomplete: {done:,} of {cell.planned:,} replications have run.")
        problems = count_problems(cell)
        for problem in problems[:_MAX_PROBLEMS]:
            verb = "failed and are left out" if problem["kind"] == "failure" else "warned"
            notes.append(
                f"{label}{problem['count']:,} of {done:,} replications {verb}. "
                f"Replication {problem['replication']}: {problem['message']}"
            )
        if rest := problems[_MAX_PROBLEMS:]:
            notes.append(f"{label}{len(rest)} more kinds of problem: see read_study(folder).problems().")
    if len(versions := set().union(*(cell.versions for _, cell in labelled_cells(study)))) > 1:
        notes.append(
            f"The replications come from several versions of sarscore: {', '.join(sorted(versions))}."
        )
    return notes


def _values(study: Study) -> dict[str, set[Any]]:
    """Return the values that each setting takes, among the cells that have it."""
    cells = labelled_cells(study)
    return {name: {row[name] for row, _ in cells} - {None} for name in cells[0][0]}


def _table(study: Study, level: float) -> Table:
    varied = varied_settings(study)
    sections: list[list[Row]] = []
    for settings, cell in labelled_cells(study):
        rows: list[Row] = []
        for row in summarize(cell, level).itertuples():
            labels = [_shown(settings[name]) for name in varied]
            counts = [number(row.seconds, 4, significant=2), str(row.replications), str(row.failed)]
            if rows:
                labels, counts = [""] * len(labels), [""] * len(counts)
            sizes = [_fixed(value, 4) for value in (row.truth, row.bias, row.sd, row.rmse, row.mean_se)]
            rows.append([*labels, row.parameter, *sizes, _fixed(row.coverage, 3), *counts])
        sections.append(rows)
    header = [*varied, "parameter", "truth", "bias", "SD", "RMSE", "mean SE", "coverage"]
    shared = {name: values.pop() for name, values in _values(study).items() if len(values) == 1}
    notes = [
        f"Simulated with {describe(shared, list(shared))}.",
        f"Coverage is that of {100 * level:g}% intervals. Seconds is the median time of a fit.",
        *caveats(study),
    ]
    return Table([[*header, "seconds", "runs", "failed"]], sections, labels=len(varied) + 1, notes=notes)


def _fixed(value: float, digits: int) -> str:
    """Return a number with `digits` decimals, unless it is too small or too large to read that way."""
    readable = value == 0 or 10.0**-digits <= abs(value) < 1e6
    return f"{value:.{digits}f}" if readable else number(value, 1, significant=2)


def _shown(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.12g}" if isinstance(value, float) else str(value).replace(", ", ",")
