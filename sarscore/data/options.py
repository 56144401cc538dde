"""The options that say which rows and which further columns a fit uses."""

from collections.abc import Sequence
from typing import Generic, Literal, TypeAlias, TypedDict, TypeVar

from numpy.typing import ArrayLike
from torch import Tensor

Terms: TypeAlias = str | Sequence[str]
Array: TypeAlias = Tensor | ArrayLike
Missing: TypeAlias = Literal["drop", "raise"]
Unmatched: TypeAlias = Literal["raise", "drop"]
Isolates: TypeAlias = Literal["keep", "drop"]

_Column = TypeVar("_Column")


class Roles(TypedDict, Generic[_Column], total=False):
    """Args:
    endog: further endogenous regressors, for "2sls".
    instruments: their outside instruments.
    covariates: what each unit's λ depends on, for "influence".
    """

    endog: _Column | None
    instruments: _Column | None
    covariates: _Column | None


class TableOptions(Roles[Terms], total=False):
    """Args:
    id: the column that the weights' ids refer to.
    time: the period column of a balanced panel.
    missing: "drop" incomplete rows from the table and the weights, or "raise".
    unmatched: "raise" on ids that only one side has, or "drop" them.
    isolates: "keep" or "drop" units with no neighbour.
    """

    id: str | None
    time: str | None
    missing: Missing
    unmatched: Unmatched
    isolates: Isolates


class ArrayOptions(Roles[Array], total=False):
    """Args:
    names: the labels of X's columns; x0, x1, … by default.
    """

    names: Sequence[str] | None
