"""The one way to the covariance of an estimate, for every estimator, problem and kind of standard error."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sarscore.inference.cautions import caution
from sarscore.inference.covariance.correlated import for_correlated_units
from sarscore.inference.covariance.equations import Covariance, Equations
from sarscore.inference.covariance.independent import BIAS_LIMIT, for_independent_units
from sarscore.inference.covariance.options import CORRELATED, CovarianceOptions
from sarscore.inference.point import Point
from sarscore.linalg.solve import SolveError

Shortcut: TypeAlias = Callable[[Point, CovarianceOptions], Covariance]
"""A quicker way to the covariance that an estimator's equations would give."""

_TOLERABLE_ERROR = 0.015  # the probes' relative error in a standard error


def standard_errors(
    point: Point,
    options: CovarianceOptions,
    equations_at: Callable[[Point], Equations],
    shortcut: Shortcut | None = None,
) -> Covariance:
    """Return the covariance of the estimate at `point`, of the kind that `options` ask for.

    A failure is a warning and a covariance with no matrix, so that the estimates are not lost.
    """
    try:
        found = shortcut(point, options) if shortcut else _from_equations(point, equations_at(point), options)
    except SolveError as error:
        caution(f"There are no standard errors. {error}")
        return Covariance()
    assert found.matrix is not None
    found.matrix = (found.matrix + found.matrix.T) / 2
    if not (np.isfinite(found.matrix).all() and (found.matrix.diagonal() > 0).all()):
        caution(
            "There are no standard errors: these data do not identify every parameter. Try a simpler model."
        )
        return Covariance()
    if point.d > 0 and found.mc_error > 1e-9:
        found.statistics |= {"se_mc_error": found.mc_error, "probes": float(found.probes)}
    if found.mc_error > _TOLERABLE_ERROR:
        caution(
            f"The standard errors carry a Monte Carlo error of about {found.mc_error:.1%} after "
            f"{found.probes} probes, as λ is near its bound or a few units or groups dominate. "
            'traces="exact" removes it, slowly.'
        )
    if found.bias is not None:
        found.statistics |= _bias_statistics(point, found.bias, np.sqrt(found.matrix.diagonal()))
    return found


def _from_equations(point: Point, equations: Equations, options: CovarianceOptions) -> Covariance:
    # With linear moments alone, a panel's robust errors are those clustered by unit, as in other packages.
    by_unit = options.cov == "robust" and point.problem.rows.is_panel and not options.leverage
    if equations.linear is not None and (options.cov in CORRELATED or by_unit):
        return for_correlated_units(point, equations.linear, options)
    assert options.cov != "hac"
    return for_independent_units(point, equations, options)


def _bias_statistics(point: Point, bias: np.ndarray, errors: np.ndarray) -> dict[str, float]:
    """Return the bias from unequal variances as a record's statistics, and warn if it is large."""
    spatial = point.problem.model.spatial_names
    names, shares = [*spatial, *point.problem.names], np.abs(bias / errors)[:-1]
    worst = int(shares.argmax())
    if shares[worst] > BIAS_LIMIT:
        cause = "Unequal error variances" + " or correlation within clusters" * bool(
            point.problem.rows.clusters
        )
        caution(
            f"{cause} bias this estimator: {names[worst]} by about {bias[worst]:.2g}, "
            f"which is {shares[worst]:.2f} standard errors. No standard error repairs that.",
            "robust",
        )
    lags = spatial[: len(point.problem.error_law.spatial_bounds)]
    biases = {f"{name}_bias": float(bias[j]) for j, name in enumerate(lags)}
    return biases | {"largest_bias": float(shares[worst])}
