"""A form's covariance and bias when each unit has a variance of its own, known only through its residual.

With r_i the residual, v_i = r_i² and w_i = v_i − v̄, the form ε'Mε + b'ε − tr(M) v̄ has

    variance  2 Σ_{i≠j} M_ij² v_i v_j + Σ_i (b_i r_i + M_ii w_i)²        and mean  Σ_i M_ii w_i.

A unit may hold several rows, as a panel's unit or a cluster does, and those may be correlated in any way.
Products of r are then inner products, v̄ is in proportion to the unit's number of rows, and for its block M_gg
of M, r_g'M_gg r_g stands for M_ii v_i.
"""

import itertools
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sarscore.linalg.blocks import (
    empty_block,
    empty_like,
    identity_blocks,
    join_columns,
    random_signs,
    stored_by_columns,
)
from sarscore.linalg.rows import column_dots, column_means, column_sums, cross, inner
from sarscore.linear_quadratic.probes import ErrorMoments, FormMoments, Quadratics

_PAIRED_NOISE = 1.5  # two linked units share part of a probe's error, which their own spreads leave out


@dataclass(frozen=True)
class Grouping:
    """How the errors of a form relate to the data's rows, and to the independent units that hold them."""

    codes: Tensor  # (rows,): each row's unit
    dimensions: Tensor  # (units, 1): how many of a unit's rows are left once its effect is taken out
    remove: Callable[[Tensor], Tensor]  # an orthonormal map from the rows to the errors
    restore: Callable[[Tensor], Tensor]  # its transpose
    unit_sums: Callable[[Tensor], Tensor]  # from a (rows, k) block to a (units, k) one


