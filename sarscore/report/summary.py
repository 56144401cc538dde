"""The summary of one fit, for a terminal or a notebook."""

import html
import math
import sys

import numpy as np

from sarscore.errors import counted
from sarscore.report import escape
from sarscore.report.facts import (
    NOT_CONVERGED,
    PANEL_EFFECTS,
    STATISTICS,
    covariance_words,
    estimated_bias,
    model_label,
    regimes,
)
from sarscore.report.instruments import named_instruments, tested_instruments
from sarscore.report.names import sets_as_text, without_large_sets
from sarscore.report.numbers import aligned, number, pvalue
from sarscore.report.table import Row, Table, TableCell, wrap
from sarscore.storage.record import Record, WeightsInfo

_NORMALISATIONS = {
    "row": "row-normalised",
    "spectral": "scaled to spectral radius 1",
    "none": "not normalised",
}
_DROPPED = {
    "missing": "with missing values",
    "unmatched": "not in the weights",
    "isolated": "with no neighbour",
    "empty periods": "in periods with no complete row",
}
_MARGINALIZED = {"outcome": "with no outcome", "regressors": "with an outcome but a regressor missing"}


class Summary:
    """The summary of one fit: what was fitted, the estimates, and any warnings and notes."""

    def __init__(self, record: Record, full: bool = False) -> None:
        title, label = record.model_title, model_label(record)
        self._title = f"{title[:1].upper()}{title[1:]} model" + ("" if label in title else f" ({label})")
        self._facts = _facts(record)
        shown, sets = (record.names, {}) if full else without_large_sets(record.names, record)
        self._coefficients = _coefficients(record, shown)
        self._closing = [*record.spatial.items(), *tested_instruments(record), *_statistics(record)]
        if sets:
            self._closing.insert(0, ("Not shown", f"{sets_as_text(sets)}; see params, or summary(full=True)"))
        self._messages = [("Warning", text) for text in record.warnings]
        self._messages += [("Note", text) for text in record.notes]
        self._converged = record.converged

    def to_text(self) -> str:
        """Return the summary as plain text."""
        table = self._coefficients.render("text")
        width = min(max(len(table.partition("\n")[0]), 78), 110)
        lines = [escape.one_line(self._title), *_listed(self._facts, width)]
        if not self._converged:
            lines += ["", f"*** {NOT_CONVERGED} ***"]
        lines += [table, *_listed(self._closing, width)]
        for kind, text in self._messages:
            lines += ["", *wrap(f"{kind}: {text}", width)]
        return "\n".join(lines)

    def to_html(self) -> str:
        """Return the summary as a fragment of HTML."""
        parts = [f"<p><strong>{html.escape(self._title)}</strong></p>", _html_list(self._facts)]
        if not self._converged:
            parts.append(_html_message("Warning", NOT_CONVERGED))
        parts += [self._coefficients.render("html"), _html_list(self._closing)]
        parts += [_html_message(kind, text) for kind, text in self._messages]
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def __str__(self) -> str:
        return escape.printable(self.to_text(), sys.stdout)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.to_html()


def _facts(record: Record) -> list[tuple[str, str]]:
    facts = [("Formula", record.formula) if record.formula else ("Response", record.response)]
    facts.append(("Estimator", record.estimator_title))
    facts += named_instruments(record)
    facts.append(("Observations", _observations(record)))
    if "gaps" in record.settings:
        facts.append(("Gaps", _gaps(record)))
    elif record.marginalized:
        facts.append(("Marginalised", f"{_marginalized(record)} (they stay in the network)"))
    if dropped := [f"{rows:,} {_DROPPED.get(why, why)}" for why, rows in record.dropped.items() if rows]:
        facts.append(("Rows dropped", ", ".join(dropped)))
    if absorbed := [f"{name} ({counted(levels, 'level')})" for name, levels in record.absorbed.items()]:
        facts.append(("Absorbed", ", ".join(absorbed)))
    for index, weights in enumerate(record.weights, 1):
        facts.append(("Weights" if len(record.weights) == 1 else f"Weights {index}", _weights(weights)))
    if record.settings.get("correct_bias") is False:
        facts.append(("Time lags", "not corrected for the bias of a short panel"))
    if split := regimes(record):
        facts.append(("Regimes", split))
    if name := record.settings.get("case_weights"):
        facts.append(("Case weights", f"{name} (an error's variance is sigma2 over its weight)"))
    facts.append(("Std. errors", covariance_words(record)))
    return facts


