"""A form's covariance and bias when each unit has a variance of its own, known only through its residual.

With r_i the residual, v_i = r_i² and w_i = v_i − v̄, the form ε'Mε + b'ε − tr(M) v̄ has

    variance  2 Σ_{i≠j} M_ij² v_i v_j + Σ_i (b_i r_i + M_ii w_i)²        and mean  Σ_i M_ii w_i.

A unit may hold several rows, as a panel's unit or a cluster does, and those may be correlated in any way.
Products of r are then inner products, v̄ is in proportion to the unit's number of rows, and for its block M_gg
of M, r_g'M_gg r_g stands for M_ii v_i.
"""

import itertools
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.blocks import (
    add_row_sums,
    added,
    converted,
    empty_block,
    empty_like,
    identity_blocks,
    join_columns,
    random_signs,
    scaled_rows,
    side_by_side,
    stored_by_columns,
)
from sarscore.linalg.factor import main_span
from sarscore.linalg.rows import column_dots, column_means, column_sums, cross, inner
from sarscore.linalg.sparse import sharing_products
from sarscore.linear_quadratic.probes import ErrorMoments, FormMoments, Quadratics, Replicates
from sarscore.linear_quadratic.residuals import Residuals
from sarscore.linear_quadratic.sampling import less_span

_WIDE_BLOCK = 8
_PAIRED_NOISE = 1.5  # two linked units share part of a probe's error, which their own spreads leave out


