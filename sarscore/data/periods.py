"""A panel's periods: their true order and spacing.

A label can have several readings: 200112 is a number and a month, and 01/02/2001 is two different days.
Each reading places the periods on a line, and the one that leaves the fewest holes is preferred.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, some
from sarscore.io.ids import sort_order, tidy_ids

_NUMBER = re.compile(r"[+-]?\d+(?:\.\d*)?")
_SLACK = 0.02  # of a step, for months written as 2001.083, 2001.167, …
_DIGITS = re.compile(r"\d+")
_PARTS_OF_A_YEAR = {"q": 4, "t": 4, "quarter": 4, "h": 2, "s": 2, "m": 12, "month": 12, "w": 52, "week": 52}
_DATE_FORMATS = (
    *(f"{order} %{year}" for year in "Yy" for order in ("%m %d", "%d %m", "%d %b", "%b %d", "%b")),
    *("%d %B %Y", "%B %d %Y", "%B %Y", "%Y %m %d", "%Y %b", "%Y %B", "%b", "%B", "%d%b%Y", "%b%Y"),
    *(f"{order} %Y %H:%M{rest}" for order in ("%m %d", "%d %m") for rest in ("", ":%S")),
)


def periods_of(column: pd.Series, time: str) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the periods, and the periods from first to last."""
    if column.hasnans:
        raise SarscoreError(
            f"The time column {time!r} is missing in rows {some(column.index[column.isna()])}."
        )
    if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype) or column.dtype.kind in "fMm":
        period_codes, periods = pd.factorize(column, sort=True)
        if getattr(column.dtype, "ordered", False):
            return period_codes, periods.rename(time)
        periods = pd.Index(list(periods))
        order = np.arange(len(periods))
    else:
        period_codes, periods = tidy_ids(column, f"The time column {time!r}").factorize()
        order = sort_order(periods)
    line = _timeline(periods)
    order = order if line is None else np.argsort(line)
    return np.argsort(order)[period_codes], periods[order].rename(time)


def evenly_spaced(periods: pd.Index) -> bool | None:
    """Return whether the periods are equally far apart, or None if the labels do not tell their order.

    Months, quarters and years count as even, and so do working days. An ordered category gives the order of
    any labels.
    """
    line = _line_of(periods)
    return None if line is None else _is_even(line)


def period_steps(periods: pd.Index) -> np.ndarray | None:
    """Return how many steps after the first each period lies, or None if the labels do not tell their order.

    The step is the longest that reaches every period: 2001, 2003 and 2007 give 0, 1 and 3, and so do
    January, February and April. Fractional times that no step reaches are measured in their least gap.
    """
    line = _line_of(periods)
    return None if line is None else _steps(line)


def _line_of(periods: pd.Index) -> np.ndarray | None:
    is_ordered = isinstance(periods, pd.CategoricalIndex)
    line = _timeline(pd.Index(periods.tolist()) if is_ordered else periods)
    if is_ordered and (line is None or (np.diff(line) < 0).any()):
        return periods.codes.astype(np.int64)
    return line


def _steps(line: np.ndarray) -> np.ndarray:
    order = np.argsort(line)
    gaps = np.diff(line[order])
    if len(gaps) and line.dtype.kind == "f":
        gaps = gaps / gaps.min()
        gaps = np.rint(gaps) if (np.abs(gaps - np.rint(gaps)) <= _SLACK * gaps).all() else gaps
    elif len(gaps):
        gaps = gaps // np.gcd.reduce(gaps)
    return np.concatenate([[0.0], gaps.cumsum()])[np.argsort(order)]


def _is_even(line: np.ndarray) -> bool:
    steps = np.diff(np.sort(line))
    slack = _SLACK if line.dtype.kind == "f" else 0
    return bool(len(steps) == 0 or np.ptp(steps) <= slack * steps.min())


def _timeline(periods: pd.Index) -> np.ndarray | None:
    """Return each period's place in time, or None if no reading fits or the best disagree on the order."""
    lines = [line for line in _readings(periods) if len(np.unique(line)) == len(line)]
    lines = [line for line in lines if _is_even(line)] or lines
    agreed = lines and all(np.array_equal(np.argsort(line), np.argsort(lines[0])) for line in lines)
    return min(lines, key=lambda line: _steps(line).max(initial=0)) if agreed else None


