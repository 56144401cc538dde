"""Tests of instruments: whether they are strong, whether they agree, and whether they were needed.

Each asks whether some directions in the instruments' span explain the residuals of a two-stage regression.
Only the variance of those moments depends on the kind of covariance.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from sarscore.errors import held_warnings
from sarscore.inference.covariance import clusters, hac
from sarscore.inference.covariance.mixing import lost_in_clusters
from sarscore.inference.covariance.options import EQUAL_VARIANCES, CovarianceOptions
from sarscore.inference.point import Point
from sarscore.inference.tests.statistic import Test, TestWithPvalue
from sarscore.inference.tests.wald import gaps_test
from sarscore.linalg.blocks import join_columns, mix_columns
from sarscore.linalg.factor import span
from sarscore.linalg.rows import column_dots, cross, inner


class MomentVariance:
    """The variance of the moments T'e, under a fit's own kind of covariance."""

    def __init__(self, point: Point, options: CovarianceOptions) -> None:
        self._point, self._problem, self._options = point, point.problem, options
        self.is_equal = options.cov in (*EQUAL_VARIANCES, None)
        self._groups = clusters.groupings(point.problem.rows, options.cov)
        self._n_clusters = min(map(point.problem.rows.count, self._groups.values()), default=math.inf)

    def score_test(self, directions: Tensor, errors: Tensor) -> Test:
        """Return the χ² test that (n, 1) errors are uncorrelated with (n, q) orthonormal directions."""
        return self._test(directions, errors, errors)

    def f_test(self, directions: Tensor, errors: Tensor, coefficients: int) -> TestWithPvalue:
        """Return the F test of those directions, in a regression that has so many coefficients with them."""
        problem, count = self._problem, directions.shape[1]
        left = problem.dof - coefficients
        wald = self._test(directions, errors, _without(directions, errors))
        if not wald.df or left <= 0:
            return TestWithPvalue(math.nan, 0)
        if not self._groups:
            statistic = wald.statistic / count * left / problem.dof
            return TestWithPvalue(statistic, count, probability=float(special.fdtrc(count, left, statistic)))
        factor = clusters.small_sample_factor(problem, self._groups, coefficients) / self._lost_to_effects
        statistic = wald.statistic / count / factor
        # Wald's form rejects too often with clusters, so the p-value is the score form's. Over the number
        # of clusters, that has a beta law if their scores are normal and alike.
        share = np.minimum(self.score_test(directions, errors).statistic / self._n_clusters, 1)
        tail = special.betaincc(count / 2, (self._n_clusters - count) / 2, share)
        return TestWithPvalue(statistic, count, probability=float(tail))

    def _test(self, directions: Tensor, errors: Tensor, residuals: Tensor) -> Test:
        count = directions.shape[1]
        if not 0 < count < self._n_clusters:
            return Test(math.nan, 0)
        moments = cross(directions, errors)[:, 0].cpu().numpy()
        return gaps_test(moments, np.eye(count), self._variance(directions, residuals).cpu().numpy())

    def _variance(self, directions: Tensor, residuals: Tensor) -> Tensor:
        problem, cov = self._problem, self._options.cov
        if self.is_equal:
            return torch.eye(directions.shape[1]).to(residuals) * (inner(residuals, residuals) / problem.dof)
        scores = problem.projection.restore(directions) * problem.projection.restore(residuals)
        if cov == "hac":
            with held_warnings():  # the fit gave them
                products = hac.sum_over(problem, scores, self._options)[0]
        else:
            products = clusters.sum_over(scores, self._groups) if self._groups else cross(scores, scores)
        return products * (self._lost_to_effects * self._lost_to_gaps)

    @cached_property
    def _lost_to_effects(self) -> float:
        """The factor by which taking out fixed effects shrinks the squares of scores."""
        problem = self._problem
        if not self._groups and (problem.rows.is_panel or not problem.projection.has_unknowns):
            return 1.0
        rows = int(problem.rows.complete.sum())
        kept = rows - clusters.spent_on_effects(problem, self._groups) if self._groups else problem.dof
        return rows / max(kept, 1)

    @cached_property
    def _lost_to_gaps(self) -> float:
        """The factor by which solving for a panel's gaps shrinks them."""
        return lost_in_clusters(self._point, self._groups)


