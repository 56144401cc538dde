"""Refusals of an estimator or an option, and advice on what to use instead.

All of it is derived from the table of estimators, so a call that is advised passes a fit's own checks.
"""

from collections.abc import Iterable

from sarscore.errors import SarscoreError, warn
from sarscore.estimators import needs
from sarscore.estimators.base import unmet
from sarscore.estimators.registry import ESTIMATORS, covariance_obstacle, covariances_of, usual_estimator
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.correlated import check_request, given_options
from sarscore.inference.covariance.options import CORRELATED
from sarscore.linalg.rows import varying_columns
from sarscore.problem.problem import Problem


def check_combination(name: str, problem: Problem, settings: Settings) -> None:
    """Refuse what an estimator cannot do, or could only do wrongly, and name what to use."""
    estimator = ESTIMATORS[name]
    if problem.endogenous and problem.instruments is None:
        raise SarscoreError("endog= needs instruments=: at least one outside variable for each regressor.")
    check_request(problem.rows, settings)
    reason = unmet(estimator.needs, problem)
    if reason is None and settings.cov not in CORRELATED:
        reason = covariance_obstacle(name, problem, settings.cov)
    if reason:
        nearest = _calls(problem, settings, _relatives(name, settings), keep_cov=True)
        instead = _sentence("Use", nearest) or _instead(problem, settings)
        raise SarscoreError(f'estimator="{name}" cannot be used here: {reason}.{instead}')
    if problem.instruments is not None and not estimator.takes_instruments:
        # Least squares is given a problem without the model's lags, which says nothing of other estimators.
        names = _in_order(problem) if estimator.is_spatial else ["iv"]
        calls = _calls(problem, settings, names, keep_cov=True)
        need = " or ".join(calls[:2] or _lag_model(problem, settings)) or "another model"
        raise SarscoreError(f'endog= and instruments= need {need}; "{name}" would ignore them.')
    if text := _unused("solver", name, problem, settings):
        raise SarscoreError(text)
    if _has_idle_leverage(name, settings):
        raise SarscoreError(
            f'leverage=True belongs to cov="robust", and cov is {settings.cov}. Change or drop one.'
        )
    if reason := covariance_obstacle(name, problem, settings.cov):
        raise SarscoreError(
            f'cov="{settings.cov}" cannot be used here: {reason}.{_instead(problem, settings)}'
        )
    if estimator.always_robust and settings.cov == "gaussian":
        raise SarscoreError(f'estimator="{name}" has robust errors only. Leave cov out.')


def _relatives(name: str, settings: Settings) -> list[str]:
    """Return the estimators to suggest first in place of one, since they keep what it was chosen for."""
    if not ESTIMATORS[name].is_spatial:
        return ["ols"]
    return ["robust"] if settings.cov == "robust" and ESTIMATORS[name].allows_unequal_variances else []


def _has_idle_leverage(name: str, settings: Settings) -> bool:
    is_robust = ESTIMATORS[name].always_robust and settings.cov not in CORRELATED
    return settings.leverage and settings.cov not in (None, "robust") and not is_robust


def warn_of_unused_options(name: str, problem: Problem, settings: Settings) -> None:
    """Warn if `logdet`, `steps` or `instrument_lags` was given, and changed nothing."""
    for option in ("logdet", "steps", "instrument_lags"):
        if text := _unused(option, name, problem, settings):
            warn(text)


def _unused(option: str, name: str, problem: Problem, settings: Settings) -> str | None:
    """Return a message if an option is given that the estimator has no use for in this problem."""
    estimator = ESTIMATORS[name]
    if not settings.is_given(option) or estimator.takes(option, problem):
        return None
    reason = unmet(estimator.options.get(option, ()), problem)
    served = [
        other
        for other, each in ESTIMATORS.items()
        if each.takes(option, problem) and call_of(other, problem, settings)
    ]
    return (
        f'{option}= does not apply to "{name}"{f" here: {reason}" if reason else ""}. '
        + (f"For this model and data it serves {', '.join(served)}. " if served else "")
        + "Leave it out."
    )


