"""An estimator to first order: what it must state so that its covariance follows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from sarscore.inference.covariance.options import BY_GROUP, CovarianceOptions
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import cross
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of
from sarscore.linear_quadratic.probes import Quadratics, Replicates

Product: TypeAlias = Callable[[Tensor], Tensor]
"""Multiplies an (n, k) block by a matrix."""
Influence: TypeAlias = Callable[[Replicates], Tensor]
"""Maps a form's moments to Ξ, which has a row for each parameter and a column for each of its elements."""


@dataclass(frozen=True)
class LinearMoments:
    """φ̂ − φ = Ξ (H'η, (η'η − n)/2), for (n, d + p) instruments H and the influence Ξ."""

    instruments: Tensor
    influence: Tensor
    has_crossing_links: bool = False  # whether each of θ's equations also holds η'Pη of those links


@dataclass(frozen=True)
class Equations:
    """An estimator to first order: φ̂ − φ = Ξ (s − E s), for a form s in the standardised errors.

    `influence` gives Ξ from the form's moments. They hold the Jacobian too: for any estimating
    equation g, −E ∂g/∂φ is its covariance under normality with the likelihood's score.
    """

    form: LinearQuadraticForm
    influence: Influence
    is_score_matching: bool = False  # if so its matrices hold A'A, which magnifies a hub's column
    observed: Influence | None = None
    """Ξ from the sample's own Jacobian, for unequal variances, where `influence` uses an expected one."""
    white: bool = False
    """Whether robust errors on a complete cross-section are White's: no allowance for leverage or bias."""
    linear: LinearMoments | None = None
    """Set when the moments stay valid under correlation between linked units: clustered and HAC errors."""


@dataclass
class Covariance:
    """The covariance of (θ, β, σ²), or None if there is none, and what a result records about it."""

    matrix: np.ndarray | None = None
    detail: str | None = None  # which correlation is allowed for, in words
    statistics: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    mc_error: float = 0.0  # the probes' largest relative error in a standard error
    probes: int = 0
    bias: np.ndarray | None = None  # of each parameter, from unequal variances


def invert(matrices: Tensor) -> Tensor:
    """Return a batch of inverses. A singular matrix gives values that are not finite, and no exception."""
    return torch.linalg.inv_ex(matrices).inverse


def solved_by_first(size: int) -> Influence:
    """Return Ξ for a form that is `size` estimating equations followed by the likelihood's score."""

    def influence(replicates: Replicates) -> Tensor:
        gaussian = replicates.gaussian
        inverse = invert(gaussian[:, :size, -size:])
        return torch.nn.functional.pad(inverse, (0, gaussian.shape[2] - size))

    return influence


def instrumented(
    point: Point,
    options: CovarianceOptions,
    instruments: Tensor,
    products: Sequence[Product] = (),
    are_crossing_links: bool = False,
) -> Equations:
    """Return the equations H'η = 0 and η'η = dof, with the sample's own Jacobian, which needs no solve.

    `products` apply symmetric matrices P_j with zero diagonals, and η'P_jη joins equation j. They may be
    those of the links that cross clusters.
    """
    problem, errors, count = point.problem, point.errors, len(products)
    slopes, kept = join_columns([instruments, errors]), problem.dof / point.n
    for row, product in enumerate(products):
        slopes[:, row : row + 1].add_(product(errors), alpha=2)
    # σ²'s matrix is Q. Where rows are taken one by one, a multiple of I of the same norm stands for it.
    takes_Q = problem.projection.is_invariant or (problem.rows.is_panel and options.cov in BY_GROUP)
    quadratics = Quadratics(
        lambda block: [*(product(block) for product in products), point.project(block) if takes_Q else block],
        [*range(count), instruments.shape[1]],
        [1.0] * count + [0.5 if takes_Q else 0.5 * kept**0.5],
        torch.float32,
        [0.0] * count + [kept if takes_Q else 1.0],
    )
    jacobian = torch.nn.functional.pad(cross(slopes, point.jacobian), (0, 1))
    jacobian[-1, -1] = -problem.dof / 2
    influence = -invert(jacobian)
    form = form_of(quadratics, join_columns([instruments, torch.zeros_like(errors)]))
    linear = (
        LinearMoments(instruments, influence, bool(products)) if are_crossing_links or not products else None
    )
    return Equations(form, lambda replicates: influence, white=True, linear=linear)