class UnequalMoments(FormMoments):
    """`replicates` still assumes equal variances, as Jacobians need; `covariances` does not.

    Each probe is a pair: plain signs, and the residuals with random signs. The second gives the sum
    over i ≠ j. Both give M_ii, the first where v_i is small and the second where it is large. That serves a
    unit of several rows too, if M_gg is about a multiple of I. For the form's `uneven` elements it is not, so
    the second gives r_g'M_gg r_g, and the first tr M_gg.

    `controls` multiply by symmetric matrices that have a zero diagonal and resemble M. What they
    explain of a product is noise in M_ii, and is taken off.
    """

    def __init__(
        self,
        quadratics: Quadratics,
        linear: Tensor,
        errors: ErrorMoments,
        seed: int,
        residuals: Residuals,
        controls: Sequence[Callable[[Tensor], Tensor]] = (),
        uneven: Container[int] = (),
    ) -> None:
        self._residuals, self._controls = residuals, controls
        self._is_uneven = [row in uneven for row in quadratics.rows]
        groups, squares = residuals.groups, residuals.values.square()
        self._variances = squares if groups is None else groups.unit_sums(squares)
        dimensions = squares.new_ones(1, 1) if groups is None else groups.dimensions
        self._mean_variance = float(column_means(self._variances) / dimensions.mean())
        self._excess = self._variances - self._mean_variance * dimensions
        # A known diagonal is that of the form's own errors, whose number need not be that of the dimensions.
        self._errors_per_dimension = 1.0 if groups is None else len(linear) / float(dimensions.sum())
        self._dimensions = dimensions.clamp_min(1)
        self._linear_terms = residuals.times(linear)
        self._robust_gram = cross(self._linear_terms, self._linear_terms)
        super().__init__(quadratics, linear, errors, seed)

    @property
    def may_have_bias(self) -> bool:
        """False if the diagonals are known, and so zero, unless those of uneven blocks do not tell."""
        return self._quadratics.diagonals is None or any(self._is_uneven[:-1])

    def _clear(self, exact: bool) -> None:
        super()._clear(exact)
        m, like = len(self._scales), self._variances
        self._weighted_grams: list[Tensor] = []
        self._basis_gram: Tensor | float = 0.0
        self._basis_of_signs: Tensor | None = None
        # Each matrix's r_g'M_gg r_g and tr M_gg, the controls' last, as far as they are summed exactly.
        self._exact_terms: Tensor | None = None
        self._identities: list[int] = []  # matrices that need no probes: they join no two rows
        self._probed_blocks: dict[int, list[Tensor]] = {j: [] for j in range(m) if self._is_uneven[j]}
        # Sums over probes of each unit's r_g'M_gg r_g, and of the same less its mean under equal variances.
        self._own_sums: dict[int, Tensor] = {}
        self._same_probe = like.new_zeros(2, m, m)  # each probe's terms with themselves
        self._assembled: tuple[Tensor, Tensor, Tensor] | None = None

    def use_all_units(self) -> None:
        super().use_all_units()
        for signs in identity_blocks(len(self._variances), self._variances):
            self._weighted_grams.append(self._gather_signs(signs))
        assert self._exact_terms is not None
        for j in range(len(self._scales)):
            blocks, traces = self._exact_terms[:, j, :, None]
            if self._is_probed(j):
                diagonals = traces / self._dimensions
                even = self._variances * diagonals, self._excess * diagonals
                self._own_sums[j] = join_columns(self._uneven(blocks, traces) if self._is_uneven[j] else even)

    def _take_exactly(self, directions: Tensor) -> None:
        super()._take_exactly(directions)
        self._basis_of_signs = main_span(self._residuals.times(converted(directions, self._dtype)))
        for signs in self._blocks_of(self._basis_of_signs):
            self._basis_gram = self._basis_gram + self._gather_signs(signs).sum(0)

    def _gather(self, block: Tensor, signs: Tensor, groups: int) -> None:
        """Add some of the errors' directions exactly."""
        images = self._apply(block)
        self._gather_images(block, images, groups)
        matrices = images[: len(self._scales)] + self._control_images(block)
        self._add_exact_terms(1, [self._residuals.by_unit(block, image) for image in matrices])

    def _gather_signs(self, signs: Tensor) -> Tensor:
        """Add some directions of the units' signs exactly, and return their `_grams`."""
        block, m = self._residuals.flipped(signs), len(self._scales)
        images = self._apply(block)
        weighted = [self._residuals.times(each) for each in images[:m] + self._control_images(block)]
        self._add_exact_terms(0, [each * signs for each in weighted])
        return _grams(dict(enumerate(weighted[:m] + images[m:])), m, len(images), signs)

    def _control_images(self, block: Tensor) -> list[Tensor]:
        return [] if self.exact else [control(block) for control in self._controls]

    def _add_exact_terms(self, kind: int, terms: list[Tensor]) -> None:
        if self._exact_terms is None:
            self._exact_terms = terms[0].new_zeros(2, len(terms), len(terms[0]))
        for total, each in zip(self._exact_terms[kind], terms, strict=True):
            add_row_sums(total, each)

    def _is_probed(self, j: int) -> bool:
        return self._is_uneven[j] or (self._quadratics.diagonals is None and j not in self._identities)

    def _uneven(self, blocks: Tensor, traces: Tensor) -> tuple[Tensor, Tensor]:
        return blocks, added(blocks, traces, -self._mean_variance)

    def _add_random(self, count: int) -> None:
        residuals, m = self._residuals, len(self._scales)
        plain, signs = (
            _for_elementwise(random_signs(rows, count, self._generator, self._dtype, self._device))
            for rows in (self.rows, len(self._variances))
        )
        first = less_span(plain, self._basis)
        block = side_by_side([first, residuals.flipped(less_span(signs, self._basis_of_signs))])
        with sharing_products(block):
            images, controls = self._apply(block), self._control_images(block)
        if residuals.groups is None:
            self._identities = [j for j in range(m) if images[j] is block and not self._is_uneven[j]]
        of_plain = [first if image is block else _half(image, 0) for image in images]
        self._gather_images(plain, of_plain, 1)

        matrices = {j: each for j, each in enumerate(images[:m] + controls) if j not in self._identities}
        blocks = {j: residuals.times(_half(image, 1)).mul_(signs) for j, image in matrices.items()}
        weighted = {j: each for j, each in blocks.items() if j < m}
        weighted |= {j: _half(image, 1) for j, image in enumerate(images[m:], m)}
        self._weighted_grams.append(_grams(weighted, m, len(images), signs))
        probed = [j for j in range(m) if self._is_probed(j)]
        traces = {j: residuals.by_unit(plain, of_plain[j]) for j in probed}
        traces |= {j: residuals.by_unit(plain, _half(each, 0)) for j, each in enumerate(controls, m)}
        if self._exact_terms is not None:
            for j in traces:
                blocks[j] += self._exact_terms[0, j, :, None]
                traces[j] += self._exact_terms[1, j, :, None]
        noises = [traces[j].add_(blocks[j]) for j in range(m, m + len(controls))]
        terms = {}
        for j, shares in zip(probed, _regressions([images[j] for j in probed], controls), strict=True):
            if self._is_uneven[j]:
                self._probed_blocks[j].append(blocks[j])
                terms[j] = self._uneven(blocks[j], traces[j])
                continue
            sample = traces[j].add_(blocks[j])
            for noise, share in zip(noises, shares, strict=True):
                sample.sub_(noise, alpha=share)
            terms[j] = scaled_rows(sample, self._shares_of_mass[0]), sample.mul_(self._shares_of_mass[1])
        self._add_own_terms(terms)

    @cached_property
    def _shares_of_mass(self) -> list[Tensor]:
        """What turns a unit's sum over a pair of probes into its two own terms, as (units, 1) blocks."""
        mass = self._variances + self._dimensions  # the squares of a pair of probes, by unit
        return [converted(each / mass, self._dtype) for each in (self._variances, self._excess)]

    def _add_own_terms(self, terms: dict[int, tuple[Tensor, Tensor]]) -> None:
        """Add, for each probed matrix, (units, k) estimates of r_g'M_gg r_g and of the same less its mean."""
        self._assembled = None
        for j, pair in terms.items():
            if j not in self._own_sums:
                self._own_sums[j] = empty_block(len(pair[0]), 2, self._dtype, self._device).zero_()
            for kind, each in enumerate(pair):
                add_row_sums(self._own_sums[j][:, kind], each)
                for other in (k for k in terms if k <= j):
                    self._same_probe[kind, j, other] += inner(each, terms[other][kind])

    def _own_terms(self, kind: int) -> Tensor:
        """Return the (units, m) estimates of r_g'M_gg r_g, or for `kind` 1 of the same less its mean."""
        known, like = self._quadratics.diagonals, (self._variances, self._excess)[kind][:, 0]
        terms = empty_block(len(like), len(self._scales), like.dtype, like.device)
        for j, column in enumerate(terms.unbind(1)):
            if j in self._own_sums:
                column.copy_(self._own_sums[j][:, kind]).div_(max(self.probes, 1))
            else:
                torch.mul(like, 1.0 if known is None else known[j] * self._errors_per_dimension, out=column)
        return terms

    def _shared_noise(self, means: Tensor) -> Tensor:
        """Return the (probes, m, m) terms of uneven elements' Gram matrices that are linear in the noise.

        The same noise is in the own terms `means` that come off them, so a jackknife must not count it.
        """
        m = len(self._is_uneven)
        half = means.new_zeros(self.probes, m, m)
        for j, kept in self._probed_blocks.items():
            half[:, j] = torch.cat([cross(block.to(means), means) for block in kept])
        return (half + half.mT) * torch.outer(*[means.new_tensor(self._is_uneven)] * 2)

    def _block_width(self) -> int:
        return super()._block_width() // 2

    def covariances(self) -> Tensor:
        return self._moments()[0]

    def at_residuals(self) -> Replicates:
        """Return `replicates` with the by-products' traces tr(H_j V H_l'), for the residuals' variances V."""
        m = len(self._scales)
        return replace(self.replicates(), by_products=self._weighted_traces()[:, m:, m:])

    def _weighted_traces(self) -> Tensor:
        return self._jackknife_means(torch.cat(self._weighted_grams)) + self._basis_gram

    def bias(self) -> tuple[Tensor, Tensor]:
        """Return the form's mean less that under equal variances, and its Monte Carlo covariance."""
        return self._moments()[1:]

    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        if self._assembled is not None:
            return self._assembled
        rows, scales = self._elements(), torch.outer(self._scales, self._scales)
        whole, centred = self._own_terms(0), self._own_terms(1)
        squares = torch.stack([cross(whole, whole), cross(centred, centred)])
        errors = torch.zeros_like(squares)
        if not self.exact:  # a probe paired with itself would bias the product of two terms
            is_probed = scales.new_tensor([j in self._own_sums for j in range(len(rows))])
            same_probe = self._same_probe + self._same_probe.tril(-1).mT
            errors = (same_probe / self.probes - squares) / (self.probes - 1) * is_probed.outer(is_probed)
        squares = squares - errors
        traces = self._weighted_traces()[:, : len(rows), : len(rows)]
        if self._probed_blocks and not self.exact:
            cancelled = self._jackknife_means(self._shared_noise(whole))
            traces = traces - (cancelled - cancelled[0])
        between = traces - squares[0]
        between[:, self._identities] = between[:, :, self._identities] = 0
        mixed, noise = torch.zeros_like(self._linear_gram), torch.zeros_like(self._linear_gram)
        mixed[rows] = cross(centred, self._linear_terms) * self._scales[:, None]
        total = (self._robust_gram + mixed + mixed.T).repeat(len(traces), 1, 1)
        total[:, rows[:, None], rows] += scales * (2 * between + squares[1])
        noise[rows[:, None], rows] = _PAIRED_NOISE * scales * errors[1]
        bias = torch.zeros_like(noise[0])
        bias[rows] = column_sums(centred) * self._scales
        self._assembled = total, bias, noise
        return self._assembled