@dataclass(frozen=True)
class Residuals:
    """Residuals as a (rows, 1) block. Each row is an independent unit, unless `groups` groups them."""

    values: Tensor
    groups: Grouping | None = None

    def flipped(self, signs: Tensor) -> Tensor:
        """Return the (n, k) residuals with each unit's sign flipped as in a (units, k) block of signs."""
        values = self.values.to(signs.dtype)
        return (
            values * signs if self.groups is None else self.groups.remove(values * signs[self.groups.codes])
        )

    def by_unit(self, left: Tensor, right: Tensor) -> Tensor:
        """Return each unit's share, (units, k), of the inner products of two (n, k) blocks' columns."""
        if self.groups is None:
            return left * right
        return self.groups.unit_sums(self.groups.restore(left) * self.groups.restore(right))

    def times(self, block: Tensor) -> Tensor:
        """Return each unit's share, (units, k), of the residuals' inner products with an (n, k) block."""
        values = self.values.to(block.dtype)
        return (
            block * values
            if self.groups is None
            else self.groups.unit_sums(self.groups.restore(block) * values)
        )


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
        self._mass = self._variances + self._dimensions  # the squares of a pair of probes, by unit
        self._linear_terms = residuals.times(linear)
        super().__init__(quadratics, linear, errors, seed)

    @property
    def may_have_bias(self) -> bool:
        """False if the diagonals are known, and so zero, unless those of uneven blocks do not tell."""
        return self._quadratics.diagonals is None or any(self._is_uneven[:-1])

    def _restart(self, exact: bool) -> None:
        super()._restart(exact)
        m, like = len(self._scales), self._variances
        self._weighted_grams: list[Tensor] = []
        self._probed_blocks: dict[int, list[Tensor]] = {j: [] for j in range(m) if self._is_uneven[j]}
        # Sums over probes of each unit's r_g'M_gg r_g, and of the same less its mean under equal variances.
        self._own_terms = [empty_block(len(like), m, like.dtype, like.device).zero_() for _ in range(2)]
        self._same_probe = like.new_zeros(2, m, m)  # each probe's terms with themselves
        self._assembled: tuple[Tensor, Tensor, Tensor] | None = None

    def use_all_units(self) -> None:
        super().use_all_units()
        residuals, m = self._residuals, len(self._scales)
        blocks, traces = (torch.zeros_like(part) for part in self._own_terms)
        for signs in identity_blocks(len(self._variances), self._variances):
            weighted = [residuals.times(image) for image in self._apply(residuals.flipped(signs))[:m]]
            self._weighted_grams.append(_grams(weighted))
            blocks += join_columns([(signs * each).sum(1) for each in weighted])
        if residuals.groups is None:
            traces = self._diagonals()
        for block in () if residuals.groups is None else identity_blocks(len(self._linear), self._linear):
            traces += join_columns(
                [residuals.by_unit(block, image).sum(1) for image in self._apply(block)[:m]]
            )
        self._add_own_terms((traces / self._dimensions).split(1, 1), blocks.split(1, 1), traces.split(1, 1))

    def _add_random(self, count: int) -> None:
        residuals, m = self._residuals, len(self._scales)
        dtype, device = self._quadratics.probe_dtype, self._linear.device
        plain = random_signs(len(self._linear), count, self._generator, dtype, device)
        signs = random_signs(len(self._variances), count, self._generator, dtype, device)
        block = torch.cat([plain, residuals.flipped(signs)], 1)
        images = [_by_columns(image) for image in self._apply(block)]
        controls = [_by_columns(control(block)) for control in self._controls]
        block, signs = _by_columns(block), _by_columns(signs)
        self._gather_images(block[:, :count], [image[:, :count] for image in images], 1)
        weighted = [residuals.times(image[:, count:]) for image in images[:m]]
        self._weighted_grams.append(_grams(weighted))

        def of_plain(image: Tensor) -> Tensor:
            return residuals.by_unit(block[:, :count], image[:, :count])

        blocks, traces = [each.mul_(signs) for each in weighted], [of_plain(image) for image in images[:m]]
        for j, kept in self._probed_blocks.items():
            kept.append(blocks[j])
        samples = [own + trace for own, trace in zip(blocks, traces, strict=True)]
        if controls:
            noises = [of_plain(each).addcmul_(signs, residuals.times(each[:, count:])) for each in controls]
            gram = block.new_tensor([[inner(a, b) for a in controls] for b in controls])
            overlaps = block.new_tensor([[inner(a, b) for a in controls] for b in images[:m]])
            for sample, shares in zip(samples, (overlaps @ torch.linalg.pinv(gram)).tolist(), strict=True):
                for noise, share in zip(noises, shares, strict=True):
                    sample.sub_(noise, alpha=share)
        diagonals = [sample.div_(self._mass.to(dtype)) for sample in samples]
        for probe in range(count):
            parts = ([each[:, probe : probe + 1] for each in part] for part in (diagonals, blocks, traces))
            self._add_own_terms(*parts)
        self._assembled = None

    def _shared_noise(self) -> Tensor:
        """Return the (probes, m, m) terms of uneven elements' Gram matrices that are linear in the noise.

        The same noise is in the own terms that come off them, so a jackknife must not count it.
        """
        means, m = self._own_terms[0] / self.probes, len(self._is_uneven)
        half = means.new_zeros(self.probes, m, m)
        for j, kept in self._probed_blocks.items():
            half[:, j] = torch.cat([cross(block.to(means), means) for block in kept])
        return (half + half.mT) * torch.outer(*[means.new_tensor(self._is_uneven)] * 2)

    def _add_own_terms(
        self, diagonals: Sequence[Tensor], blocks: Sequence[Tensor], traces: Sequence[Tensor]
    ) -> None:
        """Add one estimate, from each element's (units, 1) M_ii, r_g'M_gg r_g and tr M_gg."""
        known, (whole, centred) = self._quadratics.diagonals, map(empty_like, self._own_terms)
        for j, is_uneven in enumerate(self._is_uneven):
            if is_uneven:
                whole[:, j], centred[:, j] = (
                    blocks[j][:, 0],
                    (blocks[j] - self._mean_variance * traces[j])[:, 0],
                )
                continue
            diagonal = diagonals[j][:, 0] if known is None else known[j] * self._errors_per_dimension
            torch.mul(self._variances[:, 0], diagonal, out=whole[:, j])
            torch.mul(self._excess[:, 0], diagonal, out=centred[:, j])
        for total, same_probe, terms in zip(self._own_terms, self._same_probe, (whole, centred), strict=True):
            total += terms
            same_probe += cross(terms, terms)

    def _block_width(self) -> int:
        return super()._block_width() // 2

    def covariances(self) -> Tensor:
        return self._moments()[0]

    def bias(self) -> tuple[Tensor, Tensor]:
        """Return the form's mean less that under equal variances, and its Monte Carlo covariance."""
        return self._moments()[1:]

    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        if self._assembled is not None:
            return self._assembled
        rows, count, scales = self._elements(), max(self.probes, 1), torch.outer(self._scales, self._scales)
        centred = self._own_terms[1]
        squares = raw = torch.stack([cross(terms, terms) for terms in self._own_terms]) / count**2
        if not self.exact:  # a probe paired with itself would bias the product of two terms
            squares = (count**2 * raw - self._same_probe) / (count * (count - 1))
        mixed, noise = torch.zeros_like(self._linear_gram), torch.zeros_like(self._linear_gram)
        mixed[rows] = cross(centred, self._linear_terms) * self._scales[:, None] / count
        traces = self._jackknife_means(torch.cat(self._weighted_grams))
        if self._probed_blocks and not self.exact:
            cancelled = self._jackknife_means(self._shared_noise())
            traces = traces - (cancelled - cancelled[0])
        total = (cross(self._linear_terms, self._linear_terms) + mixed + mixed.T).repeat(len(traces), 1, 1)
        total[:, rows[:, None], rows] += scales * (2 * (traces - squares[0]) + squares[1])
        noise[rows[:, None], rows] = _PAIRED_NOISE * scales * (raw[1] - squares[1])
        bias = torch.zeros_like(noise[0])
        bias[rows] = column_sums(centred) * self._scales / count
        self._assembled = total, bias, noise
        return self._assembled


def _by_columns(block: Tensor) -> Tensor:
    """Elementwise work on a few columns of a block is slow unless each is contiguous."""
    return block if stored_by_columns(block) else join_columns([block])


def _grams(blocks: list[Tensor]) -> Tensor:
    """For each column, the inner products of the blocks with one another."""
    grams = blocks[0].new_zeros(blocks[0].shape[1], len(blocks), len(blocks), dtype=torch.float64)
    for j, k in itertools.combinations_with_replacement(range(len(blocks)), 2):
        grams[:, j, k] = grams[:, k, j] = column_dots(blocks[j], blocks[k])
    return grams