def _observations(record: Record) -> str:
    rows, count = record.nobs, f"{record.nobs:,}"
    if record.settings.get("gaps") == "unrecorded":
        rows += sum(record.marginalized.values())
        count += f" complete rows of {rows:,}"
    elif record.marginalized:
        count += " with an observed outcome"
    if record.periods is None:
        return count
    effects = f", with {PANEL_EFFECTS.get(record.effects, record.effects)}" if record.effects else ""
    if record.settings.get("dynamic"):
        effects += "; the first period gives the lags only"
    units = f"{record.weights[0].units:,} units in " if _has_one_network(record, rows) else ""
    return f"{count} ({units}{record.periods:,} periods{effects})"


def _has_one_network(record: Record, rows: int) -> bool:
    """Return whether a panel's rows are the same units in each period. If not, its matrix is over rows."""
    return record.weights[0].units * (record.periods or 1) == rows


def _gaps(record: Record) -> str:
    """Return a phrase that says how a panel's gaps were read."""
    if record.settings["gaps"] == "dropped":
        is_same = record.settings.get("dynamic") or _has_one_network(record, record.nobs)
        return (
            f"dropped: their units are out of the network in {'every period' if is_same else 'those periods'}"
        )
    rows = counted(sum(record.marginalized.values()), "row")
    reasons = f" ({_marginalized(record)})" if "regressors" in record.marginalized else ""
    return f"{rows} taken as unrecorded (marginalised): their units stay in the network{reasons}"


def _marginalized(record: Record) -> str:
    return ", ".join(f"{rows:,} {_MARGINALIZED.get(why, why)}" for why, rows in record.marginalized.items())


def _weights(weights: WeightsInfo) -> str:
    normalisation = _NORMALISATIONS.get(weights.normalize, weights.normalize)
    return f"{weights.links:,} links, {normalisation}, {counted(weights.isolates, 'unit')} with no neighbour"


def _coefficients(record: Record, shown: list[str]) -> Table:
    header: list[str | TableCell] = ["", "estimate"]
    # Selecting by label in pandas would take as long as a small fit.
    positions = {name: position for position, name in enumerate(record.names)}
    chosen = [positions[name] for name in shown]
    estimates, errors = record.estimates[chosen], np.sqrt(record.covariance_or_nan.diagonal())[chosen]
    columns = [shown, aligned(map(number, estimates))]
    if record.covariance is not None:
        half_widths = record.critical_value(0.95) * errors
        ratio = "z" if math.isinf(record.t_dof) else "t"
        header += ["std. error", ratio, "p-value", TableCell("95% interval", span=2)]
        columns += [
            aligned(map(number, errors)),
            [_ratio(each) for each in estimates / np.where(errors > 0, errors, np.nan)],
            [pvalue(p) for p in record.two_sided_pvalues(estimates, errors)],
            aligned(map(number, estimates - half_widths)),
            aligned(map(number, estimates + half_widths)),
        ]
    rows: list[Row] = list(zip(*columns, strict=True))
    spatial = len(record.spatial)
    return Table([header], [rows[:spatial], rows[spatial:-1], rows[-1:]])


def _ratio(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.2f}" if abs(value) < 1e6 else f"{value:.2e}"


def _statistics(record: Record) -> list[tuple[str, str]]:
    known = {key: value for key, value in record.statistics.items() if math.isfinite(value)}
    lines = [(label, number(known[key])) for key, label in STATISTICS.items() if key in known]
    if bias := estimated_bias(record):
        lines.append(("Estimated bias", bias))
    errors = []
    if known.get("lambda_mc_error"):
        errors.append(f"{known['lambda_mc_error']:.2g} in the spatial estimate")
    if known.get("se_mc_error"):
        errors.append(f"{100 * known['se_mc_error']:.2g}% of the standard errors")
    if errors:
        probes = f"{known['probes']:.0f} probes, " if known.get("probes") else ""
        lines.append(
            ("Monte Carlo error", f"{' and '.join(errors)} ({probes}seed {record.settings.get('seed')})")
        )
    return lines


def _listed(facts: list[tuple[str, str]], width: int) -> list[str]:
    """Return lines with the labels and values in two columns, and long values wrapped."""
    margin = min(max((len(label) for label, _ in facts), default=0) + 2, 24)
    lines = (f"{label + ':':<{margin - 1}} {value}" for label, value in facts)
    return [line for text in lines for line in wrap(text, width, " " * margin)]


def _html_list(facts: list[tuple[str, str]]) -> str:
    items = (f"<strong>{html.escape(label)}:</strong> {html.escape(value)}" for label, value in facts)
    return f'<p style="margin:0.4em 0;max-width:60em">{"<br>".join(items)}</p>'


def _html_message(kind: str, text: str) -> str:
    colour = "#d55e00" if kind == "Warning" else "#0072b2"
    style = f"border-left:4px solid {colour};padding-left:0.6em;margin:0.5em 0;max-width:60em"
    return f'<p style="{style}"><strong>{kind}:</strong> {html.escape(text)}</p>'
