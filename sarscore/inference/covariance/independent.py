"""The covariance of estimating equations when units or clusters are independent, from Theorem 1's moments."""

from functools import partial

from torch import Tensor

from sarscore.inference.covariance import clusters
from sarscore.inference.covariance.equations import Covariance, Equations, Product
from sarscore.inference.covariance.left_out import left_out_residuals
from sarscore.inference.covariance.options import BY_GROUP, CovarianceOptions
from sarscore.inference.covariance.probing import TARGET_ERROR, fewest_probes, first_probes, probe_further
from sarscore.inference.point import Point
from sarscore.linalg.rows import row_count
from sarscore.linear_quadratic.form import LinearQuadraticForm, moments_of, quadratics_of
from sarscore.linear_quadratic.probes import ErrorMoments, FormMoments
from sarscore.linear_quadratic.unequal import UnequalMoments
from sarscore.problem.problem import Problem
from sarscore.problem.separation import lies_within
from sarscore.weights.operator import Operator

BIAS_LIMIT = 0.5
"""The bias, in standard errors, above which a 95% interval covers less than 92% of the time."""

_ROBUST_TARGET_ERROR = 0.006  # squared residuals make these errors far less certain than that
_BIAS_ERROR = 0.1  # in standard errors
_MIN_ROWS_FOR_TWO_ROBUST_PROBES = 500_000


def for_independent_units(point: Point, equations: Equations, options: CovarianceOptions) -> Covariance:
    """Return Ξ Var(s) Ξ'. Probes are added until a jackknife finds the standard errors settled."""
    moments = moments_under(point, equations.form, options, equations)
    unequal = isinstance(moments, UnequalMoments)
    to_influence = (equations.observed if unequal else None) or equations.influence
    while True:
        influence = point.to_parameters @ to_influence(moments.replicates())
        matrices = influence @ moments.covariances() @ influence.mT
        variances = matrices.diagonal(dim1=1, dim2=2)
        error, bias = moments.relative_error(variances.cpu().numpy()) / 2, None
        excess = error / (_ROBUST_TARGET_ERROR if unequal else TARGET_ERROR)
        if isinstance(moments, UnequalMoments):
            # Like σ², a law's own variances are whatever the unequal ones average to, and so have no bias.
            of_the_model = influence.reshape(-1, *influence.shape[-2:])[0].clone()
            of_the_model[len(point.problem.error_law.spatial_bounds) : point.d] = 0
            bias, doubt = _bias(moments, of_the_model, variances[0])
            excess = max(excess, doubt)
        if not probe_further(point, moments, excess, options.traces):
            break
    found = Covariance(matrices[0].cpu().numpy(), mc_error=error, probes=moments.probes)
    found.both_scores = moments if equations.has_both_scores else None
    if isinstance(moments, UnequalMoments) and bias is not None and point.d and moments.may_have_bias:
        found.bias = bias.cpu().numpy()
    rows = point.problem.rows
    if options.cov == "cluster":
        count, found.detail, found.notes = clusters.describe(rows, rows.clusters)
        found.statistics["clusters"] = float(count)
    elif options.cov == "robust" and rows.is_panel:
        found.detail = "any correlation within a unit"
        found.statistics["clusters"] = float(rows.count(rows.panel.units))
    elif options.cov == "robust" and options.leverage:
        found.detail = "adjusted for leverage"
    return found


def form_moments(form: LinearQuadraticForm, errors: ErrorMoments, options: CovarianceOptions) -> FormMoments:
    """Return a form's moments for errors with the given ones: exactly, or from a first round of probes."""
    return moments_of(form, errors, None if options.is_exact(form.n) else first_probes(form.n), options.seed)


def moments_under(
    point: Point, form: LinearQuadraticForm, options: CovarianceOptions, equations: Equations | None = None
) -> FormMoments:
    """Return a form's moments under what `options.cov` assumes: exactly, or from a first round of probes.

    `equations` are those whose influence will be taken from them.
    """
    problem, exact = point.problem, options.is_exact(form.n)
    by_cluster = options.cov == "cluster" and not problem.clustering.is_by_unit
    has_groups = by_cluster or problem.rows.is_panel
    # White's plain squared residuals ignore such groups, and are too small after a projection.
    needs_more = options.leverage or has_groups or problem.projection.has_unknowns
    if options.cov not in BY_GROUP or (equations is not None and equations.white and not needs_more):
        errors = point.moments("robust" if options.cov in BY_GROUP else options.cov)
        count = None if exact else fewest_probes(point, form.n, errors.kurtosis)
        return moments_of(form, errors, count, options.seed)
    controls = [] if by_cluster else _controls(problem)
    # Skewness and kurtosis would only serve a GMM weighting, which the two scores do not have.
    has_weighting = not (equations is None or equations.has_both_scores or problem.error_law.structure)
    errors = point.moments("sandwich" if has_weighting else "gaussian")
    residuals = left_out_residuals(point, by_cluster)
    uneven = _uneven_elements(point, form, by_cluster, equations is None or equations.has_both_scores)
    moments = UnequalMoments(
        quadratics_of(form), form.linear, errors, options.seed, residuals, controls, uneven
    )
    if exact:
        moments.use_all_units()
    else:
        # Each probe is a pair. A few large residuals can dominate a smaller sample, which needs more.
        is_large = row_count(form.n) >= _MIN_ROWS_FOR_TWO_ROBUST_PROBES
        moments.add_probes(2 if is_large else max(first_probes(form.n), 8))
    return moments


def _uneven_elements(
    point: Point, form: LinearQuadraticForm, by_cluster: bool, has_both_scores: bool
) -> range:
    """Return the form's elements whose matrix, within one independent group, is far from a multiple of I."""
    problem = point.problem
    if by_cluster:  # its rows are linked through others
        return range(form.d)
    if not problem.error_law.has_independent_residuals:
        # Random effects treat a unit's mean apart, in all but the likelihood's score for λ.
        return range(0 if has_both_scores else len(problem.lags_of_y), form.d)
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


def _bias(moments: UnequalMoments, influence: Tensor, variances: Tensor) -> tuple[Tensor, float]:
    """Return the bias, and its probes' error over what is needed to tell whether it passes the limit."""
    of_form, noise = moments.bias()
    bias = influence @ of_form
    shares = (bias.abs() / variances.sqrt())[:-1]
    errors = ((influence @ noise * influence).sum(1) / variances).clamp_min(0).sqrt()[:-1]
    if not len(shares):
        return bias, 0.0
    return bias, float((errors / ((shares - BIAS_LIMIT).abs() / 3).clamp_min(_BIAS_ERROR)).max())
