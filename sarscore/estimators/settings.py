"""The options that say how a model is estimated."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeAlias, TypedDict, get_args

from sarscore.errors import SarscoreError, check_choice
from sarscore.inference.covariance import TraceMethod
from sarscore.problem.determinant import LogdetMethod

Solver: TypeAlias = Literal["concentrated", "lbfgs"]
CovarianceKind: TypeAlias = Literal["sandwich", "gaussian", "robust"]


class MethodOptions(TypedDict, total=False):
    """Args:
    solver: "concentrated" searches the whole interval after one pass over the data, and gives
        way to "lbfgs" for models whose loss is not a polynomial.
    cov: "sandwich" allows skewed and heavy-tailed errors, "gaussian" assumes normal ones,
        "robust" allows unequal variances, and None gives point estimates only.
    logdet: the QMLE's determinant: "auto", "exact", "lu", "eigen", "series" or "dense".
    traces: the traces in standard errors and impacts: "exact", "probes", or "auto", which is
        exact up to n = 600.
    steps: the number of Newton steps of "one_step".
    seed: the seed of all random probes.
    """

    solver: Solver
    cov: CovarianceKind | None
    logdet: LogdetMethod
    traces: TraceMethod
    steps: int
    seed: int


@dataclass(frozen=True)
class Settings:
    solver: Solver = "concentrated"
    cov: CovarianceKind | None = "sandwich"
    logdet: LogdetMethod = "auto"
    traces: TraceMethod = "auto"
    steps: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, get_args(Solver))
        check_choice("cov", self.cov, (*get_args(CovarianceKind), None))
        check_choice("logdet", self.logdet, get_args(LogdetMethod))
        check_choice("traces", self.traces, get_args(TraceMethod))
        for name, value, least in (("steps", self.steps, 1), ("seed", self.seed, 0)):
            if not isinstance(value, Integral) or value < least:
                raise SarscoreError(f"{name}={value!r} must be a whole number, at least {least}.")

    def stored(self) -> dict[str, Any]:
        """As a record's settings."""
        return {**vars(self), "steps": int(self.steps), "seed": int(self.seed)}
