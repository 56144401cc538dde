"""Numbers as a table shows them."""

import math
from collections.abc import Iterable


def number(value: float, digits: int = 4, significant: int = 3) -> str:
    """Return a number as text with `digits` decimals: more if it is small, fewer if large, and "" for NaN.

    A value that is not zero never reads as zero: it keeps `significant` digits, in powers of ten if need be.
    """
    if math.isnan(value):
        return ""
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:.{digits}f}"  # adding 0.0 drops the sign of -0.0
    exponent = math.floor(math.log10(abs(value)))
    if not -max(digits, 5) <= exponent < 9:
        return f"{value:.{max(digits, significant) - 1}e}"
    decimals = min(digits, max(digits + 3 - exponent, 0))
    return f"{value:.{max(decimals, significant - 1 - exponent)}f}"


def pvalue(value: float, digits: int = 4) -> str:
    """Return a p-value as text with `digits` decimals: "<0.0001" rather than zero, and "" for NaN."""
    if math.isnan(value):
        return ""
    return f"<{10.0**-digits:.{digits}f}" if value < 10.0**-digits else f"{value:.{digits}f}"


def aligned(texts: Iterable[str]) -> list[str]:
    """Return the numbers padded on the right, so that their decimal points line up when right-aligned."""
    column = list(texts)
    tails = [len(text) - text.index(".") if "." in text else 0 for text in column]
    return [text + " " * (max(tails) - tail) for text, tail in zip(column, tails, strict=True)]