def _half(block: Tensor, which: int) -> Tensor:
    """Return the first or second half of a block's columns."""
    return _for_elementwise(block.tensor_split(2, 1)[which])


def _for_elementwise(block: Tensor) -> Tensor:
    """Return a block with no gaps, and by columns if it has few. Work on single entries is slow otherwise."""
    if stored_by_columns(block):
        return block
    if block.shape[1] < _WIDE_BLOCK:
        return join_columns(block.unbind(1))
    return block if block.is_contiguous() else empty_like(block).copy_(block)


def _regressions(images: list[Tensor], controls: list[Tensor]) -> list[list[float]]:
    """Return each image's least-squares coefficients on the controls."""
    if not (images and controls):
        return [[] for _ in images]
    products = np.array([[inner(each, control) for control in controls] for each in (*controls, *images)])
    shares: list[list[float]] = (
        products[len(controls) :] @ np.linalg.pinv(products[: len(controls)], 1e-6)
    ).tolist()
    return shares


def _grams(blocks: dict[int, Tensor], m: int, count: int, like: Tensor) -> Tensor:
    """Return, for each column of `like`, the inner products among the first m of `count` blocks.

    Those among the others follow. A block that is not given counts as zero.
    """
    grams = like.new_zeros(like.shape[1], count, count, dtype=torch.float64)
    for j, k in itertools.combinations_with_replacement(blocks, 2):
        if (j < m) == (k < m):
            grams[:, j, k] = grams[:, k, j] = column_dots(blocks[j], blocks[k])
    return grams
