"""The options that say how a model is estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeAlias, TypedDict, get_args

import numpy as np

from sarscore.errors import SarscoreError, check_choice
from sarscore.inference.covariance.correlated import Correlation
from sarscore.inference.covariance.equations import TraceMethod
from sarscore.inference.covariance.kernels import Kernel
from sarscore.problem.determinant import LogdetMethod

Solver: TypeAlias = Literal["concentrated", "lbfgs"]
CovarianceKind: TypeAlias = Literal["sandwich", "gaussian", "robust", "cluster", "hac"]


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
    seed: the seed of all random probes.
    leverage: with cov="robust", divide each residual by one less its leverage (HC3) even for the
        estimators that by default do not: "ols", the 2SLS ones, and "robust" with one lag of y.
    bandwidth: for cov="hac" with coordinates, the distance at which correlation ends; in
        kilometres for longitude and latitude.
    nearest: in place of `bandwidth`, the number of neighbours that each unit's bandwidth reaches.
    hops: for cov="hac", the number of links across which errors may be correlated.
    lags: for cov="hac" in a panel, the number of periods across which they may be (Driscoll–Kraay).
    kernel: the weights of cov="hac": "triangular" (Bartlett), "uniform", "epanechnikov",
        "bisquare", "parzen" or "tukey".
    lonlat: whether the coordinates are longitude and latitude; by default their names tell.
    """

    solver: Solver
    cov: CovarianceKind | None
    logdet: LogdetMethod
    traces: TraceMethod
    steps: int
    seed: int
    leverage: bool
    bandwidth: float | None
    nearest: int | None
    hops: int | None
    lags: int | None
    kernel: Kernel
    lonlat: bool | None


@dataclass(frozen=True)
class Settings:
    solver: Solver = "concentrated"
    cov: CovarianceKind | None = "sandwich"
    logdet: LogdetMethod = "auto"
    traces: TraceMethod = "auto"
    steps: int = 1
    seed: int = 0
    leverage: bool = False
    bandwidth: float | None = None
    nearest: int | None = None
    hops: int | None = None
    lags: int | None = None
    kernel: Kernel = "triangular"
    lonlat: bool | None = None

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, get_args(Solver))
        check_choice("cov", self.cov, (*get_args(CovarianceKind), None))
        check_choice("logdet", self.logdet, get_args(LogdetMethod))
        check_choice("traces", self.traces, get_args(TraceMethod))
        for name, value, least in (("steps", self.steps, 1), ("seed", self.seed, 0)):
            if not isinstance(value, Integral) or value < least:
                raise SarscoreError(f"{name}={value!r} must be a whole number, at least {least}.")
        if self.leverage not in (True, False):
            raise SarscoreError(f"leverage={self.leverage!r} must be True or False.")
        _ = self.correlation  # checks its options

    @property
    def correlation(self) -> Correlation:
        return Correlation(self.bandwidth, self.nearest, self.hops, self.lags, self.kernel, self.lonlat)

    def stored(self) -> dict[str, Any]:
        """As a record's settings."""
        correlation = self.correlation
        unused = set(vars(correlation)) - set(correlation.given)
        unused |= set() if self.leverage else {"leverage"}
        values = {name: value for name, value in vars(self).items() if name not in unused}
        return {
            name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Settings":
        """A record names the determinant that was used, which may be no choice of `logdet`."""
        values = {name: stored[name] for name in vars(cls()) if name in stored}
        if values.get("logdet") not in get_args(LogdetMethod):
            values["logdet"] = "auto"
        return cls(**values)
