"""The improved estimator's covariance under equal variances, at half the passes of its two full scores.

Concentrating β and σ² out of score matching's score leaves, for each spatial parameter, −(η'N_jη + l_j'η):

    N_j = A H_j      H_j = A_j' + A'(G_j − τ_j I)      τ_j = ∂ log tr(A'A) / ∂θ_j
    l_j = A h_j      h_j = the residuals of A'c_j on A'X

N_j has no trace, and the Hessian is h_j'h_l + tr(H_j'H_l). N_j is similar to the symmetric P_j = H_j A, which
needs no solve. So tr(N_j N_l) = tr(P_j'P_l), and a probe takes one solve where symmetrising takes two.
β and σ² then follow from least squares, whose score is known but for tr G_j.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from sarscore.inference.covariance.equations import Covariance
from sarscore.inference.covariance.options import CovarianceOptions
from sarscore.inference.covariance.probing import TARGET_ERROR, fewest_probes, probe_further
from sarscore.inference.point import Point
from sarscore.inference.scores import PROBE_ACCURACY
from sarscore.linalg.blocks import (
    add_row_sums,
    added,
    converted,
    empty_block,
    empty_like,
    for_products,
    mix_columns,
)
from sarscore.linalg.rows import column_sums, cross, sums_by_group
from sarscore.linear_quadratic.probes import ErrorMoments
from sarscore.linear_quadratic.sampling import ProbeSums


def improved_covariance(point: Point, options: CovarianceOptions) -> Covariance:
    """Return the covariance, for a model whose A is a product of factors I − Σθ_k W_k."""
    errors, exact = point.moments(options.cov), options.is_exact(point.n)
    sums = _ConcentratedSums(point, exact, options.seed)
    if exact:
        sums.use_all_units()
    else:
        sums.add_probes(fewest_probes(point, len(point.errors), errors.kurtosis))
    transform = point.to_parameters.cpu().numpy()
    while True:
        with np.errstate(all="ignore"):
            matrices = transform @ sums.covariances(errors) @ transform.T
        error = sums.relative_error(matrices.diagonal(axis1=1, axis2=2)) / 2
        if not probe_further(point, sums, error / TARGET_ERROR, options.traces):
            return Covariance(matrices[0], mc_error=error, probes=sums.probes)


class _ConcentratedSums(ProbeSums):
    """The sums over probes that the formulas above need.

    `_columns` has d columns for l, d for the sums that give diag N, and p for the regressors' basis. The
    middle ones hold c until the first probe, to save memory.
    """

    widest_block = 128

    def __init__(self, point: Point, exact: bool, seed: int) -> None:
        A, d, lag_matrices = point.filter, point.d, point.problem.system.lag_matrices
        assert lag_matrices is not None
        self._filter, self._d, self._p, self._n = A, d, point.p, point.n
        self._shares = lag_matrices.log_trace_slopes(point.spatial.tolist())
        dtype, self._accuracy = (torch.float64, 1e-10) if exact else (A.probe_dtype, PROBE_ACCURACY)
        self._columns = empty_block(len(point.errors), 2 * d + point.p, dtype, point.errors.device)
        expected = point.expected_jacobian(1e-10 if exact else 1e-3, self._columns[:, d:])
        self._overlaps = _to_numpy(cross(expected[:, d:], expected[:, :d]))
        filtered = A.apply(for_products(expected), True)
        gram = _to_numpy(cross(filtered, filtered))
        mixing = np.concatenate([np.eye(d), -_inverse(gram[d:, d:]) @ gram[d:, :d]])
        residuals = mix_columns(filtered, torch.from_numpy(mixing).to(filtered))
        del filtered
        self._linear_hessian = _to_numpy(cross(residuals, residuals))
        self._columns[:, :d] = A.apply(residuals)
        self._pairs = list(itertools.combinations_with_replacement(range(d), 2))
        super().__init__(point.errors, dtype, seed)

    def _restart(self, exact: bool) -> None:
        super()._restart(exact)
        self._columns[:, self._d : 2 * self._d].zero_()

    def _gather(self, block: Tensor, groups: int) -> None:
        """Keep the inner products among the images under P, H and N, and then each z'G_j z."""
        A, d = self._filter, self._d

        def times(left: Tensor, right: Tensor) -> Tensor:
            return torch.mul(left, right, out=empty_like(block))

        def dots(left: Tensor, right: Tensor) -> Tensor:
            return sums_by_group(times(left, right), groups)

        def pairs(images: list[Tensor]) -> list[Tensor]:
            return [dots(images[j], images[k]) for j, k in self._pairs]

        def by_H(start: Tensor, times_G: list[Tensor]) -> list[Tensor]:
            return [A.transposed_sum(j, start, added(times_G[j], start, -self._shares[j])) for j in range(d)]

        by_A, images = A.expand(block, d)
        products = pairs(by_H(by_A, images))
        del by_A
        images = A.times_G(block, d, self._accuracy, images)
        of_G = [dots(block, image) for image in images]
        images = by_H(block, images)
        products += pairs(images)
        images = [A.apply(image) for image in images]
        products += pairs(images)
        for j, image in enumerate(images):
            total = self._columns[:, d + j]
            add_row_sums(total, converted(times(block, image), total.dtype))
        self._keep(torch.stack(products + of_G, 2).double())

    def covariances(self, errors: ErrorMoments) -> np.ndarray:
        """Return a jackknife's batch of covariances, in the point's coordinates."""
        d, n, count = self._d, self._n, max(self.probes, 1)
        skewness, kurtosis = float(errors.skewness), float(errors.kurtosis)
        traces = self._jackknife_means(torch.cat(self._products)).cpu().numpy()
        of_P, of_H, of_N = self._symmetric(traces[:, :-d].reshape(len(traces), 3, -1).swapaxes(0, 1))
        gram, totals = (
            _to_numpy(cross(self._columns[:, : 2 * d], self._columns)),
            _to_numpy(column_sums(self._columns)),
        )
        linear, diagonal, basis = slice(d), slice(d, 2 * d), slice(2 * d, None)
        squares = gram[diagonal, diagonal]
        if not self.exact:  # a probe paired with itself would bias the product of two diagonals
            squares = (squares - count * of_N[0]) / (count * (count - 1))
        mixed = gram[diagonal, linear] * (skewness / count)

        # The scores of θ, of β and of σ², with the last two divided by their information.
        scores = np.zeros((len(traces), d + self._p + 1, d + self._p + 1))
        scores[:, :d, d:-1] = gram[diagonal, basis] * (skewness / count / n)
        scores[:, :d, -1] = totals[linear] * (-skewness / n)
        scores[:, d:-1, -1] = totals[basis] * (-skewness / n**2)
        scores += scores.mT
        scores[:, :d, :d] = of_N + of_P + (gram[linear, linear] + kurtosis * squares + mixed + mixed.T)
        scores[:, d:, d:] += np.diag([1 / n] * self._p + [(2 + kurtosis) / n])

        influence = np.zeros_like(scores) + np.eye(scores.shape[1])
        influence[:, :d, :d] = spatial = _inverse(self._linear_hessian + of_H)
        influence[:, d:-1, :d] = self._overlaps @ spatial / -n
        influence[:, -1:, :d] = traces[:, None, -d:] @ spatial * (2 / n)
        return influence @ scores @ influence.mT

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
