"""The options that say which standard errors to give, and how to compute them."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, TypeAlias, get_args

from sarscore.errors import SarscoreError, check_choice
from sarscore.inference.covariance.kernels import KERNELS, Kernel
from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.linalg.rows import row_count

CovarianceKind: TypeAlias = Literal["sandwich", "gaussian", "robust", "cluster", "hac"]
TraceMethod: TypeAlias = Literal["auto", "exact", "probes"]

EQUAL_VARIANCES = ("sandwich", "gaussian")
"""The kinds of covariance that take the errors to be independent and of one variance."""
INDEPENDENT = (*EQUAL_VARIANCES, "robust")
"""Those that take units to be independent."""
CORRELATED = ("cluster", "hac")
"""Those that do not, and so need equations in which no quadratic moment joins correlated errors."""
BY_GROUP = ("robust", "cluster")
"""Those that allow any covariance within a unit or a cluster, and none between two."""

_REACHES = ("bandwidth", "nearest", "hops", "lags")
HAC_OPTIONS = (*_REACHES, "kernel", "lonlat")


@dataclass(frozen=True)
class CovarianceOptions:
    """`estimators.settings.MethodOptions` describes each field."""

    cov: CovarianceKind | None = "sandwich"
    traces: TraceMethod = "auto"
    seed: int = 0
    leverage: bool = False
    bandwidth: float | None = None
    nearest: int | None = None
    hops: int | None = None
    lags: int | None = None
    kernel: Kernel = "triangular"
    lonlat: bool | None = None
    rough: bool = False  # not a user's option: whether two digits are enough, as they are for a note

    def __post_init__(self) -> None:
        check_choice("cov", self.cov, (*get_args(CovarianceKind), None))
        check_choice("traces", self.traces, get_args(TraceMethod))
        check_choice("kernel", self.kernel, KERNELS)
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise SarscoreError(f"seed={self.seed!r} must be a whole number, at least 0.")
        if self.leverage not in (True, False):
            raise SarscoreError(f"leverage={self.leverage!r} must be True or False.")
        reaches = [name for name in _REACHES if getattr(self, name) is not None]
        for name in reaches:
            value, least = getattr(self, name), int(name != "lags")
            if name == "bandwidth" and not (_is(value, Real) and 0 < value < math.inf):
                raise SarscoreError(f"{name}={value!r} must be a positive distance.")
            if name != "bandwidth" and not (_is(value, Integral) and value >= least):
                raise SarscoreError(f"{name}={value!r} must be a whole number, at least {least}.")
        if len(in_space := [name for name in reaches if name != "lags"]) > 1:
            raise SarscoreError(f"{'= and '.join(in_space)}= each say how far correlation reaches. Give one.")

    def is_given(self, option: str) -> bool:
        """Return whether an option differs from its default."""
        return getattr(self, option) != getattr(type(self), option)

    def is_exact(self, n: int) -> bool:
        """Return whether traces over n errors are exact, and not estimated from probes."""
        return uses_exact_traces(n, self.traces)


def uses_exact_traces(n: int, traces: str) -> bool:
    """Return whether the option `traces` asks for exact ones, for a block with n rows in this process."""
    return traces == "exact" or (traces == "auto" and row_count(n) <= DENSE_LIMIT)


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
