"""A diagnosis of the LLN and CLT, and the checks of Assumption 2, as tables and plots."""

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from scipy import stats

from sarscore.errors import check_choice
from sarscore.linear_quadratic.diagnostics import Diagnosis
from sarscore.linear_quadratic.weights_check import WeightsCheck
from sarscore.report import panels as panel
from sarscore.report.numbers import number
from sarscore.report.table import Row, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIAGNOSIS_FORMATS = ("text", "markdown", "html", "latex", "json")
_MEANINGS = {
    "rate": "slope of log median |s − E s|/n on log n",
    "mean": "of the standardised form",
    "variance": "simulated over theoretical",
    "correlation": "simulated less theoretical",
    "skewness": "of the standardised form",
    "kurtosis": "in excess of the normal's",
    "normality": "Kolmogorov distance from N(0, 1)",
    "joint normality": "that of squared Mahalanobis lengths from χ²",
}


def verdict(diagnosis: Diagnosis) -> str:
    """Return one sentence: PASS, or FAIL with the checks that failed, at the largest n."""
    n, theorems = diagnosis.spread.index[-1], "the LLN and CLT" if len(diagnosis.spread) > 1 else "the CLT"
    if diagnosis.passed:
        return f"PASS: at n = {n:,} the form behaves as {theorems} would have it."
    return f"FAIL: at n = {n:,} the form departs from {theorems} in {', '.join(diagnosis.failures)}."


def render_diagnosis(diagnosis: Diagnosis, bounds: Sequence[WeightsCheck], design: str, format: str) -> str:
    """Return all the tables and the verdict, as text in `format`.

    `bounds` holds the checks of Assumption 2, and `design` says in words what was simulated.
    """
    check_choice("format", format, DIAGNOSIS_FORMATS)
    if format == "json":
        return json.dumps(diagnosis_record(diagnosis, bounds, design), indent=2, allow_nan=False)
    tables = [_weights_table(bounds)] if bounds else []
    tables += [_spread_table(diagnosis)] if len(diagnosis.spread) > 1 else []
    tables += [_moments_table(diagnosis), _checks_table(diagnosis, design)]
    return "\n\n".join(table.render(format) for table in tables)


def diagnosis_record(diagnosis: Diagnosis, bounds: Sequence[WeightsCheck], design: str) -> dict[str, Any]:
    """Return the diagnosis in JSON's types, with None for a number that is not finite."""

    def rows(table: pd.DataFrame) -> list[dict[str, Any]]:
        known = table.notna() & ~table.isin([math.inf, -math.inf])
        return table.astype(object).where(known, None).to_dict("records")

    return {
        "format": "sarscore-diagnosis",
        "format_version": 1,
        "design": design,
        "passed": diagnosis.passed,
        "failures": diagnosis.failures,
        "notes": list(diagnosis.notes),
        "replications": len(diagnosis.distances),
        "checks": rows(diagnosis.checks),
        "moments": rows(diagnosis.moments.reset_index(names="component")),
        "spread": rows(diagnosis.spread.reset_index()),
        "weights": rows(pd.DataFrame(bounds)),
    }


def _weights_table(bounds: Sequence[WeightsCheck]) -> Table:
    rows: list[Row] = []
    for check in bounds:
        sums = (check.row_sum, check.column_sum, check.inverse_row_sum, check.inverse_column_sum)
        texts = [f"{value:.2f}" if math.isfinite(value) else "unknown" for value in sums]
        rows.append([f"{check.n:,}", *texts, f"{len(check.hubs):,}", f"{check.isolates:,}"])
    header = ["n", "rows of W", "columns of W", "rows of inv(S)", "columns of inv(S)", "hubs", "isolates"]
    notes = [
        f"Assumption 2: the largest absolute sums, at λ = {bounds[-1].lam:g}. They should not grow with n.",
        *bounds[-1].notes,
    ]
    return Table([header], [rows], notes=notes)


def _spread_table(diagnosis: Diagnosis) -> Table:
    rows = [[f"{n:,}", *map(number, row)] for n, row in diagnosis.spread.iterrows()]
    note = "LLN: the median of |s − E s|/n, which should halve each time n is multiplied by four."
    return Table([["n", *diagnosis.spread.columns]], [rows], notes=[note])


def _moments_table(diagnosis: Diagnosis) -> Table:
    rows = [[str(name), *(number(x, 3) for x in row)] for name, row in diagnosis.moments.iterrows()]
    header = ["component", "simulated mean", "theory", "simulated SD", "theory"]
    return Table(
        [header], [rows], notes=[f"Theorem 1: the moments of s at n = {diagnosis.spread.index[-1]:,}."]
    )


def _checks_table(diagnosis: Diagnosis, design: str) -> Table:
    """Return a table with a row for each check, showing the component of the form that does worst in it."""
    rows: list[Row] = []
    for name, group in diagnosis.checks.groupby("check", sort=False):
        two_sided = name not in ("rate", "normality", "joint normality")
        excess = group["value"] - group["upper"]
        excess = excess.combine(group["lower"] - group["value"], max) if two_sided else excess
        worst = group.loc[excess.fillna(math.inf).idxmax()]
        allowed = f"{worst.lower:.3f} to {worst.upper:.3f}" if two_sided else f"up to {worst.upper:.3f}"
        value = "none" if math.isnan(worst.value) else f"{worst.value:.3f}"
        result = "pass" if group["passed"].all() else "FAIL"
        rows.append([str(name), _MEANINGS[str(name)], worst.component, value, allowed, result])
    notes = [f"{len(diagnosis.distances):,} replications of {design}.", *diagnosis.notes, verdict(diagnosis)]
    return Table([["check", "what", "worst", "value", "allowed", "result"]], [rows], labels=3, notes=notes)


def diagnosis_figures(diagnosis: Diagnosis) -> dict[str, "Figure"]:
    """Return the figures by name: "qq" and, if several n were simulated, "rate"."""
    return {"qq": _qq(diagnosis)} | ({"rate": _rate(diagnosis)} if len(diagnosis.spread) > 1 else {})


def _qq(diagnosis: Diagnosis) -> "Figure":
    count, d = diagnosis.standardized.shape
    figure, grid = panel.panels([*diagnosis.standardized.columns, "jointly"], verdict(diagnosis))
    samples = [*diagnosis.standardized.to_numpy().T, diagnosis.distances]
    for axes, sample, law in zip(grid, samples, [*[stats.norm] * d, stats.chi2(d)], strict=True):
        panel.qq_band(axes, count, law)
        panel.qq_points(axes, sample, law, **panel.style(0))
        axes.set(xlabel="normal quantile", ylabel="(s − E s) / SD")
    grid[-1].set(xlabel=f"χ²({d}) quantile", ylabel="squared Mahalanobis length")
    panel.add_legend(figure)
    return figure


def _rate(diagnosis: Diagnosis) -> "Figure":
    rates, sizes = diagnosis.checks[diagnosis.checks["check"] == "rate"], list(diagnosis.spread.index)
    titles = [
        f"{r.component}: slope {r.value:.2f}{'' if r.passed else ', too slow'}" for r in rates.itertuples()
    ]
    figure, grid = panel.panels(titles, "Law of large numbers: the median of |s − E s| / n")
    for axes, (_, spread) in zip(grid, diagnosis.spread.items(), strict=True):
        axes.plot(sizes, spread, label="simulated", **panel.style(0))
        panel.root_n_line(axes, sizes, spread.iloc[0])
        panel.size_axis(axes, sizes)
        panel.log_values(axes)
        axes.set_ylabel("median |s − E s| / n")
    panel.add_legend(figure)
    return figure
