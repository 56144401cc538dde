"""What every estimator takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from torch import Tensor

from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Covariance, Equations
from sarscore.inference.point import Point
from sarscore.inference.tests.residuals import Test
from sarscore.problem.problem import Problem

INDEPENDENT = ("sandwich", "gaussian", "robust")
"""The kinds of standard error that take units to be independent."""
CORRELATED = ("cluster", "hac")
"""Those that do not, and so need `Equations.linear`."""
Shortcut: TypeAlias = Callable[[Point, str, str, int], Covariance]
"""A covariance from a point, cov, traces and seed."""


@dataclass
class Estimate:
    spatial: Tensor
    beta: Tensor
    sigma2: float
    converged: bool = True
    statistics: dict[str, float] = field(default_factory=dict)
    methods: dict[str, str] = field(default_factory=dict)  # the solver and logdet that were really used
    rescale: Callable[[Point, Equations], Equations] | None = None
    """Changes the equations by what only the fit knows, such as the observed information."""

    @classmethod
    def with_mean_square(cls, problem: Problem, spatial: Tensor, beta: Tensor) -> "Estimate":
        """σ² is the residuals' mean square."""
        return cls(spatial, beta, Point(problem, spatial, beta).sigma2)


@dataclass(frozen=True)
class Estimator:
    """`equations` depends on the estimate alone, so that a stored fit can rebuild it.

    `obstacle` says why the estimator cannot fit a problem, or gives None if it can.
    """

    title: str
    estimate: Callable[[Problem, Settings], Estimate]
    equations: Callable[[Point, bool], Equations]  # the flag asks for exact solves
    obstacle: Callable[[Problem], str | None] = lambda problem: None
    allows_unequal_variances: bool = False
    always_robust: bool = False
    takes_instruments: bool = False
    takes_solver: bool = False
    is_spatial: bool = True
    needs_instruments: bool = False  # for a lag of y, so that some regressor must vary
    covariances: tuple[str, ...] = INDEPENDENT
    robust_equations: Callable[[Point, bool], Equations] | None = None  # if cov="robust" changes the estimate
    shortcut: Shortcut | None = None
    """A quicker way to what `equations` give, for equal variances and a product of shifts."""
    tests: Callable[[Point, Equations, Settings], dict[str, Test]] | None = None
    """Replaces the standard tests."""
    variance_test: Callable[[Point, Settings], Test] | None = None
    """Replaces the standard test behind the note on unequal variances."""


def needs_shifts(problem: Problem) -> str | None:
    if problem.system.shifts is None:
        return "it fits lags of y and of the errors only (sar, sdm, sem, sdem, sac)"
    return None


def needs_lags_of_y(problem: Problem) -> str | None:
    shifts = problem.system.shifts
    return None if shifts is not None and not shifts.of_errors else "it fits lags of y only (sar, sdm)"


def needs_one_lag_of_y(problem: Problem) -> str | None:
    if needs_lags_of_y(problem) or len(problem.lags_of_y) != 1:
        return "it fits one lag of y only (sar or sdm, with one matrix)"
    return None


def needs_a_cross_section(problem: Problem) -> str | None:
    return needs_one_lag_of_y(problem) or (None if problem.effects is None else "it does not fit panels")
