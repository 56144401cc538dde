"""Random unit effects in a balanced panel: u_it = μ_i + v_it, with v = ρWv + ε and φ = Var(μ)/σ².

After R = I − ρW, deviations from the units' means have the variance σ², and √T times the means have the
covariance σ²K. With independent effects K = I + TφRR' (Baltagi, Song and Koh 2003). With effects that
pass through the errors' own lag, or with no such lag, K = (1 + Tφ)I (Kapoor, Kelejian and Prucha 2007).
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import empty_like, random_signs
from sarscore.linalg.chebyshev import Symmetric
from sarscore.linalg.rows import cross, inner
from sarscore.models.core.filters import Filter, SpatialFilter
from sarscore.models.error_laws.strata import StrataSystem, Stratified
from sarscore.models.error_laws.structured import Grams, accuracy_for
from sarscore.models.linear import LinearModel
from sarscore.weights.lag import Lags, operators_of
from sarscore.weights.operator import Operator
from sarscore.weights.preconditioner import Preconditioner

_REACH = 10.0  # φ is searched as Tφ = sinh²(t), for t up to this
_PROBE_ELEMENTS = 400_000


class RandomEffects(Stratified):
    """A linear model with random unit effects. `lagged` says that they pass through the errors' lag."""

    default_estimator = "qmle"  # the determinant is that of a single period

    def __init__(self, linear: LinearModel, lagged: bool) -> None:
        super().__init__(linear, {"phi": "the variance of the unit effects, over sigma2"}, 0.0)
        self.are_independent = not lagged and linear.n_rhos > 0
        self.has_exact_loss = not self.are_independent  # type: ignore[misc]
        if self.are_independent and linear.n_rhos > 1:
            raise SarscoreError('effects="random" takes one lag of the errors. Use effects="random_kkp".')

    def _system(self, weights: Lags) -> "EffectsSystem":
        return _IndependentEffects(self, weights) if self.are_independent else EffectsSystem(self, weights)


