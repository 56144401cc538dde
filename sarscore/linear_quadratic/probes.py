"""Theorem 1's traces and diagonals from products alone: exactly, or from random ±1 probes."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sarscore.io.progress import advance
from sarscore.linalg.blocks import identity_blocks, join_columns, random_signs, row_dots
from sarscore.linalg.rows import column_dots, column_sums, cross, row_count, summed

_PROBE_BLOCK_ELEMENTS = 1 << 21
_JACKKNIFE_GROUPS = 16


@dataclass(frozen=True)
class Quadratics:
    """The symmetric matrices of a form, applied together so that they can share solves.

    Element `rows[j]` of the form has the matrix whose product with a block is
    `scales[j] * apply(block)[j]`; the other elements are purely linear. Any further images that
    `apply` returns are by-products H_j z, whose traces tr(H_j'H_l) are gathered along the way.
    """

    apply: Callable[[Tensor], list[Tensor]]
    rows: list[int]
    scales: list[float]
    probe_dtype: torch.dtype = torch.float64
    diagonals: list[float] | None = None  # each matrix's constant diagonal, where all are known
    closed_form: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
    """Maps a column of variances to tr(ΣA_jΣA_l) and the diagonals of ΣA_j, where no probe is needed."""


@dataclass(frozen=True)
class ErrorMoments:
    """Each error's variance, skewness and excess kurtosis: a number, or one value per unit."""

    variance: float | Tensor = 1.0
    skewness: float | Tensor = 0.0
    kurtosis: float | Tensor = 0.0


@dataclass(frozen=True)
class Replicates:
    """Batches whose first entry uses every probe; each other leaves a group out, for a jackknife."""

    gaussian: Tensor  # the form's covariance under normal errors
    actual: Tensor  # and under the given ones
    by_products: Tensor  # tr(H_j'H_l)
    linear: Tensor  # the part of both covariances that owes nothing to the probes; not a batch


class FormMoments:
    """Sums over probes from which a form's mean and covariance follow.

    With Σ the errors' variances, the probes meet M_j = Σ^½ A_j Σ^½. Then tr(M_j M_l) is the mean of
    (M_j z)'(M_l z), and diag(M_j) the mean of z∘M_j z.
    """

    def __init__(self, quadratics: Quadratics, linear: Tensor, errors: ErrorMoments, seed: int) -> None:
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
        self._restart(exact=False)

    def _restart(self, exact: bool) -> None:
        self.probes, self.exact = 0, exact
        self._grams: list[Tensor] = []
        self._diagonal_sums: list[Tensor] = []
        self._own_products = self._linear.new_zeros(len(self._scales), len(self._scales))
        self._replicates: Replicates | None = None

    def use_all_units(self) -> None:
        """Probe with every column of the identity instead, which leaves no error."""
        self._restart(exact=True)
        for block in identity_blocks(len(self._linear), self._linear):
            self._gather(block, self._apply(block))

    def use_closed_form(self) -> None:
        assert self._quadratics.closed_form is not None
        self._restart(exact=True)
        traces, diagonals = self._quadratics.closed_form(self._unit_variances())
        self._grams, self._diagonal_sums = [traces[None]], list(diagonals.unbind(1))

    def add_probes(self, count: int) -> None:
        width = self._block_width()
        for start in range(0, count, width):
            self._add_random(min(width, count - start))
        self.probes, self._replicates = self.probes + count, None

    def _block_width(self) -> int:
        n = row_count(len(self._linear))
        return max(4, min(64, _PROBE_BLOCK_ELEMENTS // n))  # four cost about as much as one

    def _add_random(self, count: int) -> None:
        dtype, device = self._quadratics.probe_dtype, self._linear.device
        block = random_signs(len(self._linear), count, self._generator, dtype, device)
        self._gather(block, self._apply(block))

    def _apply(self, block: Tensor) -> list[Tensor]:
        advance("probes", block.shape[1])
        if self._deviations is None:
            return self._quadratics.apply(block)
        deviations = self._deviations.to(block.dtype)
        return [image * deviations for image in self._quadratics.apply(block * deviations)]

    def _gather(self, block: Tensor, images: list[Tensor]) -> None:
        m = len(self._scales)
        grams = self._linear.new_zeros(block.shape[1], len(images), len(images))
        for group in (range(m), range(m, len(images))):
            for j, k in itertools.combinations_with_replacement(group, 2):
                grams[:, j, k] = column_dots(images[j], images[k])
        self._grams.append(grams + grams.triu(1).mT)
        if self._quadratics.diagonals is not None or m == 0:
            return
        diagonals = [row_dots(block, image) for image in images[:m]]
        for diagonal, earlier in zip(diagonals, self._diagonal_sums, strict=False):
            diagonal += earlier
        self._diagonal_sums = diagonals
        kurtosis = self._errors.kurtosis
        if isinstance(kurtosis, Tensor) and not self.exact:
            stacked = torch.stack(images[:m]).to(kurtosis.dtype)
            self._own_products += summed((stacked * kurtosis[:, None]).flatten(1) @ stacked.flatten(1).T)

    def _diagonals(self) -> Tensor:
        """diag(M_j) as columns, before scaling."""
        if self._diagonal_sums:
            return join_columns(self._diagonal_sums, self._linear.dtype).div_(max(self.probes, 1))
        return self._unit_variances() * self._linear.new_tensor(self._quadratics.diagonals or [])

    def _unit_variances(self) -> Tensor:
        return torch.ones_like(self._linear[:, :1]) if self._deviations is None else self._deviations**2

    def _rows(self) -> Tensor:
        return torch.tensor(self._quadratics.rows, dtype=torch.long, device=self._linear.device)

    def mean(self) -> Tensor:
        mean = self._linear.new_zeros(self._linear.shape[1])
        mean[self._quadratics.rows] = column_sums(self._diagonals()) * self._scales
        return mean

    def replicates(self) -> Replicates:
        if self._replicates is None:
            self._replicates = self._assemble()
        return self._replicates

    def covariances(self) -> Tensor:
        """The form's covariance, as a batch like those of `Replicates`."""
        return self.replicates().actual

    def _leave_out(self, grams: Tensor) -> Tensor:
        """Traces from each probe's products: from all of them, and then without each group."""
        total = grams.sum(0, keepdim=True)
        if self.exact:
            return total
        groups = max(size for size in range(1, _JACKKNIFE_GROUPS + 1) if self.probes % size == 0)
        groups = groups if groups > 1 else self.probes
        left_out = grams.unflatten(0, (groups, -1)).sum(1)
        return torch.cat([total / self.probes, (total - left_out) / (self.probes - self.probes // groups)])

    def _assemble(self) -> Replicates:
        rows, grams = self._rows(), torch.cat(self._grams)
        m, traces = len(rows), self._leave_out(grams)
        scales = torch.outer(self._scales, self._scales)
        gaussian = self._linear_gram.repeat(len(traces), 1, 1)
        gaussian[:, rows[:, None], rows] += 2 * scales * traces[:, :m, :m]
        actual = gaussian + self._non_normal_terms(rows, scales, grams.sum(0)[:m, :m])
        return Replicates(gaussian, actual, traces[:, m:, m:], self._linear_gram)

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
        if not self.exact and self._diagonal_sums:
            # A probe paired with itself would bias the product of two diagonals; keep distinct pairs.
            own = self._own_products if isinstance(kurtosis, Tensor) else kurtosis * gram_sum
            products = (self.probes**2 * products - own) / (self.probes * (self.probes - 1))
        terms[rows[:, None], rows] += scales * products
        return terms


def _weighted_cross(left: Tensor, weight: float | Tensor, right: Tensor) -> Tensor:
    if isinstance(weight, Tensor):
        return cross(left * weight[:, None], right)
    return weight * cross(left, right)
