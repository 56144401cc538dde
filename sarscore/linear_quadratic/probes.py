"""Theorem 1's traces and diagonals from products alone: exactly, or from random ±1 probes."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.blocks import column_dots, cross, identity_blocks, join_columns, random_signs

_PROBE_BLOCK_ELEMENTS = 1 << 21


@dataclass(frozen=True)
class Quadratics:
    """The symmetric matrices of a form, applied together so that they can share solves.

    Element `rows[j]` of the form has the matrix whose product with a block is
    `scales[j] * apply(block)[j]`; the other elements are purely linear.
    """

    apply: Callable[[Tensor], list[Tensor]]
    rows: list[int]
    scales: list[float]
    probe_dtype: torch.dtype = torch.float64
    diagonals: list[float] | None = None  # each matrix's constant diagonal, where all are known


@dataclass(frozen=True)
class ErrorMoments:
    """Each error's variance, skewness and excess kurtosis: a number, or one value a unit."""

    variance: float | Tensor = 1.0
    skewness: float | Tensor = 0.0
    kurtosis: float | Tensor = 0.0


class FormMoments:
    """Sums over probes from which a form's mean and covariance follow.

    With Σ the errors' variances, the probes meet M_j = Σ^½ A_j Σ^½. Then tr(M_j M_l) is the mean of
    (M_j z)'(M_l z), and diag(M_j) the mean of z∘M_j z.
    """

    def __init__(self, quadratics: Quadratics, linear: Tensor, errors: ErrorMoments, seed: int) -> None:
        self.probes, self.exact = 0, False
        self._quadratics, self._errors = quadratics, errors
        self._generator = np.random.default_rng([seed, 1])
        self._scales = linear.new_tensor(quadratics.scales)
        self._deviations: Tensor | None = None
        if isinstance(errors.variance, Tensor):
            self._deviations = errors.variance.sqrt()[:, None]
            self._linear, self._linear_scale = linear * self._deviations, 1.0
        else:
            self._linear, self._linear_scale = linear, errors.variance**0.5
            self._scales = self._scales * errors.variance
        self._linear_gram = cross(self._linear, self._linear) * self._linear_scale**2
        m = len(quadratics.rows)
        self._grams = linear.new_zeros(0, m, m)
        self._diagonal_sums: list[Tensor] = []
        self._own_products = linear.new_zeros(m, m)

    def add_all_units(self) -> None:
        """Probe with every column of the identity, which leaves no error."""
        self.exact = True
        for block in identity_blocks(len(self._linear), self._linear):
            self._add(block)

    def add_probes(self, count: int) -> None:
        n = len(self._linear)
        width = max(1, min(64, _PROBE_BLOCK_ELEMENTS // n))
        for start in range(0, count, width):
            size = min(width, count - start)
            self._add(
                random_signs(n, size, self._generator, self._quadratics.probe_dtype, self._linear.device)
            )
        self.probes += count

    def _add(self, block: Tensor) -> None:
        if self._deviations is None:
            images = self._quadratics.apply(block)
        else:
            deviations = self._deviations.to(block.dtype)
            images = [image * deviations for image in self._quadratics.apply(block * deviations)]
        m = len(images)
        if m == 0:
            return
        pairs = {pair: column_dots(images[pair[0]], images[pair[1]]) for pair in _pairs(m)}
        grams = torch.stack([pairs[min(j, i), max(j, i)] for j in range(m) for i in range(m)], 1)
        self._grams = torch.cat([self._grams, grams.view(-1, m, m).to(self._grams.dtype)])
        if self._quadratics.diagonals is not None:
            return
        diagonals = [(block * image).sum(1) for image in images]
        if self._diagonal_sums:
            diagonals = [total.add_(part) for total, part in zip(self._diagonal_sums, diagonals, strict=True)]
        self._diagonal_sums = diagonals
        kurtosis = self._errors.kurtosis
        if isinstance(kurtosis, Tensor) and not self.exact:
            flat = torch.stack([image.to(kurtosis.dtype) for image in images])
            self._own_products += (flat * kurtosis[:, None]).flatten(1) @ flat.flatten(1).T

    def _diagonals(self) -> Tensor:
        """diag(M_j) as columns, before scaling."""
        known = self._quadratics.diagonals
        if known is None and self._diagonal_sums:
            return (
                join_columns(self._diagonal_sums)
                .to(self._linear.dtype)
                .div_(1 if self.exact else self.probes)
            )
        variances = torch.ones_like(self._linear[:, :1]) if self._deviations is None else self._deviations**2
        return variances * self._linear.new_tensor(known or [])

    def mean(self) -> Tensor:
        mean = self._linear.new_zeros(self._linear.shape[1])
        mean[self._quadratics.rows] = self._diagonals().sum(0) * self._scales
        return mean

    def linear_covariance(self) -> Tensor:
        """The part of the covariance that owes nothing to the probes."""
        return self._linear_gram

    def covariances(self) -> tuple[Tensor, Tensor]:
        """The covariance under normal errors, and under the given ones, each as a batch.

        The first of a batch uses every probe. Each of the others leaves one group of probes out,
        for a jackknife; there are none when the sums are exact.
        """
        rows = torch.tensor(self._quadratics.rows, dtype=torch.long, device=self._linear.device)
        total = self._grams.sum(0, keepdim=True)
        traces = total if self.exact else total / self.probes
        if not self.exact and len(self._grams) > 1:
            groups = next(size for size in range(min(16, self.probes), 0, -1) if self.probes % size == 0)
            groups = groups if groups > 1 else self.probes
            left_out = self._grams.view(groups, -1, len(rows), len(rows)).sum(1)
            traces = torch.cat([traces, (total - left_out) / (self.probes - self.probes // groups)])
        scales = torch.outer(self._scales, self._scales)
        gaussian = self._linear_gram.repeat(len(traces), 1, 1)
        gaussian[:, rows[:, None], rows] += 2 * scales * traces
        return gaussian, gaussian + self._non_normal_terms(rows, scales, total[0])

    def _non_normal_terms(self, rows: Tensor, scales: Tensor, gram_sum: Tensor) -> Tensor:
        skewness, kurtosis = self._errors.skewness, self._errors.kurtosis
        terms = torch.zeros_like(self._linear_gram)
        if (
            not isinstance(skewness, Tensor)
            and not isinstance(kurtosis, Tensor)
            and skewness == kurtosis == 0
        ):
            return terms
        diagonals = self._diagonals()
        terms[rows] = (
            _weighted_cross(diagonals, skewness, self._linear) * self._scales[:, None] * self._linear_scale
        )
        terms = terms + terms.T
        products = _weighted_cross(diagonals, kurtosis, diagonals)
        if not self.exact and self._quadratics.diagonals is None:
            # A probe paired with itself would bias the product of two diagonals; keep distinct pairs.
            own = self._own_products if isinstance(kurtosis, Tensor) else kurtosis * gram_sum
            products = (self.probes**2 * products - own) / (self.probes * (self.probes - 1))
        terms[rows[:, None], rows] += scales * products
        return terms


def _pairs(count: int) -> "itertools.combinations_with_replacement[tuple[int, int]]":
    return itertools.combinations_with_replacement(range(count), 2)


def _weighted_cross(left: Tensor, weight: float | Tensor, right: Tensor) -> Tensor:
    if isinstance(weight, Tensor):
        return cross(left * weight[:, None], right)
    return weight * cross(left, right)
