"""The improved estimator's covariance under equal variances, at half the passes that its form would take.

`matching` defines N_j = A P H_j. It is similar to the symmetric K_j = P^½ H_j A P^½, which needs no
solve. So tr(N_j N_l) = tr(K_j'K_l), and a probe takes one solve where symmetrising takes two. β and σ² then
follow from least squares, whose score is known but for tr G_j.
"""

import itertools
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sarscore.inference.covariance.equations import Covariance
from sarscore.inference.covariance.hubs import around_hubs
from sarscore.inference.covariance.matching import ConcentratedScore
from sarscore.inference.covariance.options import CovarianceOptions
from sarscore.inference.covariance.probing import TARGET_ERROR, fewest_probes, probe_further
from sarscore.inference.point import Point
from sarscore.linalg.blocks import (
    added,
    converted,
    empty_like,
)
from sarscore.linalg.rows import column_sums, cross, sums_by_group
from sarscore.linear_quadratic.probes import ErrorMoments
from sarscore.linear_quadratic.sampling import ProbeSums


def improved_covariance(point: Point, options: CovarianceOptions) -> Covariance:
    """Return the covariance, for a model whose A is a product of factors I − Σθ_k W_k and a diagonal P."""
    errors, exact = point.moments(options.cov), options.is_exact(point.n)
    score = ConcentratedScore(point, exact)
    sums = _ConcentratedSums(score, options.seed)
    if exact:
        sums.use_all_units()
    else:
        count = fewest_probes(point, len(point.errors), errors.kurtosis)
        sums.start(around_hubs(point, score.linear, count, TARGET_ERROR, is_score_matching=True))
    transform = point.to_parameters.cpu().numpy()
    while True:
        with np.errstate(all="ignore"):
            matrices = transform @ sums.covariances(errors) @ transform.T
        error = sums.relative_error(matrices.diagonal(axis1=1, axis2=2)) / 2
        if not probe_further(point, sums, error / TARGET_ERROR, options.traces):
            return Covariance(matrices[0], mc_error=error, probes=sums.probes)


class _ConcentratedSums(ProbeSums):
    """The sums over probes that the formulas above need."""

    widest_block = 128

    def __init__(self, score: ConcentratedScore, seed: int) -> None:
        self._score, self._point, self._d = score, score.point, score.point.d
        self._pairs = list(itertools.combinations_with_replacement(range(self._d), 2))
        super().__init__(score.point.errors, score.dtype, seed)

    def _gather(self, block: Tensor, signs: Tensor, groups: int) -> None:
        """Keep the inner products among the images under K, P^½H and N, and then each z'G_j z."""
        A, P, d = self._point.filter, self._point.problem.preconditioner, self._d

        def times(left: Tensor, right: Tensor) -> Tensor:
            return torch.mul(left, right, out=empty_like(block))

        def dots(left: Tensor, right: Tensor) -> Tensor:
            return sums_by_group(times(left, right), groups)

        def pairs(images: list[Tensor]) -> list[Tensor]:
            return [dots(images[j], images[k]) for j, k in self._pairs]

        def by_H(start: Tensor, times_G: list[Tensor]) -> list[Tensor]:
            shifted = (
                added(image, start, -share) for image, share in zip(times_G, self._score.shares, strict=True)
            )
            return [P.root(A.transposed_sum(j, start, image)) for j, image in enumerate(shifted)]

        by_A, images = A.expand(P.root(block), d)
        products = pairs(by_H(by_A, images))
        del by_A
        images = A.times_G(block, d, self._score.accuracy, images if P.is_identity else None)
        of_G = [dots(block, image) for image in images]
        images = by_H(block, images)
        products += pairs(images)
        images = [A.apply(P.root(image)) for image in images]
        products += pairs(images)
        for j, image in enumerate(images):
            self._add_diagonal(j, d, times(signs, image))
        self._keep(torch.stack(products + of_G, 2).double())

    def covariances(self, errors: ErrorMoments) -> np.ndarray:
        """Return a jackknife's batch of covariances, in the point's coordinates."""
        point, score, d, n = self._point, self._score, self._d, self._point.n
        skewness, kurtosis = float(errors.skewness), float(errors.kurtosis)
        traces = self._traces().cpu().numpy()
        of_K, of_H, of_N = self._symmetric(traces[:, :-d].reshape(len(traces), 3, -1).swapaxes(0, 1))
        own = self._symmetric(_to_numpy(torch.cat(self._products).sum(0))[2 * len(self._pairs) : -d])
        squares = _to_numpy(self._diagonal_products(1.0, point.errors.new_tensor(own)))
        diagonals = self._diagonals()
        mixed = _to_numpy(cross(diagonals, converted(score.linear, diagonals.dtype))) * skewness
        overlaps, totals, linear = self._of_the_data

        # The scores of θ, of β and of σ², with the last two divided by their information.
        scores = np.zeros((len(traces), d + point.p + 1, d + point.p + 1))
        scores[:, :d, d:-1] = _to_numpy(point.along(diagonals))[d:].T * (skewness / n)
        scores[:, :-1, -1] = totals * (-skewness / n)
        scores += scores.mT
        scores[:, :d, :d] = of_N + of_K + (linear + kurtosis * squares + mixed + mixed.T)
        scores[:, d:, d:] += np.diag([1 / n] * point.p + [(2 + kurtosis) / n])

        influence = np.zeros_like(scores) + np.eye(scores.shape[1])
        influence[:, :d, :d] = spatial = _inverse(_to_numpy(score.linear_hessian) + of_H)
        influence[:, d:-1, :d] = overlaps @ spatial / -n
        influence[:, -1:, :d] = traces[:, None, -d:] @ spatial * (2 / n)
        return influence @ scores @ influence.mT

    @cached_property
    def _of_the_data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """X'c; the sums of l's columns, followed by the regressors' means; and l'l."""
        point, linear = self._point, self._score.linear
        overlaps, sums = (
            point.along(each)[self._d :] for each in (self._score.expected, torch.ones_like(point.errors))
        )
        totals = torch.cat([column_sums(linear).double(), sums[:, 0] / point.n])
        return _to_numpy(overlaps), _to_numpy(totals), _to_numpy(cross(linear, linear))

    def _symmetric(self, pairs: np.ndarray) -> np.ndarray:
        matrices, (first, second) = (
            np.empty((*pairs.shape[:-1], self._d, self._d)),
            zip(*self._pairs, strict=True),
        )
        matrices[..., first, second] = matrices[..., second, first] = pairs
        return matrices


def _to_numpy(sums: Tensor) -> np.ndarray:
    return sums.cpu().numpy().astype(np.float64)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Return a batch of inverses, or NaN if one is singular, which the caller reports."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)
