"""The errors' skewness and excess kurtosis, estimated from residuals."""

from torch import Tensor

from sarscore.linalg.rows import column_means, column_sums, inner, row_count


def skewness_and_kurtosis(residuals: Tensor) -> tuple[float, float]:
    """Return the sample skewness and excess kurtosis of a vector, or of an (n, 1) block."""
    centred = residuals - column_means(residuals)
    squares, count = centred.square(), row_count(len(centred))
    variance = inner(centred, centred) / count
    return inner(squares, centred) / count / variance**1.5, inner(squares, squares) / count / variance**2 - 3


def kurtosis_before_demeaning(kurtosis: float, periods: float) -> float:
    """Return the errors' excess kurtosis, given that of their deviations from each unit's mean."""
    kept = 1 - 1 / periods
    return max(kurtosis * kept**2 / (kept**4 + (periods - 1) / periods**4), -2.0)


def moments_before_projecting(residuals: Tensor, kept: Tensor) -> tuple[float, float]:
    """Return the errors' skewness and excess kurtosis, given Qε and `kept` = diag(Q) as vectors."""
    second, third, fourth = (float(column_sums(residuals**power)) for power in (2, 3, 4))
    totals = [float(column_sums(kept**power)) for power in (1, 2, 3, 4)]
    variance = second / totals[0]
    kurtosis = (fourth / variance**2 - 3 * totals[1]) / totals[3]
    return third / totals[2] / variance**1.5, max(kurtosis, -2.0)
