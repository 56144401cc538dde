"""Which models serve each feature, and which features go together. Refusals are worded from these."""

from collections.abc import Callable
from typing import NamedTuple

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.models.base import SpatialModel
from sarscore.models.error_laws.error_model import ErrorModel
from sarscore.models.error_laws.structured import StructuredModel, is_a
from sarscore.models.linear import LinearModel
from sarscore.models.registry import MODELS
from sarscore.problem.paths import reason_for_general_path
from sarscore.problem.rows import Rows
from sarscore.problem.specification import Specification


class _Feature(NamedTuple):
    name: str  # as the user asked for it
    is_asked: bool
    serves: Callable[[type[SpatialModel]], bool] | None = None  # unless every model does


def _linear(**wanted: bool) -> Callable[[type[SpatialModel]], bool]:
    """Return a test of whether a model is built from lags of y and of the errors, with the wanted ones."""
    return lambda model: is_a(model, LinearModel) and all(getattr(model, k) == v for k, v in wanted.items())


def check_features(specification: Specification, dataset: Dataset, model: type[SpatialModel]) -> None:
    """Refuse features that do not go together. `specification` names its regimes and case weights."""
    _check_options(specification, dataset, model)
    asked, general = specification, reason_for_general_path(dataset, model, specification)
    endog = _Feature("endog= or instruments=", "endog" in dataset.extras or "instruments" in dataset.extras)
    variances = _Feature('vary="sigma2"', asked.varies("sigma2"), _linear())
    dynamic = _Feature("dynamic=True", asked.dynamic, _linear(has_lambda=True, has_rho=False))
    random = _Feature(f'effects="{asked.effects}"', asked.has_random_effects, _linear())
    structured = _Feature(f"The {model.title} model", is_a(model, StructuredModel))
    by_regime = [
        _Feature(f'vary="{name}"', asked.varies(name), _linear(**{flag: True}))
        for name, flag in (("lambda", "has_lambda"), ("rho", "has_rho"))
    ]
    by_likelihood = "its parameters come from the likelihood, which takes every regressor to be exogenous"
    correction = "its correction for the bias of a short panel holds for one λ and errors of one variance"
    # Each has the mathematical reason, and then the way out.
    clashes = [
        (
            random,
            dynamic,
            "the first period's y depends on the unit's effect, so that effect is not independent of y_lag",
            'Use effects="unit"',
        ),
        (random, endog, by_likelihood, 'Use effects="unit", or "none"'),
        (
            random,
            variances,
            "phi is the effects' variance over a single σ²",
            'Use effects="unit", or leave "sigma2" out of vary=',
        ),
        (
            random,
            _Feature('the units after "|"', random.is_asked and Rows(dataset, "unit").repeats_own_effects),
            "fixed effects for the units leave nothing of their random ones",
            'Use effects="unit"',
        ),
        (variances, endog, by_likelihood, 'Leave "sigma2" out of vary=, and pass cov="robust"'),
        (structured, endog, by_likelihood, 'Use model="sem"'),
        (dynamic, endog, by_likelihood, "Leave out dynamic=True"),
        (dynamic, _Feature("regimes=", asked.regimes is not None), correction, "Leave out regimes="),
        (
            dynamic,
            _Feature("case_weights=", asked.case_weights is not None),
            correction,
            "Leave out case_weights=",
        ),
        (
            dynamic,
            _Feature(str(general), general is not None),
            "its correction for the bias of a short panel is that of taking out each unit's mean over the "
            "same unbroken run of periods",
            'Leave out dynamic=True, or keep a complete panel with one W whose rows sum to 1, and no "|"',
        ),
    ]
    for first, second, reason, instead in clashes:
        if first.is_asked and second.is_asked:
            raise SarscoreError(f"{first.name} cannot be combined with {second.name}: {reason}. {instead}.")
    tests = {
        each.name: each.serves
        for each in (random, dynamic, variances, *by_regime)
        if each.is_asked and each.serves
    }
    if not all(serves(model) for serves in tests.values()):
        models = _models(lambda other: all(serves(other) for serves in tests.values()))
        raise SarscoreError(f"{' with '.join(tests)} serves the models {models} only. Use one of those.")


def _check_options(specification: Specification, dataset: Dataset, model: type[SpatialModel]) -> None:
    """Refuse an option that would be ignored."""
    if dataset.periods is None and dataset.stack is None:
        for option, is_given in (
            (f'effects="{specification.effects}"', specification.effects != "unit"),
            ("dynamic=True", specification.dynamic),
        ):
            if is_given:
                raise SarscoreError(f"{option} belongs to a panel. Name the period column with time=.")
    if not (specification.correct_bias or specification.dynamic):
        raise SarscoreError("correct_bias= belongs to a dynamic panel. Leave it out, or pass dynamic=True.")
    if "covariates" in dataset.extras and not model.takes_covariates:
        raise SarscoreError(
            'covariates= belongs to model="influence". Regressors go in the formula, or in X.'
        )


def takes_unknowns(model: type[SpatialModel]) -> bool:
    """Return whether a model can be fitted with missing values and absorbed effects."""
    return is_a(model, LinearModel) or is_a(model, ErrorModel)


def refuse_general_path(model: SpatialModel, what: str) -> SarscoreError:
    """Return the error for a model whose A is not built from sparse lags, where `what` has unknowns."""
    models = _models(takes_unknowns)
    return SarscoreError(
        f"The {model.title or type(model).__name__} model cannot be fitted with {what}: unknown values are "
        "solved for through the sparse columns of I − λW, which it does not have. Use one of the models "
        f"{models}. Or keep complete rows, and write groups as dummies such as C(group)."
    )


def _models(serves: Callable[[type[SpatialModel]], bool]) -> str:
    """Return the names of the built-in models that pass a test, as "a, b and c"."""
    return " and ".join(", ".join(name for name, model in MODELS.items() if serves(model)).rsplit(", ", 1))
