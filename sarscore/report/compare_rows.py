"""The rows of a comparison of fits: which there are, their labels, and the notes on those left out."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from sarscore.errors import check_choice
from sarscore.report.frames import EFFECTS, is_ruled_out
from sarscore.report.names import chosen_by, effects_label, parsed, without_large_sets
from sarscore.report.table import TableCell
from sarscore.storage.record import Record

Terms: TypeAlias = Sequence[str] | Mapping[str, str] | None

_TIME_LAGS = ("y_lag", "W_y_lag")
_Source: TypeAlias = tuple[list[str], Record | None]  # names, and the fit that says which are spatial lags


@dataclass(frozen=True)
class Line:
    """One parameter or impact, across all the fits in a comparison."""

    name: str
    label: TableCell
    values: np.ndarray  # (fits, 3): the estimate, standard error and p-value, or NaN
    is_folded: bool = False  # in a large set of dummies, which only the frame and the CSV list
    block: str = ""  # "direct", "indirect" or "total" for an impact
    is_variance: bool = False  # σ² or a ratio of variances, for which a test of zero means nothing

    @property
    def shown(self) -> np.ndarray:
        """The values of a rounded table: no p-value for a variance, and no impact that a model rules out."""
        values = self.values.copy()
        if self.is_variance:
            values[:, 2] = np.nan
        if self.block == "indirect":
            values[is_ruled_out(values[:, 0], values[:, 1])] = np.nan
        return values


def sections(records: list[Record], impacts: Sequence[pd.DataFrame | None], terms: Terms) -> list[list[Line]]:
    """Return a comparison's lines in sections: the spatial parameters, the regressors and the variance.

    The direct, indirect and total impacts follow, if any fit has them. `terms` chooses the regressors and
    their order and, if it is a mapping, their labels.
    """
    of_parameters: list[_Source] = [(record.names, record) for record in records]
    of_impacts: list[_Source] = [(list(map(str, each.index)), None) for each in impacts if each is not None]
    for term in _listed(terms):
        if not any(chosen_by(term, names, record) for names, record in (*of_parameters, *of_impacts)):
            check_choice("terms", term, dict.fromkeys(name for names, _ in of_parameters for name in names))
    lines = _parameter_lines(records, terms)
    return lines + _impact_lines(impacts, of_impacts, terms) if of_impacts else lines


def _parameter_lines(records: list[Record], terms: Terms) -> list[list[Line]]:
    """Return three sections of lines: the spatial parameters, the regressors and the variance."""
    spatial = {name: _symbol(name) for record in records for name in _structural(record)}
    variance = {record.names[-1]: _symbol(record.names[-1]) for record in records}
    labels, folded = _chosen([(record.names, record) for record in records], terms)
    regressors: dict[str, TableCell] = {}
    for name, label in labels.items():
        section = spatial if name in spatial else variance if name in variance else regressors
        section[name] = section.get(name, TableCell(name)) if label is None else TableCell(label)
    frames = [pd.concat([record.params, record.std_errors, record.pvalues], axis=1) for record in records]
    variances = {*variance, *(name for name in spatial if name.startswith("variance_ratio"))}
    return [
        [replace(line, is_variance=line.name in variances) for line in _lines(section, frames, folded)]
        for section in (spatial, regressors, variance)
    ]


def _impact_lines(
    impacts: Sequence[pd.DataFrame | None], sources: list[_Source], terms: Terms
) -> list[list[Line]]:
    """Return the sections of direct, indirect and total impacts, for `terms` and the variables in them."""
    labels, folded = _chosen(sources, terms)
    for name in (name for names, _ in sources for name in names):
        if any(_reads(term, parsed(name).term) for term in _listed(terms)):
            labels.setdefault(name, None)
    cells = {name: TableCell(name if label is None else label) for name, label in labels.items()}
    blank = pd.DataFrame(columns=range(3), dtype=float)
    return [
        _lines(
            cells,
            [blank if each is None else each[[kind, f"{kind}_se", f"{kind}_pvalue"]] for each in impacts],
            folded,
            kind,
        )
        for kind in EFFECTS
    ]


def left_out_facts(records: list[Record], shown: Collection[str]) -> dict[str, list[str]]:
    """Return rows such as "year effects" and "Other controls", with "yes" or "no" for each fit.

    There is one for each set of effects that is absorbed or not in `shown`, and one for all other regressors
    that are not shown.
    """
    having: dict[str, set[int]] = {}
    controlled = set()
    for index, record in enumerate(records):
        hidden = [parsed(name, record) for name in record.names if name not in (*shown, "Intercept")]
        for term in [*record.absorbed, *(name.group for name in hidden if name.is_dummy)]:
            having.setdefault(effects_label(term), set()).add(index)
        controlled |= {index for name in hidden if not name.is_dummy}
    for index, record in enumerate(records):  # a set that one fit absorbs, another may show
        for name in (parsed(name, record) for name in record.names):
            having.get(effects_label(name.group) if name.is_dummy else "", set()).add(index)
    having |= {"Other controls": controlled} if controlled else {}
    return {
        label: ["yes" if k in fits else "no" for k in range(len(records))] for label, fits in having.items()
    }


def _structural(record: Record) -> list[str]:
    """Return the names of the spatial parameters and, in a dynamic panel, of the time lags of y."""
    return [
        *record.spatial,
        *(name for name in _TIME_LAGS if record.settings.get("dynamic") and name in record.names),
    ]


def _listed(terms: Terms) -> list[str]:
    return [] if terms is None else [terms] if isinstance(terms, str) else list(terms)


def _chosen(sources: list[_Source], terms: Terms) -> tuple[dict[str, str | None], set[str]]:
    """Return {name: the user's label or None} in order, and the names that are in large sets of dummies."""
    known = dict.fromkeys(name for names, _ in sources for name in names)
    if terms is None:
        sets = [without_large_sets(names, record)[1] for names, record in sources]
        return known, {name for each in sets for members in each.values() for name in members}
    listed = _listed(terms)
    own: dict[str, str | None] = {}
    lags: dict[str, str | None] = {}
    for term in listed:
        found = {name: record for names, record in sources for name in chosen_by(term, names, record)}
        for name, record in found.items():
            if name == term or name not in listed:
                lag = parsed(name, record).lag
                is_implied_lag = lag and not str(term).startswith(f"{lag}_")
                label = (
                    _relabelled(name, term, str(terms[term]), record) if isinstance(terms, Mapping) else None
                )
                (lags if is_implied_lag else own).setdefault(name, label)
    return own | {name: label for name, label in lags.items() if name not in own}, set()


def _relabelled(name: str, term: str, label: str, record: Record | None) -> str:
    """Return the label of one of a term's lags, levels or regimes, given the term's own label."""
    parts = parsed(name, record)
    if name.replace(" ", "") == term.replace(" ", ""):
        return label
    if parts.column.replace(" ", "") != term.replace(" ", ""):
        details = re.findall(r"\[(?:T\.)?(.*?)\](?=[:|]|$)|\|([^|=()]+=.*)$", parts.column)
        label = f"{label}: {', '.join(level or regime for level, regime in details)}"
    return f"{parts.lag} × {label}" if parts.lag and not term.startswith(f"{parts.lag}_") else label


def _reads(term: str, variable: str) -> bool:
    """Return whether a term's text uses the variable."""
    return re.search(rf"(?<![\w.]){re.escape(variable)}(?![\w.(])", str(term)) is not None


def _lines(
    labels: dict[str, TableCell], frames: list[pd.DataFrame], folded: set[str], block: str = ""
) -> list[Line]:
    values = np.stack([frame.reindex(list(labels)).to_numpy(float) for frame in frames], axis=1)
    return [
        Line(name, label, row, name in folded, block)
        for (name, label), row in zip(labels.items(), values, strict=True)
    ]


def _symbol(name: str) -> TableCell:
    """Return a parameter's name as a cell, with its Greek letter in LaTeX and HTML if it has one."""
    if name == "sigma2":
        return TableCell(name, latex=r"$\sigma^2$", html="&sigma;&sup2;")
    greek = re.fullmatch(r"(lambda|rho|alpha|gamma|phi)_?(\d*)", name)
    if greek is None:
        return TableCell(name)
    letter, index = greek.groups()
    if not index:
        return TableCell(name, latex=rf"$\{letter}$", html=f"&{letter};")
    return TableCell(name, latex=rf"$\{letter}_{{{index}}}$", html=f"&{letter};<sub>{index}</sub>")
