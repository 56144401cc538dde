"""What follows an estimate: its covariance, the checks that come with it, and the full diagnostics."""

from dataclasses import dataclass, field

import numpy as np

from sarscore.errors import warn
from sarscore.estimators import qsm
from sarscore.estimators.base import Estimate
from sarscore.estimators.combinations import robust_alternative
from sarscore.estimators.registry import equations_at
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance import covariance, form_moments, uses_exact_traces
from sarscore.inference.ols_tests import dependence_tests
from sarscore.inference.point import Point
from sarscore.inference.specification import Test, estimator_gap, residual_moran, unequal_variances
from sarscore.linalg.solve import SolveError
from sarscore.problem.problem import Problem

_NOTE_LEVEL = 0.01  # two tests at 5% would put a note on one sound fit in ten


@dataclass
class StandardErrors:
    covariance: np.ndarray | None = None
    statistics: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def standard_errors(
    name: str, problem: Problem, estimate: Estimate, cov: str | None, settings: Settings
) -> StandardErrors:
    """A failure here is a warning, so that the estimates are not lost."""
    if cov is None or not estimate.converged:
        return StandardErrors()
    point = Point(problem, estimate.spatial, estimate.beta, estimate.sigma2)
    try:
        equations = equations_at(name, point, settings.traces)
        found = covariance(point, equations, cov, settings.traces, settings.seed)
    except SolveError as error:
        warn(f"There are no standard errors. {error}")
        return StandardErrors()
    matrix = found.matrix.cpu().numpy()
    if not (np.isfinite(matrix).all() and (matrix.diagonal() > 0).all()):
        warn("There are no standard errors: these data do not identify every parameter. Try a simpler model.")
        return StandardErrors()
    probed = point.d > 0 and found.mc_error > 1e-9
    statistics = {"se_mc_error": found.mc_error, "probes": float(found.moments.probes)} if probed else {}
    gap = estimator_gap(point, found.moments) if equations.has_both_scores else None
    variances = unequal_variances(point) if cov != "robust" and problem.effects is None else None
    return StandardErrors(matrix, statistics, _notes(point, gap, variances))


def _notes(point: Point, gap: Test | None, variances: Test | None) -> list[str]:
    findings, advice = [], []
    if gap is not None and gap.pvalue < _NOTE_LEVEL:
        name = point.problem.model.spatial_names[0]
        findings.append(
            f"score matching and the QMLE disagree on {name if point.d == 1 else 'the spatial parameters'} "
            f"({_shown(gap)})"
        )
        advice.append('estimator="qmle"')
    if variances is not None and variances.pvalue < _NOTE_LEVEL:
        findings.append(f"the error variances look unequal ({_shown(variances)})")
        advice.append(robust_alternative(point.problem))
    if not findings:
        return []
    sentence = f"{' and '.join(findings)}, so compare this fit with {' and with '.join(advice)}."
    return [sentence[0].upper() + sentence[1:]]


def _shown(test: Test) -> str:
    return "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"


def diagnostics(name: str, point: Point, cov: str, traces: str, seed: int) -> dict[str, Test]:
    """Every test that applies to a fit."""
    problem = point.problem
    tests: dict[str, Test] = {}
    if point.d == 0 and problem.instruments is None:
        tests |= dependence_tests(point)
    else:
        tests["moran"] = residual_moran(point, equations_at(name, point, traces), cov, traces, seed)
    if (
        point.d
        and problem.instruments is None
        and problem.is_interior(point.spatial)
        and not qsm.obstacle(problem)
    ):
        form = qsm.both_scores(point, uses_exact_traces(point.n, traces))
        kind = "gaussian" if cov == "gaussian" else "sandwich"
        tests["specification"] = estimator_gap(point, form_moments(form, point.moments(kind), traces, seed))
    if problem.effects is None:
        tests["heteroskedasticity"] = unequal_variances(point)
    return tests
