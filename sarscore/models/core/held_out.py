"""Units whose y is unknown, integrated out of a model's losses.

With A_m the columns of A for those units and P = A_m'A_m, the least-squares values of their y are their
best prediction from the rest, and the errors e at those values are all that the others' density needs:

    D_n = −‖QA‖²_F/σ² + ‖A'e‖²/(2σ⁴)        ℓ = log|A| − log|P|/2 − (n − m) log(2πσ²)/2 − ‖e‖²/(2σ²)

where Q projects off A_m. Both are exact up to n = 600. Above that, the traces come from fixed probes, so
that a loss stays a smooth function of the parameters, and solves come from conjugate gradients.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT, random_signs
from sarscore.linalg.projector import Projector
from sarscore.models.core.filters import Filter
from sarscore.models.core.system import System
from sarscore.weights.preconditioner import Preconditioner

_PROBES = 16
_PROBE_TOLERANCE = 1e-6  # a probe's solve is a minimiser, so values have the square of this error
_QUADRATURE_NODES = 6


class HeldOut(ABC):
    """The unknown units of a system at one θ. Blocks have n rows, and gradients reach θ and them."""

    def __init__(self, system: System, theta: Tensor, unknown: Tensor) -> None:
        self._system, self._theta, self.unknown = system, theta, unknown

    @abstractmethod
    def corrections(self, errors: Tensor) -> Tensor:
        """Return the (n, k) block x, zero at the known units, that minimises ‖errors + Ax‖."""

    @abstractmethod
    def lost_trace(self, preconditioner: Preconditioner) -> Tensor:
        """Return ‖A‖²_F − ‖QA‖²_F, with each column's part weighted by the preconditioner."""

    @abstractmethod
    def log_det(self) -> Tensor:
        """Return log|P|."""

    def project(self, errors: Tensor) -> Tensor:
        """Return Q @ errors."""
        return errors + self._system.A(self._theta, self.corrections(errors))

    def fill(self, y: Tensor, trend: Tensor, shocks: Tensor | float = 0.0) -> Tensor:
        """Return y with each NaN predicted from the rest. With N(0, σ²) shocks it is a draw from that law."""
        rough = torch.where(self.unknown, y.detach().nanmean(), y)
        return rough + self.corrections(self._system.errors(self._theta, rough, trend) - shocks)


def outcome_projector(A: Filter, scales: Tensor) -> Projector:
    """Return the projection off A's columns for the unknown units, where the (n, 1) `scales` are not 0."""
    return Projector(A.apply, partial(A.apply, transposed=True), scales)


def held_out(system: System, theta: Tensor, y: Tensor) -> HeldOut | None:
    """Return the units that have NaN in the (n, 1) block y, or None if there are none."""
    unknown = y.isnan()
    if not any_known_true(unknown):
        return None
    if unknown.all():
        raise SarscoreError("Every value of y is NaN. NaN marks a held-out unit, so some must be known.")
    return (_Dense if len(y) <= DENSE_LIMIT else _Iterative)(system, theta, unknown)


def any_known_true(flags: Tensor) -> bool:
    """Return `flags.any()`, or False where vmap hides the values."""
    try:
        return bool(flags.any())
    except RuntimeError:
        return False


class _Dense(HeldOut):
    """A dense factor of P, through which autograd gives derivatives of any order."""

    def __init__(self, system: System, theta: Tensor, unknown: Tensor) -> None:
        super().__init__(system, theta, unknown)
        self._units = unknown[:, 0].nonzero()[:, 0]
        selector = (torch.arange(len(unknown), device=unknown.device)[:, None] == self._units).to(theta)
        self._columns = system.A(theta, selector)
        self._precision = system.At(theta, self._columns)  # the unknown units' columns of A'A
        self._lower = torch.linalg.cholesky(self._precision[self._units])

    def corrections(self, errors: Tensor) -> Tensor:
        solved = torch.cholesky_solve(self._columns.T @ errors, self._lower)
        return torch.zeros_like(errors).index_add(0, self._units, -solved)

    def lost_trace(self, preconditioner: Preconditioner) -> Tensor:
        weighted = preconditioner.root(self._precision)
        return torch.linalg.solve_triangular(self._lower, weighted.T, upper=False).square().sum()

    def log_det(self) -> Tensor:
        return 2 * self._lower.diagonal().log().sum()


