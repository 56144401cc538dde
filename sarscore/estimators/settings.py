"""The options that say how a model is estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeAlias, TypedDict, get_args

import numpy as np

from sarscore.errors import SarscoreError, check_choice
from sarscore.inference.covariance.kernels import Kernel
from sarscore.inference.covariance.options import HAC_OPTIONS, CovarianceKind, CovarianceOptions, TraceMethod
from sarscore.problem.determinant import LogdetMethod

Solver: TypeAlias = Literal["concentrated", "lbfgs"]

_MOST_INSTRUMENT_LAGS = 10
_COUNTS = ("steps", "instrument_lags", "nearest", "hops", "lags")
_OPTIONAL = ("leverage", "instrument_lags", *HAC_OPTIONS)


class MethodOptions(TypedDict, total=False):
    """Args:
    solver: "concentrated" searches the whole interval after one pass over the data, and gives
        way to "lbfgs" for models whose loss is not a polynomial.
    cov: "sandwich" assumes equal variances but allows skewed and heavy-tailed errors, and
        "gaussian" assumes normal ones. "robust" allows unequal variances, as White's errors do.
        "cluster" and "hac" also allow correlation between units. None gives point estimates only.
    logdet: the QMLE's determinant: "auto", "exact", "lu", "eigen", "series" or "dense".
    traces: the traces in standard errors and impacts: "exact", "probes", or "auto", which is
        exact up to n = 600.
    steps: the number of Newton steps of "one_step", or of rounds of "gs2sls".
    instrument_lags: the highest power of W that lags the exogenous regressors and `instruments`, to
        instrument the lag of y.
    seed: the seed of all random probes.
    leverage: with cov="robust", divide each residual by one less its leverage (HC3) even for the
        estimators that by default do not: "ols", the 2SLS ones, and "robust" with one lag of y.
    bandwidth: for cov="hac" with coordinates, the distance at which correlation ends; in
        kilometres for longitude and latitude.
    nearest: in place of `bandwidth`, the number of neighbours that each unit's bandwidth reaches.
    hops: for cov="hac", the number of links across which errors may be correlated.
    lags: for cov="hac" in a panel, the number of periods across which they may be: for all pairs of
        units (Driscoll–Kraay), or with `bandwidth`, `nearest` or `hops` for near ones.
    kernel: the weights of cov="hac": "triangular" (Bartlett), "uniform", "epanechnikov",
        "bisquare", "parzen" or "tukey".
    lonlat: whether the coordinates are longitude and latitude; by default their names tell.
    """

    solver: Solver
    cov: CovarianceKind | None
    logdet: LogdetMethod
    traces: TraceMethod
    steps: int
    instrument_lags: int
    seed: int
    leverage: bool
    bandwidth: float | None
    nearest: int | None
    hops: int | None
    lags: int | None
    kernel: Kernel
    lonlat: bool | None


@dataclass(frozen=True)
class Settings(CovarianceOptions):
    """The `MethodOptions` of one fit, checked."""

    solver: Solver = "concentrated"
    logdet: LogdetMethod = "auto"
    steps: int = 1
    instrument_lags: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("solver", self.solver, get_args(Solver))
        check_choice("logdet", self.logdet, get_args(LogdetMethod))
        if not isinstance(self.steps, Integral) or self.steps < 1:
            raise SarscoreError(f"steps={self.steps!r} must be a whole number, at least 1.")
        lags = self.instrument_lags
        if isinstance(lags, bool) or not isinstance(lags, Integral) or not 0 <= lags <= _MOST_INSTRUMENT_LAGS:
            raise SarscoreError(
                f"instrument_lags={lags!r} must be a whole number from 0 to {_MOST_INSTRUMENT_LAGS}."
            )

    def stored(self) -> dict[str, Any]:
        """Return these options as a record's settings, which hold the rarer ones only if given."""
        names = (
            name for name in MethodOptions.__annotations__ if name not in _OPTIONAL or self.is_given(name)
        )
        values = {name: getattr(self, name) for name in names}
        return {
            name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Settings":
        """Return a record's options. It names the determinant that was used, which may be no `logdet`."""
        values = {name: stored[name] for name in MethodOptions.__annotations__ if name in stored}
        # A JSON formatter may write 2 as 2.0.
        values |= {name: int(values[name]) for name in _COUNTS if values.get(name) is not None}
        if values.get("logdet") not in get_args(LogdetMethod):
            values["logdet"] = "auto"
        return cls(**values)
