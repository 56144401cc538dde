"""From an estimator's equations to its covariance, with as many probes as the answer needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from sarscore.inference.point import Point
from sarscore.linalg.blocks import DENSE_LIMIT, join_columns
from sarscore.linalg.rows import cross, row_count
from sarscore.linalg.series import affordable_probes
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of, moments_of, quadratics_of
from sarscore.linear_quadratic.probes import ErrorMoments, FormMoments, Quadratics, Replicates
from sarscore.linear_quadratic.sampling import ProbeSums
from sarscore.linear_quadratic.unequal import UnequalMoments
from sarscore.weights.operator import Operator

TraceMethod = Literal["auto", "exact", "probes"]
Product: TypeAlias = Callable[[Tensor], Tensor]

BIAS_LIMIT = 0.5
"""The bias, in standard errors, above which a 95% interval covers less than 92% of the time."""

TARGET_ERROR = 0.003  # in a standard error, relative
_ROBUST_TARGET_ERROR = 0.006  # squared residuals make these errors far less certain than that
_BIAS_ERROR = 0.1  # in standard errors
_FIRST_PROBE_ELEMENTS = 80_000
_A_PAIR_FROM = 50_000
_HALVED_PROBES_FROM = 500_000


@dataclass(frozen=True)
class LinearMoments:
    """φ̂ − φ = Ξ (H'η, (η'η − n)/2)."""

    instruments: Tensor
    influence: Tensor


@dataclass(frozen=True)
class Equations:
    """An estimator to first order: φ̂ − φ = Ξ (s − E s), for a form s in the standardised errors.

    `influence` gives Ξ from the form's moments. They hold the Jacobian too: for any estimating
    equation g, −E ∂g/∂φ is its covariance under normality with the likelihood's score.
    """

    form: LinearQuadraticForm
    influence: Callable[[Replicates], Tensor]
    has_both_scores: bool = False  # the form is score matching's score, then the likelihood's
    observed: Callable[[Replicates], Tensor] | None = None
    """Ξ from the sample's own Jacobian, for unequal variances, where `influence` uses an expected one."""
    white: bool = False
    """Unequal variances are the squared residuals as they are, with no allowance for leverage or bias."""
    linear: LinearMoments | None = None
    """Set when θ and β rest on linear moments alone, as clustered and HAC errors need."""


@dataclass(frozen=True)
class Covariance:
    matrix: Tensor
    mc_error: float  # the probes' largest relative error in a standard error
    probes: int
    moments: FormMoments | None = None  # of the equations' form, unless a shortcut did without them
    bias: Tensor | None = None  # of each parameter, from unequal variances


def uses_exact_traces(n: int, traces: str) -> bool:
    return traces == "exact" or (traces == "auto" and row_count(n) <= DENSE_LIMIT)


def first_probes(n: int) -> int:
    """Error falls as 1/√(n · probes). Four still tell how large it is, and two do when it is tiny."""
    n = row_count(n)
    if n > 4_000_000:
        return 2
    return 4 if 4 * n >= _FIRST_PROBE_ELEMENTS else min(8 * math.ceil(_FIRST_PROBE_ELEMENTS / n / 8), 256)


def fewest_probes(point: Point, n: int, kurtosis: float | Tensor) -> int:
    """For a first round whose error will be judged. A pair seldom settles it where A is nearly singular.

    The jackknife does not see the error that `kurtosis` takes from probed diagonals, which for a pair is
    near |κ| / (4√n).
    """
    rows = row_count(n)
    if rows < _A_PAIR_FROM or isinstance(kurtosis, Tensor) or rows * point.filter.margin < _A_PAIR_FROM:
        return first_probes(n)
    return 2 if abs(kurtosis) / (4 * math.sqrt(rows)) < TARGET_ERROR / 2 else first_probes(n)


def form_moments(form: LinearQuadraticForm, errors: ErrorMoments, traces: str, seed: int) -> FormMoments:
    return moments_of(form, errors, None if uses_exact_traces(form.n, traces) else first_probes(form.n), seed)


