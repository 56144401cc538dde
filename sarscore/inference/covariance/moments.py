"""A form's moments under what a kind of covariance assumes of the errors, from a first round of probes."""

from functools import partial

from torch import Tensor

from sarscore.inference.covariance.equations import Equations, Product
from sarscore.inference.covariance.hubs import around_hubs
from sarscore.inference.covariance.left_out import left_out_residuals
from sarscore.inference.covariance.options import BY_GROUP, CovarianceOptions
from sarscore.inference.covariance.probing import (
    ROUGH_ERROR,
    TARGET_ERROR,
    fewest_probes,
    first_probes,
    probes_for,
    rough_probes,
)
from sarscore.inference.point import Point
from sarscore.linalg.rows import column_sums, inner
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of, moments_of, quadratics_of
from sarscore.linear_quadratic.probes import ErrorMoments, FormMoments, Quadratics
from sarscore.linear_quadratic.sampling import FirstRound
from sarscore.linear_quadratic.unequal import UnequalMoments
from sarscore.problem.problem import Problem
from sarscore.problem.separation import lies_within
from sarscore.weights.operator import Operator

ROBUST_TARGET_ERROR = 0.006
"""The Monte Carlo error that probes may leave in a robust standard error, whose own is far larger."""

_ROBUST_PROBE_ELEMENTS = 80_000


def form_moments(
    point: Point,
    form: LinearQuadraticForm,
    errors: ErrorMoments,
    options: CovarianceOptions,
    probes: int | None = None,
    is_score_matching: bool = False,
) -> FormMoments:
    """Return a form's moments for errors with the given ones: exactly, or from a first round of `probes`."""
    if options.is_exact(form.n) or quadratics_of(form).closed_form is not None:
        return moments_of(form, errors, None, options.seed)
    first = _first_round(
        point, form, options, probes or first_probes(form.n), TARGET_ERROR, is_score_matching
    )
    return moments_of(form, errors, first, options.seed)


def moments_under(
    point: Point,
    form: LinearQuadraticForm,
    options: CovarianceOptions,
    equations: Equations,
    errors: ErrorMoments | None = None,
) -> FormMoments:
    """Return a form's moments under what `options.cov` assumes: exactly, or from a first round of probes.

    The form starts with that of `equations`. `errors` serve the `replicates` that robust moments hold too.
    """
    problem, is_score_matching = point.problem, equations.is_score_matching
    by_cluster = options.cov == "cluster" and not problem.clustering.is_by_unit
    has_groups = by_cluster or problem.rows.is_panel
    # White's plain squared residuals ignore such groups, and are too small after a projection.
    needs_more = options.leverage or has_groups or problem.projection.has_unknowns
    if options.cov not in BY_GROUP or (equations.white and not needs_more):
        errors = point.moments("robust" if options.cov in BY_GROUP else options.cov)
        return form_moments(
            point, form, errors, options, fewest_probes(point, form.n, errors.kurtosis), is_score_matching
        )
    controls = [] if by_cluster else _controls(problem)
    # Skewness and kurtosis would only serve a GMM weighting, which score matching does not have.
    errors = errors or point.moments(
        "gaussian" if is_score_matching or problem.error_law.structure else "sandwich"
    )
    residuals = left_out_residuals(point, by_cluster)
    uneven = _uneven_elements(point, form, by_cluster, is_score_matching)
    moments = UnequalMoments(
        quadratics_of(form), form.linear, errors, options.seed, residuals, controls, uneven
    )
    if options.is_exact(form.n):
        moments.use_all_units()
    else:
        moments.start(
            _first_round(point, form, options, _first_pairs(point), ROBUST_TARGET_ERROR, is_score_matching)
        )
    return moments


def _first_round(
    point: Point,
    form: LinearQuadraticForm,
    options: CovarianceOptions,
    probes: int,
    target: float,
    is_score_matching: bool,
) -> FirstRound:
    """Return the number of probes to start with, and the directions of any hubs in the form's own errors."""
    if options.rough:
        probes, target = min(probes, rough_probes(form.n)), ROUGH_ERROR
    first = FirstRound(probes)
    if len(rows := quadratics_of(form).rows) > 1:  # more than σ²'s matrix, which no hub touches
        linear = form.linear[:, rows[0] : rows[0] + point.d]
        first = around_hubs(point, linear, probes, target, is_score_matching, options.cov in BY_GROUP)
    if (directions := first.directions) is not None and len(directions) != form.n:
        as_form = form_of(Quadratics(lambda block: [], [], []), directions)
        directions = point.problem.error_law.in_independent_errors(as_form, point.spatial).linear
    return FirstRound(first.probes, directions, measures_error=not options.rough)


def _first_pairs(point: Point) -> int:
    """Return how many pairs of probes to start with. A few large residuals count as a smaller sample."""
    squares = point.errors.square()
    rows = 3 * float(column_sums(squares)) ** 2 / inner(squares, squares)  # n, for normal errors
    rows = point.n if rows > 0.9 * point.n else max(rows, point.n / 5)
    return min(probes_for(rows, _ROBUST_PROBE_ELEMENTS), 256)


def _uneven_elements(
    point: Point, form: LinearQuadraticForm, by_cluster: bool, is_score_matching: bool
) -> range:
    """Return the form's elements whose matrix, within one independent group, is far from a multiple of I."""
    problem = point.problem
    if by_cluster:  # its rows are linked through others
        return range(form.d)
    if not problem.error_law.has_independent_residuals:
        # Random effects treat a unit's mean apart, in all but the likelihood's score for λ.
        return range(0 if is_score_matching else len(problem.lags_of_y), form.d)
    # σ²'s matrix is Q, whose blocks a gap leaves uneven.
    has_gaps = problem.rows.is_panel and not problem.projection.is_invariant
    return range(point.d + point.p, point.d + point.p + has_gaps)


def _controls(problem: Problem) -> list[Product]:
    """Return products with matrices that resemble a form's, and join no two rows of one unit."""
    lags = [lag for lag in dict.fromkeys(problem.system.lags) if lag.trace_and_squares[0] == 0]
    if not problem.rows.is_panel:
        return [partial(_both_ways, lag) for lag in lags]
    if problem.projection.is_invariant:
        return []
    demeaning = problem.general_projection.demeaning
    if demeaning.factors and not lies_within(demeaning.factors[0], problem.rows.panel.units.codes):
        return []
    return [partial(_both_ways, lag, within=demeaning) for lag in lags]


def _both_ways(lag: Operator, block: Tensor, within: Product = lambda block: block) -> Tensor:
    """Return (W + W') @ block, with any projection `within` on both sides."""
    block = within(block)
    return within(lag.product(block, True, add=lag.product(block)))
