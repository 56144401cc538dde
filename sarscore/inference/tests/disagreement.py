"""Score matching against the QMLE: whether they estimate the same θ, and how precisely each does."""

from functools import cached_property

import torch
from torch import Tensor

from sarscore.inference.covariance.equations import invert
from sarscore.inference.covariance.matching import ConcentratedScore
from sarscore.inference.covariance.observed import least_squares_hessian, with_determinant
from sarscore.inference.tests.statistic import Test
from sarscore.linalg.rows import cross
from sarscore.linear_quadratic.probes import FormMoments


class BothScores:
    """The two criteria at a point, with no refit and no determinant.

    `moments` are those of a form that starts with the score's equations beside the likelihood's. The test
    assumes what they do, or equal variances if it is told to.
    """

    def __init__(
        self, score: ConcentratedScore, moments: FormMoments, has_equal_variances: bool = False
    ) -> None:
        self._score, self._point, self._moments = score, score.point, moments
        self._size = 2 * score.point.d + score.point.p + 1
        self._replicates = replicates = moments.replicates()
        self._covariances = replicates.actual if has_equal_variances else moments.covariances()
        self._gaussian = replicates.gaussian[0, : self._size, : self._size]
        self._quadratic = self._gaussian - replicates.linear[: self._size, : self._size]
        # Each estimator's Newton step in θ, as a matrix that multiplies its own elements of the form.
        d = score.point.d
        self._steps = invert(score.hessians(replicates)[0]), invert(self._gaussian[d:, d:])[:d]

    @cached_property
    def _centred_values(self) -> Tensor:
        errors = self._point.errors
        values = [self._score.values(), -self._point.along(errors)[:, 0], cross(errors, errors)[0] / 2]
        return torch.cat(values) - self._moments.mean()[: self._size]

    def gap(self) -> Test:
        """Return the χ² test that the two estimate the same θ, from one Newton step on each criterion.

        Both scores are centred with the same probes, whose errors then largely cancel. What is left is added
        to the variance.
        """
        moments, d, (matching, likelihood) = self._moments, self._point.d, self._steps
        actual = self._covariances[0, : self._size, : self._size]
        if not moments.exact:
            actual = actual + self._quadratic / moments.probes
        contrast = torch.cat([-matching, likelihood], 1)
        gap = contrast @ self._centred_values
        # Where the two estimators coincide the variance is rounding error; the floor keeps that quiet.
        variance = contrast @ actual @ contrast.T + 1e-5 * likelihood[:, :d]
        return Test(float(gap @ invert(variance) @ gap), d)

    def spreads(self) -> tuple[Tensor, Tensor]:
        """Return the standard deviations of θ by score matching and by the QMLE, were the errors normal."""
        d, (matching, likelihood) = self._point.d, self._steps
        return (matching @ self._gaussian[:d, :d] * matching).sum(1).sqrt(), likelihood.diagonal().sqrt()

    def likelihood_step(self) -> tuple[Tensor, Tensor]:
        """Return θ's Newton step on the observed likelihood of a linear model, and its probes' error."""
        point, d, moments = self._point, self._point.d, self._moments
        traces = self._quadratic[d : 2 * d, d : 2 * d] - self._replicates.by_products[0, d:, d:]
        rows = invert(with_determinant(point, least_squares_hessian(point), traces[None]))[0, :d]
        variances = (rows @ self._quadratic[d:, d:] * rows).sum(1) * (
            0 if moments.exact else 1 / moments.probes
        )
        return rows @ self._centred_values[d:], variances.sqrt()
