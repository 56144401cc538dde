"""Which models, panels, regimes and case weights go together. Everything else is refused by name."""

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.models.base import SpatialModel
from sarscore.models.error_laws.structured import StructuredModel, is_a
from sarscore.models.linear import LinearModel
from sarscore.problem.specification import Specification

_LINEAR = "sar, sdm, sem, sdem, sac and slx"


def check_supported(specification: Specification, dataset: Dataset, model_class: type[SpatialModel]) -> None:
    """`specification` is resolved: it names its regimes and case weights."""
    effects, dynamic = f'effects="{specification.effects}"', "dynamic=True"
    if dataset.periods is None and dataset.stack is None:
        for option, is_given in (
            (effects, specification.effects != "unit"),
            (dynamic, specification.dynamic),
        ):
            if is_given:
                raise SarscoreError(f"{option} belongs to a panel. Name the period column with time=.")
    if not (specification.correct_bias or specification.dynamic):
        raise SarscoreError("correct_bias= belongs to a dynamic panel. Leave it out, or pass dynamic=True.")
    if "covariates" in dataset.extras and not model_class.takes_covariates:
        raise SarscoreError(
            'covariates= belongs to model="influence". Regressors go in the formula, or in X.'
        )

    variances, weights, model = 'vary="sigma2"', "case_weights=", f"The {model_class.title} model"
    by_regime, regimes = 'vary="lambda" or "rho"', "regimes="
    gaps = 'a panel with gaps or changing weights, or with effects after "|"'
    absorbed, marginalized, endog = 'effects after "|"', 'missing="marginalize"', "endog= or instruments="
    periods = "period effects"
    asked = {
        effects: specification.has_random_effects,
        dynamic: specification.dynamic,
        regimes: specification.regimes is not None,
        variances: specification.varies("sigma2"),
        by_regime: specification.varies("lambda") or specification.varies("rho"),
        weights: specification.case_weights is not None,
        model: is_a(model_class, StructuredModel),
        gaps: dataset.stack is not None,
        absorbed: bool(dataset.absorbed),
        marginalized: dataset.unobserved is not None or dataset.incomplete is not None,
        endog: "endog" in dataset.extras or "instruments" in dataset.extras,
        periods: dataset.periods is not None and specification.effects in ("time", "twoway"),
    }
    if not any(asked.values()):
        return
    unknowns = (marginalized, gaps, absorbed)
    clashes = {
        effects: (*unknowns, endog, dynamic, variances, weights),
        dynamic: (*unknowns, endog, regimes, weights),
        variances: (*unknowns, endog, periods),
        by_regime: (periods,),
        weights: (*unknowns, periods),
        model: (*unknowns, endog),
    }
    fixes = {
        absorbed: "Use dummies such as C(group) instead",
        periods: "Use dummies such as C(year) instead",
        gaps: "Keep the units that have every period, with one set of weights and any groups as dummies",
    }
    for option, others in clashes.items():
        for other in others:
            if asked[option] and asked[other]:
                fix = fixes.get(other, "Leave one of them out")
                raise SarscoreError(f"{option} cannot be combined with {other}. {fix}.")
    if not is_a(model_class, LinearModel):
        for option in (effects, dynamic, variances, by_regime):
            if asked[option]:
                raise SarscoreError(f"{option} serves the models {_LINEAR} only. Use one of those.")
    if specification.regimes is not None and dataset.incomplete is not None:
        raise SarscoreError(
            'With regimes=, missing="marginalize" allows missing outcomes only. Give every unit its regime '
            'and regressors, or use missing="drop".'
        )
