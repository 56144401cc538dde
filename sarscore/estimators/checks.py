"""What follows an estimate: its covariance, the checks that come free with it, and the full diagnostics."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from sarscore.estimators import qsm
from sarscore.estimators.base import CORRELATED, Estimate, Shortcut
from sarscore.estimators.cautions import caution
from sarscore.estimators.combinations import advice
from sarscore.estimators.registry import equations_at, estimator_for
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.clusters import panel_of
from sarscore.inference.covariance.correlated import correlated_errors
from sarscore.inference.covariance.equations import (
    BIAS_LIMIT,
    Covariance,
    Equations,
    covariance,
    moments_under,
    uses_exact_traces,
)
from sarscore.inference.point import Point
from sarscore.inference.tests.least_squares import dependence_tests
from sarscore.inference.tests.residuals import (
    Test,
    estimator_gap,
    residual_moran,
    serial_correlation,
    spreads,
    unequal_variances,
)
from sarscore.linalg.solve import SolveError
from sarscore.linear_quadratic.form import quadratics_of
from sarscore.linear_quadratic.probes import FormMoments
from sarscore.problem.problem import Problem

NOTE_LEVEL = 0.01
"""Two tests at 5% would put a note on one sound fit in ten."""
_TOLERABLE_ERROR = 0.015
_WEAK_RATIO = 2.0  # of score matching's standard error to the QMLE's
_WEAK_SPREAD = 0.25  # of 1/r: a 95% interval then spans half of the stable one


@dataclass
class StandardErrors:
    covariance: np.ndarray | None = None
    statistics: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    methods: dict[str, str] = field(default_factory=dict)  # "cov_detail": the correlation allowed, in words


def standard_errors(
    name: str, problem: Problem, estimate: Estimate, cov: str | None, settings: Settings
) -> StandardErrors:
    """A failure here is a warning, so that the estimates are not lost."""
    if cov is None or not estimate.converged:
        return StandardErrors()
    point = Point(problem, estimate.spatial, estimate.beta, estimate.sigma2)
    try:
        if (shortcut := shortcut_for(name, problem, cov)) is not None:
            return _judged(point, shortcut(point, cov, settings.traces, settings.seed))
        equations = equations_under(name, point, cov, settings.traces)
        if estimate.rescale:
            equations = estimate.rescale(point, equations)
        by_unit = cov == "robust" and not settings.leverage and panel_of(problem) is not None
        if equations.linear is not None and (cov in CORRELATED or by_unit):
            found = correlated_errors(point, equations.linear, cov, settings.correlation)
            detail = found.detail if cov in CORRELATED else f"clustered {found.detail}"
            errors = StandardErrors(
                found.matrix.cpu().numpy(), found.statistics, found.notes, {"cov_detail": detail}
            )
            return errors if _is_usable(found.matrix.cpu().numpy()) else StandardErrors()
        assert cov not in CORRELATED
        equations = replace(equations, white=equations.white and not settings.leverage)
        return _for_independent_units(point, equations, cov, settings)
    except SolveError as error:
        caution(f"There are no standard errors. {error}")
        return StandardErrors()


def shortcut_for(name: str, problem: Problem, cov: str | None) -> Shortcut | None:
    if (
        cov not in ("sandwich", "gaussian")
        or problem.system.shifts is None
        or not problem.model.spatial_names
    ):
        return None
    return estimator_for(name, problem).shortcut


def equations_under(name: str, point: Point, cov: str, traces: str) -> Equations:
    """The equations that an estimator solved, given the `cov` that it was fitted with."""
    own = estimator_for(name, point.problem).robust_equations
    if cov == "robust" and own is not None:
        return own(point, uses_exact_traces(point.n, traces))
    return equations_at(name, point, traces)


def _is_usable(matrix: np.ndarray) -> bool:
    usable = bool(np.isfinite(matrix).all() and (matrix.diagonal() > 0).all())
    if not usable:
        caution(
            "There are no standard errors: these data do not identify every parameter. Try a simpler model."
        )
    return usable


def _judged(point: Point, found: Covariance) -> StandardErrors:
    errors = StandardErrors(found.matrix.cpu().numpy())
    if not _is_usable(found.matrix.cpu().numpy()):
        return StandardErrors()
    if point.d > 0 and found.mc_error > 1e-9:
        errors.statistics = {"se_mc_error": found.mc_error, "probes": float(found.probes)}
    if found.mc_error > _TOLERABLE_ERROR:
        caution(
            f"The standard errors carry a Monte Carlo error of about {found.mc_error:.1%} after "
            f"{found.probes} probes, as λ is near its bound or a few units or groups dominate. "
            'traces="exact" removes it, slowly.'
        )
    return errors


def _for_independent_units(
    point: Point, equations: Equations, cov: str, settings: Settings
) -> StandardErrors:
    found = covariance(point, equations, cov, settings.traces, settings.seed)
    errors = _judged(point, found)
    if errors.covariance is None:
        return errors
    if cov == "robust" and point.problem.effects is not None:
        errors.methods["cov_detail"] = "any correlation within a unit"
    elif cov == "robust" and settings.leverage:
        errors.methods["cov_detail"] = "adjusted for leverage"
    if found.bias is not None and point.d and quadratics_of(equations.form).diagonals is None:
        errors.statistics |= _bias_statistics(point, found)
    if equations.has_both_scores and found.moments is not None and point.problem.dof == point.n:
        errors.notes = score_matching_notes(point, found.moments, settings)
    return errors


def _bias_statistics(point: Point, found: Covariance) -> dict[str, float]:
    assert found.bias is not None
    spatial = point.problem.model.spatial_names
    names, shares = [*spatial, *point.problem.names], (found.bias / found.matrix.diagonal().sqrt())[:-1].abs()
    worst = int(shares.argmax())
    if shares[worst] > BIAS_LIMIT:
        caution(
            f"Unequal error variances bias this estimator: {names[worst]} by about "
            f"{found.bias[worst]:.2g}, which is {shares[worst]:.2f} standard errors. No standard error "
            "repairs that.",
            "robust",
        )
    biases = {f"{name}_bias": float(found.bias[j]) for j, name in enumerate(spatial)}
    return biases | {"largest_bias": float(shares[worst])}


def score_matching_notes(point: Point, moments: FormMoments, settings: Settings) -> list[str]:
    problem, notes = point.problem, []
    gap = estimator_gap(point, moments)
    if gap.pvalue < NOTE_LEVEL:
        name = problem.model.spatial_names[0] if point.d == 1 else "the spatial parameters"
        notes.append(
            f"Score matching and the QMLE disagree on {name} ({shown(gap)})."
            + advice(problem, settings, ["qmle"], "Compare this fit with")
        )
    if weakness := _weakness(point, moments):
        notes.append(
            f"Score matching is weak here: {weakness}. That happens in small samples, with dense weights and "
            "near the edge, and its intervals then cover too rarely."
            + advice(problem, settings, ["qmle"], "Use")
        )
    return notes


def _weakness(point: Point, moments: FormMoments) -> str | None:
    matching, likelihood = spreads(point, moments)
    names, shifts = point.problem.model.spatial_names, point.problem.system.shifts
    if (ratios := matching / likelihood).max() > _WEAK_RATIO:
        return f"its spread in {names[int(ratios.argmax())]} is {ratios.max():.1f} times the QMLE's"
    lags = [] if shifts is None else [*shifts.of_y, *shifts.of_errors]
    for name, lag, spread in zip(names, lags, matching.tolist(), strict=False):
        if spread * lag.spectral_radius > _WEAK_SPREAD:
            return f"the data place {name} only to within ±{1.96 * spread:.2g}"
    return None


def shown(test: Test) -> str:
    return "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"


def variance_test(name: str, point: Point, settings: Settings) -> Test:
    """The test for unequal variances, or one with no p-value where none applies."""
    own, problem = estimator_for(name, point.problem).variance_test, point.problem
    if own is not None:
        return own(point, settings)
    return unequal_variances(point) if problem.dof == problem.n else Test(math.nan, 0)


def diagnostics(name: str, point: Point, cov: str, traces: str, seed: int) -> dict[str, Test]:
    """Every test that applies to a fit."""
    problem, own = point.problem, estimator_for(name, point.problem).tests
    cov = "robust" if cov in CORRELATED else cov  # each null hypothesis has independent errors
    if own is not None:
        settings = Settings.from_stored({"cov": cov, "traces": traces, "seed": seed})
        return own(point, equations_under(name, point, cov, traces), settings)
    tests: dict[str, Test] = {}
    if problem.dof < problem.n:
        return tests
    if point.d == 0 and problem.instruments is None:
        tests |= dependence_tests(point)
    else:
        tests["moran"] = residual_moran(point, equations_under(name, point, cov, traces), cov, traces, seed)
    if (
        point.d
        and problem.instruments is None
        and problem.is_interior(point.spatial)
        and not qsm.obstacle(problem)
    ):
        form = qsm.both_scores(point, uses_exact_traces(point.n, traces))
        kind = (
            "sandwich" if cov == "robust" and estimator_for(name, problem).allows_unequal_variances else cov
        )
        tests["specification"] = estimator_gap(point, moments_under(point, form, kind, traces, seed))
    tests["heteroskedasticity"] = unequal_variances(point)
    if problem.effects is not None and problem.effects.copies > 1:
        tests["serial_correlation"] = serial_correlation(point)
    return tests
