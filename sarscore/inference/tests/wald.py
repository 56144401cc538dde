"""Wald tests of linear restrictions."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from numpy.typing import ArrayLike

from sarscore.errors import SarscoreError
from sarscore.inference.tests.statistic import Test

Restrictions: TypeAlias = str | Sequence[str] | Mapping[str, float] | tuple[ArrayLike, ArrayLike] | ArrayLike


def wald_test(
    restrictions: Restrictions,
    names: list[str],
    estimates: np.ndarray,
    covariance: np.ndarray,
    variance_df: float = math.inf,
) -> Test:
    """Return the test of Rθ = q, for restrictions given as text in `names` or as (R, q)."""
    matrix, targets = _parse(restrictions, names)
    test = gaps_test(matrix @ estimates - targets, matrix, covariance, variance_df)
    if not test.df:
        raise SarscoreError("The restrictions are redundant, or one involves no parameter. State each once.")
    return test


def gaps_test(
    gaps: np.ndarray, slopes: np.ndarray, covariance: np.ndarray, variance_df: float = math.inf
) -> Test:
    """Return the test that k functions of the estimates are zero, given their (k, parameters) slopes.

    It is a χ² test, or an F test if the covariance has only `variance_df` degrees of freedom. It does not
    apply if their covariance is singular, as with fewer clusters than restrictions.
    """
    variance = slopes @ covariance @ slopes.T
    spread = np.sqrt(variance.diagonal().clip(min=0))
    if (
        not (spread > 0).all()
        or not np.linalg.eigvalsh(correlation := variance / np.outer(spread, spread))[0] > 1e-13
    ):
        return Test(math.nan, 0)
    statistic = float(gaps / spread @ np.linalg.solve(correlation, gaps / spread))
    return Test(statistic, len(gaps), variance_df=variance_df)


def _parse(restrictions: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return R, (restrictions, parameters), and q."""
    # Terms such as C(year)[T.1994] or a:b are no identifiers, so each gets a plain stand-in.
    aliases = {name: f"p{position}_" for position, name in enumerate(names)}
    if (
        isinstance(restrictions, Sequence)
        and restrictions
        and all(isinstance(item, str) for item in restrictions)
    ):
        text = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
        longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        pattern = re.compile(rf"`?(?<![\w.])({longest_first})(?![\w.])`?")
        specification: Any = pattern.sub(lambda match: aliases[match[1]], text)
    else:
        specification = restrictions
    try:
        constraints = LinearConstraints.from_spec(specification, list(aliases.values()))
        matrix = np.asarray(constraints.constraint_matrix, float).reshape(-1, len(names))
        targets = np.asarray(constraints.constraint_values, float).reshape(len(matrix))
        if not len(matrix):
            raise ValueError("no restriction")
    except (
        FormulaicError,
        KeyError,
        ValueError,
        TypeError,
        RuntimeError,
        AttributeError,
        ArithmeticError,
    ) as error:
        raise SarscoreError(
            f'Cannot read the restrictions {restrictions!r}. Write linear equations such as "a = b, c = 0" '
            f"in the parameters {', '.join(names)}; or give (R, q) for Rθ = q."
        ) from error
    return matrix, targets
