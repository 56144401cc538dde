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
    model: "sar", "sdm", "sem", "sdem", "sac", "slx", "mess", "influence", "inward_outward", "car", "sma",
        or a `models.SpatialModel` subclass (or its dotted path). A module that you trained is reported
        as it stands, with the standard errors of `estimator`, by default "qsm".
    estimator: "improved", "preconditioned" (for networks with hubs), "qsm", "qmle", "2sls", "best_2sls",
        "gmm", "lse", "one_step", "robust", "gs2sls", or with no spatial parameter "ols" and "iv".
        The default is "improved". It is "qmle" where score matching has no
        interior minimum, or does not apply: to "mess", "sma", absorbed effects, missing regressors,
        gaps, random effects and dynamic panels. With `endog` it is "2sls", or with a ρ "gs2sls". With
        cov="cluster" or cov="hac" it is one that is valid for them, and a note says which.
    """

    model: ModelName | type[SpatialModel] | SpatialModel
    estimator: EstimatorName | None


@dataclass(frozen=True)
class Choice:
    """What to fit and how. `data` holds the options that are about the data."""

    model: type[SpatialModel]
    estimator: str | None
    specification: Specification
    settings: Settings
    data: dict[str, Any]
    trained: SpatialModel | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Choice":
        """Return the choice that `fit`'s keywords make, and refuse a value that is not allowed."""

        def part(kind: type) -> dict[str, Any]:
            return {name: value for name, value in options.items() if name in kind.__annotations__}

        given, estimator = options.get("model", DEFAULTS["model"]), options.get("estimator")
        trained = given if isinstance(given, SpatialModel) else None
        model = find_model(given) if trained is None else type(trained)
        if estimator is not None:
            check_choice("estimator", estimator, ESTIMATORS)
        data = {name: value for name, value in options.items() if name not in FitOptions.__annotations__}
        specification, settings = Specification(**part(ModelOptions)), Settings(**part(MethodOptions))
        return cls(model, estimator, specification, settings, data, trained)

    @property
    def is_spatial(self) -> bool:
        """Whether the estimator keeps the model's spatial parameters, as all but "ols" and "iv" do."""
        return self.estimator is None or ESTIMATORS[self.estimator].is_spatial


DEFAULTS = {"model": "sar", **vars(Specification()), **vars(Settings())}
