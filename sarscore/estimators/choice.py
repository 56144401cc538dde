"""A fit's options, sorted by what they are for and checked before any file is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sarscore.errors import check_choice
from sarscore.estimators.registry import ESTIMATORS, EstimatorName
from sarscore.estimators.settings import MethodOptions, Settings
from sarscore.models.base import SpatialModel
from sarscore.models.registry import ModelName, find_model
from sarscore.problem.specification import ModelOptions, Specification


class FitOptions(ModelOptions, MethodOptions, total=False):
    """Args:
    model: "sar", "sdm", "sem", "sdem", "sac", "slx", "mess", "influence", or a
        `models.SpatialModel` subclass (or its dotted path).
    estimator: "improved", "qsm", "qmle", "2sls", "best_2sls", "gmm", "lse", "one_step",
        "robust", "gs2sls" or "ols". The default is "improved". It is "qmle" where score matching has no
        interior minimum, or does not apply: to "mess", absorbed effects and missing regressors.
    """

    model: ModelName | type[SpatialModel]
    estimator: EstimatorName | None


@dataclass(frozen=True)
class Choice:
    """What to fit and how. `data` holds the options that are about the data."""

    model: type[SpatialModel]
    estimator: str | None
    specification: Specification
    settings: Settings
    data: dict[str, Any]

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Choice":
        def part(kind: type) -> dict[str, Any]:
            return {name: value for name, value in options.items() if name in kind.__annotations__}

        model, estimator = find_model(options.get("model", DEFAULTS["model"])), options.get("estimator")
        if estimator is not None:
            check_choice("estimator", estimator, ESTIMATORS)
        data = {name: value for name, value in options.items() if name not in FitOptions.__annotations__}
        return cls(
            model, estimator, Specification(**part(ModelOptions)), Settings(**part(MethodOptions)), data
        )

    @property
    def is_spatial(self) -> bool:
        return self.estimator is None or ESTIMATORS[self.estimator].is_spatial


DEFAULTS = {"model": "sar", **vars(Specification()), **vars(Settings())}
