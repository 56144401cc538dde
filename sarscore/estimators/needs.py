"""What an estimator, or one of its options, can need of a problem.

Each need returns None if the problem meets it, and otherwise the reason, in words about "it", the estimator.
"""

from collections.abc import Callable
from typing import TypeAlias

from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.models.base import SpatialModel
from sarscore.problem.problem import Problem

Need: TypeAlias = Callable[[Problem], str | None]


def one_machine(problem: Problem) -> str | None:
    """Need all the rows in one process."""
    return None if problem.shards is None else "it does not fit across processes"


def static(problem: Problem) -> str | None:
    """Need regressors that are strictly exogenous, which last period's y is not."""
    return "it does not fit a dynamic panel, whose fixed effects bias y_lag" if problem.dynamics else None


def independent_errors(problem: Problem) -> str | None:
    """Need errors that a sparse filter makes independent and of one variance."""
    return f"it does not fit {problem.error_law.description}" if problem.error_law.structure else None


def no_unknowns(problem: Problem) -> str | None:
    """Need complete data, with no effects but a balanced panel's."""
    return (
        "its moments lose their mean of zero once gaps, missing values or effects are projected out"
        if problem.projection.has_unknowns
        else None
    )


def at_most_y_missing(problem: Problem) -> str | None:
    """Need the observed outcomes to have a density, which unknown effects and regressors deny them."""
    if problem.projection.has_unknowns and not problem.general_projection.unknowns.only_y_is_missing:
        return (
            "score matching needs the density of the observed outcomes, and they have none given unknown "
            "effects or regressors"
        )
    if problem.projection.has_unknowns and problem.error_law.structure:
        return f"with unknown values, tr(A'A) has no closed form for {problem.error_law.description}"
    return None


def cross_section(problem: Problem) -> str | None:
    """Need one period."""
    return "it does not fit panels" if problem.rows.is_panel else None


def linear_model(problem: Problem) -> str | None:
    """Need A = (I − Σρ_l M_l)(I − Σλ_k W_k)."""
    if problem.system.lag_matrices is None:
        return "it fits lags of y and of the errors only (sar, sdm, sem, sdem, sac)"
    return None


def lags_of_y(problem: Problem) -> str | None:
    """Need A = I − Σλ_k W_k."""
    return "it fits lags of y only (sar, sdm)" if linear_model(problem) or problem.lags_of_errors else None


def one_lag_of_y(problem: Problem) -> str | None:
    """Need A = I − λW."""
    if lags_of_y(problem) or len(problem.lags_of_y) != 1:
        return "it fits one lag of y only (sar or sdm, with one matrix)"
    return None


def lagged_outcome(problem: Problem) -> str | None:
    """Need a λ."""
    return None if problem.lags_of_y else "the model has no lag of y"


def endogenous_regressors(problem: Problem) -> str | None:
    """Need something to instrument, other than a lag of y."""
    return None if problem.endogenous else "it needs endog= and instruments="


def lag_of_errors(problem: Problem) -> str | None:
    """Need a ρ."""
    return None if problem.lags_of_errors else "the model has no lag of the errors"


def exact_trace(problem: Problem) -> str | None:
    """Need tr(A'A) without probes."""
    return None if problem.model.has_exact_loss else "this model's tr(A'A) has no closed form"


def preconditioned_trace(problem: Problem) -> str | None:
    """Need tr(P A'A) without probes."""
    if problem.system.preconditioned_lags is None:
        return "with its weights on the units, this model's tr(A'A) has no closed form"
    return None


def log_determinant(problem: Problem) -> str | None:
    """Need some way to log|A|."""
    has_own = type(problem.model).log_det is not SpatialModel.log_det
    if has_own or problem.error_law.linear.lag_matrices is not None or problem.n <= DENSE_LIMIT:
        return None
    return f"a model with no log_det method needs a dense determinant, which is limited to n = {DENSE_LIMIT}"


def sparse_determinant(problem: Problem) -> str | None:
    """Need the fit to take log|I − λW| or log|I − ρM|, which is what `logdet` chooses a method for."""
    if problem.projection.has_unknowns:
        return "with marginalised units or absorbed effects it solves a score, and takes no determinant"
    return None if problem.lags_of_y or problem.lags_of_errors else "this model has no determinant of I − λW"


def loss_of_a_module(problem: Problem) -> str | None:
    """Need the criterion to be the module's own loss, which is what LBFGS minimises."""
    if no_unknowns(problem) or independent_errors(problem):
        has_unknowns = problem.projection.has_unknowns
        what = "marginalised units or absorbed effects" if has_unknowns else problem.error_law.description
        return f"LBFGS does not fit {what}"
    return None


SIMPLE_PROBLEM = (one_machine, static, independent_errors, no_unknowns)
"""The needs of an estimator that has only its textbook form."""
