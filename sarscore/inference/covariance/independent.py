"""The covariance of estimating equations when units or clusters are independent, from Theorem 1's moments."""

from functools import partial

from torch import Tensor

from sarscore.inference.cautions import caution
from sarscore.inference.covariance import clusters
from sarscore.inference.covariance.equations import Covariance, Equations, Influence, Product
from sarscore.inference.covariance.hubs import around_hubs, share_of_hubs
from sarscore.inference.covariance.left_out import left_out_residuals
from sarscore.inference.covariance.options import BY_GROUP, CovarianceOptions
from sarscore.inference.covariance.probing import (
    ROUGH_ERROR,
    TARGET_ERROR,
    fewest_probes,
    first_probes,
    probe_further,
    probes_for,
    rough_probes,
)
from sarscore.inference.point import Point
from sarscore.linalg.rows import column_sums, inner
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of, moments_of, quadratics_of
from sarscore.linear_quadratic.probes import ErrorMoments, FormMoments, Quadratics, Replicates
from sarscore.linear_quadratic.sampling import FirstRound
from sarscore.linear_quadratic.unequal import UnequalMoments
from sarscore.problem.problem import Problem
from sarscore.problem.separation import lies_within
from sarscore.weights.operator import Operator

BIAS_LIMIT = 0.5
"""The bias, in standard errors, above which a 95% interval covers less than 92% of the time."""

_ROBUST_TARGET_ERROR = 0.006  # squared residuals make these errors far less certain than that
_FAR_APART = 2.0  # the ratio of the standard errors that the two Jacobians give
_BIAS_ERROR = 0.1  # in standard errors
_ROBUST_PROBE_ELEMENTS = 80_000


def for_independent_units(point: Point, equations: Equations, options: CovarianceOptions) -> Covariance:
    """Return Ξ Var(s) Ξ'. Probes are added until a jackknife finds the standard errors settled."""
    moments = moments_under(point, equations.form, options, equations)
    unequal = isinstance(moments, UnequalMoments)
    while True:
        influence, matrices, apart = sandwiches(point, equations, moments)
        variances = matrices.diagonal(dim1=1, dim2=2)
        error, bias = moments.relative_error(variances.cpu().numpy()) / 2, None
        excess = error / (_ROBUST_TARGET_ERROR if unequal else TARGET_ERROR)
        if isinstance(moments, UnequalMoments):
            # Like σ², a law's own variances are whatever the unequal ones average to, and so have no bias.
            of_the_model = influence.reshape(-1, *influence.shape[-2:])[0].clone()
            of_the_model[len(point.problem.error_law.spatial_bounds) : point.d] = 0
            bias, doubt = _bias(moments, of_the_model, variances[0])
            excess = max(excess, doubt)
        if options.rough or not probe_further(point, moments, excess, options.traces):
            break
    if apart is not None:
        _warn_of_curvature(point, *apart)
    found = Covariance(matrices[0].cpu().numpy(), mc_error=error, probes=moments.probes)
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


def sandwiches(
    point: Point, equations: Equations, moments: FormMoments
) -> tuple[Tensor, Tensor, tuple[int, float] | None]:
    """Return batches of the parameters' influence and covariance, from moments that start with the form's.

    Unequal variances take the observed Jacobian. If the expected one gives some θ_j a far different standard
    error, the wider is used, and the last item is j with the ratio of the observed one's to the other's.
    """
    size = equations.form.d

    def sandwich(of_moments: Influence, replicates: Replicates) -> tuple[Tensor, Tensor]:
        influence = point.to_parameters @ of_moments(replicates.of_first(size))
        return influence, influence @ moments.covariances()[:, :size, :size] @ influence.mT

    if not isinstance(moments, UnequalMoments) or equations.observed is None:
        return *sandwich(equations.influence, moments.replicates()), None
    observed, count = (
        sandwich(equations.observed, moments.replicates()),
        len(point.problem.error_law.spatial_bounds),
    )
    if not count:
        return *observed, None
    expected = sandwich(equations.influence, moments.at_residuals())
    ratios = (observed[1][0].diagonal() / expected[1][0].diagonal())[:count].sqrt().nan_to_num(1.0)
    if ratios.min() < 1 / _FAR_APART:
        return *expected, (int(ratios.argmin()), float(ratios.min()))
    return *observed, (int(ratios.argmax()), float(ratios.max())) if ratios.max() > _FAR_APART else None


def _warn_of_curvature(point: Point, j: int, ratio: float) -> None:
    name, has_hubs = point.problem.model.spatial_names[j], share_of_hubs(point) > 0
    caution(
        "These standard errors may not hold. They rest on the criterion's curvature, which is far from what "
        f"the model expects: the observed curvature gives {name} a standard error "
        f"{max(ratio, 1 / ratio):.1f} times {'smaller' if ratio < 1 else 'larger'} than the expected one "
        f"does, and the wider is shown. A wrong model can cause this, and so can "
        f"{'a few units that are the neighbours of very many' if has_hubs else 'a small sample'}.",
        *["preconditioned"] * has_hubs,
        "robust",
    )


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
            _first_round(point, form, options, _first_pairs(point), _ROBUST_TARGET_ERROR, is_score_matching)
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


def _bias(moments: UnequalMoments, influence: Tensor, variances: Tensor) -> tuple[Tensor, float]:
    """Return the bias, and its probes' error over what is needed to tell whether it passes the limit."""
    of_form, noise = moments.bias()
    bias = influence @ of_form
    shares = (bias.abs() / variances.sqrt())[:-1]
    errors = ((influence @ noise * influence).sum(1) / variances).clamp_min(0).sqrt()[:-1]
    if not len(shares):
        return bias, 0.0
    return bias, float((errors / ((shares - BIAS_LIMIT).abs() / 3).clamp_min(_BIAS_ERROR)).max())
