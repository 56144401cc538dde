"""The scores of D_n and of the Gaussian likelihood as linear-quadratic forms, for any A(θ), b(θ).

With G_j = A_j A⁻¹, H_j = A_j' + A'G_j, c_j = G_j b − b_j and s = σ², and up to their means,

    −∂D_n/∂θ_j = −(ε'A H_j ε + (AA'c_j)'ε) / s²        −∂D_n/∂s = ε'AA'ε / s³
       ∂ℓ/∂θ_j = −(ε'G_j ε + c_j'ε) / s                   ∂ℓ/∂s = ε'ε / (2s²)
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sarscore.errors import check_choice
from sarscore.inference.point import Point
from sarscore.linalg.blocks import added, column_chunks, converted, empty_block, join_columns
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of, quadratics_of
from sarscore.linear_quadratic.probes import Quadratics, Replicates
from sarscore.models.base import SpatialModel, design_of, system_of
from sarscore.models.core.filters import Filter
from sarscore.models.core.system import System
from sarscore.weights.lag import Lags

SCORE_MATCHING, LIKELIHOOD = "score_matching", "likelihood"
BOTH_SCORES = (SCORE_MATCHING, LIKELIHOOD)

PROBE_ACCURACY = 2e-3
"""A solve's relative error for a random probe: well below the probes' own."""


def scores(
    A: Filter, expected: Tensor, d: int, kinds: Sequence[str], variance: float = 1.0, exact: bool = False
) -> LinearQuadraticForm:
    """Return the scores of the given kinds, one after another, as one form so that they share solves.

    `expected` is (n, d + p), and holds c_j for the spatial parameters and for β. Each score has d + p + 1
    elements, the last for σ².
    """
    n, size = len(expected), expected.shape[1] + 1
    quadratics = _quadratics(A, d, size, kinds, variance, exact)
    linear = empty_block(n, size * len(kinds), expected.dtype, expected.device)
    for kind, own in zip(kinds, linear.split(size, 1), strict=True):
        own[:, -1] = 0
        if kind == SCORE_MATCHING:
            for chunk, target in column_chunks(converted(expected, quadratics.probe_dtype), own[:, :-1]):
                target.copy_(A.apply(A.apply(chunk, True))).mul_(-1 / variance**2)
        else:
            torch.mul(expected, -1 / variance, out=own[:, :-1])
    return form_of(quadratics, linear)


def scores_at(point: Point, kinds: Sequence[str], exact: bool) -> LinearQuadraticForm:
    """Return `scores` at a point, as forms in its standardised errors and in its coordinates."""
    form = scores(
        point.filter, point.expected_jacobian(1e-10 if exact else 1e-3), point.d, kinds, exact=exact
    )
    quadratics = quadratics_of(form)
    return form_of(
        replace(quadratics, apply=lambda block: quadratics.apply(point.project(block))), form.linear
    )


def _quadratics(
    A: Filter, d: int, size: int, kinds: Sequence[str], variance: float, exact: bool
) -> Quadratics:
    dtype, accuracy = (torch.float64, 1e-10) if exact else (A.probe_dtype, PROBE_ACCURACY)
    rows, scales = [], []
    for position, kind in enumerate(kinds):
        rows += [position * size + row for row in (*range(d), size - 1)]
        if kind == SCORE_MATCHING:
            scales += [-0.5 / variance**2] * d + [1 / variance**3]
        else:
            scales += [-0.5 / variance] * d + [0.5 / variance**2]

    def apply(block: Tensor) -> list[Tensor]:
        """Twice each spatial parameter's symmetrised matrix, the matrix for σ², and then by-products.

        They are H_j and A' for score matching, and G_j for the likelihood alone.
        """
        by_G = A.times_G(block, d, accuracy)
        by_At, by_derivatives = A.expand(block, d, transposed=True)
        images = {}
        if LIKELIHOOD in kinds:
            images[LIKELIHOOD] = [
                added(by_G[j], A.times_Gt(j, block, accuracy, by_derivatives[j])) for j in range(d)
            ] + [block]
        if SCORE_MATCHING not in kinds:
            return images[LIKELIHOOD] + by_G
        by_H = [added(by_derivatives.pop(0), A.apply(by_G.pop(0), True)) for _ in range(d)]
        by_AAt, by_derivative_At = A.expand(by_At, d)
        images[SCORE_MATCHING] = [
            added(by_derivative_At.pop(0), A.apply(by_H[j])).add_(A.times_Gt(j, by_AAt, accuracy))
            for j in range(d)
        ] + [by_AAt]
        return [image for kind in kinds for image in images[kind]] + [*by_H, by_At]

    return Quadratics(apply, rows, scales, dtype)


def expected_hessian(replicates: Replicates, d: int) -> Tensor:
    """Return a batch of U = E ∂²D_n in standardised errors, from the moments of both scores.

    Its quadratic part tr(H_j'H_l) is also the two scores' covariance, but as a sum of squares it stays
    accurate near λ = 1, where G is huge.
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
    """Return a model's score at its own parameters: −∂D_n/∂θ or ∂ℓ/∂θ is this form less its mean."""
    return score_form_at(system_of(model, weights), design_of(model, X, weights), model.estimates(), kind)


def score_form_at(system: System, design: Tensor, values: Tensor, kind: str) -> LinearQuadraticForm:
    """Return `score_form` for the regressors `design` and the parameters `values` = (θ, β, σ²)."""
    check_choice("kind", kind, BOTH_SCORES)
    d = len(values) - design.shape[1] - 1
    theta, trend = values[:d], design @ values[d:-1, None]
    A = system.filter(theta)
    mean_y = A.solve(system.b(theta, trend))
    columns = [*system.error_derivatives(theta, mean_y, trend), -system.b(theta, design)]
    return scores(A, join_columns(columns), d, [kind], float(values[-1]), exact=True)
