"""tr(A'A) from products alone: for a model that does not state it, and to check one that does."""

import math

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT, random_signs
from sarscore.models.core.bounds import constrain, unconstrain_all
from sarscore.models.core.system import System
from sarscore.weights.operator import Operator
from sarscore.weights.traces import product_gram

_PROBES, _PROBES_AT_LARGE_N, _LARGE_N = 32, 16, 250_000


def trace_estimates(system: System, theta: Tensor) -> Tensor:
    """Return estimates of tr(A'A): the exact one, (1,), up to n = 600, or else one for each ±1 probe z.

    The part of Az that z and its lags explain has a known trace, so they serve as control variates. The
    answer is then exact at any n where A is a quadratic in one matrix, or linear in several.
    """
    n = system.lags[0].n
    if n <= DENSE_LIMIT:
        return system.A(theta, torch.eye(n, dtype=theta.dtype, device=theta.device)).square().sum()[None]
    count = _PROBES if n <= _LARGE_N else _PROBES_AT_LARGE_N
    probes = random_signs(n, count, np.random.default_rng(0), theta.dtype, theta.device)
    image = system.A(theta, probes)
    controls, known = _controls(system.lags, probes)
    seen = torch.stack([torch.stack([(a * b).sum(0) for b in controls]) for a in controls])
    overlaps = torch.stack([(control * image).sum() for control in controls])
    lengths = seen.sum(2).diagonal().sqrt().clamp_min(1e-30)  # unnormalised weights make W²z long
    inverse = torch.linalg.pinv(seen.sum(2) / torch.outer(lengths, lengths), rtol=1e-7, hermitian=True)
    shares = inverse @ (overlaps / lengths) / lengths
    return image.square().sum(0) + torch.einsum(
        "a,abk,b->k", shares, known.to(seen)[:, :, None] - seen, shares
    )


def _controls(lags: list[Operator], probes: Tensor) -> tuple[list[Tensor], Tensor]:
    """Return T @ probes for each control matrix T, and the exact tr(T_a'T_b).

    The controls are I, W and W² for one matrix, or I and each W_k for several.
    """
    images = [probes, *(lag.product(probes) for lag in lags)]
    if len(lags) > 1:
        return images, product_gram(lags, [], lags[0])
    powers = [0, 1, 3]  # of I, W, W and W²
    return [*images, lags[0].product(images[1])], product_gram(lags, lags, lags[0])[powers][:, powers]


@torch.no_grad()
def check_stated_trace(system: System, start: Tensor, bounds: Tensor, owner: str) -> None:
    """Raise an error if the model's tr(A'A) disagrees with A's products, at a θ either side of `start`."""
    lag, unbounded = system.lags[0], unconstrain_all(start, bounds)
    rounding = 1e-5 if start.dtype == torch.float64 else 1e-3
    steps = unbounded.new_tensor(np.random.default_rng(0).uniform(0.4, 0.8, len(unbounded)))
    for theta in (constrain(unbounded + steps, bounds), constrain(unbounded - steps, bounds)):
        estimates, stated = trace_estimates(system, theta), float(system.trace_AtA(theta))
        found = float(estimates.mean())
        noise = float(estimates.std()) / math.sqrt(len(estimates)) if len(estimates) > 1 else 0.0
        # Period effects take one direction from each cross-section, which column sums do not show.
        allowed = 6 * noise + found * (rounding + lag.centred * 4 / lag.sparse.n)
        if math.isfinite(allowed) and not abs(stated - found) <= allowed:
            at = ", ".join(f"{value:.3g}" for value in theta.tolist())
            raise SarscoreError(
                f"{owner}.trace_AtA gives {stated:.6g} at θ = ({at}), but the sum of A's squared entries is "
                f"{found:.6g}{f' ± {noise:.2g}' if noise > 1e-9 * found else ''}. Score matching would be "
                "biased. Correct the method, or remove it: the trace then comes from A."
            )
