"""What every estimator takes and gives."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from sarscore.estimators.needs import Need
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations
from sarscore.inference.covariance.options import INDEPENDENT
from sarscore.inference.covariance.standard_errors import Shortcut
from sarscore.inference.point import Point
from sarscore.problem.problem import Problem


@dataclass
class Estimate:
    """θ as a (d,) vector, β as a (p,) one, σ², and what the search found out on the way."""

    spatial: Tensor
    beta: Tensor
    sigma2: float
    converged: bool = True
    statistics: dict[str, float] = field(default_factory=dict)
    methods: dict[str, str] = field(default_factory=dict)  # the solver and logdet that were really used
    title: str | None = None  # if the problem makes the estimator one of another name
    observed_covariance: np.ndarray | None = None  # of θ, if standard errors use the observed information
    score_gram: np.ndarray | None = None
    """Score matching's (p, p) Hessian for the orthonormal basis of X, if its search found that on the way."""

    @classmethod
    def with_mean_square(cls, problem: Problem, spatial: Tensor, beta: Tensor) -> "Estimate":
        """Return the estimate whose σ² is the residuals' mean square."""
        return cls(spatial, beta, Point(problem, spatial, beta).sigma2)


@dataclass(frozen=True)
class Estimator:
    """A row of the table of estimators. Refusals and advice are derived from what it states."""

    title: str
    estimate: Callable[[Problem, Settings], Estimate]
    equations: Callable[[Point, Settings], Equations]
    """The estimator to first order. They depend on the estimate alone, so a stored fit can rebuild them."""
    needs: tuple[Need, ...]
    """What a problem must be like."""
    options: Mapping[str, tuple[Need, ...]] = field(default_factory=dict)
    """Which of `solver`, `logdet`, `steps` and `instrument_lags` it takes, and what more each needs."""
    covariances: tuple[str, ...] = INDEPENDENT
    shortcut: Shortcut | None = None
    """A quicker way to the covariance, for equal variances and a linear model with no unknowns."""
    own_problem: Callable[[Problem, str | None], Problem] = lambda problem, cov: problem
    """The problem in which its moments hold under a `cov`, if it projects out more or is preconditioned."""
    obstacle: Callable[[Problem, str | None], str | None] = lambda problem, cov: None
    """Like a need, for one that depends on `cov`. One that is `always_robust` sees to its own clusters."""
    allows_unequal_variances: bool = False
    always_robust: bool = False
    depends_on_cov: bool = False  # whether `cov` changes the estimate itself
    takes_instruments: bool = False
    needs_instruments: bool = False  # for a lag of y, so that some regressor must vary
    is_spatial: bool = True
    is_score_matching: bool = False
    has_own_beta: bool = False  # whether its β and σ² are those of score matching too

    def takes(self, option: str, problem: Problem) -> bool:
        """Return whether one of its `options` changes how this estimator fits the problem."""
        return option in self.options and not unmet(self.options[option], problem)


def unmet(needs: Iterable[Need], problem: Problem) -> str | None:
    """Return the reason why the problem fails the first need that it fails, or None if it meets them all."""
    return next(filter(None, (need(problem) for need in needs)), None)


def information_criteria(problem: Problem, loglik: float) -> dict[str, float]:
    """Return "loglik", "aic" and "bic" on y's own scale, given the log-likelihood of the problem's rows."""
    loglik += problem.log_jacobian
    count = len(problem.model.spatial_names) + problem.X.shape[1] + 1
    return {
        "loglik": loglik,
        "aic": 2 * count - 2 * loglik,
        "bic": count * math.log(problem.dof) - 2 * loglik,
    }


def normal_log_likelihood(problem: Problem, sigma2: float) -> float:
    """Return the log-likelihood without log|A|, where `sigma2` is the errors' mean square."""
    return -problem.dof / 2 * (math.log(2 * math.pi * sigma2) + 1)