class _Iterative(HeldOut):
    """Solves go through the `Projector` that fits use. Its scales S make hubs' columns as long as others."""

    def __init__(self, system: System, theta: Tensor, unknown: Tensor) -> None:
        super().__init__(system, theta, unknown)
        self._sizes = system.column_sizes(theta)
        self._scales = unknown * self._sizes.rsqrt()

    def corrections(self, errors: Tensor) -> Tensor:
        system, theta = self._system, self._theta
        found = -self._solve(system.At(theta, errors).detach(), 1e-10)
        if not torch.is_grad_enabled():
            return found
        # A Newton step of length zero: it changes no value, and gives the implicit function's derivative.
        slope = system.At(theta, errors + system.A(theta, found))
        return found - self._solve(slope - slope.detach(), 1e-10)

    def lost_trace(self, preconditioner: Preconditioner) -> Tensor:
        A, probes = partial(self._system.A, self._theta), preconditioner.root(self._probes())
        own, others = A(probes * self.unknown), A(probes * ~self.unknown)
        pull = self._system.At(self._theta.detach(), others.detach())
        # ‖(I − Q)v‖² is the greatest 2v'Ax − ‖Ax‖², so its gradient needs none through x.
        nearest = A(self._solve(pull.detach(), _PROBE_TOLERANCE))
        return (own.square().sum() + (nearest * (2 * others - nearest)).sum()) / _PROBES

    def log_det(self) -> Tensor:
        """Return log|P|, by Gauss's rule for log M = ∫ (I − (I + t(M − I))⁻¹)/t dt on (0, 1), M = SPS."""
        probes, total = self._probes() * self.unknown, (self._sizes.log() * self.unknown).sum()
        lengths = self._sizes.detach().sqrt()
        nodes, shares = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        for t, share in zip(((nodes + 1) / 2).tolist(), (shares / 2).tolist(), strict=True):
            x = self._solve(probes * lengths, _PROBE_TOLERANCE, ridge=(1 - t) / t) * lengths / t
            image = self._system.A(self._theta, self._scales * x)
            inverse = (x * (2 * probes - (1 - t) * x)).sum() - t * image.square().sum()
            total = total + share * (probes.square().sum() - inverse) / (t * _PROBES)
        return total

    def _probes(self) -> Tensor:
        like = self._theta
        return random_signs(len(self.unknown), _PROBES, np.random.default_rng(0), like.dtype, like.device)

    def _solve(self, block: Tensor, accuracy: float, ridge: float = 0.0) -> Tensor:
        """Return (P + ridge · S⁻²)⁻¹ @ block on the unknown units, and zero on the others."""
        accuracy = max(accuracy, 10 * torch.finfo(block.dtype).eps)

        def solver(block: Tensor, theta: Tensor, scales: Tensor) -> Tensor:
            projector = outcome_projector(self._system.filter(theta), scales)
            return projector.solve_normal(block.contiguous(), accuracy, ridge)

        return _Solve.apply(block, self._theta.detach(), self._scales.detach(), solver, False)


class _Solve(torch.autograd.Function):
    """A solve with a fixed symmetric matrix, whose backward pass is the same solve."""

    @staticmethod
    def forward(
        block: Tensor, theta: Tensor, scales: Tensor, solver: Callable[..., Tensor], is_backward: bool
    ) -> Tensor:
        return solver(block, theta, scales)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, theta, scales, ctx.solver, ctx.is_backward = inputs
        ctx.save_for_backward(theta, scales)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.is_backward:
            raise SarscoreError(
                f"With NaN in y, a loss has second derivatives only up to n = {DENSE_LIMIT}. "
                "Use an optimiser that needs gradients alone."
            )
        return _Solve.apply(gradient, *ctx.saved_tensors, ctx.solver, True), None, None, None, None

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        def member(index: int) -> list[Any]:
            return [x if dim is None else x.select(dim, index) for x, dim in zip(inputs, dims, strict=True)]

        return torch.stack([_Solve.apply(*member(index)) for index in range(info.batch_size)]), 0
