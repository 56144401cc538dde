"""`lr_test`: the likelihood-ratio test between two fits, one of which restricts the other."""

import math
from dataclasses import dataclass

import pandas as pd
import torch
from scipy import special
from torch import Tensor

from sarscore.errors import SarscoreError, warn
from sarscore.linalg.factor import span
from sarscore.linalg.rows import column_dots, cross, varying_columns
from sarscore.models.error_laws.structured import is_a
from sarscore.models.linear import LinearModel
from sarscore.results.fitted import Fitted
from sarscore.results.result import Result, fitted_of
from sarscore.weights.weights import Weights


def lr_test(first: Result, second: Result) -> pd.Series:
    """Return the likelihood-ratio test of the smaller of two fits against the larger, in either order.

    Both need a likelihood, from estimator="qmle" or "ols", and the test assumes normal errors of equal
    variance. "sem" against "sdm" is the common-factor test. Fits that are not nested are refused.
    """
    for fit in (first, second):
        if not isinstance(fit, Result):
            raise SarscoreError(f"lr_test takes two results of sarscore.fit, not a {type(fit).__name__}.")
    small, large = sorted(map(fitted_of, (first, second)), key=lambda fit: len(fit.record.names))
    with torch.no_grad():
        _check_comparable(small, large)
        _check_nested(small, large)
    df = len(large.record.names) - len(small.record.names)
    statistic = 2 * (large.record.statistics["loglik"] - small.record.statistics["loglik"])
    noise = 2 * math.hypot(*(fit.record.statistics.get("loglik_mc_error", 0.0) for fit in (small, large)))
    if noise > 0.1 * max(abs(statistic), df):
        warn(
            f"Probed determinants leave an error of about {noise:.2g} in this statistic. Refit with "
            'logdet="lu", or use wald() on the larger fit.'
        )
    if statistic < -1e-4 - 3 * noise:
        raise SarscoreError(
            "The larger model has the lower likelihood, so its fit is not at the maximum. Check that both "
            "have the same bounds=, and see their warnings."
        )
    statistic = max(statistic, 0.0)
    pvalue = float(special.chdtrc(df, statistic))
    if large.specification.has_random_effects and not small.specification.has_random_effects:
        # A variance of zero is an edge: half the time it adds nothing (Self and Liang 1987).
        pvalue = (pvalue + (float(special.chdtrc(df - 1, statistic)) if df > 1 else statistic == 0)) / 2
    return pd.Series({"statistic": statistic, "df": df, "pvalue": pvalue}, name="likelihood_ratio")


def _check_comparable(small: Fitted, large: Fitted) -> None:
    for fit in (small, large):
        fit.require_an_estimate("likelihood")
        if fit.specification.dynamic:
            raise SarscoreError(
                "Fixed effects bias a dynamic panel's likelihood. Use wald() on the larger fit."
            )
        if "loglik" not in fit.record.statistics:
            advice = (
                "Use wald() on the larger fit"
                if fit.problem.projection.has_unknowns
                else 'Refit with estimator="qmle"'
            )
            raise SarscoreError(f'This fit by "{fit.record.estimator}" has no likelihood. {advice}.')
    one, other = small.problem, large.problem
    if not _same(small.dataset.y, large.dataset.y):
        raise SarscoreError("The two fits must have the same response, on the same rows. Refit on one table.")
    effects = [(each.dof, each.rows.has_unit_effects, each.rows.has_period_effects) for each in (one, other)]
    if effects[0] != effects[1] or small.record.periods != large.record.periods:
        raise SarscoreError(
            "The likelihoods of fits with different fixed effects are those of different data. Give both the "
            "same effects. To choose between fixed and random ones, see diagnostics() of the random fit."
        )
    if not _same(one.y, other.y):
        raise SarscoreError(
            "The two fits weight their rows differently, so neither restricts the other. Give both the same "
            'case_weights= (for "car" on row-normalised links, each unit\'s number of neighbours), or '
            "compare their aic."
        )


def _same(one: Tensor, other: Tensor) -> bool:
    return one.shape == other.shape and torch.allclose(
        one, other, rtol=1e-10, atol=1e-12 * float(one.abs().max())
    )


@dataclass(frozen=True)
class _Parameter:
    """What a spatial parameter does, by which matrix, and in which regime."""

    role: str
    matrix: Weights | None
    regime: str

    def is_within(self, other: "_Parameter", role: str | None = None) -> bool:
        return (
            (role or self.role) == other.role
            and self.regime in ("", other.regime)
            and _equal(self.matrix, other.matrix)
        )


def _equal(one: Weights | None, other: Weights | None) -> bool:
    if one is None or other is None or one is other:
        return one is other
    return one.n == other.n and abs(one.to_scipy() - other.to_scipy()).max() < 1e-12


def _parameters(fit: Fitted) -> list[_Parameter]:
    parameters, matrices = [], fit.dataset.weights
    for name in fit.record.spatial:
        stem, _, regime = name.partition("|")
        role = stem.rstrip("0123456789")
        if not is_a(fit.model_class, LinearModel):
            parameters.append(_Parameter(f"{fit.record.model} {name}", matrices[0], ""))
        elif role in ("lambda", "rho"):
            position = int(stem[len(role) :] or role == "lambda") - 1  # a lone ρ has the last matrix
            parameters.append(_Parameter(role, matrices[position], regime))
        else:
            parameters.append(_Parameter(role, None, regime))
    return parameters


def _check_nested(small: Fitted, large: Fitted) -> None:
    own, others, X = _parameters(small), _parameters(large), small.problem.X
    basis = span(large.problem.X) if large.problem.X.shape[1] else large.problem.X

    def spans(columns: Tensor) -> bool:
        rest = columns - basis @ cross(basis, columns)
        return bool((column_dots(rest, rest) <= 1e-14 * column_dots(columns, columns)).all())

    roles = {parameter.role for parameter in own}
    is_nested = all(any(parameter.is_within(other) for other in others) for parameter in own)
    if {"rho", "phi"} <= roles and small.record.effects != large.record.effects:
        is_nested = False
    if (
        not is_nested
        and roles == {"rho"}
        and len(own) == 1
        and any(own[0].is_within(each, "lambda") for each in others)
    ):
        # The error model is y = ρWy + Xβ − ρWXβ + ε.
        is_nested = spans(small.problem.first_lag.product(X[:, varying_columns(X)]))
    if not (is_nested and spans(X)) or len(small.record.names) == len(large.record.names):
        raise SarscoreError(
            "Neither fit is a restriction of the other: the larger must have the smaller's terms, spatial "
            "parameters and weights, and more. Compare their aic or bic instead."
        )
