"""A fit as its notes see it, and the work that they share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sarscore.errors import SarscoreError
from sarscore.estimators.base import Estimate
from sarscore.estimators.notes.immediate import NOTE_LEVEL
from sarscore.estimators.registry import ESTIMATORS, equations_at, under_cov
from sarscore.estimators.settings import Settings
from sarscore.estimators.solution import attempt, with_covariance
from sarscore.inference.covariance.equations import Equations
from sarscore.inference.covariance.independent import sandwiches
from sarscore.inference.covariance.matching import ConcentratedScore
from sarscore.inference.covariance.moments import moments_under
from sarscore.inference.covariance.options import CORRELATED, EQUAL_VARIANCES
from sarscore.inference.point import Point
from sarscore.inference.tests.diagnostics import has_residual_tests, is_least_squares
from sarscore.inference.tests.disagreement import BothScores
from sarscore.inference.tests.least_squares import dependence_tests
from sarscore.inference.tests.residuals import (
    moments_with_moran,
    residual_moran,
    serial_correlation,
    unequal_variances,
)
from sarscore.inference.tests.statistic import Test
from sarscore.linear_quadratic.probes import FormMoments
from sarscore.problem.problem import Problem


@dataclass
class CheckedFit:
    """The estimator `name` at its estimate, with its covariance and any `equations` that this came from.

    Notes need two digits, so its tests take few probes, and one set of them. Where the variances look
    unequal, Moran's test allows for that.
    """

    point: Point
    name: str
    settings: Settings
    covariance: np.ndarray
    equations: Equations | None = None

    @property
    def problem(self) -> Problem:
        """The problem in which the estimator worked."""
        return self.point.problem

    @cached_property
    def rough(self) -> Settings:
        """The fit's settings, for work that needs two digits."""
        return replace(self.settings, rough=True)

    @cached_property
    def unequal(self) -> dict[str, Test]:
        """The tests of "variances" and of "serial" correlation that reject what `cov` assumes."""
        if self.settings.cov not in EQUAL_VARIANCES or not has_residual_tests(self.problem):
            return {}
        tests = {
            "variances": unequal_variances(self.point, self.settings),
            "serial": serial_correlation(self.point),
        }
        return {name: test for name, test in tests.items() if test.pvalue < NOTE_LEVEL}

    def robust_covariance(self) -> np.ndarray | None:
        """Return roughly the covariance that cov="robust" would give, for a fit that is `unequal`."""
        point, robust = self.point, replace(self.rough, cov="robust")
        if self._has_one_form:
            covariance: np.ndarray = sandwiches(point, *self._with_moran)[1][0].cpu().numpy()
            return covariance
        estimate = Estimate(point.spatial, point.beta, point.sigma2)
        if ESTIMATORS[self.name].depends_on_cov:
            estimate = self.refitted(self.name, robust) or estimate
            return with_covariance(self.problem, self.name, robust, estimate).covariance.matrix
        return with_covariance(self.problem, self.name, robust, estimate, point).covariance.matrix

    def moran(self) -> Test | None:
        """Return the test of dependence left in the residuals; None if `cov` allows it, or none applies."""
        if not self._has_moran:
            return None
        if is_least_squares(self.point):
            return dependence_tests(self.point, self.rough)["moran"]
        return residual_moran(self.point, *self._with_moran, net_of_bias=True)

    def both_scores(self) -> BothScores | None:
        """Return score matching beside the likelihood, or None unless that is the estimator, on full data."""
        if self._score is None:
            return None
        if self._has_one_form:
            moments = self._with_moran[1]
        else:
            equations = self._compared(self._score)
            moments = moments_under(self.point, equations.form, self.rough, equations)
        return BothScores(self._score, moments, has_equal_variances=self.settings.cov in EQUAL_VARIANCES)

    def refitted(self, name: str, settings: Settings) -> Estimate | None:
        """Return another estimate of the same problem, or None if it is refused or does not converge."""
        try:
            estimate, _ = attempt(self.problem, name, settings)
        except SarscoreError:
            return None
        return estimate if estimate.converged else None

    @cached_property
    def _has_moran(self) -> bool:
        problem = self.problem
        if self.settings.cov in CORRELATED and (
            self.settings.cov == "hac" or len(problem.rows.clusters) != 1 or problem.clustering.contains_links
        ):
            return False
        return has_residual_tests(problem) and problem.first_lag.sparse.nnz > 0

    @cached_property
    def _score(self) -> ConcentratedScore | None:
        point = self.point
        if not (ESTIMATORS[self.name].is_score_matching and point.d) or self.problem.projection.has_unknowns:
            return None
        return ConcentratedScore(point, self.settings.is_exact(point.n))

    @property
    def _has_one_form(self) -> bool:
        """Whether the estimator's equations are those that are compared, so that one form serves all."""
        return self._score is not None and self._has_moran and not ESTIMATORS[self.name].has_own_beta

    def _compared(self, score: ConcentratedScore) -> Equations:
        return under_cov(
            self.point,
            score.equations(compared=True, observed=self._has_one_form and bool(self.unequal)),
            self.settings,
        )

    @cached_property
    def _with_moran(self) -> tuple[Equations, FormMoments]:
        if self._score is not None and self._has_one_form:
            equations = self._compared(self._score)
        else:
            equations = self.equations or equations_at(self.name, self.settings, self.point)
        if not self.unequal:
            return equations, moments_with_moran(self.point, equations, self.rough)
        robust, errors = replace(self.rough, cov="robust"), self.point.moments(self.settings.cov)
        return equations, moments_with_moran(self.point, equations, robust, errors)
