"""The options that say which model is fitted, and all that a saved result needs to build it again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypedDict, get_args

import numpy as np

from sarscore.errors import SarscoreError, check_choice
from sarscore.models.core.bounds import Bounds

Effects: TypeAlias = Literal["unit", "time", "twoway", "random", "random_kkp", "none"]
Durbin: TypeAlias = str | Sequence[str | int]


class ModelOptions(TypedDict, total=False):
    """Args:
    effects: a panel's effects: fixed for each "unit", each period ("time") or both ("twoway");
        "random"; "random_kkp", where they are as spatially correlated as the errors; or "none".
    dynamic: whether a panel's regressors include last period's y and Wy.
    correct_bias: whether a dynamic panel's estimate is corrected for the bias of a short panel.
    durbin: the terms to lag in "sdm", "sdem" and "slx", by name or position; by default all that vary.
    vary: what differs between `regimes`: "coefficients" (the default) or some terms, and any of
        "lambda", "rho" and "sigma2".
    bounds: the interval to search; by default (−1/r, 1/r), for W's spectral radius r.
    """

    effects: Effects
    dynamic: bool
    correct_bias: bool
    durbin: Durbin | None
    vary: Durbin | None
    bounds: Bounds | None


@dataclass(frozen=True)
class Regimes:
    """The column that defines regimes, and its levels in the fitted data."""

    name: str
    levels: list[str]

    @property
    def labels(self) -> list[str]:
        """Each regime as it appears in a parameter's name, such as "region=north"."""
        return [f"{self.name}={level}" for level in self.levels]


@dataclass(frozen=True)
class Specification:
    """The `ModelOptions` of a fit, and the regimes and case weights that its data named."""

    effects: Effects = "unit"
    dynamic: bool = False
    correct_bias: bool = True
    durbin: Durbin | None = None
    vary: Durbin | None = None
    bounds: Bounds | None = None
    regimes: Regimes | None = None
    case_weights: str | None = None

    def __post_init__(self) -> None:
        check_choice("effects", self.effects, get_args(Effects))
        for name in ("dynamic", "correct_bias"):
            if getattr(self, name) not in (True, False):
                raise SarscoreError(f"{name} must be True or False, not {getattr(self, name)!r}.")

    @property
    def removes_intercept(self) -> bool:
        """Whether a panel's effects are fixed, so that they absorb the intercept."""
        return self.effects in ("unit", "time", "twoway")

    @property
    def has_random_effects(self) -> bool:
        """Whether a panel's effects are random, of either kind."""
        return self.effects in ("random", "random_kkp")

    def varies(self, name: str) -> bool:
        """Return whether a column, or "lambda", "rho" or "sigma2", differs between regimes."""
        return self.vary is not None and name in self.vary

    @property
    def varies_model(self) -> bool:
        """Whether λ, ρ or σ² differs between regimes, and not just coefficients."""
        return self.regimes is not None and any(map(self.varies, ("lambda", "rho", "sigma2")))

    def stored(self) -> dict[str, Any]:
        """Return these options as a record's settings. The record has `effects` already."""
        bounds = None if self.bounds is None else np.array(self.bounds, float).tolist()
        settings: dict[str, Any] = {"durbin": self.durbin, "bounds": bounds}
        if self.dynamic:
            settings |= {"dynamic": True, "correct_bias": bool(self.correct_bias)}
        if self.regimes is not None:
            settings |= {"regimes": vars(self.regimes), "vary": self.vary}
        if self.case_weights is not None:
            settings["case_weights"] = self.case_weights
        return settings

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any], effects: Any) -> "Specification":
        """Return the specification that a record's settings and effects describe."""
        regimes = settings.get("regimes")
        return cls(
            effects or "unit",
            settings.get("dynamic", False),
            settings.get("correct_bias", True),
            settings["durbin"],
            settings.get("vary"),
            settings["bounds"],
            regimes and Regimes(regimes["name"], regimes["levels"]),
            settings.get("case_weights"),
        )
