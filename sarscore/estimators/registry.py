"""Estimators by name, and which of them fits what."""

from sarscore.errors import SarscoreError
from sarscore.estimators import best_two_sls, gmm, improved, lse, ols, one_step, qmle, qsm, robust, two_sls
from sarscore.estimators.base import Estimator, Settings
from sarscore.inference.covariance import Equations, uses_exact_traces
from sarscore.inference.point import Point
from sarscore.models.problem import Problem

ESTIMATORS: dict[str, Estimator] = {
    "improved": improved.IMPROVED,
    "qsm": qsm.QSM,
    "qmle": qmle.QMLE,
    "2sls": two_sls.TWO_SLS,
    "best_2sls": best_two_sls.BEST_TWO_SLS,
    "gmm": gmm.GMM,
    "lse": lse.LSE,
    "one_step": one_step.ONE_STEP,
    "robust": robust.ROBUST,
    "ols": ols.OLS,
}


def check_combination(name: str, problem: Problem, settings: Settings) -> None:
    """Refuse what an estimator cannot do, or could only do wrongly, and name what to use."""
    estimator, model = ESTIMATORS[name], problem.model
    if reason := estimator.obstacle(problem):
        raise SarscoreError(
            f'estimator="{name}" cannot be used here: {reason}. Use estimator="{model.default_estimator}".'
        )
    if problem.endogenous or problem.instruments is not None:
        if not estimator.takes_instruments:
            raise SarscoreError(f'endog= and instruments= need estimator="2sls"; "{name}" would ignore them.')
        if problem.instruments is None:
            raise SarscoreError(
                "endog= needs instruments=: at least one outside variable for each regressor."
            )
    if settings.solver != "concentrated" and not estimator.takes_solver:
        raise SarscoreError(
            f'solver="{settings.solver}" serves qsm, improved and qmle. Leave it out for "{name}".'
        )
    if estimator.always_robust and settings.cov == "gaussian":
        raise SarscoreError(
            f'estimator="{name}" has robust errors only. Leave cov out, or use estimator="qmle".'
        )
    if settings.cov == "robust" and problem.effects is not None:
        raise SarscoreError(
            'Removing fixed effects mixes unequal variances, so a panel needs cov="sandwich".'
        )
    if settings.cov == "robust" and model.spatial_names and not estimator.allows_unequal_variances:
        raise SarscoreError(
            f'cov="robust" is not valid with estimator="{name}", '
            "which is inconsistent under unequal variances. "
            f"Use {robust_alternative(problem)}."
        )


def robust_alternative(problem: Problem) -> str:
    """What to fit when the variances are unequal."""
    if not problem.model.spatial_names:
        return 'cov="robust"'
    if not robust.ROBUST.obstacle(problem):
        return 'estimator="robust"'
    if not two_sls.TWO_SLS.obstacle(problem):
        return 'estimator="2sls" with cov="robust"'
    return 'model="sar" or "sdm" with estimator="robust"'


def equations_at(name: str, point: Point, traces: str) -> Equations:
    estimator = ESTIMATORS[name]
    if point.d == 0 and not estimator.takes_instruments:
        estimator = ols.OLS  # without a spatial parameter they all are least squares
    return estimator.equations(point, uses_exact_traces(point.n, traces))
