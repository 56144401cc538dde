"""The scores of D_n and of the Gaussian likelihood as linear-quadratic forms, for any A(θ), b(θ).

With G_j = A_j A⁻¹, H_j = A_j' + A'G_j, c_j = G_j b − b_j, s = σ² and a preconditioner P, and up to
their means,

    −∂D_n/∂θ_j = −(ε'A P H_j ε + (A P A'c_j)'ε) / s²        −∂D_n/∂s = ε'A P A'ε / s³
       ∂ℓ/∂θ_j = −(ε'G_j ε + c_j'ε) / s                        ∂ℓ/∂s = ε'ε / (2s²)
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import torch
from torch import Tensor

from sarscore.errors import check_choice
from sarscore.inference.point import Point
from sarscore.linalg.blocks import added, join_columns
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of, quadratics_of
from sarscore.linear_quadratic.probes import Quadratics
from sarscore.models.base import SpatialModel, design_of, system_of
from sarscore.models.core.filters import Filter
from sarscore.models.core.system import System
from sarscore.weights.lag import Lags
from sarscore.weights.preconditioner import Preconditioner

ScoreKind: TypeAlias = Literal["score_matching", "preconditioned", "likelihood"]

PROBE_ACCURACY = 2e-3
"""A solve's relative error for a random probe: well below the probes' own."""


def precision_for(A: Filter, exact: bool) -> tuple[torch.dtype, float]:
    """Return the dtype of the blocks that a form's matrices multiply, and the accuracy of their solves."""
    return (torch.float64, 1e-10) if exact else (A.probe_dtype, PROBE_ACCURACY)


def likelihood_images(A: Filter, block: Tensor, by_G: list[Tensor], accuracy: float) -> list[Tensor]:
    """Return (G_j + G_j') @ block for each spatial parameter, given each G_j @ block."""
    return [added(image, A.times_Gt(j, block, accuracy)) for j, image in enumerate(by_G)]


def matching_images(
    A: Filter, P: Preconditioner, block: Tensor, by_G: list[Tensor], shares: Sequence[float], accuracy: float
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """Return the products with each N_j + N_j' and each H_j, and with A P A', given each G_j @ block.

    N_j = A P H_j, and here H_j = A_j' + A'(G_j − τ_j I), for the `shares` τ.
    """
    d = len(by_G)
    by_At, by_derivatives = A.expand(block, d, transposed=True)
    by_H = [
        added(derivative, A.apply(added(image, block, -share), True))
        for derivative, image, share in zip(by_derivatives, by_G, shares, strict=True)
    ]
    squared, by_derivatives = A.expand(P.times(by_At), d)
    images = [
        added(by_derivatives[j], A.apply(P.times(by_H[j])))
        .add_(A.times_Gt(j, squared, accuracy))
        .add_(squared, alpha=-shares[j])
        for j in range(d)
    ]
    return images, by_H, squared


def likelihood_score(
    A: Filter, expected: Tensor, d: int, variance: float = 1.0, exact: bool = True
) -> LinearQuadraticForm:
    """Return the likelihood's score: d + p + 1 elements, the last for σ². Its by-products are the G_j.

    `expected` is (n, d + p), and holds c_j for the spatial parameters and for β.
    """
    dtype, accuracy = precision_for(A, exact)

    def apply(block: Tensor) -> list[Tensor]:
        by_G = A.times_G(block, d, accuracy)
        return [*likelihood_images(A, block, by_G, accuracy), block, *by_G]

    scales = [-0.5 / variance] * d + [0.5 / variance**2]
    linear = join_columns([expected, expected.new_zeros(len(expected))]).mul_(-1 / variance)
    return form_of(Quadratics(apply, [*range(d), expected.shape[1]], scales, dtype), linear)


def likelihood_score_at(point: Point, exact: bool) -> LinearQuadraticForm:
    """Return `likelihood_score` at a point, as a form in its standardised errors and in its coordinates."""
    form = likelihood_score(
        point.filter, point.expected_jacobian(1e-10 if exact else 1e-3), point.d, exact=exact
    )
    quadratics = quadratics_of(form)
    return form_of(
        replace(quadratics, apply=lambda block: quadratics.apply(point.project(block))), form.linear
    )


def _matching_score(
    A: Filter, P: Preconditioner, expected: Tensor, d: int, variance: float
) -> LinearQuadraticForm:
    """Return D_n's score, with the same elements."""
    accuracy = precision_for(A, exact=True)[1]

    def apply(block: Tensor) -> list[Tensor]:
        images, _, squared = matching_images(A, P, block, A.times_G(block, d, accuracy), [0.0] * d, accuracy)
        return [*images, squared]

    scales = [-0.5 / variance**2] * d + [1 / variance**3]
    linear = join_columns([A.apply(P.times(A.apply(expected, True))), expected.new_zeros(len(expected))])
    return form_of(Quadratics(apply, [*range(d), expected.shape[1]], scales), linear.mul_(-1 / variance**2))


@torch.no_grad()
def score_form(
    model: SpatialModel, X: Tensor | None, weights: Lags, kind: str = "score_matching"
) -> LinearQuadraticForm:
    """Return a model's score at its own parameters: −∂D_n/∂θ or ∂ℓ/∂θ is this form less its mean."""
    return score_form_at(system_of(model, weights), design_of(model, X, weights), model.estimates(), kind)


def score_form_at(system: System, design: Tensor, values: Tensor, kind: str) -> LinearQuadraticForm:
    """Return `score_form` for the regressors `design` and the parameters `values` = (θ, β, σ²)."""
    check_choice("kind", kind, get_args(ScoreKind))
    d = len(values) - design.shape[1] - 1
    theta, trend = values[:d], design @ values[d:-1, None]
    A = system.filter(theta)
    mean_y = A.solve(system.b(theta, trend))
    columns = [*system.error_derivatives(theta, mean_y, trend), -system.b(theta, design)]
    if kind == "likelihood":
        return likelihood_score(A, join_columns(columns), d, float(values[-1]))
    P = system.preconditioner(kind == "preconditioned")
    return _matching_score(A, P, join_columns(columns), d, float(values[-1]))