def call_of(name: str, problem: Problem, settings: Settings, keep_cov: bool = False) -> str | None:
    """Return the arguments to change so that an estimator fits the problem, or None if it cannot."""
    estimator = ESTIMATORS[name]
    if unmet(estimator.needs, problem) or (
        problem.instruments is not None and not estimator.takes_instruments
    ):
        return None
    if estimator.needs_instruments and problem.lags_of_y and not _has_instruments(problem):
        return None
    by_regime = any(each.startswith(("lambda|", "rho|")) for each in problem.model.spatial_names)
    changes, kinds = [], covariances_of(name, problem)
    if (by_regime and not estimator.is_spatial) or (settings.cov not in kinds and "robust" not in kinds):
        return None
    if settings.is_given("solver") and not estimator.takes("solver", problem):
        changes.append('solver="concentrated"')
    if settings.cov is not None and settings.cov not in kinds:
        if keep_cov:
            return None
        changes.append('cov="robust"')
        changes += [f"no {option}=" for option in given_options(problem.rows, settings)]
    elif _has_idle_leverage(name, settings):
        changes.append("no leverage=" if settings.cov in CORRELATED else 'cov="robust"')
    return f'estimator="{name}"' + (f" with {' and '.join(changes)}" if changes else "")


def advice(problem: Problem, settings: Settings, candidates: Iterable[str], verb: str = "Try") -> str:
    """Return a sentence to append, which names the candidates that work. It is empty if none does."""
    return _sentence(verb, _calls(problem, settings, candidates))


def _sentence(verb: str, calls: list[str]) -> str:
    return f" {verb} {', or '.join(calls)}." if calls else ""


def _calls(problem: Problem, settings: Settings, names: Iterable[str], keep_cov: bool = False) -> list[str]:
    return [call for name in dict.fromkeys(names) if (call := call_of(name, problem, settings, keep_cov))]


def _instead(problem: Problem, settings: Settings) -> str:
    """Return a sentence with the nearest fit that works: with the same `cov`, if any has it."""
    names = _in_order(problem)
    if settings.cov in CORRELATED:
        # Least squares is consistent unless y is lagged.
        lags_y = any(problem.system.mean_parameters())
        calls = _calls(
            problem,
            settings,
            ["2sls", "robust"] if lags_y else ["robust", "ols", "2sls", "iv"],
            keep_cov=True,
        )
        calls = calls or _lag_model(problem, settings)
    else:
        calls = _calls(problem, settings, names, keep_cov=True)
    calls = calls or _calls(problem, settings, names) or _lag_model(problem, settings)
    return _sentence("Use", calls[:1])


def _in_order(problem: Problem) -> list[str]:
    """Return the spatial estimators in the order to suggest them."""
    names = [usual_estimator(problem), "qmle", "2sls", "gs2sls", "robust", *ESTIMATORS]
    return [name for name in names if name in ESTIMATORS and ESTIMATORS[name].is_spatial]


def _lag_model(problem: Problem, settings: Settings) -> list[str]:
    """Return the call for 2SLS of the lag model, if that would work where no estimator of this model does."""
    of_the_data = (need for need in ESTIMATORS["2sls"].needs if need is not needs.lags_of_y)
    if unmet(of_the_data, problem) or not _has_instruments(problem):
        return []
    changes = ['estimator="2sls"']
    changes += ['solver="concentrated"'] * settings.is_given("solver")
    changes += ["no covariates="] * ("covariates" in problem.dataset.extras)
    return [f'model="{"sdm" if problem.n_durbin else "sar"}" with {" and ".join(changes)}']


def _has_instruments(problem: Problem) -> bool:
    """Return whether a lag of y has instruments: outside ones, or the lags of a regressor that varies."""
    return problem.instruments is not None or bool(varying_columns(problem.X))
