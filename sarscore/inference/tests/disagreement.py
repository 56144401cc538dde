"""Score matching against the QMLE: whether they estimate the same θ, and how precisely each does."""

import torch
from torch import Tensor

from sarscore.inference.covariance.equations import invert
from sarscore.inference.point import Point
from sarscore.inference.scores import expected_hessian
from sarscore.inference.tests.statistic import Test
from sarscore.linalg.rows import cross
from sarscore.linear_quadratic.probes import FormMoments


def estimator_gap(point: Point, moments: FormMoments) -> Test:
    """Return the χ² test that the two estimate the same θ, from the moments of both scores.

    The gap is that between one Newton step on each criterion, so neither needs refitting and no
    determinant is taken. Both scores are centred with the same probes, whose errors then largely
    cancel; what is left is added to the variance.
    """
    A, d, errors = point.filter, point.d, point.errors
    size = d + point.p + 1
    score, derivatives = A.expand(errors, d, transposed=True)
    matching = -cross(point.jacobian, A.apply(score))[:, 0]
    matching[:d] -= torch.cat([cross(score, derivative)[0] for derivative in derivatives])
    likelihood = -cross(point.jacobian, errors)[:, 0]
    values = torch.cat([matching, cross(score, score)[0], likelihood, cross(errors, errors)[0] / 2])
    replicates = moments.replicates()
    gaussian, actual = replicates.gaussian[0], moments.covariances()[0]
    steps = invert(torch.stack([expected_hessian(replicates, d)[0], gaussian[size:, size:]]))[:, :d]
    contrast = torch.cat([-steps[0], steps[1]], 1)
    gap = contrast @ (values - moments.mean())
    if not moments.exact:
        actual = actual + (gaussian - replicates.linear) / moments.probes
    # Where the two estimators coincide the variance is rounding error; the floor keeps that quiet.
    variance = contrast @ actual @ contrast.T + 1e-5 * steps[1][:, :d]
    return Test(float(gap @ invert(variance) @ gap), d)


def spreads(point: Point, moments: FormMoments) -> tuple[Tensor, Tensor]:
    """Return the standard deviations of θ by score matching and by the QMLE, were the errors normal."""
    replicates, d, size = moments.replicates(), point.d, point.d + point.p + 1
    gaussian, steps = replicates.gaussian[0], invert(expected_hessian(replicates, d)[0])[:d]
    matching = (steps @ gaussian[:size, :size] * steps).sum(1)
    return matching.sqrt(), invert(gaussian[size:, size:]).diagonal()[:d].sqrt()
