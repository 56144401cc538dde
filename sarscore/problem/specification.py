"""The options that say which model is fitted, and all that a saved result needs to build it again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypedDict, get_args

import numpy as np

from sarscore.errors import check_choice
from sarscore.models.bounds import Bounds

Effects: TypeAlias = Literal["unit", "time", "twoway", "none"]
Durbin: TypeAlias = str | Sequence[str | int]


class ModelOptions(TypedDict, total=False):
    """Args:
    effects: a panel's effects: fixed for each "unit", each period ("time") or both ("twoway"), or "none".
    durbin: the terms to lag in "sdm", "sdem" and "slx", by name or position; by default all that vary.
    bounds: the interval to search; by default (−1/r, 1/r), for W's spectral radius r.
    """

    effects: Effects
    durbin: Durbin | None
    bounds: Bounds | None


@dataclass(frozen=True)
class Specification:
    effects: Effects = "unit"
    durbin: Durbin | None = None
    bounds: Bounds | None = None

    def __post_init__(self) -> None:
        check_choice("effects", self.effects, get_args(Effects))

    @property
    def removes_intercept(self) -> bool:
        """Whether a panel's effects are fixed."""
        return self.effects in ("unit", "time", "twoway")

    def stored(self) -> dict[str, Any]:
        """As a record's settings, once `durbin` names columns. The record has `effects` already."""
        bounds = None if self.bounds is None else np.array(self.bounds, float).tolist()
        return {"durbin": self.durbin, "bounds": bounds}

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any], effects: Any) -> "Specification":
        return cls(effects or "unit", settings["durbin"], settings["bounds"])
