"""From an estimator's equations to its covariance, with as many probes as the answer needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from sarscore.errors import warn
from sarscore.inference.point import Point
from sarscore.linalg.blocks import DENSE_LIMIT, join_columns
from sarscore.linalg.rows import cross
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of, moments_of
from sarscore.linear_quadratic.probes import ErrorMoments, FormMoments, Quadratics, Replicates

TraceMethod = Literal["auto", "exact", "probes"]

_TARGET_ERROR = 0.003  # in a standard error, relative
_TOLERABLE_ERROR = 0.015
_FIRST_PROBE_ELEMENTS = 80_000
_MOST_PROBE_ELEMENTS = 64_000_000
_MOST_PROBES = 2048


@dataclass(frozen=True)
class Equations:
    """An estimator to first order: φ̂ − φ = Ξ (s − E s), for a form s in the standardised errors.

    `influence` gives Ξ from the form's moments. They hold the Jacobian too: for any estimating
    equation g, −E ∂g/∂φ is its covariance under normality with the likelihood's score.
    """

    form: LinearQuadraticForm
    influence: Callable[[Replicates], Tensor]
    has_both_scores: bool = False  # the form is score matching's score, then the likelihood's


@dataclass(frozen=True)
class Covariance:
    matrix: Tensor
    moments: FormMoments
    mc_error: float  # the probes' largest relative error in a standard error


def uses_exact_traces(n: int, traces: str) -> bool:
    return traces == "exact" or (traces == "auto" and n <= DENSE_LIMIT)


def first_probes(n: int) -> int:
    """Error falls as 1/√(n · probes). Four still tell how large it is, and two do when it is tiny."""
    if n > 4_000_000:
        return 2
    return 4 if 4 * n >= _FIRST_PROBE_ELEMENTS else min(8 * math.ceil(_FIRST_PROBE_ELEMENTS / n / 8), 256)


def form_moments(form: LinearQuadraticForm, errors: ErrorMoments, traces: str, seed: int) -> FormMoments:
    return moments_of(form, errors, None if uses_exact_traces(form.n, traces) else first_probes(form.n), seed)


def covariance(point: Point, equations: Equations, cov: str, traces: str, seed: int) -> Covariance:
    """The covariance of (θ, β, σ²). Probes are added until a jackknife finds the errors settled."""
    moments = form_moments(equations.form, point.moments(cov), traces, seed)
    limit = max(16, min(_MOST_PROBES, _MOST_PROBE_ELEMENTS // point.n // 16 * 16))
    while True:
        replicates = moments.replicates()
        influence = point.to_parameters @ equations.influence(replicates)
        matrices = influence @ replicates.actual @ influence.mT
        error = _jackknife_error(matrices.diagonal(dim1=1, dim2=2))
        if not error > _TARGET_ERROR or moments.probes >= limit:
            break
        wanted = moments.probes * min(1.3 * (error / _TARGET_ERROR) ** 2, 8)
        count = min(limit, 8 * math.ceil(wanted / 8))
        if 2 * count > point.n and traces == "auto":
            moments.use_all_units()
        else:
            moments.add_probes(count - moments.probes)
    if error > _TOLERABLE_ERROR:
        warn(
            f"The standard errors carry a Monte Carlo error of about {error:.1%} after {moments.probes} "
            'probes, as λ is near its bound or a few units dominate. traces="exact" removes it, slowly.'
        )
    return Covariance((matrices[0] + matrices[0].T) / 2, moments, error)


def _jackknife_error(variances: Tensor) -> float:
    groups = len(variances) - 1
    if groups < 2:
        return 0.0
    spread = variances[1:].std(0, correction=0) * math.sqrt(groups - 1)
    return float((spread / variances[0].abs() / 2).max())


def invert(matrices: Tensor) -> Tensor:
    """A batch of inverses; a singular matrix gives values that are not finite, and no exception."""
    return torch.linalg.inv_ex(matrices).inverse


def solved_by_first(size: int) -> Callable[[Replicates], Tensor]:
    """Ξ when the form is `size` estimating equations followed by the likelihood's score."""

    def influence(replicates: Replicates) -> Tensor:
        gaussian = replicates.gaussian
        inverse = invert(gaussian[:, :size, -size:])
        return torch.nn.functional.pad(inverse, (0, gaussian.shape[2] - size))

    return influence


def instrumented(
    point: Point, instruments: Tensor, quadratic: Callable[[Tensor], Tensor] | None = None
) -> Equations:
    """The equations H'η = 0 and η'η = n, with the sample's own Jacobian, so that no solve is needed.

    `quadratic` applies a symmetric matrix with a zero diagonal; its form joins the first equation.
    """
    size, errors = instruments.shape[1] + 1, point.errors
    slopes = join_columns([instruments, errors])
    quadratics = Quadratics(lambda block: [block], [size - 1], [0.5], torch.float32, [1.0])
    if quadratic is not None:
        slopes[:, :1] += 2 * quadratic(errors)
        quadratics = Quadratics(
            lambda z: [quadratic(z), z], [0, size - 1], [1.0, 0.5], torch.float32, [0.0, 1.0]
        )
    jacobian = torch.nn.functional.pad(cross(slopes, point.jacobian), (0, 1))
    jacobian[-1, -1] = -point.n / 2
    influence = -invert(jacobian)
    form = form_of(quadratics, join_columns([instruments, torch.zeros_like(errors)]))
    return Equations(form, lambda replicates: influence)
