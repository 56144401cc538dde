"""An effect split by the number of links that it travels along.

With every W replaced by tW, an effect is a power series in t, and the term in tᵏ is what arrives by walks
of k links. A block's columns hold the series' coefficients, so the model's own A and b do the algebra.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from sarscore.linalg.rows import column_means, inner
from sarscore.linalg.solve import solve_shifted
from sarscore.models.core.system import System
from sarscore.weights.lag import Lag, Lags, operators_of
from sarscore.weights.operator import Operator


class _OneHop(Operator):
    """tW: it lags each column and moves it to the next."""

    def __init__(self, lag: Operator) -> None:
        super().__init__(lag.sparse, lag.spectral_radius)
        self._lag = lag

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        lagged = self._lag.product(block, transposed, scale)
        image = torch.cat([torch.zeros_like(block[:, :1]), lagged[:, :-1]], 1)
        image = image if add is None else add + image
        return image if out is None else out.copy_(image)


def within_hops(
    bind: Callable[[Lags], System], weights: Lags, theta: Tensor, pushes: Tensor, hops: int
) -> Tensor:
    """Return the mean change in E y by walks of at most 0, 1, ..., `hops` links.

    `pushes` is (n, channels): the change in each unit's trend, then in what each matrix lags.
    """
    lags = [Lag(_OneHop(lag)) for lag in operators_of(weights)]
    system = bind(lags[0] if len(lags) == 1 else lags)
    theta = system.mean_theta(theta)
    series = pushes.new_zeros(pushes.shape[1], len(pushes), hops + 1)
    series[..., 0] = pushes.T
    trend = series[0] + sum(lag.product(part) for lag, part in zip(system.lags, series[1:], strict=False))
    return column_means(_solved(system, theta, system.b(theta, trend))).cumsum(0)


def _solved(system: System, theta: Tensor, series: Tensor) -> Tensor:
    """Return A⁻¹ times a power series, as a block of its coefficients.

    Where A is I without its lags, each step settles one more power. A Krylov solver can break down there.
    """
    solution = series
    for _ in range(series.shape[1]):
        residual = series - system.A(theta, solution)
        solution = solution + residual
    if inner(residual, residual) <= 1e-20 * inner(series, series):
        return solution
    return solve_shifted(lambda block: block - system.A(theta, block), series)
