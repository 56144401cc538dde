"""Which models serve each feature, and which features go together. Refusals are worded from these."""

from collections.abc import Callable
from typing import NamedTuple

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.models.base import SpatialModel
from sarscore.models.core.system import System
from sarscore.models.error_laws.structured import StructuredModel, is_a
from sarscore.models.linear import LinearModel
from sarscore.models.registry import MODELS
from sarscore.problem.rows import Rows
from sarscore.problem.specification import Specification


class _Feature(NamedTuple):
    name: str  # as the user asked for it
    is_asked: bool
    instead: str = "Leave one of them out"
    clashes: tuple["_Feature", ...] = ()
    serves: Callable[[type[SpatialModel]], bool] | None = None  # unless every model does


def _linear(**wanted: bool) -> Callable[[type[SpatialModel]], bool]:
    """Return a test of whether a model is built from lags of y and of the errors, with the wanted ones."""
    return lambda model: is_a(model, LinearModel) and all(getattr(model, k) == v for k, v in wanted.items())


def _features(asked: Specification, dataset: Dataset, model: type[SpatialModel]) -> list[_Feature]:
    """Return the features that some model or other feature rules out, in the order to check them."""
    unknowns = (
        _Feature(
            'a panel with gaps or changing weights, or with effects after "|"',
            dataset.stack is not None,
            "Keep the units that have every period, with one set of weights and any groups as dummies",
        ),
        _Feature('missing="marginalize"', dataset.unobserved is not None or dataset.incomplete is not None),
        _Feature('effects after "|"', bool(dataset.absorbed), "Use dummies such as C(group) instead"),
    )
    has_period_effects = dataset.periods is not None and asked.effects in ("time", "twoway")
    periods = _Feature("period effects", has_period_effects, "Use dummies such as C(year) instead")
    endog = _Feature("endog= or instruments=", "endog" in dataset.extras or "instruments" in dataset.extras)
    regimes = _Feature("regimes=", asked.regimes is not None)
    weights = _Feature("case_weights=", asked.case_weights is not None, clashes=(*unknowns, periods))
    variances = _Feature(
        'vary="sigma2"', asked.varies("sigma2"), clashes=(*unknowns, endog, periods), serves=_linear()
    )
    dynamic = _Feature(
        "dynamic=True",
        asked.dynamic,
        clashes=(*unknowns, endog, regimes, weights),
        serves=_linear(has_lambda=True, has_rho=False),
    )
    random = _Feature(
        f'effects="{asked.effects}"',
        asked.has_random_effects,
        clashes=(*unknowns, endog, dynamic, variances, weights),
        serves=_linear(),
    )
    by_regime = [
        _Feature(f'vary="{name}"', asked.varies(name), clashes=(periods,), serves=_linear(**{flag: True}))
        for name, flag in (("lambda", "has_lambda"), ("rho", "has_rho"))
    ]
    structured = _Feature(
        f"The {model.title} model", is_a(model, StructuredModel), clashes=(*unknowns, endog)
    )
    return [random, dynamic, variances, *by_regime, weights, structured]


def check_features(specification: Specification, dataset: Dataset, model: type[SpatialModel]) -> None:
    """Refuse features that do not go together. `specification` names its regimes and case weights."""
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
    asked = [feature for feature in _features(specification, dataset, model) if feature.is_asked]
    for feature in asked:
        if other := next((other for other in feature.clashes if other.is_asked), None):
            raise SarscoreError(f"{feature.name} cannot be combined with {other.name}. {other.instead}.")
    tests = {feature.name: feature.serves for feature in asked if feature.serves}
    if not all(serves(model) for serves in tests.values()):
        models = _models(lambda other: all(serves(other) for serves in tests.values()))
        raise SarscoreError(f"{' with '.join(tests)} serves the models {models} only. Use one of those.")
    if specification.regimes is not None and dataset.incomplete is not None:
        raise SarscoreError(
            'With regimes=, missing="marginalize" allows missing outcomes only. Give every unit its regime '
            'and regressors, or use missing="drop".'
        )


def refuse_unknowns(system: System, rows: Rows, specification: Specification) -> None:
    """Refuse missing values, absorbed effects and gaps where the general projection cannot take them."""
    if rows.is_panel and not specification.removes_intercept:
        raise SarscoreError(
            f'effects="{specification.effects}" needs a balanced panel with one weights matrix for all '
            'periods and nothing after "|". Use effects="unit" or "twoway".'
        )
    if system.lag_matrices is None:
        raise SarscoreError(
            'missing="marginalize", effects after "|" and panels with gaps serve the models '
            f"{_models(_linear())}. Use one of those, or complete rows and explicit dummies such as C(group)."
        )


def _models(serves: Callable[[type[SpatialModel]], bool]) -> str:
    """Return the names of the built-in models that pass a test, as "a, b and c"."""
    return " and ".join(", ".join(name for name, model in MODELS.items() if serves(model)).rsplit(", ", 1))