class EffectsSystem(StrataSystem):
    """K = (1 + Tφ)I. Rows run unit by unit."""

    search_start = 1.0

    def __init__(self, model: Stratified, weights: Lags, units: int | None = None) -> None:
        lag = operators_of(weights)[0]
        self.units = units or lag.sparse.n
        self.periods = lag.n // self.units
        super().__init__(model, weights, [lag.n - self.units, self.units])
        self.ratio_line = (1.0, self.periods)

    def sums(self, block: Tensor) -> Tensor:
        """Return each unit's sum of a (rows, k) block, (units, k)."""
        return self.means(block) * self.periods

    def means(self, block: Tensor) -> Tensor:
        """Return each unit's mean of a (rows, k) block, (units, k)."""
        return block.unflatten(0, (self.units, self.periods)).mean(1)

    def spread(self, means: Tensor, like: Tensor) -> Tensor:
        """Return a block like `like`, with each unit's row of `means` in each of its periods."""
        rows = empty_like(like)
        rows.unflatten(0, (self.units, self.periods)).copy_(means[:, None])
        return rows

    def project(self, stratum: int, block: Tensor) -> Tensor:
        between = self.spread(self.means(block), block)
        return between if stratum else block - between

    def stratum_grams(self, preconditioner: Preconditioner) -> Tensor:
        assert self.linear.lag_matrices is not None
        gram = self.linear.lag_matrices.gram(preconditioner) / self.periods
        return torch.stack([gram * (self.periods - 1), gram])

    def search_bounds(self, linear: np.ndarray) -> np.ndarray:
        """Return the box to search. φ is even in t, so φ = 0 is an ordinary minimum inside it."""
        return np.vstack([linear, [-0.5, _REACH]])

    def from_search(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([points[:, :-1], np.sinh(points[:, -1]) ** 2 / self.periods])

    def residuals(self, theta: Tensor, y: Tensor, trend: Tensor) -> Tensor:
        """Return the best linear prediction of ε."""
        return self._errors_in(theta, self.disturbances(theta, y, trend))

    def _errors_in(self, theta: Tensor, disturbances: Tensor) -> Tensor:
        return self.scaling(theta[self.split :]).apply(self.whiten(theta, disturbances))

    def effects(self, theta: Tensor, disturbances: Tensor) -> Tensor:
        """Return the best linear prediction of each row's unit effect, (rows, k)."""
        lag_of_errors = SpatialFilter(self.of_errors, theta[self.split : -1].tolist())
        return disturbances - lag_of_errors.solve(self._errors_in(theta, disturbances))

    def shocks(self, theta: Tensor, effects: Tensor, like: Tensor) -> Tensor:
        """Return what (units, k) standardised effects add to the errors after R, as a block like `like`."""
        return self.spread(self._from_effects(theta, effects), like)

    def shocks_transposed(self, theta: Tensor, block: Tensor) -> Tensor:
        """Return the transpose of `shocks` times a (rows, k) block."""
        return self._from_effects(theta, self.sums(block), True)

    def _from_effects(self, theta: Tensor, block: Tensor, transposed: bool = False) -> Tensor:
        return block * math.sqrt(float(theta[-1]))


class _IndependentEffects(EffectsSystem):
    """K = I + TφRR'."""

    def __init__(self, model: Stratified, weights: Lags) -> None:
        super().__init__(model, weights)
        self.non_polynomial = self.split
        self._section = Operator(self.of_errors[0].sparse, self.of_errors[0].spectral_radius)
        self._latest: tuple[float, Symmetric] | None = None

    @cached_property
    def _norm(self) -> float:
        """A little more than W's largest singular value, by the power method."""
        generator, device = np.random.default_rng(0), self._section.sparse.matrix.device
        vector, size = random_signs(self.units, 1, generator, torch.float64, device).add_(1), 0.0
        for _ in range(60):
            vector = self._section.product(self._section.product(vector), True)
            size = math.sqrt(inner(vector, vector))
            vector /= size
        return 1.05 * math.sqrt(size)

    def _outer(self, rho: float) -> Symmetric:
        """Return RR', as an operator whose functions can be applied."""
        if self._latest is None or self._latest[0] != rho:
            R, reach = SpatialFilter([self._section], [rho]), abs(rho) * self._norm

            def product(block: Tensor) -> Tensor:
                return R.apply(R.apply(block, True)) if rho else block.clone()

            self._latest = rho, Symmetric(product, self.units, max(1 - reach, 0) ** 2, (1 + reach) ** 2)
        return self._latest[1]

    def scaling(self, parameters: Tensor) -> Filter:
        rho, phi = parameters.tolist()
        return _MeansRoot(self, self._outer(rho), self._section, rho, phi)

    def whitening(self, parameters: Tensor) -> Filter:
        return LaggedWhitening(
            self.scaling(parameters), SpatialFilter(self.of_errors, parameters[:1].tolist())
        )

    def _from_effects(self, theta: Tensor, block: Tensor, transposed: bool = False) -> Tensor:
        R = SpatialFilter([self._section], [float(theta[-2])])
        return super()._from_effects(theta, R.apply(block, transposed))

    def grams_at(self, block: Tensor, theta: np.ndarray, seed: int) -> Grams:
        rho, T, n = float(theta[-2]), self.periods, self.units
        filtered = SpatialFilter(self.of_errors, [rho]).apply(block)
        within, outer = self.project(0, filtered), self._outer(rho)
        gram = cross(within, within).cpu().numpy()

        def hardest(x: np.ndarray) -> np.ndarray:
            return 1 / (1 + (4 * T * theta[-1] + 1) * x)

        points, forms = outer.forms(self.means(filtered).contiguous() * math.sqrt(T), hardest, 1e-9)
        count = min(64, max(8, _PROBE_ELEMENTS // n))
        probes = random_signs(n, count, np.random.default_rng([seed, 5]), block.dtype, block.device)
        trace, squares = self._section.trace_and_squares
        eigenvalues, shares = outer.traces(probes, n - 2 * rho * trace + rho**2 * squares, hardest, 1e-7)

        def at(thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scale = T * thetas[:, -1:]
            between = np.tensordot(1 / (1 + scale * points), forms, 1)
            return gram + between, np.log1p(scale * eigenvalues) @ shares / -2

        return at


class _MeansRoot(Filter):
    """K^(−½) on the units' means, and I on what is left. Its parameters are ρ and φ.

    The derivative is −½K^(−½)K_jK⁻¹. That differs from the symmetric root's own by a rotation of the
    errors, which changes neither the likelihood nor its score.
    """

    margin = 1.0
    probe_dtype = torch.float32

    def __init__(
        self, system: EffectsSystem, outer: Symmetric, lag: Operator, rho: float, phi: float
    ) -> None:
        self._system, self._outer, self._lag, self._phi = system, outer, lag, phi
        self._R = SpatialFilter([lag], [rho])

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        means = self._system.means(block)
        return block + self._system.spread(self._power(means, -0.5) - means, block)

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        means = self._system.means(block)
        return block + self._system.spread(self._power(means, 0.5) - means, block)

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        R, lag, (first, last) = self._R, self._lag, (-0.5, -1) if transposed else (-1, -0.5)
        means = self._power(self._system.means(block), first)
        back = R.apply(means, True)
        change = R.apply(back) if j else -self._phi * (lag.product(back) + R.apply(lag.product(means, True)))
        return self._system.spread(self._power(change, last) * (-self._system.periods / 2), block)

    def _power(self, means: Tensor, exponent: float) -> Tensor:
        scale = self._system.periods * self._phi
        return self._outer.apply(lambda x: (1 + scale * x) ** exponent, means, accuracy_for(means))


class LaggedWhitening(Filter):
    """scaling · R, where both depend on ρ."""

    def __init__(self, scaling: Filter, R: Filter) -> None:
        self._scaling, self._R = scaling, R
        self.margin, self.probe_dtype = R.margin, R.probe_dtype

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        if transposed:
            return self._R.apply(self._scaling.apply(block), True)
        return self._scaling.apply(self._R.apply(block))

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        if transposed:
            return self._scaling.solve(self._R.solve(block, True, accuracy))
        return self._R.solve(self._scaling.solve(block), False, accuracy)

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        R, scaling = self._R, self._scaling
        if transposed:
            image = R.apply(scaling.derivative(j, block, True), True)
            return image if j else image + R.derivative(0, scaling.apply(block), True)
        image = scaling.derivative(j, R.apply(block))
        return image if j else image + scaling.apply(R.derivative(0, block))
