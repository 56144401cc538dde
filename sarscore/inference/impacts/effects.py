"""Direct, indirect and total effects (LeSage and Pace 2009), with delta-method errors.

A change moves unit j's trend by u_0j, and what matrix m lags by u_mj. Then ∂E y_i/∂x_j is entry (i, j) of
Σ_m M_m diag(u_m), for the channels' matrices M_m. The direct effect is its mean diagonal, and the total
effect its mean row sum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sarscore.inference.impacts.hops import within_hops
from sarscore.inference.impacts.multipliers import Multiplier, Response, UnitMultipliers
from sarscore.linalg.rows import column_means, column_sums
from sarscore.models.core.system import System
from sarscore.weights.lag import Lags

_UNIT_PROBE_ELEMENTS = 4_000_000
_UNIT_PROBES = (32, 1024)


@dataclass(frozen=True)
class Change:
    """A change in the regressors, as u = loadings @ the parameters at `positions`."""

    loadings: Tensor  # (n, channels, positions), or one row that holds for every unit
    positions: list[int]


class Impacts:
    """The effects of any change in one fitted model.

    `bind` joins the model to weights, and `spatial` says where its θ stands among the `values`.
    """

    def __init__(
        self,
        bind: Callable[[Lags], System],
        weights: Lags,
        values: Tensor,
        covariance: np.ndarray,
        spatial: Sequence[int],
        channels: int,
        exact: bool,
        seed: int,
    ) -> None:
        self._bind, self._weights, self._system = bind, weights, bind(weights)
        self._values, self._covariance, self._spatial = values, covariance, list(spatial)
        self._n, self._exact = self._system.lags[0].n, exact
        self._response = Response(self._system, values[self._spatial], channels, exact, seed)

    def average(self, change: Change) -> dict[str, tuple[float, float]]:
        """Return the estimate and standard error of the "direct", "indirect" and "total" effects."""
        mean = column_means(change.loadings)
        loadings, coefficients = mean.cpu().numpy(), self._values[change.positions].cpu().numpy()
        pushes, covariance = loadings @ coefficients, self._covariance_of(change)
        effects = {}
        for kind, multiplier in self._multipliers.items():
            value = pushes @ multiplier.value
            gradient = np.concatenate([pushes @ multiplier.gradient, multiplier.value @ loadings])
            noise = pushes @ multiplier.mc_covariance @ pushes
            if len(change.loadings) > 1:
                # Units that pass on more may also have steeper slopes.
                rest = self._each(self._profiles[kind], replace(change, loadings=change.loadings - mean))
                value += float(column_means(rest[0]))
                gradient += column_means(rest[1]).cpu().numpy()
                noise += 2 * float(column_sums(rest[2])) / self._n**2
            effects[kind] = float(value), float(np.sqrt(max(gradient @ covariance @ gradient + noise, 0.0)))
        if abs(effects["indirect"][0]) <= 1e-12 * abs(effects["total"][0]):
            # With no spillover in the model, rounding must not pass for a significant one.
            effects["indirect"] = 0.0, 0.0 * effects["indirect"][1]
        return effects

    def of_units(self, change: Change) -> dict[str, tuple[Tensor, Tensor]]:
        """Return each unit's "direct", "spill_in" and "spill_out" effects: (n,) values and errors.

        They are its effect on itself, from all the others and on all the others.
        """
        change = replace(change, loadings=change.loadings.expand(self._n, -1, -1))
        own, gradient, noise = self._each(self._fine_diagonals, change)
        received, slopes = self._row_sums(change)
        parts = {
            "direct": (own, gradient, noise),
            "spill_in": (received - own, slopes - gradient, noise),
            "spill_out": self._each(self._column_sums - self._fine_diagonals, change),
        }
        covariance = own.new_tensor(self._covariance_of(change))
        return {
            kind: (value, (((gradient @ covariance) * gradient).sum(1) + noise).clamp_min(0).sqrt())
            for kind, (value, gradient, noise) in parts.items()
        }

    def from_units(self, change: Change, sources: Tensor) -> Tensor:
        """Return the (n,) change in E y when the change is made only at the units marked in `sources`."""
        pushes = self._pushes(change) * sources[:, None]
        return self._response.image(self._trend(pushes[..., None]))[:, 0]

    def within_hops(self, change: Change, hops: int) -> np.ndarray:
        """Return how much of the total effect arrives within 0, 1, ..., `hops` links."""
        theta = self._values[self._spatial]
        return within_hops(self._bind, self._weights, theta, self._pushes(change), hops).cpu().numpy()

    @cached_property
    def _multipliers(self) -> dict[str, Multiplier]:
        direct, total = self._response.direct(), self._response.total()
        return {"direct": direct, "indirect": total - direct, "total": total}

    @cached_property
    def _column_sums(self) -> UnitMultipliers:
        return self._response.column_sums()

    @cached_property
    def _profiles(self) -> dict[str, UnitMultipliers]:
        direct, total = self._response.diagonals(self._response.probes_for_a_mean), self._column_sums
        return {"direct": direct, "indirect": total - direct, "total": total}

    @cached_property
    def _fine_diagonals(self) -> UnitMultipliers:
        """The diagonals, with enough probes for each unit's own, and the average effect's mean."""
        profile = self._response.diagonals(int(np.clip(_UNIT_PROBE_ELEMENTS // self._n, *_UNIT_PROBES)))
        if self._exact:
            return profile
        mean = profile.value.new_tensor(self._multipliers["direct"].value)
        return replace(profile, value=profile.value + (mean - column_means(profile.value)))

    def _covariance_of(self, change: Change) -> np.ndarray:
        used = [*self._spatial, *change.positions]
        return self._covariance[np.ix_(used, used)]

    def _pushes(self, change: Change) -> Tensor:
        return (change.loadings @ self._values[change.positions]).expand(self._n, -1)

    def _trend(self, channels: Tensor) -> Tensor:
        """Return an (n, channels, k) block with each channel's lag applied, summed over channels."""
        trend = channels[:, 0].contiguous()
        for lag, part in zip(self._system.lags, channels.unbind(1)[1:], strict=False):
            trend = lag.product(part.contiguous(), add=trend)
        return trend

    def _each(self, profile: UnitMultipliers, change: Change) -> tuple[Tensor, Tensor, Tensor]:
        """Return, for each unit, the effect, its gradient, and the variance that the probes add."""
        pushes = self._pushes(change)
        by_theta = (profile.gradient * pushes[..., None]).sum(1)
        by_beta = (profile.value[..., None] * change.loadings).sum(1)
        noise = (profile.mc_covariance * pushes[:, None] * pushes[..., None]).sum((1, 2))
        return (profile.value * pushes).sum(1), torch.cat([by_theta, by_beta], 1), noise

    def _row_sums(self, change: Change) -> tuple[Tensor, Tensor]:
        image, by_theta = self._response.moved(self._trend(self._pushes(change)[..., None]))
        # One at a time, since a solve's tolerance is for the whole block and x³ may dwarf x.
        by_beta = [self._response.image(column, 1e-6) for column in self._trend(change.loadings).split(1, 1)]
        return image[:, 0], torch.cat([*by_theta, *by_beta], 1)
