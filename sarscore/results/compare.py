"""`compare`: from results to the table that sets them side by side."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args

from sarscore.errors import SarscoreError, check_choice
from sarscore.report.compare import Comparison, Layout, default_headings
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
) -> Comparison:
    """A table of fits side by side, as text, Markdown, HTML, LaTeX or CSV.

    results: a list of fits, or a dict from each column's heading to its fit.
    names: the headings of a list of fits; by default the model and estimator.
    terms: the regressors to show, in order; a dict also relabels them.
    layout: "wide" gives each fit an "estimate (standard error)" and a p-value column; "stacked" gives it
        one column, with stars and the standard error below; "auto" is wide for up to three fits.
    digits: decimals. Tiny and huge values keep their significant digits.
    notes: whether the fits' warnings and notes follow the table.
    """
    check_choice("layout", layout, get_args(Layout))
    if isinstance(digits, bool) or not isinstance(digits, int) or not 1 <= digits <= 15:
        raise SarscoreError(f"digits must be a whole number from 1 to 15, not {digits!r}.")
    return Comparison(named_records(results, names), terms, layout, digits, notes)


def named_records(results: object, names: Sequence[str] | None) -> dict[str, Record]:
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
        raise SarscoreError(f"names needs {len(fits)} different headings, one a fit, not {headings}.")
    return dict(zip(headings, records, strict=True))