def moments_under(
    point: Point,
    form: LinearQuadraticForm,
    cov: str,
    traces: str,
    seed: int,
    equations: Equations | None = None,
) -> FormMoments:
    """A form's moments under what a kind of covariance assumes, from a first round of probes.

    `equations` are those whose influence will be taken from them.
    """
    problem, white = point.problem, equations is not None and equations.white
    if cov != "robust" or (white and problem.effects is None):
        errors = point.moments(cov)
        count = None if uses_exact_traces(form.n, traces) else fewest_probes(point, form.n, errors.kurtosis)
        return moments_of(form, errors, count, seed)
    lags = {id(lag): lag for lag in problem.system.lags if problem.effects is None}.values()
    controls = [partial(_both_ways, lag) for lag in lags if lag.section_moments[0] == 0]
    # Skewness and kurtosis would only serve a GMM weighting, which the two scores do not have.
    errors = point.moments("gaussian" if equations is None or equations.has_both_scores else "sandwich")
    moments = UnequalMoments(quadratics_of(form), form.linear, errors, seed, point.residuals(), controls)
    if uses_exact_traces(form.n, traces):
        moments.use_all_units()
    else:
        # Each probe is a pair. A few large residuals can dominate a smaller sample, which needs more.
        moments.add_probes(2 if row_count(form.n) >= _HALVED_PROBES_FROM else max(first_probes(form.n), 8))
    return moments


def _both_ways(lag: Operator, block: Tensor) -> Tensor:
    return lag.product(block, True, add=lag.product(block))


def covariance(point: Point, equations: Equations, cov: str, traces: str, seed: int) -> Covariance:
    """The covariance of (θ, β, σ²). Probes are added until a jackknife finds the errors settled."""
    moments = moments_under(point, equations.form, cov, traces, seed, equations)
    unequal = isinstance(moments, UnequalMoments)
    to_influence = (equations.observed if unequal else None) or equations.influence
    while True:
        influence = point.to_parameters @ to_influence(moments.replicates())
        matrices = influence @ moments.covariances() @ influence.mT
        variances = matrices.diagonal(dim1=1, dim2=2)
        error, bias = moments.relative_error(variances.cpu().numpy()) / 2, None
        excess = error / (_ROBUST_TARGET_ERROR if unequal else TARGET_ERROR)
        if isinstance(moments, UnequalMoments):
            bias, doubt = _bias(moments, influence.reshape(-1, *influence.shape[-2:])[0], variances[0])
            excess = max(excess, doubt)
        if not probe_further(point, moments, excess, traces):
            return Covariance((matrices[0] + matrices[0].T) / 2, error, moments.probes, moments, bias)


def probe_further(point: Point, sums: ProbeSums, excess: float, traces: str) -> bool:
    """Cut an error that is `excess` times its target. False if there is no need, or no budget."""
    if not excess > 1:
        return False
    links = max(lag.copies * lag.sparse.nnz for lag in point.problem.system.lags)
    limit = max(16, affordable_probes(point.n, links) // 16 * 16)
    if sums.probes >= limit:
        return False
    wanted, multiple = sums.probes * min(1.3 * excess**2, 8), 8 if sums.probes > 2 else 2
    count = min(limit, multiple * math.ceil(wanted / multiple))
    if 2 * count > point.n and traces == "auto":
        sums.use_all_units()
    else:
        sums.add_probes(count - sums.probes)
    return True


def _bias(moments: UnequalMoments, influence: Tensor, variances: Tensor) -> tuple[Tensor, float]:
    """The bias, and its probes' error over what is needed to tell whether it passes the limit."""
    of_form, noise = moments.bias()
    bias = influence @ of_form
    shares = (bias.abs() / variances.sqrt())[:-1]
    errors = ((influence @ noise * influence).sum(1) / variances).clamp_min(0).sqrt()[:-1]
    if not len(shares):
        return bias, 0.0
    return bias, float((errors / ((shares - BIAS_LIMIT).abs() / 3).clamp_min(_BIAS_ERROR)).max())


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
    point: Point, instruments: Tensor, quadratic: Product | Sequence[Product] | None = None
) -> Equations:
    """The equations H'η = 0 and η'η = n, with the sample's own Jacobian, so that no solve is needed.

    `quadratic` applies symmetric matrices with zero diagonals, whose forms join the first equations.
    """
    size, errors = instruments.shape[1] + 1, point.errors
    products = [quadratic] if callable(quadratic) else list(quadratic or ())
    slopes, count = join_columns([instruments, errors]), len(products)
    for row, product in enumerate(products):
        slopes[:, row : row + 1].add_(product(errors), alpha=2)
    quadratics = Quadratics(
        lambda block: [*(product(block) for product in products), block],
        [*range(count), size - 1],
        [1.0] * count + [0.5 * (point.problem.dof / point.n) ** 0.5],
        torch.float32,
        [0.0] * count + [1.0],
    )
    jacobian = torch.nn.functional.pad(cross(slopes, point.jacobian), (0, 1))
    jacobian[-1, -1] = -point.problem.dof / 2
    influence = -invert(jacobian)
    form = form_of(quadratics, join_columns([instruments, torch.zeros_like(errors)]))
    linear = None if products else LinearMoments(instruments, influence)
    return Equations(form, lambda replicates: influence, white=True, linear=linear)
