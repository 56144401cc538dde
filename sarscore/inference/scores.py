"""The scores of D_n and of the Gaussian likelihood as linear-quadratic forms, for any A(θ), b(θ).

With G_j = A_j A⁻¹, H_j = A_j' + A'G_j, c_j = G_j b − b_j and s = σ², and up to their means,

    −∂D_n/∂θ_j = −(ε'A H_j ε + (AA'c_j)'ε) / s²        −∂D_n/∂s = ε'AA'ε / s³
       ∂ℓ/∂θ_j = −(ε'G_j ε + c_j'ε) / s                   ∂ℓ/∂s = ε'ε / (2s²)
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from sarscore.errors import check_choice
from sarscore.linalg.blocks import empty_block, join_columns, panels
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of
from sarscore.linear_quadratic.probes import Quadratics, Replicates
from sarscore.models.base import SpatialModel, design_of, system_of
from sarscore.models.filters import Filter
from sarscore.models.system import System
from sarscore.weights.lag import Lags

SCORE_MATCHING, LIKELIHOOD = "score_matching", "likelihood"

PROBE_ACCURACY = 2e-3
"""A solve's relative error for a random probe: well below the probes' own."""


def scores(
    A: Filter, expected: Tensor, d: int, kinds: Sequence[str], variance: float = 1.0, exact: bool = False
) -> LinearQuadraticForm:
    """The scores of the given kinds, one after another, sharing their solves.

    `expected` holds c_j for the d spatial parameters and for β. Each score ends with that of σ².
    """
    n, size = len(expected), expected.shape[1] + 1
    dtype, accuracy = (torch.float64, 1e-10) if exact else (A.probe_dtype, PROBE_ACCURACY)
    linear = empty_block(n, size * len(kinds), expected.dtype, expected.device)
    rows, scales = [], []
    for position, kind in enumerate(kinds):
        first, last = position * size, (position + 1) * size - 1
        rows += [*range(first, first + d), last]
        linear[:, last] = 0
        if kind == SCORE_MATCHING:
            for panel, target in panels(expected.to(dtype), linear[:, first:last]):
                target.copy_(A.apply(A.apply(panel, True))).mul_(-1 / variance**2)
            scales += [-0.5 / variance**2] * d + [1 / variance**3]
        else:
            torch.mul(expected, -1 / variance, out=linear[:, first:last])
            scales += [-0.5 / variance] * d + [0.5 / variance**2]

    def apply(block: Tensor) -> list[Tensor]:
        """Twice each spatial parameter's symmetrised matrix, the matrix for σ², and then by-products.

        They are H_j and A' for score matching, and G_j for the likelihood alone.
        """
        solved = A.solve(block, accuracy=accuracy) if d else block
        by_G = [A.derivative(j, solved) for j in range(d)]
        by_At, by_derivatives = A.expand(block, d, transposed=True)
        images, by_H = [], []
        for kind in kinds:
            if kind == LIKELIHOOD:
                images += [by_G[j] + A.solve(by_derivatives[j], True, accuracy) for j in range(d)] + [block]
                continue
            by_AAt, by_derivative_At = A.expand(by_At, d)
            for j in range(d):
                by_H.append(by_derivatives[j] + A.apply(by_G[j], True))
                backward = A.solve(A.derivative(j, by_AAt, True), True, accuracy)
                images.append((A.apply(by_H[j]) + backward).add_(by_derivative_At[j]))
            images.append(by_AAt)
            by_H.append(by_At)
        return images + (by_H or by_G)

    return form_of(Quadratics(apply, rows, scales, dtype), linear)


def expected_hessian(replicates: Replicates, d: int) -> Tensor:
    """U = E ∂²D_n in standardised errors, from the moments of both scores.

    Its quadratic part tr(H_j'H_l) is also the two scores' covariance, but as a sum of squares it
    stays accurate near λ = 1, where G is huge.
    """
    size = len(replicates.linear) // 2
    rows = torch.tensor([*range(d), size - 1], device=replicates.linear.device)
    signs = replicates.linear.new_tensor([1] * d + [-1])
    hessian = replicates.linear[:size, size:].repeat(len(replicates.gaussian), 1, 1)
    hessian[:, rows[:, None], rows] += replicates.by_products * torch.outer(signs, signs)
    return hessian


@torch.no_grad()
def score_form(
    model: SpatialModel, X: Tensor | None, weights: Lags, kind: str = SCORE_MATCHING
) -> LinearQuadraticForm:
    """A model's score at its own parameters: −∂D_n/∂θ or ∂ℓ/∂θ is this form less its mean."""
    return score_form_at(system_of(model, weights), design_of(model, X, weights), model.estimates(), kind)


def score_form_at(system: System, design: Tensor, values: Tensor, kind: str) -> LinearQuadraticForm:
    check_choice("kind", kind, (SCORE_MATCHING, LIKELIHOOD))
    d = len(values) - design.shape[1] - 1
    theta, trend = values[:d], design @ values[d:-1, None]
    A = system.filter(theta)
    mean_y = A.solve(system.b(theta, trend))
    columns = [*system.error_derivatives(theta, mean_y, trend), -system.b(theta, design)]
    return scores(A, join_columns(columns), d, [kind], float(values[-1]), exact=True)
