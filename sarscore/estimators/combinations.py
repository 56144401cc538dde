"""Which estimator fits what, and what to use in place of one that does not.

All advice on estimators is worded here, after it has passed the checks that a fit would make.
"""

from collections.abc import Iterable

from sarscore.errors import SarscoreError
from sarscore.estimators.base import CORRELATED
from sarscore.estimators.registry import ESTIMATORS, FAMILIES, default_estimator, estimator_for
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.correlated import check_request, given_options
from sarscore.linalg.rows import varying_columns
from sarscore.problem.problem import Problem


def check_combination(name: str, problem: Problem, settings: Settings) -> None:
    """Refuse what an estimator cannot do, or could only do wrongly, and name what to use."""
    estimator = estimator_for(name, problem)
    if problem.endogenous and problem.instruments is None:
        raise SarscoreError("endog= needs instruments=: at least one outside variable for each regressor.")
    check_request(problem, settings.cov, settings.correlation)
    if reason := estimator.obstacle(problem):
        raise SarscoreError(f'estimator="{name}" cannot be used here: {reason}.{_instead(problem, settings)}')
    if problem.instruments is not None and not estimator.takes_instruments:
        # Least squares is given a problem without the model's lags, which says nothing of other estimators.
        calls = _calls(problem, settings, _in_order(problem), keep_cov=True) if estimator.is_spatial else []
        need = " or ".join(calls[:2] or _linear_model(problem, settings)) or "another model"
        raise SarscoreError(f'endog= and instruments= need {need}; "{name}" would ignore them.')
    if settings.solver != "concentrated" and not estimator.takes_solver:
        raise SarscoreError(
            f'solver="{settings.solver}" serves qsm, improved and qmle. Leave it out for "{name}".'
        )
    if settings.leverage and settings.cov not in (None, "robust") and not estimator.always_robust:
        raise SarscoreError(
            f'leverage=True belongs to cov="robust", and cov is {settings.cov}. Change or drop one.'
        )
    if settings.cov is None or settings.cov in covariances_of(name, problem):
        return
    if settings.cov in CORRELATED:
        raise SarscoreError(
            f'cov="{settings.cov}" needs an estimator with linear moments alone. Here "{name}" also uses '
            "quadratic ones, which errors that are correlated between linked units would bias."
            + _instead(problem, settings)
        )
    if estimator.always_robust:
        raise SarscoreError(f'estimator="{name}" has robust errors only. Leave cov out.')
    raise SarscoreError(
        f'cov="{settings.cov}" is not available for {problem.description}.{_instead(problem, settings)}'
    )


def covariances_of(name: str, problem: Problem) -> tuple[str, ...]:
    """The kinds of standard error that an estimator has for a problem."""
    estimator, d = estimator_for(name, problem), len(problem.model.spatial_names)
    if d == 0 and not estimator.takes_instruments:
        estimator = estimator_for("ols", problem)
    if len(problem.lags_of_y) == d or not estimator.is_spatial:
        return estimator.covariances
    return tuple(kind for kind in estimator.covariances if kind not in CORRELATED)


def call_of(name: str, problem: Problem, settings: Settings, keep_cov: bool = False) -> str | None:
    """The arguments to change so that an estimator fits the problem, or None if it cannot."""
    estimator = estimator_for(name, problem)
    if estimator.obstacle(problem) or (problem.instruments is not None and not estimator.takes_instruments):
        return None
    if estimator.needs_instruments and not _has_instruments(problem):
        return None
    changes, kinds = [], covariances_of(name, problem)
    if settings.solver != "concentrated" and not estimator.takes_solver:
        changes.append('solver="concentrated"')
    if settings.cov is not None and settings.cov not in kinds:
        if keep_cov:
            return None
        changes.append(f'cov="{"robust" if "robust" in kinds else kinds[0]}"')
        changes += [f"no {option}=" for option in given_options(problem, settings.correlation)]
    elif settings.leverage and settings.cov not in (None, "robust") and not estimator.always_robust:
        changes.append('cov="robust"')
    return f'estimator="{name}"' + (f" with {' and '.join(changes)}" if changes else "")


def advice(problem: Problem, settings: Settings, candidates: Iterable[str], verb: str = "Try") -> str:
    """A sentence to append, which names the candidates that work. It is empty if none does."""
    return _sentence(verb, _calls(problem, settings, candidates))


def _sentence(verb: str, calls: list[str]) -> str:
    return f" {verb} {', or '.join(calls)}." if calls else ""


def _calls(problem: Problem, settings: Settings, names: Iterable[str], keep_cov: bool = False) -> list[str]:
    return [call for name in dict.fromkeys(names) if (call := call_of(name, problem, settings, keep_cov))]


def _instead(problem: Problem, settings: Settings) -> str:
    """The nearest fit that works: with the same kind of standard error, if any has it."""
    names = _in_order(problem)
    if settings.cov in CORRELATED:
        # Least squares is consistent unless y is lagged.
        lags_y = any(problem.system.mean_parameters())
        calls = _calls(problem, settings, ["2sls"] if lags_y else ["ols", "2sls"], keep_cov=True)
        calls = calls or _linear_model(problem, settings)
    else:
        calls = _calls(problem, settings, names, keep_cov=True)
    calls = calls or _calls(problem, settings, names) or _linear_model(problem, settings)
    return _sentence("Use", calls[:1])


def _in_order(problem: Problem) -> list[str]:
    """The spatial estimators in the order to suggest them."""
    names = [default_estimator(problem), "qmle", "2sls", "gs2sls", "robust", *FAMILIES[problem.family]]
    return [name for name in names if name in ESTIMATORS and estimator_for(name, problem).is_spatial]


def _linear_model(problem: Problem, settings: Settings) -> list[str]:
    """2SLS of the lag model, for a model of which no estimator will do."""
    estimator = FAMILIES[problem.family].get("2sls")
    if estimator is None or not _has_instruments(problem, lags_y=True):
        return []
    if settings.cov is not None and settings.cov not in estimator.covariances:
        return []
    changes = ['estimator="2sls"']
    changes += ['solver="concentrated"'] * (settings.solver != "concentrated")
    changes += ["no covariates="] * (problem.dataset is not None and "covariates" in problem.dataset.extras)
    return [f'model="{"sdm" if problem.n_durbin else "sar"}" with {" and ".join(changes)}']


def _has_instruments(problem: Problem, lags_y: bool = False) -> bool:
    """A lag of y is instrumented by the lags of whatever varies."""
    if not (lags_y or problem.lags_of_y):
        return True
    return problem.instruments is not None or bool(varying_columns(problem.X))
