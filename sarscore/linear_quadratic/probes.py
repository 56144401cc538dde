"""Theorem 1's traces and diagonals from products alone: exactly, or from random ±1 probes."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sarscore.linalg.blocks import empty_like, scaled_rows
from sarscore.linalg.rows import column_sums, cross, summed, sums_by_group
from sarscore.linalg.sparse import sharing_products
from sarscore.linear_quadratic.sampling import ProbeSums, weighted_cross


@dataclass(frozen=True)
class Quadratics:
    """The symmetric matrices of a form, applied together so that they can share solves.

    Element `rows[j]` of the form has the matrix whose product with an (n, k) block is
    `scales[j] * apply(block)[j]`; the other elements are purely linear. `apply` may return further products
    H_j @ block, the by-products, whose traces tr(H_j'H_l) are then estimated from the same probes.
    """

    apply: Callable[[Tensor], list[Tensor]]
    rows: list[int]
    scales: list[float]
    probe_dtype: torch.dtype = torch.float64
    diagonals: list[float] | None = None  # each matrix's constant diagonal, where all are known
    closed_form: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
    """Maps (n, 1) variances to the exact tr(ΣA_jΣA_l) and the diagonals of ΣA_j, in place of probes."""


@dataclass(frozen=True)
class ErrorMoments:
    """Each error's variance, skewness and excess kurtosis: a number, or one value per unit."""

    variance: float | Tensor = 1.0
    skewness: float | Tensor = 0.0
    kurtosis: float | Tensor = 0.0


@dataclass(frozen=True)
class Replicates:
    """Jackknife replicates of a form's covariance, as (replicate, d, d), and of the by-products' traces.

    The first replicate uses every probe, and each other leaves out a group of probes or of rows.
    """

    gaussian: Tensor  # the form's covariance under normal errors
    actual: Tensor  # and under the given skewness and kurtosis
    by_products: Tensor  # tr(H_j'H_l)
    linear: Tensor  # B'ΣB, one (d, d) matrix: the part of both covariances that needs no probes

    def of_first(self, size: int) -> "Replicates":
        """Return those of the form's first `size` elements."""
        gaussian, actual = self.gaussian[:, :size, :size], self.actual[:, :size, :size]
        return Replicates(gaussian, actual, self.by_products, self.linear[:size, :size])


class FormMoments(ProbeSums):
    """Sums over probes from which a form's mean and covariance follow.

    With Σ the errors' variances, each probe z is multiplied by M_j = Σ^½ A_j Σ^½. Then tr(M_j M_l) is the
    mean of (M_j z)'(M_l z), and diag(M_j) the mean of z∘M_j z.
    """

    def __init__(self, quadratics: Quadratics, linear: Tensor, errors: ErrorMoments, seed: int) -> None:
        self._quadratics, self._errors = quadratics, errors
        self._scales = linear.new_tensor(quadratics.scales)
        self._deviations: Tensor | None = None
        if isinstance(errors.variance, Tensor):
            self._deviations = errors.variance.sqrt()[:, None]
            self._linear, self._linear_scale = linear * self._deviations, 1.0
        else:
            self._linear, self._linear_scale = linear, errors.variance**0.5
            self._scales = self._scales * errors.variance
        self._linear_gram = cross(self._linear, self._linear) * self._linear_scale**2
        super().__init__(linear, quadratics.probe_dtype, seed)

    def _clear(self, exact: bool) -> None:
        super()._clear(exact)
        self._same_probe_products = self._linear.new_zeros(len(self._scales), len(self._scales))
        self._replicates: Replicates | None = None

    def use_closed_form(self) -> None:
        """Discard any probes, and take the exact traces and diagonals from `Quadratics.closed_form`."""
        assert self._quadratics.closed_form is not None
        self._clear(exact=True)
        traces, diagonals = self._quadratics.closed_form(self._unit_variances())
        self._products, self._diagonal_sums = [traces[None]], diagonals

    def _take_exactly(self, directions: Tensor) -> None:
        super()._take_exactly(directions if self._deviations is None else directions * self._deviations)
        self._same_probe_products.zero_()

    def _apply(self, block: Tensor) -> list[Tensor]:
        if self._deviations is None:
            return self._quadratics.apply(block)
        deviations = self._deviations.to(block.dtype)
        return [
            scaled_rows(image, deviations) for image in self._quadratics.apply(scaled_rows(block, deviations))
        ]

    def _gather(self, block: Tensor, signs: Tensor, groups: int) -> None:
        with sharing_products(block):
            images = self._apply(block)
        self._gather_images(signs, images, groups)

    def _gather_images(self, signs: Tensor, images: list[Tensor], groups: int) -> None:
        """Add a block of probes z, given its products M_j z, to the sums of z∘M_j z and (M_j z)'(M_l z)."""
        self._replicates = None
        m, count = len(self._scales), len(images)
        probes_diagonals = self._quadratics.diagonals is None and m > 0
        products, sums = empty_like(signs), {}
        identity = next((j for j in range(m * probes_diagonals) if images[j] is signs), None)
        for j, image in enumerate(images):
            products = products if image.shape == products.shape else empty_like(image)
            if probes_diagonals and j < m:
                self._add_diagonal(j, m, torch.mul(signs, image, out=products))
                if identity is not None:
                    sums[min(j, identity), max(j, identity)] = sums_by_group(products, groups)
            for k in range(j, m if j < m else count):
                if identity not in (j, k):
                    sums[j, k] = sums_by_group(torch.mul(image, images[k], out=products), groups)
        grams = self._scales.new_zeros(signs.shape[1], groups, count, count)
        if sums:
            first, second = torch.tensor(list(sums), device=grams.device).unbind(1)
            grams[:, :, first, second] = torch.stack(list(sums.values()), 2).to(grams)
        self._keep(grams + grams.triu(1).mT)
        kurtosis = self._errors.kurtosis
        if probes_diagonals and isinstance(kurtosis, Tensor) and not self.exact:
            stacked = torch.stack(images[:m]).to(kurtosis.dtype)
            weighted = stacked * kurtosis[:, None]
            self._same_probe_products += summed(weighted.flatten(1) @ stacked.flatten(1).T)

    def _diagonals(self) -> Tensor:
        """Return diag(M_j) as columns, which are still to be multiplied by the matrices' scales."""
        if self._diagonal_sums is not None:
            return super()._diagonals()
        return self._unit_variances() * self._linear.new_tensor(self._quadratics.diagonals or [])

    def _unit_variances(self) -> Tensor:
        return torch.ones_like(self._linear[:, :1]) if self._deviations is None else self._deviations**2

    def _elements(self) -> Tensor:
        return torch.tensor(self._quadratics.rows, dtype=torch.long, device=self._linear.device)

    def mean(self) -> Tensor:
        """Return the form's (d,) mean, E s_j = tr(ΣA_j)."""
        mean = self._scales.new_zeros(self._linear.shape[1])
        mean[self._quadratics.rows] = column_sums(self._diagonals()) * self._scales
        return mean

    def replicates(self) -> Replicates:
        """Return the covariances and traces from the probes so far, with their jackknife replicates."""
        if self._replicates is None:
            self._replicates = self._assemble()
        return self._replicates

    def covariances(self) -> Tensor:
        """Return the form's covariance and its jackknife replicates, as (replicate, d, d)."""
        return self.replicates().actual

    def _assemble(self) -> Replicates:
        rows, traces = self._elements(), self._traces()
        m = len(rows)
        scales = torch.outer(self._scales, self._scales)
        gaussian = self._linear_gram.repeat(len(traces), 1, 1)
        gaussian[:, rows[:, None], rows] += 2 * scales * traces[:, :m, :m]
        actual = gaussian + self._non_normal_terms(rows, scales)
        return Replicates(gaussian, actual, traces[:, m:, m:], self._linear_gram)

    def _non_normal_terms(self, rows: Tensor, scales: Tensor) -> Tensor:
        """Return the (d, d) terms that the errors' skewness and excess kurtosis add to the covariance."""
        skewness, kurtosis = self._errors.skewness, self._errors.kurtosis
        terms = torch.zeros_like(self._linear_gram)
        if (
            not isinstance(skewness, Tensor)
            and not isinstance(kurtosis, Tensor)
            and skewness == kurtosis == 0
        ):
            return terms
        diagonals, m = self._diagonals(), len(rows)
        terms[rows] = weighted_cross(diagonals, skewness, self._linear) * self._scales[:, None]
        terms = (terms + terms.T) * self._linear_scale
        if self._diagonal_sums is None:
            products = weighted_cross(diagonals, kurtosis, diagonals)
        elif isinstance(kurtosis, Tensor):
            products = self._diagonal_products(kurtosis, self._same_probe_products)
        else:
            products = self._diagonal_products(kurtosis, kurtosis * torch.cat(self._products).sum(0)[:m, :m])
        terms[rows[:, None], rows] += scales * products
        return terms
