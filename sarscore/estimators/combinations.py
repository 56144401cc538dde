"""Which estimator fits what, and what to use in place of one that does not."""

from sarscore.errors import SarscoreError
from sarscore.estimators.registry import default_estimator, estimator_for
from sarscore.estimators.settings import Settings
from sarscore.problem.problem import Problem


def check_combination(name: str, problem: Problem, settings: Settings) -> None:
    """Refuse what an estimator cannot do, or could only do wrongly, and name what to use."""
    estimator, model = estimator_for(name, problem), problem.model
    if reason := estimator.obstacle(problem):
        raise SarscoreError(
            f'estimator="{name}" cannot be used here: {reason}. Use estimator="{default_estimator(problem)}".'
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
    if not estimator_for("robust", problem).obstacle(problem):
        return 'estimator="robust"'
    if not estimator_for("2sls", problem).obstacle(problem):
        return 'estimator="2sls" with cov="robust"'
    return 'model="sar" or "sdm" with estimator="robust"'