def _readings(periods: pd.Index) -> Iterator[np.ndarray]:
    """Yield each period's place in time, once for every way in which the labels can be read."""
    if isinstance(periods, pd.PeriodIndex | pd.TimedeltaIndex):
        yield periods.asi8
    elif isinstance(periods, pd.DatetimeIndex):
        yield from _of_dates(periods)
    elif periods.dtype.kind in "biuf":
        yield from _of_numbers(periods.to_numpy(np.float64))
    elif all(_NUMBER.fullmatch(str(label)) for label in periods):
        yield from _of_numbers(np.array([float(label) for label in periods]))
        yield from _of_numbered_text([str(label) for label in periods if "." in str(label)], len(periods))
    else:
        texts = [str(label) for label in periods]
        dates = [line for days in _as_dates(texts) for line in _of_dates(days)]
        yield from dates
        if not any(map(_is_even, dates)):
            yield from _of_numbered_text(texts, len(periods), bool(dates))


def _of_numbers(numbers: np.ndarray) -> Iterator[np.ndarray]:
    if not (numbers == np.rint(numbers)).all():
        yield numbers
        return
    whole = numbers.astype(np.int64)
    yield whole
    for base, parts in ((10, 4), (100, 4), (100, 12)):  # 20014 and 200112
        year, part = np.divmod(whole, base)
        if ((year >= 1000) & (year < 3000) & (part >= 1) & (part <= parts)).all():
            yield year * parts + part
    if ((whole >= 10**7) & (whole < 3 * 10**7)).all():
        days = pd.to_datetime(whole.astype(str), format="%Y%m%d", errors="coerce")
        if not days.hasnans:
            yield from _of_dates(days)


def _of_dates(dates: pd.DatetimeIndex) -> Iterator[np.ndarray]:
    yield dates.asi8
    local = dates.tz_localize(None)  # a change of clocks leaves days evenly spaced
    yield local.asi8
    if np.ptp(local.day.to_numpy()) <= 4:  # the first, the last, or the last working day of each month
        yield (local.year * 12 + local.month).to_numpy(np.int64)
    days = local.to_numpy().astype("datetime64[D]")
    if np.is_busday(days).all():
        yield np.busday_count(days.min(), days)


def _as_dates(texts: list[str]) -> Iterator[pd.DatetimeIndex]:
    spaced = [re.sub(r"[-/., ]+", " ", text) for text in texts]
    for labels, pattern in ((texts, "ISO8601"), *((spaced, pattern) for pattern in _DATE_FORMATS)):
        with suppress(ValueError):
            dates = pd.to_datetime(labels, format=pattern, utc=True)
            if not dates.hasnans:
                yield dates


def _of_numbered_text(texts: list[str], count: int, are_dates: bool = False) -> Iterator[np.ndarray]:
    """Yield readings of labels that differ only in their numbers: "wave 9", "Q1 2001", "2001/02"."""
    shapes = {_DIGITS.sub("0", text.lower()) for text in texts}
    if len(texts) < count or len(shapes) != 1:
        return
    shape = shapes.pop()
    numbers = np.array([[float(digits) for digits in _DIGITS.findall(text)] for text in texts]).T
    varying = [row for row in numbers if np.ptp(row)]
    years = [row for row in numbers if (row >= 1000).all()]
    if len(numbers) == 2 and years:
        year, part = (numbers if (numbers[0] >= 1000).all() else numbers[::-1]).astype(np.int64)
        if ((part - year) % 100 == 1).all():  # school and fiscal years
            yield year
        word = "".join(re.findall("[a-z]+", shape))
        sizes = [_PARTS_OF_A_YEAR[word]] if word in _PARTS_OF_A_YEAR else [2, 4, 12]
        if sizes == [52]:
            with suppress(ValueError):
                weeks = zip(year.tolist(), part.tolist(), strict=True)
                yield np.array([pd.Timestamp.fromisocalendar(*week, 1).toordinal() for week in weeks])
        for size in sizes:
            yield year * max(size, part.max()) + part
    elif len(varying) == 1 and not are_dates:
        yield varying[0].astype(np.int64)
    elif len(numbers) == 1:
        yield numbers[0].astype(np.int64)
