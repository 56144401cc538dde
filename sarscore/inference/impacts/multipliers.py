"""What a unit coefficient does to E y, on average and unit by unit.

A regressor reaches E y through one matrix M for each channel: A⁻¹b for the regressor itself, and A⁻¹bW_m
for its lag by matrix m. Their diagonals and column sums are found from solves, so they hold for any
weights, with no appeal to 1/(1 − λ).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from sarscore.io.progress import advance
from sarscore.linalg.blocks import identity_blocks, random_signs, row_dots
from sarscore.linalg.rows import column_means, inner, row_count
from sarscore.models.core.filters import partial_derivative
from sarscore.models.core.system import System
from sarscore.weights.traces import product_gram

_PROBE_ELEMENTS = 400_000
_BLOCK_ELEMENTS = 1 << 22


@dataclass(frozen=True)
class Multiplier:
    """A mean over units for each channel, with its gradient in θ and its Monte Carlo covariance."""

    value: np.ndarray  # (channels,)
    gradient: np.ndarray  # (channels, spatial parameters)
    mc_covariance: np.ndarray  # (channels, channels)

    def __sub__(self, other: "Multiplier") -> "Multiplier":
        return Multiplier(
            self.value - other.value, self.gradient - other.gradient, self.mc_covariance + other.mc_covariance
        )


@dataclass(frozen=True)
class UnitMultipliers:
    """The same for each unit."""

    value: Tensor  # (n, channels)
    gradient: Tensor  # (n, channels, spatial parameters)
    mc_covariance: Tensor  # (n, channels, channels)

    def __sub__(self, other: "UnitMultipliers") -> "UnitMultipliers":
        return UnitMultipliers(
            self.value - other.value, self.gradient - other.gradient, self.mc_covariance + other.mc_covariance
        )


class Response:
    """The channels' matrices at one value of the spatial parameters."""

    def __init__(self, system: System, theta: Tensor, channels: int, exact: bool, seed: int) -> None:
        self._system, self._theta = system, system.mean_theta(theta)
        self._filter = system.filter(self._theta)
        self._lags = system.lags
        self._n = self._lags[0].n
        self._units = row_count(self._n)
        self._channels, self._exact, self._seed = channels, exact, seed

    def total(self) -> Multiplier:
        """Return the mean row sum of each channel's matrix."""
        ones = self._theta.new_ones(self._n, 1)
        images, gradient = self._through(ones, 1e-7)
        values = np.array([float(column_means(image)) for image in images])
        return Multiplier(values, gradient / self._units, np.zeros((self._channels,) * 2))

    def direct(self) -> Multiplier:
        """Return the mean diagonal of each channel's matrix."""
        values, gradient = np.zeros(self._channels), np.zeros((self._channels, len(self._theta)))
        noise, probes = np.zeros((self._channels,) * 2), 0
        for block in self._blocks(self.probes_for_a_mean, 64):
            images, slopes = self._through(block, 1e-12 if self._exact else 1e-4)
            gradient += slopes
            if self._exact:
                values += [inner(block, image) for image in images]
                continue
            known, rests = self._without_known_traces(block, images)
            values += known + [inner(block, rest) for rest in rests]
            noise += [[2 * inner(first, second) for second in rests] for first in rests]
            probes += block.shape[1]
        count = self._units * max(probes, 1)
        return Multiplier(values / count, gradient / count, noise / count**2)

    @property
    def probes_for_a_mean(self) -> int:
        """The number of probes that a mean diagonal needs."""
        return math.ceil(min(_PROBE_ELEMENTS / self._units / max(self._filter.margin, 0.1), 1024))

    def column_sums(self) -> UnitMultipliers:
        """Return each matrix's column sums: what a change at each unit does to the sum of E y."""
        theta, A = self._theta, self._filter
        adjoint = A.solve(theta.new_ones(self._n, 1), True)
        sums = [self._b_transposed(theta, adjoint)]
        for j, used in enumerate(self._system.mean_parameters()):
            slope = torch.zeros_like(adjoint)
            if used:
                slope = partial_derivative(partial(self._b_transposed, block=adjoint), theta, j)
                slope = slope - self._b_transposed(theta, A.solve(A.derivative(j, adjoint, True), True, 1e-6))
            sums.append(slope)
        own = torch.cat(sums, 1)
        stacked = torch.stack([own, *(lag.product(own, True) for lag in self._lags[: self._channels - 1])], 1)
        return UnitMultipliers(
            stacked[..., 0], stacked[..., 1:], own.new_zeros(self._n, *(self._channels,) * 2)
        )

    def diagonals(self, probes: int) -> UnitMultipliers:
        """Return each matrix's diagonal: what a change at each unit does to its own E y."""
        n, channels = self._n, self._channels
        sums = self._theta.new_zeros(n, channels, 1 + len(self._theta))
        noise = self._theta.new_zeros(n, channels, channels)
        known = None if self._exact else self._known_diagonals()
        for block in self._blocks(probes, max(1, min(64, _BLOCK_ELEMENTS // n))):
            controls, rests = [] if known is None else self._controls(block), []
            for m, trend in enumerate(self._trends(block)):
                image, slopes = self.moved(trend, 1e-12 if self._exact else 1e-4)
                for j, rest in enumerate([image, *slopes]):
                    if known is not None:
                        shares, rest = _regression(rest, controls)
                        sums[:, m, j] += known @ shares * block.shape[1]
                        rests += [rest] if j == 0 else []
                    sums[:, m, j] += row_dots(block, rest)
            if rests:
                noise += torch.einsum("aik,bik->iab", *(torch.stack(rests),) * 2)
        count = 1 if self._exact else probes
        return UnitMultipliers(sums[..., 0] / count, sums[..., 1:] / count, noise / count**2)

    def image(self, trend: Tensor, accuracy: float = 1e-10) -> Tensor:
        """Return A⁻¹b @ trend, for an (n, k) block."""
        return self._filter.solve(self._system.b(self._theta, trend), accuracy=accuracy)

    def moved(self, trend: Tensor, accuracy: float = 1e-10) -> tuple[Tensor, list[Tensor]]:
        """Return A⁻¹b @ trend, and its derivative in each spatial parameter."""
        image, moves = self.image(trend, accuracy), self._system.mean_parameters()
        changes = self._system.error_derivatives(self._theta, image, trend)
        return image, [
            -self._filter.solve(change, accuracy=math.sqrt(accuracy)) if used else torch.zeros_like(image)
            for change, used in zip(changes, moves, strict=True)
        ]

    def _trends(self, block: Tensor) -> list[Tensor]:
        return [block, *(lag.product(block) for lag in self._lags[: self._channels - 1])]

    def _b_transposed(self, theta: Tensor, block: Tensor) -> Tensor:
        differentiable = theta.requires_grad
        with torch.enable_grad():
            origin = torch.zeros_like(block, requires_grad=True)
            image = self._system.b(theta, origin)
            return torch.autograd.grad(image, origin, block, create_graph=differentiable)[0]

    def _blocks(self, probes: int, width: int) -> Iterator[Tensor]:
        """Yield the identity's columns if traces are exact, and otherwise so many random probes."""
        generator, like = np.random.default_rng([self._seed, 3]), self._theta
        random = (
            random_signs(self._n, min(width, probes - start), generator, like.dtype, like.device)
            for start in range(0, probes, width)
        )
        for block in identity_blocks(self._n, like) if self._exact else random:
            yield block
            advance("probes", block.shape[1])

    def _controls(self, block: Tensor) -> list[Tensor]:
        """Return z, each Wz and the first W²z: images whose matrices have known diagonals."""
        lagged = [lag.product(block) for lag in self._lags]
        return [block, *lagged, self._lags[0].product(lagged[0])]

    def _known_diagonals(self) -> Tensor:
        diagonals = [*(lag.diagonal() for lag in self._lags), self._lags[0].diagonal_of_product()]
        return torch.stack([self._theta.new_ones(self._n), *(each.to(self._theta) for each in diagonals)], 1)

    def _without_known_traces(self, block: Tensor, images: list[Tensor]) -> tuple[np.ndarray, list[Tensor]]:
        """Take off each image its multiples of z and of Wz, whose traces need no probing."""
        known, rests = np.zeros(len(images)), list(images)
        controls = [(block, float(self._units))]
        controls += [(lag.product(block), float(product_gram([lag], [], lag)[0, 1])) for lag in self._lags]
        for control, trace in [*controls[1:], controls[0]]:
            # z has a large share in the images and a chance overlap with Wz, so it is set aside first.
            overlap = 0.0 if control is block else inner(control, block) / inner(block, block)
            direction = torch.sub(control, block, alpha=overlap)
            for m, rest in enumerate(rests):
                share = inner(direction, rest) / max(inner(direction, direction), 1e-300)
                rests[m] = torch.sub(rest, control, alpha=share)
                known[m] += share * trace * block.shape[1]
        return known, rests

    def _through(self, block: Tensor, accuracy: float) -> tuple[list[Tensor], np.ndarray]:
        """Return each channel's matrix times a block Z, and the derivatives of tr(Z' matrix Z)."""
        system, theta = self._system, self._theta
        trends = self._trends(block)
        images = [self.image(trend, accuracy) for trend in trends]
        moves = system.mean_parameters()
        gradient = np.zeros((self._channels, len(theta)))
        if any(moves):
            # The adjoint serves the standard errors alone, which need fewer digits.
            adjoint = self._filter.solve(block, True, math.sqrt(accuracy))
            for m, (image, trend) in enumerate(zip(images, trends, strict=True)):
                changes = system.error_derivatives(theta, image, trend)
                gradient[m] = [
                    -inner(adjoint, change) * used for change, used in zip(changes, moves, strict=True)
                ]
        return images, gradient


def _regression(image: Tensor, controls: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return the least-squares share of each control in a block, and what is left. Any rank will do."""
    gram = image.new_tensor([[inner(first, second) for second in controls] for first in controls])
    shares = torch.linalg.pinv(gram, rtol=1e-10, hermitian=True) @ image.new_tensor(
        [inner(control, image) for control in controls]
    )
    for share, control in zip(shares.tolist(), controls, strict=True):
        image = torch.sub(image, control, alpha=share)
    return shares, image
