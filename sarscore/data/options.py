"""The options that say which rows and which further columns a fit uses."""

from collections.abc import Mapping, Sequence
from typing import Generic, Literal, TypeAlias, TypedDict, TypeVar

from numpy.typing import ArrayLike
from torch import Tensor

Terms: TypeAlias = str | Sequence[str]
Array: TypeAlias = Tensor | ArrayLike
Labels: TypeAlias = Array | Sequence[Array] | Mapping[str, Array]
Missing: TypeAlias = Literal["drop", "raise", "marginalize", "marginalise"]
Unmatched: TypeAlias = Literal["raise", "drop"]
Isolates: TypeAlias = Literal["keep", "drop"]

_Column = TypeVar("_Column")


class Roles(TypedDict, Generic[_Column], total=False):
    """Args:
    endog: the endogenous regressors. In `fit`, a variable stands for every term that uses it, and what
        the formula lacks is added to it.
    instruments: their instruments from outside the model.
    covariates: what each unit's λ depends on, for "influence".
    cluster: one or two columns of labels, for cov="cluster".
    coordinates: two numeric columns, for cov="hac"; in `fit`, "geometry" gives a map's centroids.
    regimes: a column of labels; each of its groups gets its own coefficients.
    case_weights: a positive column; an error's variance is sigma2 divided by it.
    """

    endog: _Column | None
    instruments: _Column | None
    covariates: _Column | None
    cluster: _Column | None
    coordinates: _Column | None
    regimes: _Column | None
    case_weights: _Column | None


class TableOptions(Roles[Terms], total=False):
    """Args:
    id: the column that the weights' ids refer to.
    time: the period column of a panel. Its weights may then be {period: weights}.
    missing: "drop" incomplete rows from the table and the weights, "marginalize" them, which keeps
        their units in the network, or "raise". By default a panel with one set of weights marginalises its
        gaps and blank cells, and other data drop them.
    unmatched: "raise" on ids that only one side has, or "drop" them.
    isolates: "keep" or "drop" units with no neighbour.
    """

    id: str | None
    time: str | None
    missing: Missing | None
    unmatched: Unmatched
    isolates: Isolates


class ArrayOptions(Roles[Array], total=False):
    """Args:
    names: the labels of X's columns; x0, x1, … by default.
    absorb: the labels of effects to absorb: one array, or several in a list, dict or frame.
        A constant column of X is then left out.
    id: each row's unit, if rows do not follow the weights.
    time: each row's period, in a panel. Its weights may then be {period: weights}.
    missing: "raise" on NaN and on a panel's gaps, "marginalize" those units, or "drop" them from the
        weights. None chooses as `fit` does.
    """

    names: Sequence[str] | None
    absorb: Labels | None
    id: Array | None
    time: Array | None
    missing: Missing | None
