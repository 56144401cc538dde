"""`compare`: from results to the table that sets them side by side."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args

import pandas as pd

from sarscore.errors import SarscoreError, check_choice
from sarscore.report.compare import Comparison, Layout, default_headings
from sarscore.report.frames import IMPACT_COLUMNS
from sarscore.results.impacts.tables import Grouping, impacts_of
from sarscore.results.result import Result, fitted_of
from sarscore.storage.record import Record


def compare(
    results: Iterable[Result] | Mapping[str, Result] | Result,
    *,
    names: Sequence[str] | None = None,
    terms: Sequence[str] | Mapping[str, str] | None = None,
    layout: Layout = "auto",
    digits: int = 4,
    notes: bool = True,
    impacts: bool | Grouping | Sequence[pd.DataFrame | None] = False,
) -> Comparison:
    """Return a table of fits side by side, which renders as text, Markdown, HTML, LaTeX or CSV.

    Args:
        results: a list of fits, or a dict from each column's heading to its fit.
        names: the headings of a list of fits; by default the model and estimator.
        terms: the regressors to show, in order, each with its lags; a dict also relabels them. A set of
            effects that is left out, absorbed or too large to show gets a row that says "yes".
        layout: "wide" gives each fit an "estimate (standard error)" and a p-value column; "stacked" gives
            it one column, with stars and the standard error below; "auto" is wide for up to three fits.
        digits: decimals. Tiny and huge values keep their significant digits.
        notes: whether the fits' warnings and notes follow the table.
        impacts: adds direct, indirect and total impacts: True or "term" by term, "variable" by variable,
            or a list with what `impacts()` gave for each fit (None for a fit without).
    """
    check_choice("layout", layout, get_args(Layout))
    if isinstance(digits, bool) or not isinstance(digits, int) or not 1 <= digits <= 15:
        raise SarscoreError(f"digits must be a whole number from 1 to 15, not {digits!r}.")
    fits = _named(results, names)
    fitted = {heading: fitted_of(fit) for heading, fit in fits.items()}
    records = {heading: fit.reported if notes else fit.tested for heading, fit in fitted.items()}
    return Comparison(records, terms, layout, digits, notes, _impacts(list(fits.values()), impacts))


def named_records(results: object, names: Sequence[str] | None) -> dict[str, Record]:
    """Return each fit's record by the heading that `compare` would give its column."""
    return {heading: fitted_of(fit).record for heading, fit in _named(results, names).items()}


def _impacts(fits: list[Result], wanted: object) -> list[pd.DataFrame | None]:
    """Return each fit's table of impacts or None, as `compare`'s `impacts` asks; empty if none is wanted."""
    if wanted is False or wanted is None:
        return []
    if wanted is True or isinstance(wanted, str):
        by = "term" if wanted is True else wanted
        check_choice("impacts", by, get_args(Grouping))
        return [impacts_of(fitted_of(fit), 0.95, by) if fit.converged else None for fit in fits]
    frames = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    if len(frames) != len(fits) or not all(each is None or _holds_impacts(each) for each in frames):
        raise SarscoreError(
            f'impacts must be True, "term", "variable", or a list with what impacts() gave for each of the '
            f"{len(fits)} fits."
        )
    return frames


def _holds_impacts(frame: object) -> bool:
    return isinstance(frame, pd.DataFrame) and set(IMPACT_COLUMNS) <= set(frame) and frame.index.is_unique


def _named(results: object, names: Sequence[str] | None) -> dict[str, Result]:
    """Return the fits by their headings, after checking both."""
    if isinstance(results, Mapping):
        names, results = list(results) if names is None else names, results.values()
    fits: list[Any] = (
        list(results) if isinstance(results, Iterable) and not isinstance(results, str) else [results]
    )
    if not fits:
        raise SarscoreError("compare needs at least one fit.")
    for fit in fits:
        if not isinstance(fit, Result):
            raise SarscoreError(
                f"compare takes what sarscore.fit or sarscore.load returns, not a {type(fit).__name__}."
            )
    records = [fitted_of(fit).record for fit in fits]
    if names is None:
        headings = default_headings(records)
    else:
        headings = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(headings) != len(fits) or len(set(headings)) != len(fits):
        raise SarscoreError(f"names needs {len(fits)} different headings, one per fit, not {headings}.")
    return dict(zip(headings, fits, strict=True))
