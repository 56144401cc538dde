"""Direct, indirect and total effects (LeSage and Pace 2009), with delta-method errors.

A regressor moves E y through the matrix A⁻¹b(βI + Σγ_m W_m). Its direct effect is that matrix's
mean diagonal and its total effect the mean row sum. Both are found from solves, so they hold for
any weights, with no appeal to 1/(1 − λ).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.blocks import identity_blocks, random_signs
from sarscore.linalg.rows import column_means, inner
from sarscore.models.base import SpatialModel, system_of
from sarscore.models.system import System
from sarscore.weights.lag import Lags
from sarscore.weights.traces import product_gram

_PROBE_ELEMENTS = 400_000


@dataclass(frozen=True)
class Multiplier:
    """What a unit coefficient on x, and on each of its lags, does to E y on average."""

    value: np.ndarray  # (channels,)
    gradient: np.ndarray  # (channels, spatial parameters)
    mc_covariance: np.ndarray  # (channels, channels)

    def __sub__(self, other: "Multiplier") -> "Multiplier":
        return Multiplier(
            self.value - other.value, self.gradient - other.gradient, self.mc_covariance + other.mc_covariance
        )


def effects(
    model: SpatialModel,
    weights: Lags,
    values: Tensor,
    covariance: np.ndarray,
    columns: list[int],
    exact: bool,
    seed: int,
) -> dict[str, np.ndarray]:
    """For each kind of effect, a row of (estimate, standard error) for each of some columns of X."""
    d, estimates = len(model.spatial_names), values.cpu().numpy()
    response = _Response(model, system_of(model, weights), values[:d])
    direct, total = response.direct(exact, seed), response.total()
    tables = {}
    for kind, multiplier in {"direct": direct, "indirect": total - direct, "total": total}.items():
        rows = []
        for column in columns:
            positions = [d + column]
            if column in model.durbin:
                first = d + model.n_features + model.durbin.index(column)
                positions += range(first, len(estimates) - 1, len(model.durbin))
            coefficients, used = estimates[positions], slice(len(positions))
            gradient = np.zeros(len(estimates))
            gradient[:d], gradient[positions] = (
                coefficients @ multiplier.gradient[used],
                multiplier.value[used],
            )
            variance = (
                gradient @ covariance @ gradient
                + coefficients @ multiplier.mc_covariance[used, used] @ coefficients
            )
            rows.append((coefficients @ multiplier.value[used], np.sqrt(max(variance, 0.0))))
        tables[kind] = np.array(rows).reshape(-1, 2)
    return tables


class _Response:
    def __init__(self, model: SpatialModel, system: System, theta: Tensor) -> None:
        self._system, self._theta = system, system.mean_theta(theta)
        self._filter = system.filter(self._theta)
        self._lags = system.lags
        self._n = self._lags[0].n
        self._channels = 1 + (model.n_matrices if model.durbin else 0)

    def total(self) -> Multiplier:
        ones = self._theta.new_ones(self._n, 1)
        images, gradient = self._through(ones, 1e-7)
        values = np.array([float(column_means(image)) for image in images])
        return Multiplier(values, gradient / self._n, np.zeros((self._channels,) * 2))

    def direct(self, exact: bool, seed: int) -> Multiplier:
        values, gradient = np.zeros(self._channels), np.zeros((self._channels, len(self._theta)))
        noise, probes = np.zeros((self._channels,) * 2), 0
        for block in identity_blocks(self._n, self._theta) if exact else self._probes(seed):
            images, slopes = self._through(block, 1e-12 if exact else 1e-4)
            gradient += slopes
            if exact:
                values += [inner(block, image) for image in images]
                continue
            known, rests = self._without_known_traces(block, images)
            values += known + [inner(block, rest) for rest in rests]
            noise += [[2 * inner(first, second) for second in rests] for first in rests]
            probes += block.shape[1]
        count = self._n * max(probes, 1)
        return Multiplier(values / count, gradient / count, noise / count**2)

    def _probes(self, seed: int) -> Iterator[Tensor]:
        generator = np.random.default_rng([seed, 3])
        wanted = _PROBE_ELEMENTS / self._n / max(self._filter.margin, 0.1)
        count = math.ceil(min(wanted, 1024))
        for start in range(0, count, 64):
            yield random_signs(
                self._n, min(64, count - start), generator, self._theta.dtype, self._theta.device
            )

    def _without_known_traces(self, block: Tensor, images: list[Tensor]) -> tuple[np.ndarray, list[Tensor]]:
        """Take off each image its multiples of z and of Wz, whose traces need no probing."""
        known, rests = np.zeros(len(images)), list(images)
        controls = [(block, float(self._n))]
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
        """Each channel's matrix times a block Z, and the derivatives of tr(Z' matrix Z)."""
        system, theta = self._system, self._theta
        trends = [block, *(lag.product(block) for lag in self._lags[: self._channels - 1])]
        images = [self._filter.solve(system.b(theta, trend), accuracy=accuracy) for trend in trends]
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
