"""The rows of `diagnostics()` that only some models have."""

import numpy as np

from sarscore.inference.point import Point
from sarscore.inference.tests import model_choice
from sarscore.inference.tests.statistic import Test
from sarscore.inference.tests.wald import gaps_test
from sarscore.linalg.rows import varying_columns
from sarscore.models.error_laws.random_effects import EffectsSystem
from sarscore.problem.durbin import lag_names
from sarscore.problem.problem import Problem
from sarscore.problem.specification import Specification
from sarscore.storage.record import Record


def further_tests(
    record: Record, specification: Specification, point: Point, shared: dict[str, Test]
) -> dict[str, Test]:
    """Return the tests of this kind of model, by name. `shared` are those that every fit has."""
    problem, cov = point.problem, record.settings["cov"]
    tests: dict[str, Test] = {}
    is_complete = problem.projection.is_invariant and problem.instruments is None
    has_equal_variances = cov in ("sandwich", "gaussian", None)
    is_error_model = point.d > 0 and not any(problem.system.mean_parameters())
    if isinstance(system := problem.system, EffectsSystem):
        if point.d == 1 and is_complete:  # these rest on a balanced panel's means and deviations
            tests |= model_choice.dependence_given_effects(
                point, system, specification.effects == "random_kkp"
            )
        if point.p:
            tests["hausman"] = model_choice.hausman_of_effects(point, system)
    elif is_complete and point.d == 0 and specification.effects == "none" and "lm_error" in shared:
        if problem.n == len(problem.rows.panel.units.levels) * problem.rows.n_periods:
            tests |= model_choice.pooled_tests(point, shared["lm_error"])
    elif is_complete and is_error_model and point.p and (has_equal_variances or not problem.rows.is_panel):
        tests["hausman"] = model_choice.hausman_of_errors(point, robust=not has_equal_variances)
    if record.covariance is not None:
        tests |= _common_factor(record, specification, problem) | _chow(record, specification)
        if specification.dynamic:
            total = np.isin(np.arange(len(record.names)), range(3))[None].astype(float)
            test = _wald(record, total, total @ record.estimates - 1)
            tests["unit_root"] = Test(test.statistic, 1, record.statistics["largest_root"], record.t_dof)
    return tests


def _wald(record: Record, slopes: np.ndarray, gaps: np.ndarray) -> Test:
    return gaps_test(gaps, slopes, record.covariance_or_nan, record.t_dof)


def _common_factor(record: Record, specification: Specification, problem: Problem) -> dict[str, Test]:
    """Return the test of γ = −λβ, under which a Durbin model is the error model (Burridge 1981)."""
    lagged, count = [str(name) for name in specification.durbin or ()], problem.n_durbin
    if not count or specification.dynamic or problem.endogenous:
        return {}
    if (
        len(problem.lags_of_y) != 1
        or len(record.spatial) != 1
        or count < len(varying_columns(problem.dataset.X))
    ):
        return {}
    values, slopes = record.estimates, np.zeros((count, len(record.names)))
    own, lags = ([record.names.index(name) for name in names] for names in (lagged, lag_names(lagged, 1)))
    slopes[:, 0], slopes[range(count), own], slopes[range(count), lags] = values[own], values[0], 1
    return {"common_factor": _wald(record, slopes, values[lags] + values[0] * values[own])}


def _chow(record: Record, specification: Specification) -> dict[str, Test]:
    """Return tests that all the coefficients are the same in every regime, and that each parameter is."""
    if specification.regimes is None:
        return {}
    labels, names = specification.regimes.labels, record.names
    identity, contrasts, jointly = np.eye(len(names)), {}, []
    for last in (name for name in names if name.endswith(f"|{labels[-1]}")):
        stem = last.removesuffix(f"|{labels[-1]}")
        places = [names.index(f"{stem}|{label}") for label in labels[1:]]
        first = f"{stem}|{labels[0]}"
        if first in names:
            slopes = identity[places] - identity[names.index(first)]
            contrasts[stem] = slopes, slopes @ record.estimates
        elif last in record.spatial:  # ratios of variances, whose logarithms are nearer to normal
            ratios = record.estimates[places]
            contrasts["sigma2"] = identity[places] / ratios[:, None], np.log(ratios)
        else:  # fixed effects absorb the first regime's intercept
            contrasts[stem] = identity[places], record.estimates[places]
        if last not in record.spatial:
            jointly.append(contrasts[stem])
    tests = {f"chow_{stem}": _wald(record, *contrast) for stem, contrast in contrasts.items()}
    if not jointly:
        return tests
    return {"chow": _wald(record, *(np.concatenate(part) for part in zip(*jointly, strict=True))), **tests}