class TwoStages:
    """A regression on endogenous columns and controls, from which the controls have been partialled out.

    `instruments` and `controls` are orthonormal bases, and the first spans the second.
    """

    def __init__(
        self, endogenous: Tensor, controls: Tensor, instruments: Tensor, variance: MomentVariance
    ) -> None:
        self._endogenous = _without(controls, endogenous)
        self._endogenous /= column_dots(self._endogenous, self._endogenous).sqrt()
        self._controls, self._variance = controls, variance
        self._excluded = _complement(instruments, controls)
        self.n_instruments = instruments.shape[1]
        self._slopes = cross(self._excluded, self._endogenous)

    @property
    def has_enough_instruments(self) -> bool:
        """Whether there is an excluded instrument for each endogenous column."""
        return self._slopes.shape[0] >= self._slopes.shape[1]

    def partial_r2(self) -> list[float]:
        """Return the share of each endogenous column that the instruments explain, beyond the controls."""
        return self._slopes.square().sum(0).tolist()

    def conditional_r2(self) -> list[float]:
        """Return Shea's (1997) partial R² of each column, which also takes out the other endogenous ones."""
        whole, fitted = cross(self._endogenous, self._endogenous), self._slopes.T @ self._slopes
        return (torch.linalg.pinv(whole).diagonal() / torch.linalg.inv_ex(fitted).inverse.diagonal()).tolist()

    def conditional_f(self) -> list[TestWithPvalue]:
        """Return each column's F test of the instruments, less what they spend on the other columns.

        It is Sanderson and Windmeijer's (2016), and with one column the ordinary first-stage F.
        """
        count, tests = self._endogenous.shape[1], []
        for column, share in enumerate(self.conditional_r2()):
            others = self._endogenous[:, [other for other in range(count) if other != column]]
            residuals = _two_stage_residuals(self._endogenous[:, [column]], others, self._excluded)
            test = self._variance.f_test(_complement(self._excluded, others), residuals, self.n_instruments)
            tests.append(replace(test, estimate=share))
        return tests

    def overidentification(self, errors: Tensor, variance: MomentVariance | None = None) -> Test:
        """Return Sargan's test or, if the variances may differ, Hansen's J, for a fit's (n, 1) errors."""
        residuals = _two_stage_residuals(_without(self._controls, errors), self._endogenous, self._excluded)
        return (variance or self._variance).score_test(
            _complement(self._excluded, self._endogenous), residuals
        )

    def endogeneity(self, errors: Tensor, first: int) -> TestWithPvalue:
        """Return the Wu-Hausman test that the columns from `first` on are exogenous after all.

        It tests their first-stage residuals as further regressors. The earlier columns stay instrumented.
        """
        left = span(_without(self._excluded, self._endogenous[:, first:]))
        wider = join_columns([self._excluded, left])
        residuals = _two_stage_residuals(_without(self._controls, errors), self._endogenous, wider)
        fitted = span(mix_columns(wider, cross(wider, self._endogenous)))
        coefficients = self._controls.shape[1] + self._endogenous.shape[1] + left.shape[1]
        return self._variance.f_test(span(_without(fitted, left)), residuals, coefficients)


def _without(basis: Tensor, block: Tensor) -> Tensor:
    """Return the part of a block that is orthogonal to an orthonormal basis."""
    return block - mix_columns(basis, cross(basis, block))


def _complement(basis: Tensor, block: Tensor) -> Tensor:
    """Return an orthonormal basis of the directions within `basis` that are orthogonal to a block."""
    if not block.shape[1]:
        return basis
    return mix_columns(basis, torch.linalg.qr(cross(basis, block), "complete").Q[:, block.shape[1] :])


def _two_stage_residuals(target: Tensor, regressors: Tensor, instruments: Tensor) -> Tensor:
    """Return the (n, 1) residuals of 2SLS of `target` on some regressors, for orthonormal instruments."""
    slopes = torch.linalg.pinv(cross(instruments, regressors)) @ cross(instruments, target)
    return target - regressors @ slopes
