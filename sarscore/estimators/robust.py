"""A moment estimator that stays consistent under unequal variances (after Lin and Lee 2010).

It solves X'ε = 0 and ε'(G̃Xβ̃ + Pε) = 0, with P = W + λ̃W² less its diagonal. A zero diagonal makes
E ε'Pε = 0 whatever the variances are.
"""

import math
from collections.abc import Callable

from torch import Tensor

from sarscore.errors import warn
from sarscore.estimators import lbfgs, two_sls
from sarscore.estimators.base import Estimate, Estimator, needs_a_cross_section
from sarscore.estimators.optimum import warn_if_unstable
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance import Equations, instrumented
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import cross
from sarscore.problem.problem import Problem


def _quadratic_instrument(point: Point) -> Callable[[Tensor], Tensor]:
    """The product with the symmetric part of P, which is never formed."""
    lag, lam = point.problem.first_lag, float(point.spatial)
    diagonal = (lag.diagonal() + lam * lag.mutual_weights()).to(point.errors)[:, None]

    def apply(block: Tensor) -> Tensor:
        image = -diagonal.to(block.dtype) * block
        for transposed in (False, True):
            image = lag.product(lag.product(block, transposed, lam, add=block), transposed, 0.5, add=image)
        return image

    return apply


def _solve_from(problem: Problem, first: Estimate) -> Estimate:
    """With β at its least-squares value the second equation is a quadratic in λ."""
    point = Point(problem, first.spatial, first.beta)
    instrument = -point.expected_jacobian(1e-9)[:, :1]
    regressors = point.jacobian[:, 1:]
    residuals = point.errors - regressors @ cross(regressors, point.errors) / point.n
    columns = join_columns([residuals, point.jacobian[:, :1]])
    (q00, q01), (_, q11) = cross(columns, _quadratic_instrument(point)(columns)).tolist()
    l0, l1 = cross(instrument, columns)[0].tolist()
    constant, slope = q00 + l0, 2 * q01 + l1
    discriminant = slope**2 - 4 * q11 * constant
    # Of the two roots, the consistent one is where the moment falls as λ grows.
    step = 2 * constant / (math.sqrt(discriminant) - slope) if discriminant > 0 else -slope / (2 * q11)
    found = lbfgs.least_squares(problem, first.spatial + step)
    found.converged = discriminant > 0
    return found


def estimate(problem: Problem, settings: Settings) -> Estimate:
    first = two_sls.pilot(problem)
    if first is None:
        # Any P with a zero diagonal is consistent, so λ̃ = 0 gives a pilot that needs no instrument.
        origin = lbfgs.least_squares(problem, problem.y.new_zeros(1))
        first = _solve_from(problem, origin)
        first = first if problem.is_interior(first.spatial) else origin
    found = _solve_from(problem, first)
    if not found.converged:
        warn(
            "The fit did not converge: no λ solves the robust moment equation, "
            'and the value shown only comes closest. Try estimator="2sls" with cov="robust".'
        )
    warn_if_unstable(problem, found.spatial)
    return found


def equations(point: Point, exact: bool) -> Equations:
    return instrumented(
        point, -point.expected_jacobian(1e-10 if exact else 1e-4), _quadratic_instrument(point)
    )


ROBUST = Estimator(
    "heteroskedasticity-robust moments",
    estimate,
    equations,
    needs_a_cross_section,
    allows_unequal_variances=True,
    always_robust=True,
)
